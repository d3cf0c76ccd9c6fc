"""A focus without a mask file: a sphere, or where an earlier result found something to vary."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol, Sequence

import numpy as np
from scipy.ndimage import distance_transform_edt

from ..errors import InputError
from ..imaging.lattice import resized
from ..options import Options
from .folder import read_verdict
from .map_file import read_map
from .mask import read_mask

_SOFT_EDGE, _MARGIN = 0.03, 0.03  # of the box
_VOXELS, _BLUR = 64, 0.02  # across a result's region; and the share of the box over which its maps are smoothed
_NOTABLE = 0.4  # of the peak deviation


class Focus(Protocol):
    """Where the classes may differ."""

    @property
    def warnings(self) -> list[str]: ...

    def on(self, axes: Sequence[np.ndarray]) -> np.ndarray:
        """Return weights from 0 to 1 for the cube with these z, y and x `axes`, in fractions of the particles' box."""

    def fingerprint(self) -> list[Any]:
        """Return JSON values that change with it."""


@dataclass(frozen=True)
class _Sphere:
    centre: np.ndarray  # (3,) z, y, x from the centre of the box
    radius: float
    warnings: list[str] = field(default_factory=list)

    def on(self, axes: Sequence[np.ndarray]) -> np.ndarray:
        offsets = np.ix_(*(axis - place for axis, place in zip(axes, self.centre)))
        edge = max(_SOFT_EDGE, float(axes[0][1] - axes[0][0]))
        distance = np.sqrt(sum(np.square(offset) for offset in offsets))
        return np.clip(0.5 + (self.radius - distance) / edge, 0, 1).astype(np.float32)

    def fingerprint(self) -> list[Any]:
        return [self.centre.tolist(), self.radius]


@dataclass(frozen=True)
class _Region:
    values: np.ndarray  # a cube, whose centre is that of the particles' box
    voxel: float
    warnings: list[str]

    def on(self, axes: Sequence[np.ndarray]) -> np.ndarray:
        own = (np.arange(len(self.values)) - len(self.values) // 2) * self.voxel
        widths = [max(self.voxel, float(axis[1] - axis[0])) for axis in axes]
        z, y, x = (np.maximum(1 - np.abs(own - axis[:, None]) / width, 0) for axis, width in zip(axes, widths))
        values = np.einsum("az,by,cx,zyx->abc", z, y, x, self.values, optimize=True)
        return (values / max(values.max(), 1e-20)).astype(np.float32)

    def fingerprint(self) -> list[Any]:
        return [hashlib.sha256(self.values.tobytes()).hexdigest(), self.voxel]


def read_focus(options: Options, box: int, box_angstrom: float) -> Focus | None:
    """Return the focus that the `options` give, if any. Raises `InputError` for one that cannot be meant."""
    if options.mask:
        return read_mask(options.mask, box, box_angstrom)
    if options.sphere:
        return _sphere(options.sphere, box, box_angstrom)
    return _region(options.focus_result, options.focus_on, box_angstrom) if options.focus_result else None


def _sphere(numbers: Sequence[float], box: int, box_angstrom: float) -> _Sphere:
    *place, radius = (number / box_angstrom for number in numbers)
    centre = np.array(place[::-1]) - box // 2 / box
    if np.linalg.norm(centre) > 0.5:
        middle = box // 2 / box * box_angstrom
        raise InputError(
            "The sphere's centre, ({:g}, {:g}, {:g}) Å, lies outside the particles' box. ".format(*numbers[:3])
            + f"Places count from the corner of the map, as in ChimeraX, so the box's centre is at {middle:.0f} Å."
        )
    return _Sphere(centre, radius)


def _region(folder: Path, what: str, box_angstrom: float) -> _Region:
    summary = read_verdict(folder)
    motions = {f"motion{one['number']}": one["steps"] for one in summary["motions"]}
    found = ["difference"] * summary["heterogeneous"] + [*motions] + ["disorder"] * bool(summary["disorder"])
    if what not in found:
        others = f"It has: {', '.join(found)}." if found else "It found nothing that varies."
        raise InputError(f"{folder}: has no '{what}' to focus on. {others}")
    if summary["molecules"] > 1:
        raise InputError(f"{folder}: its maps are of different molecules, which are not aligned, so it gives no focus.")

    def smoothed(name: str) -> np.ndarray:
        return resized(read_map(folder / name)[0], _VOXELS, _BLUR)

    if what in motions:
        deviation = np.std([smoothed(step["map"]) for step in motions[what]], 0)
        deviation -= np.median(deviation)  # which is the noise
    else:
        deviation = smoothed(f"{what}.mrc")
    axis = (np.arange(_VOXELS) - _VOXELS // 2) / _VOXELS
    deviation *= sum(np.square(one) for one in np.ix_(axis, axis, axis)) < (0.5 - _MARGIN) ** 2
    outside = distance_transform_edt(deviation < _NOTABLE * deviation.max()) / _VOXELS
    values = np.clip(1 + (_MARGIN - outside) / _SOFT_EDGE, 0, 1).astype(np.float32)
    return _Region(values, summary["box"] * summary["pixel_size_angstrom"] / box_angstrom / _VOXELS, [])
