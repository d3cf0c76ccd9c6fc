"""Whether a particle that fits badly is junk, or only at a wrong pose."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..imaging.poses import Poses, angles_between
from ..mixture.e_step import Fit, e_step, score
from ..mixture.estimate import Estimate
from ..mixture.poses import search_all_poses
from ..mixture.sample import Sample
from ..thresholds import THRESHOLDS
from .junk import Screening

_DOUBTFUL = 0.9  # the inlier probability below which a particle is searched
REALIGNED_DEGREES = 10  # less is a refinement


def realign(fit: Fit) -> Fit | None:
    """Return the fit with new poses for the particles that fit clearly better there and are then not junk, or None."""
    sample = fit.sample
    doubtful = (fit.state.inlier < _DOUBTFUL) | (fit.model.shares < THRESHOLDS.rare[0])[fit.labels]
    if not sample.refine_poses or not sample.count(doubtful):
        return None
    poses, log_likelihood = search_all_poses(fit, doubtful)
    better = log_likelihood > fit.log_likelihood + THRESHOLDS.other_pose
    if not sample.count(better):
        return None
    trial = score(*_move(sample, fit.estimate, poses, better))
    kept = better & (Screening.of(trial).inlier(trial) > 0.5)
    if not sample.count(kept):
        return None
    moved, estimate = _move(sample, fit.estimate, poses, kept)
    return e_step(replace(moved, given_poses=sample.given_poses or sample.poses), estimate)


def recruit(fit: Fit, pool: np.ndarray) -> Fit:
    """Return the fit in which those of the booleans `pool` that fit clearly better at another pose are no junk.

    There is no screening, which would refuse them until they have had their part in a new class's map.
    """
    if not fit.sample.refine_poses or not fit.sample.count(pool):
        return fit
    poses, log_likelihood = search_all_poses(fit, pool)
    moved, estimate = _move(
        fit.sample, fit.estimate, poses, log_likelihood > fit.log_likelihood + THRESHOLDS.other_pose
    )
    return e_step(replace(moved, given_poses=fit.sample.given_poses or fit.sample.poses), estimate)


def restore_poses(sample: Sample, estimate: Estimate) -> Fit:
    """Take an E step, at the given poses of realigned particles whose new ones are no longer clearly better.

    A particle whose state had no class yet may have found a pose at which it looks like another state.
    """
    given = sample.given_poses or sample.poses
    moved = angles_between(sample.poses.rotations, given.rotations) > REALIGNED_DEGREES
    if not sample.count(moved):
        return e_step(sample, estimate)
    few, of_few = sample.take(moved), estimate.take(moved)
    at_given = score(few.at_poses(given[moved]), of_few.at_new_poses()).log_likelihood
    returning = moved.copy()
    returning[moved] = score(few, of_few).log_likelihood < at_given + THRESHOLDS.other_pose
    return e_step(*_move(sample, estimate, given, returning)) if sample.count(returning) else e_step(sample, estimate)


def _move(sample: Sample, estimate: Estimate, poses: Poses, chosen: np.ndarray) -> tuple[Sample, Estimate]:
    """Return the sample and the estimate with the `chosen` particles at `poses`, as if they were new and not junk."""
    moved = sample.at_poses(sample.poses.with_rows(chosen, poses[chosen]))
    fresh = estimate.take(~chosen).expand(~chosen)
    return moved, fresh.with_state(noise_variance=estimate.state.noise_variance)
