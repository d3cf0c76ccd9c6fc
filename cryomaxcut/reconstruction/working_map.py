"""A small map to match images to."""

from __future__ import annotations

import numpy as np

from ..imaging.disc import centred
from ..imaging.lattice import Lattice
from ..imaging.poses import Poses, view_order
from ..imaging.spectra import Spectra
from ..kernels import slices
from ..runtime.executor import Executor
from .accumulator import Accumulator
from .wiener import wiener

_DIVERGING = 2  # times the best scale: from a map that is so much too strong, a step on the residual leads further off


def reconstruct(lattice: Lattice, spectra: Spectra, poses: Poses, executor: Executor) -> np.ndarray:
    """A Wiener-filtered working map from this rank's whitened particles."""
    ctf = np.ascontiguousarray(spectra.ctf[:, : len(lattice.disc)])
    images = centred(spectra.values, lattice.disc, poses.shifts)
    rotations, weights = np.ascontiguousarray(poses.rotations, np.float32), Accumulator(lattice.radius)
    order, ones = view_order(rotations), np.ones((len(images), 1), np.float32)

    def back_projected(values: np.ndarray) -> np.ndarray:
        grid = lattice.new_grid(1)
        slices.back_project(grid, lattice.points, values * ctf, rotations, order, ones)
        return lattice.fft(lattice.symmetrised(lattice.drain(grid, 1), Executor())[0] * lattice.sphere)

    def sampling() -> np.ndarray:
        weights.insert(images, ctf, rotations)
        return weights.density(lattice)

    density, sums = executor.map(lambda job: job(), (sampling, lambda: back_projected(images)))
    volume = lattice.ifft(wiener(lattice, sums, density)[0]) * lattice.sphere
    # The density only approximates the normal equations. Where views are uneven, the crowded ones would fit better than
    # the others, and draw ever more images. One step on the residual prevents that.
    predicted = ctf * lattice.project(volume[None], rotations, executor).reshape(images.shape)
    overshoot = np.vdot(predicted, predicted).real / (np.vdot(predicted, images).real + np.float32(1e-30))
    if overshoot > _DIVERGING:  # all views are nearly one, and the density is far too low beside their plane
        density, volume, predicted = density * overshoot, volume / overshoot, predicted / overshoot
    sums = back_projected(images - predicted) + density * lattice.fft(volume)
    return lattice.ifft(wiener(lattice, sums, density)[0]) * lattice.sphere
