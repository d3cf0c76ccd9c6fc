"""The molecule: its states, the domains that swing, and its slices."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Sequence

import numpy as np

from ..errors import InputError
from ..imaging.disc import Disc, centred
from ..imaging.poses import from_rotation_vectors

_SOLID = 0.15  # of the peak: fainter voxels do not count toward the molecule's shape
_WITHIN_RADIUS = 0.98  # of the mass
_MOST_RADIUS = 0.45  # a map that fills its box must still leave a place for neighbours
_DOMAIN_MASS = 0.15  # of the molecule's
_RIDGE = 0.02  # of the densest sampling: it silences what no slice has reached


def slices(volume: np.ndarray, rotations: np.ndarray, pixels: Disc) -> np.ndarray:
    """(n, P) unitary Fourier coefficients of the projections of a [z, y, x] `volume`."""
    import finufft

    z, y, x = _points(rotations, pixels, len(volume))
    values = finufft.nufft3d2(z, y, x, volume.astype(np.complex64, order="C"), eps=1e-3, isign=-1)
    return values.reshape(-1, len(pixels)) / len(volume)


def reconstruct(weighted: np.ndarray, weights: np.ndarray, rotations: np.ndarray, pixels: Disc, box: int) -> np.ndarray:
    """The volume whose `slices`, times the (n, P) `weights`, are about the `weighted` values."""
    import finufft

    (z, y, x), shape = _points(rotations, pixels, box), (box,) * 3
    window = np.prod(1 - np.abs(np.indices(shape) - box // 2) / (box / 2), 0)  # it keeps the density positive
    sums, spread = (
        finufft.nufft3d1(z, y, x, values.astype(np.complex64).ravel(), shape, eps=1e-3, isign=1).real
        for values in (weighted, weights)
    )
    density = np.fft.fftn(np.fft.ifftshift(spread * window)).real
    volume = np.fft.ifftn(np.fft.fftn(sums) / (density + _RIDGE * density.max())).real.astype(np.float32)
    seen = slices(volume, rotations, pixels)
    return volume * np.float32(np.vdot(seen, weighted).real / np.vdot(seen, seen * weights).real)


def _points(rotations: np.ndarray, pixels: Disc, box: int) -> list[np.ndarray]:
    """The z, y and x of the slices' pixels, in radians."""
    points = rotations[:, :, :2] @ pixels.points * (2 * np.pi / box)
    return [points[:, axis].astype(np.float32).ravel() for axis in (2, 1, 0)]


@dataclass(frozen=True)
class Domain:
    """A part of the molecule that turns as a rigid body."""

    mask: np.ndarray  # [z, y, x] from 0 to 1
    hinge: np.ndarray  # x, y, z
    axis: np.ndarray  # a unit vector


class Molecule:
    """The states `maps`, with so many `domains`, which are its outermost parts, far from each other."""

    def __init__(self, maps: Sequence[np.ndarray], domains: int) -> None:
        self.maps, self.box = maps, len(maps[0])
        if any(volume.shape != (self.box,) * 3 for volume in maps):
            raise InputError(f"The maps must be cubes of one size; they are {[volume.shape for volume in maps]}.")
        if not any(volume.any() for volume in maps):
            raise InputError("The maps are empty, so no particles can be simulated from them.")
        self.domains: list[Domain] = []
        for _ in range(domains):
            self.domains.append(self._next_domain())

    @cached_property
    def solid(self) -> tuple[np.ndarray, np.ndarray]:
        """The (m, 3) places x, y, z of the mean map's dense voxels, and their values, which have one sign."""
        mean = np.mean(self.maps, 0)
        dense = mean / mean.flat[np.abs(mean).argmax()] > _SOLID
        return (np.argwhere(dense)[:, ::-1] - self.box // 2) / self.box, mean[dense]

    @cached_property
    def mass(self) -> float:
        """The sum of the mean map's voxels that have the molecule's sign."""
        mean = np.mean(self.maps, 0)
        return float(mean[mean * self.solid[1][0] > 0].sum())

    @cached_property
    def radius(self) -> float:
        """Of the ball about the centre that holds nearly all of the mass."""
        return min(self.holding(np.linalg.norm(self.solid[0], axis=1), _WITHIN_RADIUS), _MOST_RADIUS)

    def holding(self, distances: np.ndarray, share: float) -> float:
        """The value of `distances`, one for each voxel of `solid`, below which lies that `share` of the mass."""
        order = np.argsort(distances)
        mass = np.cumsum(np.abs(self.solid[1][order]), dtype=float)
        return float(distances[order[np.searchsorted(mass, share * mass[-1])]])

    def project(self, labels: np.ndarray, rotations: np.ndarray, degrees: np.ndarray, pixels: Disc) -> np.ndarray:
        """(n, P) centred slices of the states `labels`, with the domains turned by (n, domains) `degrees`."""
        values = np.empty((len(labels), len(pixels)), np.complex64)
        for label in np.unique(labels):
            rows, volume = labels == label, self.maps[label]
            values[rows] = slices(volume * (1 - sum(domain.mask for domain in self.domains)), rotations[rows], pixels)
            for domain, angles in zip(self.domains, degrees[rows].T):
                # A turn about the hinge is the same turn about the centre, and then a translation.
                turns = from_rotation_vectors(np.radians(angles)[:, None] * domain.axis)
                turned = slices(volume * domain.mask, turns.transpose(0, 2, 1) @ rotations[rows], pixels)
                offsets = np.einsum("ni,nij->nj", domain.hinge - turns @ domain.hinge, rotations[rows, :, :2])
                values[rows] += centred(turned, pixels, offsets)
        return values

    def _next_domain(self) -> Domain:
        """The mass around the voxel farthest from the centre and the other domains, hinged where it joins the rest."""
        places = self.solid[0]
        taken = [np.zeros(3), *(domain.hinge for domain in self.domains)]
        tip = places[np.min([np.linalg.norm(places - point, axis=1) for point in taken], 0).argmax()]
        distances = np.linalg.norm(places - tip, axis=1)
        reach = self.holding(distances, _DOMAIN_MASS)
        z, y, x = np.ix_(*[(np.arange(self.box) - self.box // 2) / self.box] * 3)
        from_tip = np.sqrt((x - tip[0]) ** 2 + (y - tip[1]) ** 2 + (z - tip[2]) ** 2)
        mask = np.clip((reach - from_tip) * self.box / 2 + 0.5, 0, 1) * (1 - sum(other.mask for other in self.domains))
        hinge = places[np.abs(distances - reach) <= 1 / self.box].mean(0)
        return Domain(mask.astype(np.float32), hinge, np.linalg.svd((tip - hinge)[None])[2][-1])
