"""What saves time in an E step, against the plain way to the same result."""

import numpy as np
from helpers import consensus_of, correlation, job_of, make_data

from cryomaxcut.imaging.lattice import Lattice
from cryomaxcut.imaging.poses import Poses, random_rotations
from cryomaxcut.imaging.spectra import Spectra
from cryomaxcut.mixture.e_step import e_step, score
from cryomaxcut.mixture.sample import Sample
from cryomaxcut.runtime.executor import Executor


def test_the_part_of_a_volume_in_a_span_is_the_one_with_the_nearest_slices():
    rng, lattice, executor = np.random.default_rng(0), Lattice(8), Executor()
    shape, poses = (1500, len(lattice.disc)), Poses(random_rotations(1500, rng), np.zeros((1500, 2)))
    spectra = Spectra(np.zeros(shape, "c8"), np.ones(shape, "f4"))
    sample = Sample(spectra, poses, np.arange(1500), np.ones(1500), lattice, executor)
    volumes = (rng.normal(size=(4, *lattice.sphere.shape)) * lattice.sphere).astype("f4")
    volumes[3] += volumes[0] - 2 * volumes[1]
    slices = lattice.project(volumes, poses.rotations, executor).view("f4").reshape(4, -1)
    expected = np.tensordot(np.linalg.lstsq(slices[:3].T, slices[3], rcond=None)[0], volumes[:3], 1)
    assert np.linalg.norm(sample.part_in_span(volumes[3:], volumes[:3])[0] - expected) < 0.03 * np.linalg.norm(expected)


def test_exact_poses_leave_the_passes_without_a_change_in_what_they_find(small):
    fit, _ = consensus_of(job_of(small.star), 9)
    measured = e_step(fit.sample, fit.estimate.with_pose_errors(fit.sample))
    assert fit.model.nuisances.idle
    assert not measured.model.nuisances.idle
    assert np.allclose(fit.log_likelihood, measured.log_likelihood, rtol=1e-3)
    assert correlation(score(fit.sample, fit.estimate).gradients, measured.gradients) > 0.9999


def test_wrong_poses_stay_in_them(tmp_path):
    fit, _ = consensus_of(job_of(make_data(tmp_path, particles=300, snr=1.0, angle_error_degrees=4).star), 9)
    assert not fit.model.nuisances.idle
