"""What differs between two maps of one molecule: parts that are gained or lost, and domains that move.

A mass is an integral of the unfiltered difference, since a filter would shrink it, over that of the whole molecule.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from ..imaging.lattice import resized
from ..reconstruction.level import surface_level
from ..reconstruction.masks import molecule_in

_MOST_VOXELS = 64  # a side
_BLUR_ANGSTROM, _LEAST_BLUR = 4.0, 1 / 64  # a deviation well below a domain's radius; and as a fraction of the box
_TAILS = 1.6  # deviations of that blur: how far beyond its outline a region's mass is gathered
_SPHERE = 0.45  # of the box: the radius within which a map has its full noise
_PEAK, _OUTLINE = 5, 2.5  # standard deviations of the noise that a region must reach, and at which it ends
_PEAK_OF_SURFACE, _OUTLINE_OF_SURFACE = 0.4, 0.25  # the same in surface levels, for maps with little noise
_MOST_REGIONS, _LEAST_OF_LARGEST = 8, 0.1  # by mass; others are not listed
_LIKE_MASSES = 3  # a factor: what a moving domain leaves and what it fills are equal, but for noise and outlines
_EXPLAINED = 0.4  # of the difference in two regions, which one rigid shift must explain
# Radii of the part of a domain that is in both maps, over the distance of its two regions. With less, the edge that a
# small shift uncovers would fit too, as a slab that jumps through the domain.
_OVERLAPS = np.linspace(0.6, 1, 5)


class Change(NamedTuple):
    """One way in which a map differs from the reference."""

    kind: str  # "gain", "loss" or "shift"
    mass_fraction: float  # of the reference's molecule: what is gained, lost or moved
    place: np.ndarray  # (3,) z, y, x in fractions of the box, from its corner; of a domain, before its shift
    shift: np.ndarray  # (3,) likewise; 0 unless it is a shift

    def scaled(self, factor: float) -> Change:
        """Return the change that would make `factor` times the difference."""
        if self.kind == "shift":
            return self._replace(shift=self.shift * factor)
        return self._replace(mass_fraction=self.mass_fraction * factor)


@dataclass(frozen=True)
class _Region:
    """A connected part of the difference. Lengths are in voxels."""

    sign: int
    density: np.ndarray  # the difference times `sign` within the region and its tails, and 0 elsewhere
    mass: float
    centre: np.ndarray
    diameter: float  # of a ball with the same radius of gyration


def coarse_map(volume: np.ndarray, box_angstrom: float) -> np.ndarray:
    """Return an unfiltered map as `changes_between` takes it: small, and blurred until domains stand out."""
    return resized(volume, min(len(volume), _MOST_VOXELS), _blur(len(volume), box_angstrom))


def _blur(side: int, box_angstrom: float) -> float:
    return max(_BLUR_ANGSTROM / box_angstrom, _LEAST_BLUR, 0.7 / side)


def changes_between(reference: np.ndarray, other: np.ndarray, box_angstrom: float) -> list[Change]:
    """Return how the `other` coarse map differs from the `reference`, the largest change first."""
    side, level = len(reference), surface_level(reference)
    if not level:
        return []
    reference, other = reference / level, other / level  # which also makes the molecule positive
    molecule, tails = molecule_in(reference), _TAILS * _blur(side, box_angstrom) * side
    body = (reference > 1) & (other > 0.5)
    other = other / np.median(other[body] / reference[body]) if body.any() else other
    whole = float(reference[_grown(molecule, tails)].sum())
    regions = _regions(other - reference, tails) if whole > 0 else []
    changes = []
    paired: set[int] = set()
    for (first, lost), (second, gained) in product(enumerate(regions), repeat=2):
        if lost.sign < 0 < gained.sign and not paired & {first, second}:
            moved = _moved_domain(lost, gained, np.maximum(np.minimum(reference, other), 0))
            if moved:
                mass, centre, shift = moved
                changes.append(Change("shift", mass / whole, _fractions(centre, side), shift / side))
                paired |= {first, second}
    for index in set(range(len(regions))) - paired:
        region = regions[index]
        kind = "gain" if region.sign > 0 else "loss"
        changes.append(Change(kind, region.mass / whole, _fractions(region.centre, side), np.zeros(3)))
    return sorted(changes, key=lambda change: -change.mass_fraction)


def _fractions(index: np.ndarray, side: int) -> np.ndarray:
    return 0.5 + (index - side // 2) / side


def _grown(inside: np.ndarray, voxels: float) -> np.ndarray:
    return ndimage.distance_transform_edt(~inside) <= voxels


def _distances(side: int, centre: np.ndarray) -> np.ndarray:
    return np.sqrt(sum(axis**2 for axis in np.ix_(*(np.arange(side, dtype=np.float32) - at for at in centre))))


def _regions(difference: np.ndarray, tails: float) -> list[_Region]:
    """Return the regions in which a `difference`, in surface levels, stands out, the heaviest first."""
    side = len(difference)
    sphere = _distances(side, np.full(3, side // 2)) < _SPHERE * side
    difference = (difference - np.median(difference[sphere])) * sphere
    noise = 1.4826 * np.median(np.abs(difference[sphere]))
    outline, peak = max(_OUTLINE * noise, _OUTLINE_OF_SURFACE), max(_PEAK * noise, _PEAK_OF_SURFACE)
    labels, signs = np.zeros(difference.shape, int), []
    for sign in (1, -1):
        pieces, _ = ndimage.label(sign * difference > outline)
        masses = np.bincount(pieces.ravel(), sign * difference.ravel())
        strong = np.unique(pieces[sign * difference > peak])
        for piece in strong[np.argsort(-masses[strong])][:_MOST_REGIONS]:
            signs.append(sign)
            labels[pieces == piece] = len(signs)
    if not signs:
        return []
    distance, nearest = ndimage.distance_transform_edt(labels == 0, return_indices=True)
    owners = labels[tuple(nearest)] * (distance <= tails)
    regions = [_region(sign, sign * difference * (owners == number)) for number, sign in enumerate(signs, 1)]
    regions.sort(key=lambda region: -region.mass)
    return [region for region in regions[:_MOST_REGIONS] if region.mass > max(_LEAST_OF_LARGEST * regions[0].mass, 0)]


def _region(sign: int, density: np.ndarray) -> _Region:
    points = np.argwhere(density > 0)
    weights = density[density > 0]
    centre = np.average(points, axis=0, weights=weights)
    gyration = np.sqrt(np.average(np.sum((points - centre) ** 2, 1), weights=weights))
    return _Region(sign, density, float(density.sum()), centre, 2 * np.sqrt(5 / 3) * gyration)


def _moved_domain(lost: _Region, gained: _Region, common: np.ndarray) -> tuple[float, np.ndarray, np.ndarray] | None:
    """Return the mass, the centre and the shift of a domain whose move explains both regions, if there is one.

    The domain is what was lost, and a ball of the `common` density between the regions, which it covers in both maps.
    """
    distance = float(np.linalg.norm(gained.centre - lost.centre))
    if distance > lost.diameter + gained.diameter or abs(np.log(gained.mass / lost.mass)) > np.log(_LIKE_MASSES):
        return None
    difference, from_middle = gained.density - lost.density, _distances(len(common), (lost.centre + gained.centre) / 2)
    fits = []
    for radius in _OVERLAPS * distance:
        domain = lost.density + common * np.clip(radius - from_middle, 0, 1)
        after = domain + difference
        shift, overlap = _best_shift(domain, after)
        fits.append((np.sum(domain**2) + np.sum(after**2) - 2 * overlap, domain, shift))
    misfit, domain, shift = min(fits, key=lambda fit: fit[0])
    if misfit > (1 - _EXPLAINED) * np.sum(difference**2):
        return None
    moved = _region(1, domain)
    return moved.mass, moved.centre, shift


def _best_shift(before: np.ndarray, after: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the shift in voxels at which `before` overlaps `after` most, and that overlap."""
    side = len(before)
    spectra = [fft.rfftn(volume.astype(np.float32)) for volume in (before, after)]
    overlaps = fft.irfftn(spectra[0].conj() * spectra[1], before.shape)
    peak = np.array(np.unravel_index(overlaps.argmax(), overlaps.shape))
    lower, higher = (overlaps[tuple(((peak + sign * np.eye(3, dtype=int)) % side).T)] for sign in (-1, 1))
    # A parabola along each axis places the peak between the voxels.
    slopes, curvatures = (higher - lower) / 2, np.maximum(2 * overlaps.max() - lower - higher, 1e-20)
    shift = (peak + side // 2) % side - side // 2 + slopes / curvatures
    return shift, float(overlaps.max() + np.sum(slopes**2 / curvatures) / 2)
