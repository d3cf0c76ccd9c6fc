"""A small map to match images to."""

from __future__ import annotations

import numpy as np

from ..imaging.disc import centred
from ..imaging.lattice import Lattice
from ..imaging.poses import Poses, view_order
from ..imaging.spectra import Spectra
from ..kernels.gpu import processor_of
from ..runtime.executor import Executor
from .half_sets import HalfSets
from .wiener import wiener

_DIVERGING = 2  # times the best scale: from a map that is so much too strong, a step on the residual leads further off


def reconstruct(lattice: Lattice, spectra: Spectra, poses: Poses, executor: Executor) -> np.ndarray:
    """A Wiener-filtered working map from this rank's whitened particles."""
    ctf = np.ascontiguousarray(spectra.ctf[:, : len(lattice.disc)])
    images = centred(spectra.values, lattice.disc, poses.shifts)
    rotations, weights = np.ascontiguousarray(poses.rotations, np.float32), HalfSets(lattice.radius, executor.alone())
    order, ones, processor = view_order(rotations), np.ones((len(images), 1), np.float32), processor_of(executor)

    def back_projected(values: np.ndarray) -> np.ndarray:
        grid = processor.back_project(lattice.shape_for(1), lattice.points, values * ctf, rotations, order, ones)
        return lattice.fft(lattice.symmetrised(lattice.drain(grid, 1, executor), executor)[0] * lattice.sphere)

    weights.insert(np.arange(len(images)) % 2, images, ctf, rotations)
    density, sums = weights.pool().density(lattice), back_projected(images)
    volume = lattice.ifft(wiener(lattice, sums, density)[0]) * lattice.sphere
    # The density only approximates the normal equations. Where views are uneven, the crowded ones would fit better than
    # the others, and draw ever more images. One step on the residual prevents that.
    predicted = ctf * lattice.project(volume[None], rotations, executor).reshape(images.shape)
    overshoot = np.vdot(predicted, predicted).real / (np.vdot(predicted, images).real + np.float32(1e-30))
    if overshoot > _DIVERGING:  # all views are nearly one, and the density is far too low beside their plane
        density, volume, predicted = density * overshoot, volume / overshoot, predicted / overshoot
    sums = back_projected(images - predicted) + density * lattice.fft(volume)
    return lattice.ifft(wiener(lattice, sums, density)[0]) * lattice.sphere
