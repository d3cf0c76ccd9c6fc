"""The loop over particles that fits in the latent space spend most of their time in."""

from __future__ import annotations

import numpy as np

from .lanes import kernel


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
