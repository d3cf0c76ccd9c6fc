"""Neighbours: noise that is stronger around the molecule than on it.

Any map with density out there would fit some of it, and so pass for a state. The residual is therefore weighted, ring
by ring and band by band, by the noise at the molecule's rim over the noise there: equation 9 of docs/methods.md.
Without neighbours every weight is 1, so that a ligand outside the molecule's envelope counts in full.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..imaging.disc import centred, to_images, transform
from ..imaging.lattice import Lattice
from ..imaging.molecule import image_radius
from ..imaging.poses import Poses
from ..imaging.spectra import Spectra
from ..runtime.executor import Executor
from .e_step import Fit

# The rim, in units of the molecule's radius. Further in lie the states, and fitting the pose has lowered the noise.
_RIM = (0.75, 1.1)
_RING_WIDTH = 0.025  # of the box
_MEASURED_ON = 3000  # particles
_CHUNK = 64  # images that stay in the cache


@dataclass(frozen=True)
class NeighbourWeights:
    """The weights that take the neighbours out of the shells of `lattice`, in whitened images."""

    lattice: Lattice
    consensus: np.ndarray
    weights: np.ndarray  # (bands, n, n)
    noise: np.ndarray  # (P,) its variance at the rim, over that of the whole box

    def apply(self, spectra: Spectra, poses: Poses, executor: Executor) -> None:
        """Weight the residuals of `spectra` in place."""
        pixels, slices_at = self.lattice.disc, self.lattice.slicer(self.consensus[None], executor)

        def work(start: int) -> None:
            rows = slice(start, start + _CHUNK)
            bands = _residual_bands(self.lattice, slices_at(poses.rotations[rows])[0], spectra.take(rows), poses[rows])
            clutter = transform(np.einsum("byx,bnyx->nyx", 1 - self.weights, bands), pixels)
            spectra.values[rows, : len(pixels)] -= centred(clutter, pixels, -poses.shifts[rows])

        executor.map(work, range(0, len(spectra), _CHUNK))


@dataclass(frozen=True)
class NoiseProfile:
    """How the variance of the residuals from one map depends on the place in the image."""

    lattice: Lattice
    consensus: np.ndarray
    variance: np.ndarray  # (bands, n²)
    at_rim: np.ndarray  # (bands, 1)
    excess: float  # of the variance beyond the rim over that at the rim, less 1
    excess_error: float  # its standard error

    def weights(self) -> NeighbourWeights:
        """Return the weights of equation 9."""
        lattice = self.lattice
        distance, edge = _distances(lattice), image_radius(lattice, self.consensus)
        rings, ring_of = np.unique(distance, return_inverse=True)
        smoothing = np.exp(-0.5 * ((distance[:, None] - rings) / _RING_WIDTH) ** 2)
        profile = (self.variance @ smoothing / smoothing.sum(0))[:, ring_of]
        weights = np.where(distance < _RIM[0] * edge, 1, np.minimum(self.at_rim / profile, 1)).astype(np.float32)
        noise = np.minimum(self.at_rim[:, 0] / self.variance.mean(1), 1) @ lattice.disc_bands
        return NeighbourWeights(lattice, self.consensus, weights.reshape(-1, lattice.size, lattice.size), noise)


def measure_noise_profile(fit: Fit) -> NoiseProfile | None:
    """Return the profile for the fit of one map to a sample in memory, or None if there is too little to measure."""
    lattice, consensus = fit.sample.lattice, fit.model.consensus
    chosen = ~fit.junk & fit.sample.thinned_to(_MEASURED_ON)
    sample, poses = fit.sample.take(chosen), fit.poses[chosen]
    distance, edge = _distances(lattice), image_radius(lattice, consensus)
    rim = (distance >= _RIM[0] * edge) & (distance <= _RIM[1] * edge)
    outside = distance > _RIM[1] * edge
    if not rim.any() or sample.total < 2:
        return None
    slices_at = lattice.slicer(consensus[None], sample.executor)
    outside_less_rim = (outside / outside.sum() - rim / rim.sum()).astype(np.float32)

    def measure(start: int) -> tuple[np.ndarray, np.ndarray]:
        rows = slice(start, start + _CHUNK)
        bands = _residual_bands(lattice, slices_at(poses.rotations[rows])[0], sample.in_memory.take(rows), poses[rows])
        squares = bands.reshape(len(bands), -1, lattice.size**2) ** 2
        return squares.sum(1, dtype=float), squares @ outside_less_rim

    sums, differences = zip(*sample.executor.map(measure, range(0, max(len(sample), 1), _CHUNK)))
    variance = sample.mean(np.array(sums))
    at_rim = variance[:, rim].mean(1, keepdims=True) + 1e-30
    excess = np.mean(np.hstack(differences) / at_rim, 0)
    mean, square = sample.mean(np.c_[excess, excess**2])
    return NoiseProfile(lattice, consensus, variance, at_rim, mean, np.sqrt(square / sample.total))


def _distances(lattice: Lattice) -> np.ndarray:
    """Return the (n²,) distance of each pixel from the centre of an image."""
    return lattice.distance[lattice.size // 2].ravel()


def _residual_bands(lattice: Lattice, slices: np.ndarray, spectra: Spectra, poses: Poses) -> np.ndarray:
    """Return (bands, N, n, n): the centred images, less the best multiple of their `slices`."""
    values = centred(spectra.values, lattice.disc, poses.shifts)
    expected = slices * spectra.ctf[:, : slices.shape[1]]
    overlap, power = (np.sum((expected.conj() * other).real, 1, keepdims=True) for other in (values, expected))
    values -= expected * (overlap / (power + np.float32(1e-9)))
    return np.array([to_images(values * band, lattice.disc, lattice.size) for band in lattice.disc_bands])
