"""A small map to match images to."""

from __future__ import annotations

import numpy as np

from ..imaging import slices
from ..imaging.disc import centred
from ..imaging.lattice import Lattice
from ..imaging.poses import Poses, view_order
from ..imaging.reconstruction import Accumulator
from ..imaging.spectra import Spectra
from ..imaging.wiener import wiener
from ..parallel import Team


def reconstruct(lattice: Lattice, spectra: Spectra, poses: Poses, team: Team, least_density: float = 0) -> np.ndarray:
    """A Wiener-filtered working map from this rank's whitened particles.

    No voxel counts as sampled by less than `least_density` of its shell's mean.
    """
    ctf = np.ascontiguousarray(spectra.ctf[:, : len(lattice.disc)])
    images = centred(spectra.values, lattice.disc, poses.shifts)
    weights, grid = Accumulator(lattice.radius), lattice.new_grid()
    rotations, ones = (
        np.ascontiguousarray(poses.rotations, np.float32),
        np.ones((len(images), slices.LANES), np.float32),
    )
    team.map(
        lambda job: job(),
        (
            lambda: weights.insert(images, ctf, rotations),
            lambda: slices.back_project(grid[0], lattice.points, images * ctf, rotations, view_order(rotations), ones),
        ),
    )
    sums = lattice.fft(lattice.symmetrised(lattice.drain(grid, 1), team)[0] * lattice.sphere)
    density = lattice.density(weights.complete(lattice.symmetry))
    density = np.maximum(density, least_density * lattice.shell_means(density)[lattice.shell], dtype=np.float32)
    return lattice.ifft(wiener(lattice, sums, density)[0]) * lattice.sphere
