"""Expectation-maximisation for the weights of a mixture whose components are given.

The shares of the classes, of a molecule's turned copies and of the contrast's amplitudes are all fitted here. Models
whose components move as well (`outliers`, `blends`, `contrast_signs`, `continuum.clusters`) have M steps of their own.
"""

from __future__ import annotations

from typing import Callable

import numpy as np

_LEAST_LOG = -200  # smaller likelihoods would become denormals, which are slow


def relative_likelihoods(scores: np.ndarray) -> np.ndarray:
    """Return the likelihoods of (N, J) log-likelihoods, each row over its largest."""
    return np.exp(np.maximum(scores - scores.max(1, keepdims=True), _LEAST_LOG))


def fit_weights(
    likelihoods: np.ndarray,
    weights: np.ndarray,
    iterations: int,
    mean: Callable[[np.ndarray], np.ndarray] = lambda values: values.mean(0),
    least: float = 0.0,
) -> np.ndarray:
    """Return the (J,) `weights` after some `iterations`, for the (N, J) `likelihoods` of each row in each component.

    `mean` averages over the rows. No weight falls below `least`, since one of 0 could never grow again.
    """
    for _ in range(iterations):
        evidence = likelihoods @ weights
        weights = np.maximum(weights * mean(likelihoods / evidence[:, None]), least)
    return weights / weights.sum()
