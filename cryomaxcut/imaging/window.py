"""A cube within the particles' box. A small one holds fine detail in few Fourier pixels."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Iterable

import numpy as np

from .lattice import Lattice, gaussian_matrix

_IN_REGION = 0.1
_MARGIN = 1.25  # times the region's diameter: the CTF is smoothed the more, the tighter the window is
_MOST_PASTED_VOXELS = 160  # such volumes are only looked at


@dataclass(frozen=True)
class Window:
    """Lengths are fractions of the particles' box."""

    centre: tuple[float, float, float]  # z, y, x, from the box's centre
    width: float

    def axes(self, lattice: Lattice) -> list[np.ndarray]:
        """Where the voxels of a lattice that spans the window lie in the box, along z, y and x."""
        return [place + self.width * lattice.axis for place in self.centre]

    def taken(self, volume: np.ndarray, voxel: float, lattice: Lattice) -> np.ndarray:
        """The window's part of a `volume` about the box's centre, on a `lattice`, without finer detail."""
        for weights in self.sampling(volume.shape, voxel, lattice):
            volume = np.tensordot(volume, weights, (0, 0))
        return volume * lattice.sphere

    def sampling(self, shape: Iterable[int], voxel: float, lattice: Lattice) -> list[np.ndarray]:
        """Return the (voxels, lattice points) matrices with which `taken` resamples z, y and x of such a volume."""
        spacing, matrices = max(voxel, self.width / lattice.size), []
        for count, axis in zip(shape, self.axes(lattice)):
            own = (np.arange(count) - count // 2) * voxel
            matrices.append((np.sinc((own[:, None] - axis) / spacing) * voxel / spacing).astype(np.float32))
        return matrices

    def pasted(self, volume: np.ndarray) -> np.ndarray:
        """A volume that spans the window, in one that spans the box, and is 0 elsewhere."""
        if self == WHOLE_BOX:
            return volume
        size = min(round(len(volume) / self.width), _MOST_PASTED_VOXELS)
        own, target = ((np.arange(n) - n // 2) / n for n in (len(volume), size))
        for place in self.centre:
            inside, matrix = np.abs(target - place) < self.width / 2, np.zeros((size, len(own)), np.float32)
            matrix[inside] = gaussian_matrix(target[inside], place + self.width * own, 0.5 * self.width / len(own))
            volume = np.tensordot(volume, matrix, (0, 1))
        return volume


WHOLE_BOX = Window((0.0, 0.0, 0.0), 1.0)


def window_around(lattice: Lattice, region: np.ndarray) -> Window:
    """Whose sphere holds the `region` of a lattice of the whole box. Its centre is one that the symmetry leaves."""
    points = lattice.axis[np.argwhere(region > _IN_REGION * region.max())].astype(float)
    z, y, x = centre = lattice.symmetry.mean(0)[::-1, ::-1] @ (points.min(0) + points.max(0)) / 2
    diameter = 2 * np.linalg.norm(points - centre, axis=1).max() + 1 / lattice.size
    return Window((float(z), float(y), float(x)), float(_MARGIN * diameter))
