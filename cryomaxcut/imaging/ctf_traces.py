"""The traces that phase flipping and CTF premultiplication leave in images."""

from __future__ import annotations

import numpy as np

from ..kernels.lanes import kernel
from .disc import Disc
from .spectra import Spectra

_AT_ZERO, _AT_PEAK = 0.02, 0.5  # squared CTFs
_LEAST_PIXELS = 50  # at zeros, and at peaks, for the power of a shell to be compared


def sign_scores(spectra: Spectra, pixels: Disc, rotations: np.ndarray, halves: np.ndarray) -> np.ndarray:
    """Return for each centred image a number whose mean is positive, unless the images are phase-flipped.

    Where the CTF is positive, flipping changes nothing, so those pixels give a true map. Each image is compared, where
    its CTF is negative, with that map of the other half. The CTFs must have their signs. Unlike
    `HalfSets`, the halves are summed at the nearest voxel, at a fraction of the cost.
    """
    power = pixels.shell_means(np.mean(np.abs(spectra.values) ** 2, 0)) + np.float32(1e-30)
    weighted = (spectra.values * spectra.ctf / np.sqrt(power)[pixels.shell - 1]).astype(np.complex64)
    side, frames = 2 * pixels.radius + 3, np.ascontiguousarray(rotations, np.float32)
    shape, points = (2, side, side, side // 2 + 1), pixels.points.astype(np.float32)
    sums, weights, scores = np.zeros(shape, np.complex64), np.zeros(shape, np.float32), np.zeros(len(spectra))
    ctf, halves = np.ascontiguousarray(spectra.ctf), halves.astype(np.int64)
    _visit(weighted, ctf, points, frames, halves, sums, weights, scores, False)
    _visit(weighted, ctf, points, frames, halves, _wiener_filtered(sums, weights), weights, scores, True)
    return scores


def _wiener_filtered(sums: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the spectra of the two half maps, each shell weighted by the signal on which they agree."""
    centre = sums.shape[1] // 2
    z, y, x = np.ogrid[-centre : centre + 1, -centre : centre + 1, : centre + 1]
    shell = np.rint(np.sqrt(x * x + y * y + z * z)).astype(int)
    agreement = np.bincount(shell.ravel(), (sums[0] * sums[1].conj()).real.ravel())
    signal = np.maximum(agreement, 0) / (np.bincount(shell.ravel(), (weights[0] * weights[1]).ravel()) + 1e-9)
    signal = signal.astype(np.float32)[shell]
    return sums * (signal / (1 + signal * weights))


@kernel
def _visit(
    weighted: np.ndarray,
    ctf: np.ndarray,
    points: np.ndarray,
    rotations: np.ndarray,
    halves: np.ndarray,
    sums: np.ndarray,
    weights: np.ndarray,
    scores: np.ndarray,
    is_comparing: bool,
) -> None:
    """Add the pixels of positive CTF to their nearest voxels, or compare the others: a sign needs no interpolation."""
    centre = sums.shape[1] // 2 + np.float32(0.5)
    for i in range(len(weighted)):
        r = rotations[i]
        for p in range(points.shape[1]):
            if (ctf[i, p] < 0) != is_comparing:
                continue
            kx, ky, value = points[0, p], points[1, p], weighted[i, p]
            if r[0, 0] * kx + r[0, 1] * ky < 0:
                kx, ky, value = -kx, -ky, np.conj(value)
            x = int(r[0, 0] * kx + r[0, 1] * ky + np.float32(0.5))
            y = int(r[1, 0] * kx + r[1, 1] * ky + centre)
            z = int(r[2, 0] * kx + r[2, 1] * ky + centre)
            if is_comparing:
                scores[i] += (value * np.conj(sums[1 - halves[i], z, y, x])).real
            else:
                sums[halves[i], z, y, x] += value
                weights[halves[i], z, y, x] += ctf[i, p] * ctf[i, p]


def power_at_zeros(spectra: Spectra, pixels: Disc) -> float | None:
    """Return the images' power at the zeros of their CTFs over that at the peaks, or None if they reach no zero.

    The noise of the detector has not passed through the CTF, so only a multiplication afterwards makes this small.
    """
    power, squares = np.abs(spectra.values) ** 2, spectra.ctf**2
    sizes = np.bincount(pixels.shell)[1:]
    counts, totals = (
        np.array(
            [
                pixels.shell_means(np.sum(values * where, 0)) * sizes
                for where in (squares < _AT_ZERO, squares > _AT_PEAK)
            ]
        )
        for values in (np.float32(1), power)
    )
    usable = (counts.min(0) >= _LEAST_PIXELS) & (totals[1] > 0)
    if not usable.any():
        return None
    at_zeros, at_peaks = totals[:, usable] / counts[:, usable]
    return float(np.median(at_zeros / at_peaks))
