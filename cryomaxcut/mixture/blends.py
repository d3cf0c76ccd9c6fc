"""Where the classes lie within the span of the present maps, solved without touching the images.

Shares and distances between overlapping classes are the slow part of expectation-maximisation. They
depend on the images only through the few inner products that an E step leaves behind, so tens of
iterations on those cost less than one more pass.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..kernels.likelihood import with_contrast
from .e_step import Fit
from .estimate import Estimate

_ITERATIONS, _MOMENTUM, _CONVERGED = 24, 0.8, 1e-3  # with this momentum, about 100 plain iterations
_LONGEST_MOVE = 2.0  # in distances between classes, shared among them: the span of the maps changes too
_DAMPING_NATS = 10  # no long jumps on a few nats
_fit_contrast = getattr(with_contrast, "py_func", with_contrast)


class _BlendFit(NamedTuple):
    """(N, J) arrays, for each particle and each blend of maps."""

    scores: np.ndarray  # as in `likelihood.Expectations`
    contrast: np.ndarray
    contrast_moment: np.ndarray  # the posterior mean of its square


class _Placement(NamedTuple):
    """Classes within the span of K maps."""

    blends: np.ndarray  # (K, K)
    log_shares: np.ndarray  # (K,) up to a constant


class _Products(NamedTuple):
    """Inner products of the slices of some maps. The particles are the last axis, along which sums are fast."""

    used: list[int]
    powers: np.ndarray  # (used², N): with each other
    overlaps: np.ndarray  # (used, N): with the image

    @staticmethod
    def of(fit: Fit, used: list[int]) -> _Products:
        grams = fit.expectations.grams.transpose(1, 2, 0)
        powers = np.ascontiguousarray(grams[np.c_[used], used]).reshape(len(used) ** 2, grams.shape[2])
        return _Products(used, powers, np.ascontiguousarray(grams[-1, used]))


def score_blends(fit: Fit, blends: np.ndarray) -> np.ndarray:
    """Return the (N, J) scores that the E step would have given the maps (J, K) `blends` @ maps."""
    used = np.flatnonzero(blends.any(0)).tolist()
    return _fit_blends(fit, _Products.of(fit, used), blends).scores


def place_classes(fit: Fit, updated: Estimate) -> Estimate:
    """Return the M step's estimate `updated`, with its maps and shares moved to where many more steps would lead."""
    classes = updated.model.classes
    products = _Products.of(fit, list(range(classes)))
    first = _em_step(fit, products, _Placement(np.eye(classes), np.log(updated.model.shares)))
    last = previous = first
    for _ in range(_ITERATIONS):
        ahead = _Placement._make(now + _MOMENTUM * (now - before) for now, before in zip(last, previous))
        previous, last = last, _em_step(fit, products, ahead)
        if np.abs(last.blends - previous.blends).max() < _CONVERGED:
            break
    move = last.blends - first.blends  # the M step itself has done the work of the first iteration
    reach = min(1.0, _LONGEST_MOVE / (classes - 1) / max(float(np.abs(move).max()), 1e-9))
    log_shares = first.log_shares + reach * (last.log_shares - first.log_shares)
    return updated.blend(np.eye(classes) + reach * move, np.exp(log_shares))


def best_single_map(fit: Fit, classes: list[int]) -> np.ndarray:
    """Return the (1, K) blend of the maps of some `classes` that best fits their particles together."""
    blend, shares = np.zeros((1, fit.model.classes)), fit.model.shares[classes]
    blend[0, classes] = shares / shares.sum()
    weights = fit.responsibilities[:, classes].sum(1, keepdims=True) * fit.state.weight[:, None]
    products = _Products.of(fit, classes)
    return _least_squares(fit, products, blend, _fit_blends(fit, products, blend), weights)


def _fit_blends(fit: Fit, products: _Products, blends: np.ndarray) -> _BlendFit:
    used, precision = products.used, 1 / fit.model.nuisances.contrast_variance
    # One map as it is comes last, and tells what the scores of all classes share.
    blends = np.r_[blends[:, used], np.eye(1, len(used))]
    power = (blends[:, :, None] * blends[:, None, :]).reshape(len(blends), -1) @ products.powers
    contrast, scores = _fit_contrast(power, blends @ products.overlaps, 1.0, precision)
    scores += fit.expectations.scores[:, used[0]] - scores[-1]
    moment = contrast**2 + 1 / (power + precision)
    return _BlendFit(scores[:-1].T, contrast[:-1].T, moment[:-1].T)


def _em_step(fit: Fit, products: _Products, placement: _Placement) -> _Placement:
    blended = _fit_blends(fit, products, placement.blends)
    scores = blended.scores + placement.log_shares
    posterior = np.exp(np.maximum(scores - scores.max(1, keepdims=True), -50))  # no denormals
    posterior *= (fit.state.weight / posterior.sum(1))[:, None]
    counts = fit.sample.executor.sum(posterior.sum(0)) + 0.5  # Jeffreys's prior
    return _Placement(_least_squares(fit, products, placement.blends, blended, posterior), np.log(counts))


def _least_squares(
    fit: Fit, products: _Products, blends: np.ndarray, blended: _BlendFit, weights: np.ndarray
) -> np.ndarray:
    """Return the (J, K) `blends` after a step of least squares with (N, J) `weights`. Their rows still sum to 1."""
    executor, used, count = fit.sample.executor, products.used, len(products.used)
    power = executor.sum((weights * blended.contrast_moment).T @ products.powers.T).reshape(-1, count, count)
    overlap = executor.sum((weights * blended.contrast).T @ products.overlaps.T)
    contrasts = np.linalg.qr(np.eye(count) - 1 / count)[0][:, : count - 1]
    slope = (overlap - np.einsum("jkl,jl->jk", power, blends[:, used])) @ contrasts
    curvature = contrasts.T @ power @ contrasts + _DAMPING_NATS * np.eye(count - 1)
    moved = blends.copy()
    moved[:, used] += np.linalg.solve(curvature, slope[:, :, None])[:, :, 0] @ contrasts.T
    return moved
