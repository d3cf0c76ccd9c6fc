"""The loops over particles that fits in the latent space spend most of their time in."""

from __future__ import annotations

import numpy as np

from .lanes import kernel
from .likelihood import sweep

_TOGETHER = 128  # particles


@kernel
def integrate(spread: np.ndarray, overlap: np.ndarray, precision: np.ndarray, gain: np.ndarray) -> None:
    """`Latent.given`, in place, one row of `spread` after another."""
    size = overlap.shape[1]
    coupling = np.empty(size)
    for i in range(len(overlap)):
        square, determinant = 0.0, 1.0
        for s in range(len(spread)):
            inner, pull = 1.0, 0.0
            for a in range(size):
                total = 0.0
                for b in range(size):
                    total += precision[i, a, b] * spread[s, b]
                coupling[a] = total
                inner += total * spread[s, a]
                pull += overlap[i, a] * spread[s, a]
            for a in range(size):
                share = coupling[a] / inner
                overlap[i, a] -= share * pull
                for b in range(size):
                    precision[i, a, b] -= share * coupling[b]
            square += pull * pull / inner
            determinant *= inner
        gain[i] = 0.5 * (square - np.log(abs(determinant)))


@kernel
def summed_uncertainty(power: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the weighted sum of (1 + power)⁻¹ over (N, R, R) inner products."""
    size = power.shape[1]
    total, inverse = np.zeros((size, size)), np.empty((size, size))
    for i in range(len(power)):
        for a in range(size):
            for b in range(size):
                inverse[a, b] = power[i, a, b] + (a == b)
        sweep(inverse, 0, size)
        for a in range(size):
            for b in range(size):
                total[a, b] += weights[i] * inverse[a, b]
    return total


@kernel
def summed_pulls(overlap: np.ndarray, precision: np.ndarray, weights: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return the sum of the outer products of `Latent.pulls` at (J, d) `points`, with (J, N) `weights`."""
    count, size = overlap.shape
    total, pulls = np.zeros((size, size)), np.empty((size, _TOGETHER))
    own_overlap, own_precision = np.empty((size, _TOGETHER)), np.empty((size, size, _TOGETHER))
    for first in range(0, count, _TOGETHER):
        some = min(_TOGETHER, count - first)
        for i in range(some):  # the particles become the last axis, along which the loops below are vectorised
            for a in range(size):
                own_overlap[a, i] = overlap[first + i, a]
                for b in range(size):
                    own_precision[a, b, i] = precision[first + i, a, b]
        for j in range(len(points)):
            own = weights[j, first : first + some]
            for a in range(size):
                for i in range(some):
                    pulls[a, i] = own_overlap[a, i]
                for b in range(size):
                    place = points[j, b]
                    for i in range(some):
                        pulls[a, i] -= own_precision[a, b, i] * place
                for b in range(a + 1):
                    product = 0.0
                    for i in range(some):
                        product += own[i] * pulls[a, i] * pulls[b, i]
                    total[a, b] = total[b, a] = total[a, b] + product
    return total
