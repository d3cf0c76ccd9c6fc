"""The two loops over particles that fits in the latent space spend their time in."""

from __future__ import annotations

import numpy as np

from .lanes import kernel

F = np.float32
_LEAST_LOG = -50.0  # smaller probabilities would become denormals, which are slow
_SQUARINGS = 7
_CHUNK = 256  # particles whose numbers stay in the cache, and fill the vectors


@kernel
def _exp(x: np.float32) -> np.float32:
    """For x from `_LEAST_LOG` to 0, as a power of a polynomial, which vectorises. The powers are kept less 1."""
    h = x * F(0.5**_SQUARINGS)
    less = h * (F(1) + h * (F(1 / 2) + h * (F(1 / 6) + h * (F(1 / 24) + h * (F(1 / 120) + h * F(1 / 720))))))
    for _ in range(_SQUARINGS - 4):
        less *= F(2) + less
    value = F(1) + less
    for _ in range(4):
        value *= value
    return value


@kernel
def normalise(scores: np.ndarray, totals: np.ndarray, tops: np.ndarray) -> None:
    """Turn (J, N) log-probabilities into probabilities that sum to 1. Their sum was `totals` × exp(`tops`)."""
    for start in range(0, scores.shape[1], _CHUNK):
        top, total = tops[start : start + _CHUNK], totals[start : start + _CHUNK]
        top[:], total[:] = -np.inf, 0
        for j in range(len(scores)):
            row = scores[j, start : start + _CHUNK]
            for i in range(len(row)):
                top[i] = row[i] if row[i] > top[i] else top[i]
        for j in range(len(scores)):
            row = scores[j, start : start + _CHUNK]
            for i in range(len(row)):
                below = F(row[i] - top[i])
                row[i] = _exp(F(_LEAST_LOG) if below < _LEAST_LOG else below)
                total[i] += row[i]
        inverse = 1 / total
        for j in range(len(scores)):
            row = scores[j, start : start + _CHUNK]
            for i in range(len(row)):
                row[i] *= inverse[i]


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
