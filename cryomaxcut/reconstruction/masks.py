"""The outline of the molecule in a map, and a soft mask around it."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from ..imaging.lattice import resized
from .level import surface_level

_MASK_VOXELS = 64  # a side: a mask has no finer detail
_LEAST_BLUR_ANGSTROM = 4.0  # a deviation; about a low-pass filter at 15 Å, as is usual for masks
_OF_SURFACE = 0.4  # of the level of the surface: the mask holds weak and mobile domains too
_LEAST_ISLAND = 0.02  # of the largest piece; smaller ones are noise
_EDGE_PIXELS, _EDGE_VOXELS = 5, 3  # the least width of the soft edge, in the map and on the mask's own grid


def molecule_in(blurred: np.ndarray) -> np.ndarray:
    """Return booleans that mark all of the molecule in a blurred map, and no islands of noise."""
    level = surface_level(blurred)
    pieces, _ = ndimage.label(blurred * np.sign(level) > _OF_SURFACE * abs(level))
    sizes = np.bincount(pieces.ravel())
    sizes[0] = 0
    return (sizes > _LEAST_ISLAND * sizes.max())[pieces]


def soft_mask(volume: np.ndarray, box_angstrom: float, resolution_angstrom: float) -> np.ndarray:
    """Return a mask for a filtered map: the molecule, grown by half the resolution, with a cosine edge beyond that."""
    side = min(len(volume), _MASK_VOXELS)
    blur = max(_LEAST_BLUR_ANGSTROM, resolution_angstrom / 4) / box_angstrom
    inside = molecule_in(resized(volume, side, blur))
    distance = ndimage.distance_transform_edt(~inside) / side if inside.any() else np.zeros(inside.shape)
    resolution = resolution_angstrom / box_angstrom
    edge = max(resolution, _EDGE_PIXELS / len(volume), _EDGE_VOXELS / side)
    mask = 0.5 + 0.5 * np.cos(np.pi * np.clip((distance - resolution / 2) / edge, 0, 1))
    if side < len(volume):
        mask = np.clip(resized(mask.astype(np.float32), len(volume)), 0, 1)
    return mask.astype(np.float32, copy=False)
