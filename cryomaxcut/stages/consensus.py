"""Before any classes: the noise, the junk, and the one map that fits all particles."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..imaging.lattice import Lattice
from ..imaging.poses import Poses
from ..mixture.e_step import Fit, e_step, score
from ..mixture.m_step import first_estimate, m_step
from ..mixture.refinement import iterate, refine
from ..mixture.sample import FOLDS, Sample
from ..mixture.whitening import WHITE_POWER, OpticsGroups, Whitening, group_contrasts, residual_noise, whitening_gains
from ..selection.junk import screen, screen_consensus
from ..selection.nuisances import find_neighbours
from .job import Job
from .regions import region_on
from .subset import Subset, new_sample

_GROUP_ROUNDS = 3  # the groups' noise and contrast depend on each other, through the map
_MOST_STEPS, _VARIANCES_KNOWN = 4, 0.3  # the priors need only be roughly right: the classes' steps go on learning them


def subset_consensus(job: Job, subset: Subset, poses: Poses, radius: int, refine_poses: bool) -> tuple[Fit, Whitening]:
    """Fit one map to a whitened copy of the first `radius` shells of the subset."""
    lattice = Lattice(radius, job.symmetry)
    ids = job.executor.gather(job.particles.image_ids[subset.rows])
    sample = new_sample(job, subset.rows, subset.crop(lattice), poses, lattice, len(np.unique(ids)) < len(ids))
    sample = replace(sample, refine_poses=refine_poses)
    return fit_consensus(sample, region_on(job, lattice), job.optics_groups(subset.rows))


def fit_consensus(sample: Sample, region: np.ndarray, groups: OpticsGroups) -> tuple[Fit, Whitening]:
    """Whiten the sample's spectra in place, set the junk apart, and fit one map, the poses and the contrasts.

    `region` is where classes may later differ.
    """
    spectra, pixels, executor = sample.in_memory, sample.lattice.disc, sample.executor
    whitening = Whitening.of_total_power(spectra, pixels, groups, executor)
    whitening.apply(spectra, groups, sample.poses, executor)
    estimate = first_estimate(sample, region=region)
    image_power = np.full((groups.count, pixels.radius), WHITE_POWER)
    for remaining in reversed(range(1 if groups.count == 1 else _GROUP_ROUNDS)):
        if not remaining:  # any sooner, a fainter group would be taken for junk
            fit = screen_consensus(score(sample, estimate.with_pose_errors(sample)))
            sample, estimate = fit.sample, fit.estimate
        fit, noise = residual_noise(sample, estimate, groups, image_power)
        estimate, gains = m_step(fit), whitening_gains(noise, pixels)
        neighbours = None if remaining else find_neighbours(fit)
        if neighbours:
            gains = gains / np.sqrt(neighbours.noise)
        change = Whitening(gains, gains * group_contrasts(fit, groups), neighbours)
        change.apply(spectra, groups, fit.poses, executor)
        whitening, image_power = whitening.then(change), image_power * WHITE_POWER / noise
        sample = sample.refresh()
    if not sample.subtracted:  # there, they could stand in for the absence of the remainder
        estimate = estimate.with_model(nuisances=estimate.model.nuisances.with_distortions())
    if sample.folds is not None:
        estimate = estimate.in_folds(FOLDS)
    fit = iterate(e_step(sample, estimate.with_pose_errors(sample)), 1)
    if fit.model.nuisances.varying.any():
        fit = refine(fit, _MOST_STEPS, until=_variances_are_known)
    return screen(fit), whitening


def _variances_are_known(before: Fit, after: Fit) -> bool:
    return np.allclose(after.model.nuisances.variances, before.model.nuisances.variances, rtol=_VARIANCES_KNOWN, atol=0)
