"""Neighbours: noise that is stronger around the molecule than on it.

Any map with density out there would fit some of it, and so pass for a state. The residual is therefore weighted, ring
by ring and band by band, by the noise at the molecule's rim over the noise there: equation 9 of docs/methods.md.
Without neighbours every weight is 1, so that a ligand outside the molecule's envelope counts in full.
The `rings` around each particle are shrunk first.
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
from .rings import crowding_part, fit_rings, rings_beyond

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
    rings: np.ndarray  # (Q, P) the spectra of rings around the molecule
    crowding: np.ndarray  # (Q, Q): see `crowding_part`

    def apply(self, spectra: Spectra, poses: Poses, executor: Executor) -> None:
        """Weight the residuals of `spectra` in place."""
        pixels, slices_at = self.lattice.disc, self.lattice.slicer(self.consensus[None], executor)
        spectra.release()

        def work(rows: slice) -> None:
            values, ctf = centred(spectra.values[rows], pixels, poses.shifts[rows]), spectra.ctf[rows, : len(pixels)]
            residuals, amounts, _ = fit_rings(values, ctf, slices_at(poses.rotations[rows])[0], self.rings)
            crowding = amounts @ self.crowding @ self.rings * ctf
            bands = _bands(self.lattice, residuals - crowding)
            clutter = crowding + transform(np.einsum("byx,bnyx->nyx", 1 - self.weights, bands), pixels)
            spectra.values[rows, : len(pixels)] -= centred(clutter, pixels, -poses.shifts[rows])

        executor.over_rows(work, len(spectra), _CHUNK)


@dataclass(frozen=True)
class NoiseProfile:
    """How the variance of the residuals from one map depends on the place in the image."""

    lattice: Lattice
    consensus: np.ndarray
    variance: np.ndarray  # (bands, n²)
    at_rim: np.ndarray  # (bands, 1)
    excess: float  # of the variance beyond the rim over that at the rim, less 1
    excess_error: float  # its standard error
    ring_moments: np.ndarray  # (2, Q, Q): the arguments of `crowding_part`

    def weights(self) -> NeighbourWeights:
        """Return the weights of equation 9."""
        lattice = self.lattice
        distance, edge = _distances(lattice), image_radius(lattice, self.consensus)
        rings, ring_of = np.unique(distance, return_inverse=True)
        smoothing = np.exp(-0.5 * ((distance[:, None] - rings) / _RING_WIDTH) ** 2)
        profile = (self.variance @ smoothing / smoothing.sum(0))[:, ring_of]
        weights = np.where(distance < _RIM[0] * edge, 1, np.minimum(self.at_rim / profile, 1)).astype(np.float32)
        noise = np.minimum(self.at_rim[:, 0] / self.variance.mean(1), 1) @ lattice.disc_bands
        weights = weights.reshape(-1, lattice.size, lattice.size)
        rings, crowding = rings_beyond(lattice, edge), crowding_part(*self.ring_moments)
        return NeighbourWeights(lattice, self.consensus, weights, noise, rings, crowding)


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
    slices_at, rings = lattice.slicer(consensus[None], sample.executor), rings_beyond(lattice, edge)
    outside_less_rim = (outside / outside.sum() - rim / rim.sum()).astype(np.float32)

    def measure(start: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        rows = slice(start, start + _CHUNK)
        images = sample.in_memory.take(rows)
        values, (slices,) = centred(images.values, lattice.disc, poses.shifts[rows]), slices_at(poses.rotations[rows])
        fitted = fit_rings(values, images.ctf, slices, rings)
        moments = np.array([fitted.amounts.T @ fitted.amounts, fitted.errors.sum(0)])
        bands = _bands(lattice, fit_rings(values, images.ctf, slices, rings[:0]).residuals)
        squares = bands.reshape(len(bands), -1, lattice.size**2) ** 2
        return squares.sum(1, dtype=float), squares @ outside_less_rim, moments

    sums, differences, moments = zip(*sample.executor.map(measure, range(0, max(len(sample), 1), _CHUNK)))
    variance = sample.mean(np.array(sums))
    at_rim = variance[:, rim].mean(1, keepdims=True) + 1e-30
    excess = np.mean(np.hstack(differences) / at_rim, 0)
    mean, square = sample.mean(np.c_[excess, excess**2])
    return NoiseProfile(
        lattice, consensus, variance, at_rim, mean, np.sqrt(square / sample.total), sample.mean(np.array(moments))
    )


def _distances(lattice: Lattice) -> np.ndarray:
    """Return the (n²,) distance of each pixel from the centre of an image."""
    return lattice.distance[lattice.size // 2].ravel()


def _bands(lattice: Lattice, values: np.ndarray) -> np.ndarray:
    """Return the (bands, N, n, n) images of (N, P) `values`."""
    return np.array([to_images(values * band, lattice.disc, lattice.size) for band in lattice.disc_bands])
