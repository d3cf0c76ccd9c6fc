"""The filter M of the residual graph: which frequencies and which places count."""

from __future__ import annotations

import numpy as np

from ..imaging.disc import disc, squared
from ..imaging.lattice import Lattice, separable
from ..imaging.poses import view_order
from ..kernels import slices
from ..runtime.executor import Executor
from .residual import VECTORS

_VARIANCE_RADIUS = 7
_BLOB_WIDTHS = (2.5, 4.5)  # shells: the spectra of a large and of a middling compact difference
_BLOB_REACH = 2.5  # in widths: beyond lies 0.2% of the power
_FLATTENING = 0.6  # the power of the molecule's spectrum that a domain's resembles
_DETECTABLE = 0.25  # of the signal-to-noise ratio summed over the half space, for each particle
_CHUNK = 128  # images that stay in the cache
_SIGNIFICANT = 5.0  # standard deviations, over a few hundred independent places


def shell_signal(lattice: Lattice, volumes: np.ndarray, density: np.ndarray) -> np.ndarray:
    """For each shell, the mean signal-to-noise ratio of a Fourier voxel of `volumes`, summed over lanes."""
    return lattice.shell_means(np.sum(np.abs(lattice.fft(volumes)) ** 2, 0) * density)


def expected_signal(lattice: Lattice, consensus: np.ndarray, density: np.ndarray, particles: int) -> np.ndarray:
    """A guess at `shell_signal` for differences not seen yet: near the limit of detection, and with a
    flatter spectrum than the molecule's, since they are smaller than it."""
    return barely_detectable(lattice, shell_signal(lattice, consensus[None], density) ** _FLATTENING, particles)


def barely_detectable(lattice: Lattice, signal: np.ndarray, particles: int) -> np.ndarray:
    """A `shell_signal`, scaled to about the weakest difference that a cut can find."""
    return signal * _DETECTABLE * particles / max(float(signal[lattice.shell].sum()), 1e-30)


def frequency_gain(lattice: Lattice, signal: np.ndarray, density: np.ndarray) -> np.ndarray:
    """Dividing by the density gives every voxel the same noise; a Wiener factor then favours signal."""
    return (signal / (1 + signal))[lattice.shell] * lattice.passband / density


def where_they_differ(lattice: Lattice, differences: np.ndarray) -> np.ndarray:
    """A soft mask from the known class `differences`."""
    power = separable(np.sum(differences**2, 0), lattice.blur(0.03))
    return np.sqrt(power / (power + 0.15 * power.max() + 1e-30))


def excess_variance(
    lattice: Lattice,
    images: np.ndarray,
    rotations: np.ndarray,
    signal: np.ndarray,
    signs: np.ndarray,
    region: np.ndarray,
    executor: Executor,
) -> tuple[np.ndarray, np.ndarray]:
    """Where the residual `images` vary more than noise does (0 to 1), and in which shells. All 0 if nowhere.

    A small difference is lost among the noise of a whole molecule's worth of voxels, but stands out
    in the back-projection of the squared residuals, which needs no classes. `signs` is (n, 7).
    """
    coarse = Lattice(min(_VARIANCE_RADIUS, lattice.radius), lattice.symmetry)
    shells = np.arange(len(signal))
    bands = [*(np.exp(-0.5 * (shells / width) ** 2) for width in _BLOB_WIDTHS), np.sqrt(signal / signal.max())]
    order, coefficients = view_order(rotations), np.c_[np.ones(len(images)), signs].astype(np.float32)

    discs = [*(disc(min(round(_BLOB_REACH * width), lattice.radius)) for width in _BLOB_WIDTHS), lattice.disc]
    gains = [band[pixels.shell].astype(np.float32) for band, pixels in zip(bands, discs)]
    rotations = np.ascontiguousarray(rotations, np.float32)

    def back_project(part: np.ndarray) -> np.ndarray:
        grids = [coarse.new_grid(VECTORS) for _ in bands]
        for rows in np.array_split(part, len(part) // _CHUNK + 1):
            some = images[rows]
            for pixels, gain, grid in zip(discs, gains, grids):
                squares = squared(some[:, : len(gain)] * gain, pixels, coarse.disc)
                slices.back_project(
                    grid, coarse.points, squares, rotations[rows], np.arange(len(rows)), coefficients[rows]
                )
        return np.array([coarse.drain(grid, VECTORS) for grid in grids])

    excess = np.zeros((lattice.size,) * 3, np.float32)
    ramp = coarse.frequency * np.exp(-2 * (coarse.frequency / coarse.radius) ** 2) * coarse.passband
    spectrum = np.zeros(len(signal))
    for band, volumes in zip(bands, np.sum(executor.map(back_project, np.array_split(order, executor.parts)), 0)):
        volumes = coarse.filtered(coarse.symmetrised(executor.sum(volumes), executor), ramp)
        noise = np.sqrt(separable(np.mean(volumes[1:] ** 2, 0), coarse.blur(0.12))) + np.float32(1e-20)
        score = lattice.resampled((volumes[0] / noise)[None])[0] * (lattice.size / coarse.size) ** 1.5
        # Pose and contrast, once fitted, leave a deficit of variance; its depth gauges such systematic errors.
        score = np.maximum(score * region * (lattice.distance < 0.45) - max(_SIGNIFICANT, -score.min()), 0)
        excess += score
        spectrum += float(score.max()) ** 2 * band**2 / np.sum(band**2 * shells**2)
    strongest = float(excess.max())
    excess = separable(excess, lattice.blur(0.05))
    return excess / (float(excess.max()) + 1e-20) * min(1.0, strongest / 5), spectrum
