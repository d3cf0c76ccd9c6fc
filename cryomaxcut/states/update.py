"""From what a pass found to the next model: expectation-maximisation, with the corrections of message passing."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .assessment import Pass, assess
from .maps import with_updated_maps
from .model import Model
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


def update(found: Pass) -> Model:
    """New maps, shares, priors and poses. This is a proposal: `refinement.refine` keeps it only if it fits better."""
    sample, model, nuisances = found.sample, with_updated_maps(found), new_nuisances(found)
    movable = nuisances.varying[:POSE_STEPS] & sample.refine_poses
    # Contrast and the maps' scale can trade against each other; the mean contrast is held at 1.
    scale = np.clip(found.mean_contrast, 1 / _MOST_RESCALING, _MOST_RESCALING)
    return replace(
        model,
        maps=model.maps * np.float32(scale),
        shares=new_shares(found),
        nuisances=nuisances,
        moved=_new_poses(found) * movable,
        trust=_new_trust(found),
    )


def first_model(sample: Sample, empty: Model) -> Model:
    """The model `empty`, whose map is 0, with the map of the particles that it takes for real."""
    return with_updated_maps(assess(sample, empty))


def new_nuisances(found: Pass) -> Nuisances:
    """With the priors that the pass calls for."""
    return found.model.nuisances.updated(found.sample, found.findings, found.model.real, found.moments)


def _new_poses(found: Pass) -> np.ndarray:
    """`Model.moved` after a step of Gauss and Newton. Junk stays at its given pose."""
    moved, steps = found.model.moved, found.findings.steps[:, :POSE_STEPS]
    return (moved + np.where(moved.any(1, keepdims=True), _POSE_RELAXATION, 1) * steps) * found.model.real[:, None]


def new_shares(found: Pass) -> np.ndarray:
    """The shares that the pass calls for."""
    scores, shares = found.findings.scores, found.model.shares
    likelihoods = np.exp(np.maximum(scores - scores.max(1, keepdims=True), -200))  # no denormals
    for _ in range(_SHARE_ITERATIONS):
        shares = np.maximum(shares * found.mean(likelihoods / (likelihoods @ shares)[:, None]), _LEAST_SHARE)
    return shares / shares.sum()


def _new_trust(found: Pass) -> np.ndarray:
    """1 for an ordinary squared residual, and falling to 0 for one that is far too large."""
    misfit = found.findings.misfit
    everyone = found.sample.executor.gather(misfit.astype(np.float32))
    usual = float(np.median(everyone))
    spread = max(_DEVIATIONS_PER_MAD * float(np.median(np.abs(everyone - usual))), _LEAST_SPREAD * usual, 1e-12)
    return 1 / (1 + np.maximum((misfit - usual) / spread - _USUAL_MISFIT, 0) ** 2)
