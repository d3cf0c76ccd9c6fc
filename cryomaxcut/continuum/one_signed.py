"""The blends of some volumes that add density and take none away, as a part that comes and goes does."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from ..thresholds import THRESHOLDS

BLUR = 0.015  # of the box: it evens out the atoms' clusters within a part
_STARTS, _ITERATIONS = 64, 30
_SAME = 0.5  # the cosine between two volumes from which they are one: parts do not overlap
_LEAST_ENERGY = 1e-6  # of the strongest volume's: with less, a blend is a rounding error


def one_signed_blends(volumes: np.ndarray) -> np.ndarray:
    """Return (P, R) blends of (R, voxels) `volumes` that are nearly nowhere negative, and lie apart.

    Each is a local maximum of the summed cubes of its positive voxels, at a fixed sum of squares. The iteration is that
    of FastICA (Hyvärinen, IEEE Trans. Neural Netw. 10 (1999) 626), started where the volumes vary most.
    """
    energies, axes = np.linalg.eigh(volumes @ volumes.T)
    is_real = energies > _LEAST_ENERGY * energies.max()
    whitening = axes[:, is_real].T / np.sqrt(energies[is_real, None])
    variance, side = np.sum(volumes**2, 0), round(volumes.shape[1] ** (1 / 3))
    peaks = np.flatnonzero(variance == ndimage.maximum_filter(variance.reshape((side,) * 3), 3).ravel())
    peaks = peaks[np.argsort(-variance[peaks])[:_STARTS]]
    white = (whitening @ volumes).astype(np.float32)
    blends = white[:, peaks].T
    white = white[:, np.sum(white**2, 0) > _LEAST_ENERGY / 10]
    for _ in range(_ITERATIONS):
        blends = np.maximum(blends @ white, 0) ** 2 @ white.T
        blends /= np.linalg.norm(blends, axis=1, keepdims=True) + 1e-30
    signed = np.sum(blends @ white * np.abs(blends @ white), 1)
    kept: list[int] = []
    for index in np.argsort(-signed, kind="stable")[: np.sum(signed > THRESHOLDS.one_signed)]:
        kept += [index] * bool(np.linalg.norm(blends[kept] @ blends[index]) < _SAME)
    return blends[kept] @ whitening
