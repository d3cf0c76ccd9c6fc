"""Where the classes lie within the span of the present maps, solved without touching the images.

Shares and distances between overlapping classes are the slow part of expectation-maximisation. They
depend on the images only through the few inner products that a pass leaves behind, so tens of
iterations on those cost less than one more pass.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..kernels.likelihood import with_contrast
from .assessment import Pass
from .model import Model

_ITERATIONS, _MOMENTUM, _CONVERGED = 24, 0.8, 1e-3  # with this momentum, about 100 plain iterations
_LONGEST_MOVE = 2.0  # in distances between classes, shared among them: the span of the maps changes too
_DAMPING_NATS = 10  # no long jumps on a few nats
_contrast_fit = getattr(with_contrast, "py_func", with_contrast)


class BlendFit(NamedTuple):
    """(N, J) arrays, for each particle and each blend of maps."""

    scores: np.ndarray  # as in `likelihood.Findings`
    contrast: np.ndarray
    contrast_moment: np.ndarray  # the posterior mean of its square


class _Products(NamedTuple):
    """Of the slices of some maps. The particles are the last axis, along which sums are fast."""

    used: list[int]
    powers: np.ndarray  # (used², N): with each other
    overlaps: np.ndarray  # (used, N): with the image

    @staticmethod
    def of(found: Pass, used: list[int]) -> _Products:
        grams = found.findings.grams.transpose(1, 2, 0)
        powers = np.ascontiguousarray(grams[np.c_[used], used]).reshape(len(used) ** 2, grams.shape[2])
        return _Products(used, powers, np.ascontiguousarray(grams[-1, used]))


def fit_blends(found: Pass, blends: np.ndarray) -> BlendFit:
    """What the pass would have found if it had met the maps (J, K) `blends` @ maps."""
    return _fit(found, _Products.of(found, np.flatnonzero(blends.any(0)).tolist()), blends)


def _fit(found: Pass, products: _Products, blends: np.ndarray) -> BlendFit:
    used, precision = products.used, 1 / found.model.nuisances.contrast_variance
    # One map as it is comes last, and tells what the scores of all classes share.
    blends = np.r_[blends[:, used], np.eye(1, len(used))]
    power = (blends[:, :, None] * blends[:, None, :]).reshape(len(blends), -1) @ products.powers
    contrast, scores = _contrast_fit(power, blends @ products.overlaps, 1.0, precision)
    scores += found.findings.scores[:, used[0]] - scores[-1]
    return BlendFit(scores[:-1].T, contrast[:-1].T, (contrast**2 + 1 / (power + precision))[:-1].T)


def placed(found: Pass, updated: Model) -> Model:
    """The model `updated` from the pass, with its maps and shares moved to where many more steps would take them."""
    classes = updated.classes
    products = _Products.of(found, list(range(classes)))
    first = state = previous = _iterate(found, products, np.eye(classes), np.log(updated.shares))
    for _ in range(_ITERATIONS):
        ahead = [now + _MOMENTUM * (now - before) for now, before in zip(state, previous)]
        previous, state = state, _iterate(found, products, *ahead)
        if np.abs(state[0] - previous[0]).max() < _CONVERGED:
            break
    move = state[0] - first[0]  # the update itself has done the work of the first iteration
    reach = min(1.0, _LONGEST_MOVE / (classes - 1) / max(float(np.abs(move).max()), 1e-9))
    return updated.blended(np.eye(classes) + reach * move, np.exp(first[1] + reach * (state[1] - first[1])))


def best_single_map(found: Pass, classes: list[int]) -> np.ndarray:
    """The (1, K) blend of the maps of `classes` that best fits their particles together."""
    blend, shares = np.zeros((1, found.model.classes)), found.model.shares[classes]
    blend[0, classes] = shares / shares.sum()
    weights = found.findings.posterior[:, classes].sum(1, keepdims=True) * found.model.reliance[:, None]
    products = _Products.of(found, classes)
    return _refitted(found, products, blend, _fit(found, products, blend), weights)


def _iterate(
    found: Pass, products: _Products, blends: np.ndarray, log_shares: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """One step of expectation-maximisation on the blends and the shares."""
    fit = _fit(found, products, blends)
    scores = fit.scores + log_shares
    posterior = np.exp(np.maximum(scores - scores.max(1, keepdims=True), -50))  # no denormals
    posterior *= (found.model.reliance / posterior.sum(1))[:, None]
    counts = found.sample.executor.sum(posterior.sum(0)) + 0.5  # Jeffreys's prior
    return _refitted(found, products, blends, fit, posterior), np.log(counts)


def _refitted(found: Pass, products: _Products, blends: np.ndarray, fit: BlendFit, weights: np.ndarray) -> np.ndarray:
    """(J, K) `blends` of the maps that are used, after least squares with (N, J) `weights`. Rows still sum to 1."""
    executor, used, count, blends = found.sample.executor, products.used, len(products.used), blends.copy()
    power = executor.sum((weights * fit.contrast_moment).T @ products.powers.T).reshape(-1, count, count)
    overlap = executor.sum((weights * fit.contrast).T @ products.overlaps.T)
    contrasts = np.linalg.qr(np.eye(count) - 1 / count)[0][:, : count - 1]
    slope = (overlap - np.einsum("jkl,jl->jk", power, blends[:, used])) @ contrasts
    curvature = contrasts.T @ power @ contrasts + _DAMPING_NATS * np.eye(count - 1)
    blends[:, used] += np.linalg.solve(curvature, slope[:, :, None])[:, :, 0] @ contrasts.T
    return blends
