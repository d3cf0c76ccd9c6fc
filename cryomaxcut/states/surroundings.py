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
from .assessment import Pass
from .evidence import SIGNIFICANT

# The rim, in units of the molecule's radius. Further in lie the states, and fitting the pose has lowered the noise.
_RIM = (0.75, 1.1)
_RING_WIDTH = 0.025  # of the box
_MEASURED_ON = 3000  # particles
_LEAST_EXCESS = 1.03  # of the variance, below which even 20,000 particles gain too little from it
_CHUNK = 64  # images that stay in the cache


@dataclass(frozen=True)
class Surroundings:
    """How to take the neighbours out of the shells of `lattice`, in whitened images."""

    lattice: Lattice
    consensus: np.ndarray
    weights: np.ndarray  # (bands, n, n)
    noise: np.ndarray  # (P,) its variance at the rim, over that of the whole box

    def clear(self, spectra: Spectra, poses: Poses, executor: Executor) -> None:
        """Change `spectra` in place."""
        pixels, slices = self.lattice.disc, self.lattice.slicer(self.consensus[None], executor)

        def work(start: int) -> None:
            rows = slice(start, start + _CHUNK)
            bands = _residual_bands(self.lattice, slices(poses.rotations[rows])[0], spectra.take(rows), poses[rows])
            clutter = transform(np.einsum("byx,bnyx->nyx", 1 - self.weights, bands), pixels)
            spectra.values[rows, : len(pixels)] -= centred(clutter, pixels, -poses.shifts[rows])

        executor.map(work, range(0, len(spectra), _CHUNK))


def measure_surroundings(found: Pass) -> Surroundings | None:
    """From the pass of one map on a sample in memory. None if the noise is no stronger around the molecule."""
    whole, lattice = found.sample, found.sample.lattice
    chosen = ~found.junk & (np.arange(whole.total)[whole.own] % (whole.total // _MEASURED_ON + 1) == 0)
    sample, poses, consensus = whole.take(chosen), found.poses[chosen], found.model.consensus
    assert isinstance(sample.spectra, Spectra)
    slices, spectra = lattice.slicer(consensus[None], sample.executor), sample.spectra
    distance, edge = lattice.distance[lattice.size // 2].ravel(), image_radius(lattice, consensus)
    rim, outside = (distance >= _RIM[0] * edge) & (distance <= _RIM[1] * edge), distance > _RIM[1] * edge
    if not rim.any() or sample.total < 2:
        return None

    def measure(start: int) -> tuple[np.ndarray, np.ndarray]:
        rows = slice(start, start + _CHUNK)
        bands = _residual_bands(lattice, slices(poses.rotations[rows])[0], spectra.take(rows), poses[rows])
        squares = bands.reshape(len(bands), -1, lattice.size**2) ** 2
        return squares.sum(1, dtype=float), squares @ (outside / outside.sum() - rim / rim.sum()).astype(np.float32)

    sums, differences = zip(*sample.executor.map(measure, range(0, max(len(sample), 1), _CHUNK)))
    variance = sample.mean(np.array(sums))
    level = variance[:, rim].mean(1, keepdims=True) + 1e-30
    excess = np.mean(np.hstack(differences) / level, 0)
    mean, square = sample.mean(np.c_[excess, excess**2])
    if mean < max(_LEAST_EXCESS - 1, SIGNIFICANT * np.sqrt(square / sample.total)):
        return None
    rings, ring_of = np.unique(distance, return_inverse=True)
    smoothing = np.exp(-0.5 * ((distance[:, None] - rings) / _RING_WIDTH) ** 2)
    profile = (variance @ smoothing / smoothing.sum(0))[:, ring_of]
    weights = np.where(distance < _RIM[0] * edge, 1, np.minimum(level / profile, 1)).astype(np.float32)
    noise = np.minimum(level[:, 0] / variance.mean(1), 1) @ lattice.disc_bands
    return Surroundings(lattice, consensus, weights.reshape(-1, lattice.size, lattice.size), noise)


def _residual_bands(lattice: Lattice, slices: np.ndarray, spectra: Spectra, poses: Poses) -> np.ndarray:
    """(bands, N, n, n): the centred images, less the best multiple of their `slices`."""
    values, expected = centred(spectra.values, lattice.disc, poses.shifts), slices * spectra.ctf[:, : slices.shape[1]]
    overlap, power = (np.sum((expected.conj() * other).real, 1, keepdims=True) for other in (values, expected))
    values -= expected * (overlap / (power + np.float32(1e-9)))
    return np.array([to_images(values * band, lattice.disc, lattice.size) for band in lattice.disc_bands])
