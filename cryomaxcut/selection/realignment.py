"""Whether a particle that fits badly is junk, or only at a wrong pose."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..imaging.poses import Poses, angles_between
from ..mixture.e_step import Fit, e_step, score
from ..mixture.estimate import Estimate
from ..mixture.poses import search_all_poses
from ..mixture.sample import Sample
from .junk import Screening

_DOUBTFUL = 0.9  # the inlier probability below which a particle is searched
_SMALL_CLASS = 0.05  # of the particles: so few may be other classes' at wrong poses, and are searched too
REALIGNED_DEGREES = 10  # less is a refinement
_CLEARLY_BETTER = 10  # nats: the best of 20,000 poses gains this much by chance


def realign(fit: Fit) -> Fit | None:
    """Return the fit with new poses for the particles that fit clearly better there and are then not junk, or None."""
    sample = fit.sample
    doubtful = (fit.state.inlier < _DOUBTFUL) | (fit.model.shares < _SMALL_CLASS)[fit.labels]
    if not sample.refine_poses or not sample.count(doubtful):
        return None
    poses, log_likelihood = search_all_poses(fit, doubtful)
    better = log_likelihood > fit.log_likelihood + _CLEARLY_BETTER
    if not sample.count(better):
        return None
    trial = score(*_move(fit, poses, better))
    kept = better & (Screening.of(trial).inlier(trial) > 0.5)
    if not sample.count(kept):
        return None
    moved, estimate = _move(fit, poses, kept)
    return e_step(replace(moved, given_poses=sample.given_poses or sample.poses), estimate)


def restore_poses(fit: Fit) -> Fit | None:
    """Return the fit with the given poses of realigned particles whose new ones are no longer clearly better, or None.

    A particle whose state had no class yet may have found a pose at which it looks like another state.
    """
    sample, given = fit.sample, fit.sample.given_poses
    if given is None:
        return None
    moved = angles_between(sample.poses.rotations, given.rotations) > REALIGNED_DEGREES
    if not sample.count(moved):
        return None
    estimate = fit.estimate.take(moved).at_new_poses()
    at_given = score(sample.take(moved).at_poses(given[moved]), estimate).log_likelihood
    returning = moved.copy()
    returning[moved] = fit.log_likelihood[moved] < at_given + _CLEARLY_BETTER
    return e_step(*_move(fit, given, returning)) if sample.count(returning) else None


def _move(fit: Fit, poses: Poses, chosen: np.ndarray) -> tuple[Sample, Estimate]:
    """Return the sample and the estimate with the `chosen` particles at `poses`, as if they were new and not junk."""
    sample = fit.sample.at_poses(fit.sample.poses.with_rows(chosen, poses[chosen]))
    fresh = fit.estimate.take(~chosen).expand(~chosen)
    return sample, fresh.with_state(noise_variance=fit.state.noise_variance)
