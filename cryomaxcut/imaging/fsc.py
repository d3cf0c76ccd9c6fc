"""Fourier shell correlation and resolution."""

from __future__ import annotations

import numpy as np
from scipy import fft

HALF_MAP_THRESHOLD = 0.143


def shell_correlation(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The FSC of two cubes, for shells 1 to (box - 1) // 2."""
    box = len(first)
    k = fft.fftfreq(box, 1 / box).astype(np.float32)
    plane, sums = k[:, None] ** 2 + k[: box // 2 + 1] ** 2, np.zeros((3, box))
    for kz, a, b in zip(k, fft.rfftn(first), fft.rfftn(second)):
        shell = np.rint(np.sqrt(plane + kz**2)).astype(np.intp).ravel()
        sums += [np.bincount(shell, (x * y.conj()).real.ravel(), box) for x, y in ((a, b), (a, a), (b, b))]
    cross, power_a, power_b = sums[:, 1 : (box + 1) // 2]
    return cross / np.maximum(np.sqrt(power_a * power_b), 1e-300)


def resolution_angstrom(curve: np.ndarray, box_angstrom: float, threshold: float = HALF_MAP_THRESHOLD) -> float:
    """The last shell before `curve` falls under `threshold`.

    The first two shells are passed over: they hold few voxels, and almost no contrast under a CTF.
    """
    below = np.flatnonzero(curve[2:] < threshold)
    return box_angstrom / (int(below[0]) + 2 if len(below) else len(curve))
