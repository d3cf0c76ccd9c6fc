"""The user's reference maps, of any box and pixel size, brought onto the working volumes."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..imaging.lattice import Lattice
from ..imaging.window import WHOLE_BOX, Window
from .mrc import read_map

_LEAST_INSIDE = 0.5  # of a map's power, which must lie within the particles' box
_SIZES = (0.1, 10)  # of a map's box over the particles': beyond these, a pixel size is wrong


@dataclass(frozen=True)
class KnownMap:
    """A map whose centre is that of the particles' box."""

    path: Path
    values: np.ndarray  # [z, y, x], with the solvent at 0
    voxel: float  # a fraction of the particles' box
    warnings: list[str]

    def on(self, lattice: Lattice, window: Window = WHOLE_BOX) -> np.ndarray:
        """On a `lattice` that spans the `window`."""
        return window.taken(self.values, self.voxel, lattice)


def read_known_map(path: Path, box: int, box_angstrom: float) -> KnownMap:
    """Raises `InputError` for a map that cannot show particles of this `box`."""
    (values, pixel), warnings = read_map(path), []
    # Programs write 1 when they do not know, but maps that are made from models often have just that.
    if pixel == 0 or (pixel == 1 and len(values) == box and abs(box - box_angstrom) > 1):
        pixel = box_angstrom / len(values)
        warnings.append(f"{path.name} has no pixel size in its header, and was taken to span the particles' box.")
    if values.min() == values.max():
        raise InputError(f"{path}: the reference is empty: all its voxels are {values.max():.3g}.")
    faces = np.concatenate([values.take([0, -1], axis).ravel() for axis in range(3)])
    values = (values - np.median(faces)) / np.ptp(values)
    known = KnownMap(path, values, pixel / box_angstrom, warnings)
    z, y, x = np.ix_(*((np.arange(n) - n // 2) * known.voxel for n in values.shape))
    within = sum(np.sum(sheet[depth**2 + y[0] ** 2 + x[0] ** 2 < 0.25] ** 2) for depth, sheet in zip(z, values))
    if within < _LEAST_INSIDE * np.vdot(values, values) or not _SIZES[0] < len(values) * known.voxel < _SIZES[1]:
        raise InputError(
            f"{path}: the reference is {len(values) * pixel:.0f} Å wide, and does not suit the particles' box of "
            f"{box_angstrom:.0f} Å. Is its pixel size of {pixel:.3g} Å right, and its molecule at the centre?"
        )
    return known
