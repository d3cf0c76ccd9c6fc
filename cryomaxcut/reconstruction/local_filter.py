"""Class maps that borrow from each other.

States share most of their density. So the K maps are turned into their weighted mean and K - 1 contrasts, which have
equal and independent noise. Each of those gets a Wiener filter that follows its own signal from place to place, in each
band of frequency. Where a contrast has no signal, every class is left with the mean, which all particles have made.
"""

from __future__ import annotations

from typing import Callable, Iterable

import numpy as np

from .bands import Band, bands_up_to, interpolated, local_mean
from .shells import add_weighted, empty_spectrum, shell_sums, to_spectrum, weighted

_BAND_STEP = 2**0.5
_SPHERE = np.pi / 6 * 0.94  # of the cube: maps end in a soft sphere, which holds all their noise
# Standard errors by which local power must pass the noise's before any of it counts as signal. With 0, noise would
# pass wherever chance lifts its power above its mean.
_CAUTION = 1.0
_MOST_GAIN_VOXELS = 64


def filter_together(
    spectra: np.ndarray,
    noise: np.ndarray,
    particles: np.ndarray,
    each: Callable[[Callable, Iterable], object],
) -> None:
    """Filter the (K, ...) `spectra` of some classes in place.

    `noise` is (K, shells from 0): the power of the noise in one coefficient. `particles` counts those in each map.
    `each` calls a function on some items, and may use threads.
    """
    roots = np.sqrt(particles / particles.sum())
    deviation = np.sqrt(np.mean(noise.T * roots**2, 1)) + 1e-30  # of the mean map, in each shell
    for spectrum in spectra:
        spectrum[:] = weighted(spectrum, 1 / deviation)
    axes = _mean_and_contrasts(spectra, roots)
    _mix(spectra, axes * roots)
    component_noise = (axes * roots) ** 2 @ (noise / deviation**2)
    bands = bands_up_to(len(deviation) - 1, len(spectra[0]), _BAND_STEP)

    def shrink(index: int) -> None:
        spectra[index] = weighted(_locally_filtered(spectra[index], component_noise[index], bands), deviation)

    each(shrink, range(len(spectra)))
    _mix(spectra, (axes / roots).T)


def _mean_and_contrasts(spectra: np.ndarray, roots: np.ndarray) -> np.ndarray:
    """Return an orthogonal matrix: `roots`, and then the principal axes of the differences between the classes.

    Along those axes, what several classes share is in one contrast, and stands out of the noise most.
    """
    gram = np.zeros((len(spectra),) * 2)
    for plane in spectra.transpose(1, 0, 2, 3):
        floats = plane.reshape(len(spectra), -1).view(np.float32).astype(float)
        gram += floats @ floats.T
    others = np.linalg.svd(roots[None])[2][1:]
    principal = np.linalg.eigh(others @ (gram * np.outer(roots, roots)) @ others.T)[1]
    return np.r_[roots[None], principal.T @ others]


def _mix(spectra: np.ndarray, matrix: np.ndarray) -> None:
    """Replace the spectra by their blends with the rows of `matrix`, a plane at a time."""
    for plane in spectra.transpose(1, 0, 2, 3):
        plane[:] = np.tensordot(matrix.astype(np.complex64), plane, 1)


def _locally_filtered(spectrum: np.ndarray, noise: np.ndarray, bands: list[Band]) -> np.ndarray:
    total, coefficients = empty_spectrum(len(spectrum)), 2 * shell_sums(spectrum, spectrum)[4]
    for band in bands:
        shells = slice(len(band.gains))
        variance = np.sum(coefficients[shells] * band.gains**2 * noise[shells]) / _SPHERE
        part = band.of(spectrum)
        power = local_mean(part**2, min(band.side, _MOST_GAIN_VOXELS), band.width)
        signal = np.maximum(power - variance * (1 + _CAUTION * np.sqrt(2 / band.independent_values)), 0)
        part *= interpolated(signal / (signal + variance + 1e-30), band.side)
        add_weighted(to_spectrum(part), band.gains, total)
    return total
