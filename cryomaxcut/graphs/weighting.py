"""The filter M of the residual graph: which frequencies and which places count."""

from __future__ import annotations

import numpy as np

from ..imaging.lattice import Lattice, separable

_FLATTENING = 0.6  # the power of the molecule's spectrum that a domain's resembles
_DETECTABLE = 0.25  # of the signal-to-noise ratio summed over the half space, for each particle


def shell_signal(lattice: Lattice, volumes: np.ndarray, density: np.ndarray) -> np.ndarray:
    """For each shell, the mean signal-to-noise ratio of a Fourier voxel of `volumes`, summed over lanes."""
    return lattice.shell_means(np.sum(np.abs(lattice.fft(volumes)) ** 2, 0) * density)


def expected_signal(lattice: Lattice, consensus: np.ndarray, density: np.ndarray, particles: int) -> np.ndarray:
    """A guess at `shell_signal` for differences not seen yet: near the limit of detection, and with a
    flatter spectrum than the molecule's, since they are smaller than it."""
    signal = shell_signal(lattice, consensus[None], density) ** _FLATTENING
    return signal * _DETECTABLE * particles / max(float(signal[lattice.shell].sum()), 1e-30)


def frequency_gain(lattice: Lattice, signal: np.ndarray, density: np.ndarray) -> np.ndarray:
    """Dividing by the density gives every voxel the same noise; a Wiener factor then favours signal."""
    return (signal / (1 + signal))[lattice.shell] * lattice.passband / density


def where_they_differ(lattice: Lattice, differences: np.ndarray) -> np.ndarray:
    """A soft mask from the known class `differences`."""
    power = separable(np.sum(differences**2, 0), lattice.blur(0.03))
    return np.sqrt(power / (power + 0.15 * power.max() + 1e-30))
