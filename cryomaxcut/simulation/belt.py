"""A detergent belt: a ring of small clumps around the z axis, laid out anew for every particle."""

from __future__ import annotations

import numpy as np

from ..imaging.disc import Disc
from .molecule import Molecule

_CLUMPS = 60
_CLUMP_SIZE, _THICKNESS = 0.1, 0.12  # standard deviations, in radii of the ring
_RING_HOLDS = 0.95  # of the molecule's mass, measured from the axis
# Standard deviations of the ring's relative distortion by harmonic: its size, its offset, and an ellipse.
_DISTORTIONS = np.array([0.06, 0.04, 0.06])


def belt_slices(molecule: Molecule, rotations: np.ndarray, pixels: Disc, rng: np.random.Generator) -> np.ndarray:
    """(n, P) centred slices of belts that each have the molecule's mass."""
    places = molecule.solid[0]
    count, radius = len(rotations), molecule.holding(np.hypot(places[:, 0], places[:, 1]), _RING_HOLDS)
    azimuth = 2 * np.pi * (np.arange(_CLUMPS) + rng.random((count, _CLUMPS))) / _CLUMPS
    harmonics = _DISTORTIONS * (rng.normal(size=(count, 1, 3)) + 1j * rng.normal(size=(count, 1, 3)))
    distortion = np.sum(harmonics * np.exp(1j * azimuth[..., None] * np.arange(3)), 2).real
    ring = np.stack([np.cos(azimuth), np.sin(azimuth), 0 * azimuth], 2) * (1 + distortion[..., None])
    clumps = radius * (ring + rng.normal(0, _THICKNESS, ring.shape))
    wavenumbers, in_plane = np.arange(-pixels.radius, pixels.radius + 1), clumps @ rotations[:, :, :2]
    along_x, along_y = np.exp(-2j * np.pi * in_plane.transpose(2, 0, 1)[..., None] * wavenumbers).astype(np.complex64)
    kx, ky = pixels.points
    sums = (along_y.transpose(0, 2, 1) @ along_x)[:, ky + pixels.radius, kx + pixels.radius]
    shape = np.exp(-2 * (np.pi * _CLUMP_SIZE * radius) ** 2 * (kx**2 + ky**2))
    return sums * (shape * molecule.mass / _CLUMPS / molecule.box).astype(np.float32)
