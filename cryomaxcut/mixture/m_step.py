"""The M step: from the result of an E step to the next estimate, with the corrections of message passing."""

from __future__ import annotations

import numpy as np

from .e_step import Fit, e_step
from .em import fit_weights, relative_likelihoods
from .estimate import Estimate
from .map_update import update_maps
from .nuisances import POSE_STEPS, Nuisances
from .sample import Sample

_SHARE_ITERATIONS = 5  # they need no pass, so several are taken for each
_LEAST_SHARE = 1e-4  # a share of 0 could never grow again
# The derivatives come from a masked map, and miss up to half of the curvature, so that whole steps swing to and fro.
# This is the best factor for curvatures from 1 to 2 times the estimate.
_POSE_RELAXATION = 2 / 3
_MOST_RESCALING = 1.25  # for one step: the mean contrast is poorly known while the junk is not
_USUAL_MISFIT = 4  # robust deviations above the median, within which noise keeps all but 1 particle in 10,000
_LEAST_SPREAD = 0.02  # of the median misfit: in clean images the spread is that of the model's own errors
_DEVIATIONS_PER_MAD = 1.4826


def m_step(fit: Fit) -> Estimate:
    """Return new maps, shares, priors and poses. They are a proposal, which `refine` keeps only if it fits better."""
    estimate, nuisances = update_maps(fit), update_nuisances(fit)
    movable = nuisances.varying[:POSE_STEPS] & fit.sample.refine_poses
    # Contrast and the maps' scale can trade against each other; the mean contrast is held at 1.
    scale = np.clip(fit.mean_contrast, 1 / _MOST_RESCALING, _MOST_RESCALING)
    maps = estimate.model.maps * np.float32(scale)
    estimate = estimate.with_model(maps=maps, shares=update_shares(fit), nuisances=nuisances)
    return estimate.with_state(pose_steps=_update_poses(fit) * movable, robust_weight=_robust_weights(fit))


def first_estimate(sample: Sample, inlier: np.ndarray | None = None, region: np.ndarray | None = None) -> Estimate:
    """Return one class with the map of all the particles, or of each with its (N,) probability of being an `inlier`."""
    empty = Estimate.empty(sample.lattice.sphere if region is None else region, len(sample))
    if inlier is not None:
        empty = empty.with_state(inlier=inlier)
    return update_maps(e_step(sample, empty))


def update_nuisances(fit: Fit) -> Nuisances:
    """Return the nuisances with the priors that the E step calls for."""
    return fit.model.nuisances.update(fit.sample, fit.expectations, fit.state.inlier, fit.moments)


def update_shares(fit: Fit) -> np.ndarray:
    """Return the (K,) shares that the E step calls for."""
    likelihoods = relative_likelihoods(fit.expectations.scores)
    return fit_weights(likelihoods, fit.model.shares, _SHARE_ITERATIONS, fit.mean, _LEAST_SHARE)


def _update_poses(fit: Fit) -> np.ndarray:
    """Return `ParticleState.pose_steps` after a step of Gauss and Newton. Junk stays at its given pose."""
    taken = fit.state.pose_steps
    relaxation = np.where(taken.any(1, keepdims=True), _POSE_RELAXATION, 1)
    return (taken + relaxation * fit.pose_steps) * fit.state.inlier[:, None]


def _robust_weights(fit: Fit) -> np.ndarray:
    """Return (N,) weights that are 1 for an ordinary squared residual, and fall to 0 for one that is far too large."""
    misfit = fit.expectations.misfit
    of_all_ranks = fit.sample.executor.gather(misfit.astype(np.float32))
    usual = float(np.median(of_all_ranks))
    deviation = _DEVIATIONS_PER_MAD * float(np.median(np.abs(of_all_ranks - usual)))
    spread = max(deviation, _LEAST_SPREAD * usual, 1e-12)
    excess = np.maximum((misfit - usual) / spread - _USUAL_MISFIT, 0)
    return 1 / (1 + excess**2)
