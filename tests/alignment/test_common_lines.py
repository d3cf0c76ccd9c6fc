"""Common lines, shifts and least unsquared deviations."""

import numpy as np
from helpers import made_lines, make_data, median_error

from cryomaxcut.alignment.detection import detect_lines, estimate_shifts
from cryomaxcut.alignment.lud import lud
from cryomaxcut.alignment.rays import learn_rays
from cryomaxcut.imaging.disc import centred, disc, transform
from cryomaxcut.runtime.executor import Executor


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
