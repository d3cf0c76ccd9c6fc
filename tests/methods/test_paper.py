"""The paper's method, from images to classes."""

import mrcfile
import numpy as np
import pytest
from helpers import ball, correlation, make_data, output_table

from cryomaxcut.alignment.detection import estimate_shifts
from cryomaxcut.imaging.disc import disc, transform
from cryomaxcut.imaging.poses import angles_between, from_euler, registered
from cryomaxcut.io.particles import ANGLES
from cryomaxcut.runtime.executor import Executor
from cryomaxcut.simulation.phantom import phantom_states

pytestmark = pytest.mark.usefixtures("undrawn")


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


@pytest.mark.parametrize("seed", [0, 4])
def test_one_state_is_one_though_each_class_has_poses_with_errors_of_its_own(seed, tmp_path):
    data = make_data(tmp_path, states=1, particles=400, snr=0.1, pixel_size_angstrom=5, seed=seed)
    assert not data.classify(2, tmp_path / "out", method="paper").heterogeneous


def test_one_state_is_written_as_one_class_at_its_given_poses(tmp_path):
    data = make_data(tmp_path, states=1, particles=300, snr=0.5)
    results = data.classify(3, tmp_path / "out", method="paper")
    assert (len(results.summary["classes"]), results.summary["poses_changed"]) == (1, False)
    assert correlation(mrcfile.read(results.folder / "class001.mrc"), data.simulation.maps[0]) > 0.7
