"""A focus mask of any box and pixel size, brought onto the working volumes."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Sequence

import numpy as np

from ..errors import InputError
from .mrc import read_map


@dataclass(frozen=True)
class Mask:
    values: np.ndarray  # [z, y, x], from 0 to 1
    voxel: float  # a fraction of the particles' box
    warnings: list[str]

    def on(self, axes: Sequence[np.ndarray]) -> np.ndarray:
        """The mask's mean around each point of the cube with these z, y and x `axes`; its centre is the box's."""
        values, width = self.values, max(self.voxel, float(axes[0][1] - axes[0][0]))
        for axis in axes:
            own = (np.arange(len(values)) - len(values) // 2) * self.voxel
            weights = np.maximum(1 - np.abs(own[:, None] - axis) / width, 0) * self.voxel / width
            values = np.tensordot(values, weights.astype(np.float32), (0, 0))
        return np.clip(values / max(values.max(), 1e-20), 0, 1)


def read_mask(path: Path, box_angstrom: float) -> Mask:
    values, pixel = read_map(path)
    if values.max() <= 0:
        raise InputError(f"{path}: the mask is empty: no voxel is above 0.")
    if values.min() < -0.1 * values.max():
        raise InputError(
            f"{path}: has values down to {values.min():.3g}, so it looks like a map; a mask runs from 0 to 1."
        )
    warnings = []
    if pixel in (0, 1) and abs(len(values) - box_angstrom) > 1:  # 1 is what programs write when they do not know
        pixel = box_angstrom / len(values)
        warnings.append(f"{path.name} has no pixel size in its header, and was taken to span the particles' box.")
    mask = Mask(np.maximum(values, 0), (pixel or 1) / box_angstrom, warnings)
    axis = np.linspace(-0.5, 0.5, 33)
    if not (mask.on([axis] * 3) * (sum(x**2 for x in np.ix_(axis, axis, axis)) < 0.23) > 0.05).any():
        raise InputError(
            f"{path}: the mask is empty within the particles' box of {box_angstrom:.0f} Å. "
            f"Is its pixel size of {pixel:.3g} Å right?"
        )
    return mask
