"""The paper's claims, on common lines that are made to meet its assumptions, and then on images."""

import numpy as np
import pytest
from helpers import ball, make_data, output_table

from cryomaxcut.alignment.detection import detect_lines, estimate_shifts
from cryomaxcut.alignment.lines import CommonLines, packed, true_angles
from cryomaxcut.alignment.lud import lud
from cryomaxcut.alignment.rays import learn_rays
from cryomaxcut.analysis.agreement import compare
from cryomaxcut.graphs.paper import Settings, alternate, cut_with_rotations, objective
from cryomaxcut.imaging.disc import centred, disc, transform
from cryomaxcut.imaging.poses import angles_between, from_euler, from_rotation_vectors, random_rotations, registered
from cryomaxcut.io.particles import ANGLES
from cryomaxcut.runtime.executor import Executor
from cryomaxcut.simulation.phantom import phantom_states

pytestmark = pytest.mark.usefixtures("undrawn")


def made_lines(rng, labels, error=0.0, right_within=1.0, right_between=0.0):
    count = len(labels)
    rotations = random_rotations(count, rng)
    angles = true_angles(rotations, rotations) + np.pi * np.tri(count) + rng.uniform(-error, error, (count, count))
    luck = np.triu(rng.random((count, count)))
    right = luck + luck.T < np.where(labels[:, None] == labels, right_within, right_between)
    return CommonLines(
        packed(np.where(right, angles, rng.uniform(-np.pi, np.pi, angles.shape))), Executor(2)
    ), rotations


def median_error(found, truth):
    return np.median(angles_between(registered(found, truth), truth))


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


def test_lud_against_cvxpy():
    lines, rotations = made_lines(np.random.default_rng(5), np.zeros(30, int), error=0.02, right_within=0.8)
    low_rank, exact = lud(lines), lud(lines, exact=True)
    assert median_error(low_rank, rotations) < 2
    assert median_error(low_rank, exact) < 2


def test_lines_and_shifts_are_found_in_images(tmp_path):
    data, pixels, executor = (
        make_data(tmp_path, box=48, states=1, particles=200, snr=3.0, ctf=False, shift_pixels=1),
        disc(16),
        Executor(2),
    )
    values, truth = transform(data.images(), pixels), data.simulation.poses
    shifts = estimate_shifts(values, pixels, 0.06, executor)
    # Shifts are known only up to a translation of the molecule.
    planes = truth.rotations[:, :, :2].transpose(0, 2, 1).reshape(-1, 3)
    error = (shifts - truth.shifts).ravel()
    assert np.std(error - planes @ np.linalg.lstsq(planes, error, rcond=None)[0]) * 48 < 0.2
    lines = detect_lines(learn_rays(centred(values, pixels, shifts), pixels), executor)
    assert lines.share_within(truth.rotations) > 0.8
    assert median_error(lud(lines), truth.rotations) < 3


@pytest.mark.parametrize(
    ("star", "options"), [("no_poses.star", {}), ("particles.star", {}), ("particles.star", {"refine_poses": False})]
)
def test_the_whole_method_on_images(star, options, tmp_path):
    data = make_data(tmp_path, particles=800, snr=20, ctf=False, shift_pixels=0.5)
    results = data.classify(2, tmp_path / "out", star, method="paper", **options)
    assert data.accuracy(results) > 0.95
    assert results.heterogeneous
    found, truth = (
        from_euler(np.stack([output_table(results).numbers(name) for name in ANGLES], 1)),
        data.simulation.poses.rotations,
    )
    assert np.median(angles_between(registered(found, truth) if star == "no_poses.star" else found, truth)) < (
        1e-3 if options else 5
    )


def test_common_lines_are_kept_for_another_k(small, tmp_path):
    small.classify(2, tmp_path, method="paper")
    log = []
    results = small.classify(3, tmp_path, method="paper", overwrite=True, log=log.append)
    assert any("Resuming with the common lines" in line for line in log)
    assert len(results.classes) == 3


def test_a_wider_search_for_shifts_is_not_led_astray_by_a_dense_part_of_one_state(tmp_path):
    base, part, pixels, executor = phantom_states(48, 1)[0], ball(48, (0.25, 0, 0), 0.08), disc(16), Executor(2)
    maps = [base, base + 0.6 * part * base.sum() / part.sum()]
    data = make_data(tmp_path, maps=maps, particles=200, snr=2.0, ctf=False, shift_pixels=1)
    values, truth = transform(data.images(), pixels), data.simulation.poses.shifts
    near, far = (np.std(estimate_shifts(values, pixels, reach, executor) - truth) for reach in (0.05, 0.25))
    assert far < 1.1 * near
