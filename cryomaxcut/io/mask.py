"""A focus mask of any box, pixel size and origin, brought onto the working volumes."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Sequence

import numpy as np

from ..errors import InputError
from .map_file import MapFile, open_mask

_SAME_SIZE = 1.05  # a ratio of lengths that a new calibration can give
_REBINNED = 1.5  # and one that only binning does
_USUAL_WIDTHS = (0.55, 1.9)  # of a mask's box over the particles', when no origin says that it was cropped
_BODY_ANGSTROM = 8  # the side of a cube that holds a few residues: no smaller mask can be meant
_INSIDE = 0.48  # of the box: the radius of the sphere in which the classes may differ
_SEEN = 0.05


@dataclass(frozen=True)
class Mask:
    """Lengths are fractions of the particles' box."""

    file: MapFile
    peak: float  # of its values
    voxel: np.ndarray  # (3,)
    centre: np.ndarray  # (3,): the index at which the particles' centre lies
    warnings: list[str]

    def on(self, axes: Sequence[np.ndarray]) -> np.ndarray:
        """The mask's mean around each point of the cube with these z, y and x `axes`, from the box's centre."""
        weights = []
        for axis, count, voxel, centre in zip(axes, self.file.shape, self.voxel, self.centre):
            own, width = (np.arange(count) - centre) * voxel, max(voxel, float(axis[1] - axis[0]))
            weights.append(np.maximum(1 - np.abs(own[:, None] - axis) / width, 0) * voxel / width)
        values = self.file.resampled(weights, lambda slab: np.maximum(slab, 0) / np.float32(self.peak))
        return np.clip(values / max(values.max(), 1e-20), 0, 1)

    def fingerprint(self) -> list[Any]:
        """Return JSON values that change with the mask or its place."""
        return [self.file.digest(), self.voxel.tolist(), self.centre.tolist()]


def read_mask(path: Path, box: int, box_angstrom: float) -> Mask:
    """Raises `InputError` for a mask that cannot be meant for particles of this `box`."""
    warnings: list[str] = []
    found = open_mask(path)
    (least, peak), shape = found.extremes(), found.shape
    if peak <= 0:
        raise InputError(f"{path}: the mask is empty: no voxel is above 0.")
    if least < -0.1 * peak:
        raise InputError(f"{path}: has values down to {least:.3g}, so it looks like a map; a mask runs from 0 to 1.")
    mass, middle = _mass_and_middle(found, peak)
    # An origin of minus half the box is how many programs say "centred".
    is_placed = bool(found.corner_voxels.any() and np.abs(found.corner_voxels + shape / 2).max() > 1)
    voxel = _voxel_angstrom(found, is_placed, box, box_angstrom, path.name, warnings) / box_angstrom
    centre = _centre(path, found, middle, voxel, box, warnings) if is_placed else shape // 2
    mask, axis = Mask(found, peak, voxel, centre, warnings), np.linspace(-0.5, 0.5, 33)
    if not (mask.on([axis] * 3) * (sum(x**2 for x in np.ix_(axis, axis, axis)) < _INSIDE**2) > _SEEN).any():
        raise InputError(
            f"{path}: the mask is empty within the particles' box of {box_angstrom:.0f} Å. "
            f"Is its pixel size of {voxel[2] * box_angstrom:.3g} Å right?"
        )
    side = float(mass * voxel.prod()) ** (1 / 3) * box_angstrom
    if side < _BODY_ANGSTROM:
        warnings.append(f"{path.name} encloses no more than a cube of {side:.1f} Å. Check its pixel size.")
    return mask


def _mass_and_middle(found: MapFile, peak: float) -> tuple[float, np.ndarray]:
    """Return the voxels that the mask encloses, and the index (z, y, x) of their centre."""
    weights = [np.c_[np.ones(count), np.arange(count)] for count in found.shape]
    moments = found.resampled(weights, lambda slab: np.maximum(slab, 0) / np.float32(peak)).astype(float)
    return moments[0, 0, 0], np.array([moments[1, 0, 0], moments[0, 1, 0], moments[0, 0, 1]]) / moments[0, 0, 0]


def _voxel_angstrom(
    found: MapFile, is_placed: bool, box: int, box_angstrom: float, name: str, warnings: list[str]
) -> np.ndarray:
    """The header's, unless that cannot be meant."""
    shape, pixel, own = tuple(found.shape), box_angstrom / box, float(found.voxel_angstrom[2])
    is_unknown = own == 0 or (own == 1 and abs(shape[0] - box_angstrom) > 1)  # programs write 1 when they do not know
    if is_unknown and not (is_placed or np.ptp(shape)):
        warnings.append(f"{name} has no pixel size in its header, and was taken to span the particles' box.")
        return np.full(3, box_angstrom / shape[0])
    if own == 0:
        warnings.append(f"{name} has no pixel size in its header, and was taken to have the particles'.")
        return np.full(3, pixel)
    width, ratio = max(shape * found.voxel_angstrom), max(own / pixel, pixel / own)
    sizes = (
        f"{name} has voxels of {own:.3g} Å and is {width:.0f} Å wide, and the particles' box is {box_angstrom:.0f} Å"
    )
    if shape == (box,) * 3 and ratio > _REBINNED and not is_placed:
        warnings.append(f"{sizes}. It has just their {box} voxels, so it was taken to have their {pixel:.3g} Å too.")
        return np.full(3, pixel)
    is_odd = not is_placed and not _USUAL_WIDTHS[0] < width / box_angstrom < _USUAL_WIDTHS[1]
    if is_odd or is_unknown or (shape == (box,) * 3 and ratio > _SAME_SIZE):
        warnings.append(f"{sizes}. It was used as it is: check its pixel size, and its place in the report.")
    return found.voxel_angstrom


def _centre(
    path: Path, found: MapFile, middle: np.ndarray, voxel: np.ndarray, box: int, warnings: list[str]
) -> np.ndarray:
    """A map's origin is the corner of its box, or else its centre. The mask lies on the molecule in one of the two."""
    shape, corner = found.shape, found.corner_voxels
    centre = min((box // 2 / box / voxel - corner, -corner), key=lambda one: np.linalg.norm((middle - one) * voxel))
    spans_box = np.all(np.abs(np.log(shape * voxel)) < np.log(_SAME_SIZE))
    if np.linalg.norm((middle - centre) * voxel) < _INSIDE:
        if spans_box and np.abs(centre - shape // 2).max() > 1:
            warnings.append(
                f"{path.name} spans the particles' box, but its origin moves it, which RELION would ignore. The origin "
                "was applied: check the mask's place in the report."
            )
        return centre
    if not spans_box:
        raise InputError(
            f"{path}: its origin or start puts the mask outside the particles' box. Resample it onto the grid of their "
            "map (in ChimeraX: volume resample #2 onGrid #1)."
        )
    warnings.append(
        f"The origin of {path.name} would put it outside the particles' box, which it spans, and was ignored."
    )
    return shape // 2
