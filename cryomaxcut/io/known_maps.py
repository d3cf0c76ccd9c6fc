"""The user's reference maps, of any box and pixel size, brought onto the working volumes."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..imaging.lattice import Lattice
from ..imaging.window import WHOLE_BOX, Window
from .map_file import MapFile, open_map

_LEAST_INSIDE = 0.5  # of a map's power, which must lie within the particles' box
_SIZES = (0.1, 10)  # of a map's box over the particles': beyond these, a pixel size is wrong


@dataclass(frozen=True)
class KnownMap:
    """A map whose centre is that of the particles' box."""

    path: Path
    file: MapFile
    solvent: float  # the value that becomes 0
    spread: float  # and the difference that becomes 1
    voxel: float  # a fraction of the particles' box
    warnings: list[str]

    def on(self, lattice: Lattice, window: Window = WHOLE_BOX) -> np.ndarray:
        """On a `lattice` that spans the `window`."""
        weights = window.sampling(self.file.shape, self.voxel, lattice)
        return self.file.resampled(weights, self._normalised) * lattice.sphere

    def fingerprint(self) -> list[Any]:
        """Return JSON values that change with the map or its size."""
        return [self.file.digest(), self.voxel]

    def share_inside(self) -> float:
        """Return the share of the map's power that lies within the sphere of the particles' box."""
        squares = [((np.arange(count) - count // 2) * self.voxel) ** 2 for count in self.file.shape]
        inside = total = 0.0
        for place, values in self.file.slabs():
            z, y, x = np.ix_(*(axis[part].astype(np.float32) for axis, part in zip(squares, place)))
            power = self._normalised(values) ** 2
            inside += np.sum(power, where=z + y + x < 0.25, dtype=float)
            total += np.sum(power, dtype=float)
        return inside / total

    def _normalised(self, values: np.ndarray) -> np.ndarray:
        return ((values.astype(float) - self.solvent) / self.spread).astype(np.float32)


def read_known_map(path: Path, box: int, box_angstrom: float) -> KnownMap:
    """Raises `InputError` for a map that cannot show particles of this `box`."""
    file, warnings = open_map(path), []
    side, pixel = int(file.shape[0]), float(file.voxel_angstrom[2])
    # Programs write 1 when they do not know, but maps that are made from models often have just that.
    if pixel == 0 or (pixel == 1 and side == box and abs(box - box_angstrom) > 1):
        pixel = box_angstrom / side
        warnings.append(f"{path.name} has no pixel size in its header, and was taken to span the particles' box.")
    least, greatest = file.extremes()
    if least == greatest:
        raise InputError(f"{path}: the reference is empty: all its voxels are {greatest:.3g}.")
    known = KnownMap(path, file, _median_of_faces(file), greatest - least, pixel / box_angstrom, warnings)
    if not _SIZES[0] < side * known.voxel < _SIZES[1] or known.share_inside() < _LEAST_INSIDE:
        raise InputError(
            f"{path}: the reference is {side * pixel:.0f} Å wide, and does not suit the particles' box of "
            f"{box_angstrom:.0f} Å. Is its pixel size of {pixel:.3g} Å right, and its molecule at the centre?"
        )
    return known


def _median_of_faces(file: MapFile) -> float:
    faces = []
    for place, values in file.slabs():
        for axis, (part, count) in enumerate(zip(place, file.shape)):
            ends = [0] * (part.start == 0) + [-1] * bool(part.stop == count)
            faces.append(values.take(np.array(ends, int), axis).ravel())
    return float(np.median(np.concatenate(faces).astype(float)))
