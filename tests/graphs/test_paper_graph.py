"""The paper's graph and its algorithms, on common lines with known errors."""

import numpy as np
import pytest
from helpers import made_lines, median_error

from cryomaxcut.analysis.agreement import compare
from cryomaxcut.graphs.paper import Settings, alternate, cut_with_rotations, objective
from cryomaxcut.imaging.poses import from_rotation_vectors


def test_weights_and_objective_follow_their_definitions():
    rng, labels = np.random.default_rng(0), np.arange(30) % 2
    lines, rotations = made_lines(rng, labels, error=0.2)
    lifted = np.einsum("iab,ijb->ija", rotations[:, :, :2], lines.directions())
    expected = np.linalg.norm(lifted - lifted.transpose(1, 0, 2), axis=2)
    assert np.allclose(lines.distances(rotations[:, :, :2]), expected, atol=1e-4)
    assert objective(lines, rotations, labels) == pytest.approx(expected[labels[:, None] == labels].sum(), rel=1e-4)


@pytest.mark.parametrize("sizes", [(60, 60), (100, 20), (40, 40, 40), (50, 30, 20, 20)])
def test_correct_lines_and_rotations_give_the_correct_classes(sizes):
    rng, labels = np.random.default_rng(1), np.repeat(np.arange(len(sizes)), sizes)
    found = cut_with_rotations(*made_lines(rng, labels), Settings(len(sizes)), rng)
    assert compare(found.labels, labels).accuracy == 1
    assert found.cut.bound == pytest.approx(found.cut.weight, rel=1e-3)


@pytest.mark.parametrize("epsilon", [0.02, 0.05, 0.1])
def test_precision_of_the_accuracy_theorem(epsilon):
    rng, labels = np.random.default_rng(2), np.arange(200) % 2
    lines, rotations = made_lines(rng, labels, error=epsilon)
    axes = rng.normal(size=(200, 3))
    rotations = from_rotation_vectors(epsilon * axes / np.linalg.norm(axes, axis=1, keepdims=True)) @ rotations
    assert (
        compare(cut_with_rotations(lines, rotations, Settings(2), rng).labels, labels).precision
        >= 0.87 - 3.555 * epsilon
    )


@pytest.mark.parametrize("equal_pull", [True, False])
@pytest.mark.parametrize("seed", range(3))
def test_f_never_rises(seed, equal_pull):
    rng, labels = np.random.default_rng(seed), np.arange(150) % 3
    lines, _ = made_lines(rng, labels, error=0.1, right_within=0.35, right_between=0.2)
    found = alternate(lines, None, Settings(3, iterations=6, tolerance=0, equal_pull=equal_pull), rng)
    assert len(found.objective) > 1
    assert np.all(np.diff(found.objective) <= 1e-6 * abs(found.objective[0]))
    assert found.objective[-1] == pytest.approx(objective(lines, found.rotations, found.labels, found.offset))


def test_images_in_the_wrong_class_move():
    rng, labels = np.random.default_rng(3), np.arange(200) % 2
    lines, rotations = made_lines(rng, labels, error=0.03, right_within=0.9, right_between=0.4)
    start = np.where(np.arange(200) < 40, 1 - labels, labels)
    found = alternate(lines, None, Settings(2, iterations=1), rng, labels=start)
    assert compare(found.labels, labels).accuracy == 1
    assert median_error(found.rotations, rotations) < 3  # both classes in one frame and hand


def test_without_the_pull_unequal_classes_keep_their_sizes():
    rng, labels = np.random.default_rng(4), np.repeat([0, 1], (320, 80))
    lines, rotations = made_lines(rng, labels, error=0.05, right_within=0.6, right_between=0.3)
    published, neutral = (
        compare(cut_with_rotations(lines, rotations, Settings(2, equal_pull=pull), rng).labels, labels)
        for pull in (True, False)
    )
    assert published.precision < 0.7 < 0.95 < neutral.precision
