"""What a particle keeps from one table to another: its place on the micrograph, and its defocus."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from .copies import numbered
from .listing import Listing, count_distinct, first_rows
from .optics import MICROGRAPH_PIXELS
from .same_place import SAME_PLACE

_ASTRAY = np.array([0.61, 0.37])  # of the box: a step after which places match only by chance
_ABOVE_CHANCE, _LEAST_FOUND = 2, 0.1  # times as many places must match, and this share of those that could
_TIE_BREAK = 1e-3  # of the box, for a factor of e in the defocus
_LEAST_PAIRS = 20  # for a correlation
_UNRELATED, _RELATED = 0.3, 0.9  # correlations
_SAME_PIXEL = 0.1  # a fitted pixel size that is nearer than this to the listed one only has its noise
_ROUNDING, _MOST_REFINED = 2e-4, 0.15  # differences in the logarithm of the defocus
_TAIL = 50  # times the first decile of a normal error's size is six deviations
_HEAVY_TAIL, _MOST_STRAY = 0.02, 0.25  # shares of the pairs. More strays are a part of the set that was refined anew


class DefocusCheck(NamedTuple):
    """How n pairs of rows keep their defocus. It may have another unit, and may have been refined."""

    correlation: float  # NaN if there are too few pairs, or the defocus does not vary
    errors: np.ndarray  # (n,) in its logarithm, or 0
    tolerance: float  # from the errors of the best pairs

    @staticmethod
    def of(own: np.ndarray, other: np.ndarray) -> DefocusCheck:
        """Return the check of two (n,) arrays, with NaN where a row has no defocus."""
        known, errors = np.isfinite(own + other), np.zeros(len(own))
        first, second = np.log(own[known]), np.log(other[known])
        if len(first) < _LEAST_PAIRS or min(first.std(), second.std()) < _ROUNDING:
            return DefocusCheck(np.nan, errors, np.inf)
        errors[known] = np.abs(second - first - np.median(second - first))
        tolerance = max(_TAIL * np.quantile(errors[known], 0.1), _ROUNDING)
        return DefocusCheck(np.corrcoef(first, second)[0, 1], errors, tolerance)

    @property
    def is_unrelated(self) -> bool:
        """Whether these are other particles."""
        return self.correlation < _UNRELATED

    @property
    def confirms(self) -> bool:
        """Whether the defocus alone shows that they are the same."""
        return self.correlation > _RELATED and not self._are_too_many(self.errors > self.tolerance)

    @property
    def is_stray(self) -> np.ndarray:
        """The (n,) booleans that mark a few pairs which differ more than the rest."""
        differs = self.errors > self.tolerance
        return differs if differs.mean() < _MOST_STRAY else differs & (self.errors > _MOST_REFINED)

    def has_slipped(self, among: np.ndarray) -> bool:
        """Return whether some of the booleans `among` differ as no refinement would make them, but a counter does."""
        return self._are_too_many(among & (self.errors > max(self.tolerance, _MOST_REFINED)))

    def _are_too_many(self, pairs: np.ndarray) -> bool:
        return bool(pairs.mean() > _HEAVY_TAIL * (self.tolerance > _ROUNDING))


@dataclass(frozen=True)
class PlaceMatcher:
    """Each list has the first table's array, and then the second's."""

    listings: list[Listing]
    micrographs: list[np.ndarray]  # (n,) numbers, which the tables share
    places: list[np.ndarray]  # (n, 2) coordinates in Å, or NaN
    box_angstrom: float

    @staticmethod
    def of(own: Listing, other: Listing, micrographs: list[np.ndarray], box_angstrom: float) -> PlaceMatcher:
        """Return the matcher of two tables.

        The pixel of their coordinates is often not listed, or is that of unbinned movies. But if the particles were
        recentred, the shifts have changed by the same steps as the places, which gives that pixel.
        """
        listed = PlaceMatcher([own, other], micrographs, _listed_places(own, other), box_angstrom)
        rows = np.flatnonzero(listed.partners >= 0)
        steps = listed.steps(rows, listed.partners[rows]).ravel()
        changes = (other.shifts[listed.partners[rows]] - own.shifts[rows]).ravel()
        if len(rows) < _LEAST_PAIRS or not steps.any():
            return listed
        scale = steps @ changes / (steps @ steps)
        is_recentred = steps @ changes > _RELATED**2 * np.linalg.norm(steps) * np.linalg.norm(changes)
        if not is_recentred or abs(scale - 1) < _SAME_PIXEL:
            return listed
        return replace(listed, places=[scale * places for places in listed.places])

    @cached_property
    def partners(self) -> np.ndarray:
        """For each row of the first table, the nearest of the second that was cut or is centred there; or -1."""
        own, other = (rows[rows >= 0] for one in self.listings for rows in [first_rows(one.picks)])
        of_picks = np.full(len(self.listings[0]) + 1, -1)
        if len(own) and len(other):
            trees = {centred: cKDTree(self._points(1, other, centred)) for centred in (False, True)}
            pairs, by_chance = (self._nearest(own, trees, step) for step in (0 * _ASTRAY, _ASTRAY))
            first, second = self.micrographs[0][own], self.micrographs[1][other]
            possible = min(np.isin(first, second).sum(), np.isin(second, first).sum())
            if pairs.shape[1] > _ABOVE_CHANCE * by_chance.shape[1] + _LEAST_FOUND * possible:
                of_picks[self.listings[0].picks[own[pairs[0]]]] = other[pairs[1]]
        return of_picks[self.listings[0].picks]

    def steps(self, rows: np.ndarray, partners: np.ndarray) -> np.ndarray:
        """Return the (n, 2) steps in Å from where some `rows` were cut to where their `partners` were, or 0."""
        steps = self.places[1][partners] - self.places[0][rows]
        is_near = np.hypot(*steps.T) < self.box_angstrom / 2  # further, the coordinates are in other units
        return np.where(is_near[:, None] & (is_near.sum() > np.isfinite(steps[:, 0]).sum() / 2), steps, 0)

    def are_unmistakable(self, rows: np.ndarray, partners: np.ndarray) -> np.ndarray:
        """Return which of some `rows` have the very coordinates of their `partners`, which no other molecule has."""
        own, other = self.listings
        places = numbered(self.micrographs[0], *np.nan_to_num(own.coordinates).T)
        is_alone = count_distinct(places, own.molecules)[rows] == 1
        return is_alone & np.all(np.abs(own.coordinates[rows] - other.coordinates[partners]) < 1, 1)

    def compare(self, rows: np.ndarray, partners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return which of some pairs of rows have places to compare, and which of those differ.

        Another program may have renamed the micrographs, and flipped or scaled all coordinates alike.
        """
        own, other = self.places[0][rows], self.places[1][partners]
        known = np.isfinite(own[:, 0] + other[:, 0])
        own, other, differs = own[known], other[known], np.zeros(len(rows), bool)
        is_far = np.hypot(*(other - own).T) > self.box_angstrom / 2
        if is_far.sum() > len(own) / 2 > 3:  # three points fit any such change
            design = np.c_[own, np.ones(len(own))]
            fitted = design @ np.linalg.lstsq(design, other, rcond=None)[0]
            is_far = np.hypot(*(other - fitted).T) > min(self.box_angstrom, other.std(0).min()) / 2
        first, second = self.micrographs[0][rows[known]], self.micrographs[1][partners[known]]
        differs[known] = is_far | (first != second) & np.isin(first, self.micrographs[1])
        return known, differs

    def _points(self, table: int, rows: np.ndarray, centred: bool) -> np.ndarray:
        """Return (n, 4): the micrograph, the place in boxes of the box or the `centred` particle, and the defocus."""
        listing = self.listings[table]
        places = (self.places[table][rows] - centred * listing.shifts[rows]) / self.box_angstrom
        return np.c_[self.micrographs[table][rows], places, _TIE_BREAK * np.nan_to_num(np.log(listing.defocus[rows]))]

    def _nearest(self, rows: np.ndarray, trees: dict[bool, cKDTree], step: np.ndarray) -> np.ndarray:
        """Return (2, n): indices into `rows` and into the `trees`, after a `step`. The nearest row gets a point."""
        found = [
            tree.query(self._points(0, rows, centred) + np.r_[0, step, 0], distance_upper_bound=SAME_PLACE)
            for centred, tree in trees.items()
        ]
        distances, points = map(np.array, zip(*found))
        distances, points = distances.min(0), np.choose(distances.argmin(0), points)
        order = np.argsort(distances, kind="stable")[: np.isfinite(distances).sum()]
        winners = order[np.unique(points[order], return_index=True)[1]]
        return np.array([winners, points[winners]])


def _listed_places(*listings: Listing) -> list[np.ndarray]:
    """Return the coordinates of each table in Å. Unless all give a micrograph's pixel, they share one."""
    for name in MICROGRAPH_PIXELS:
        sizes = [one.columns.filled(name) for one in listings]
        if all(np.all(size > 0) for size in sizes):
            return [one.coordinates * size[:, None] for one, size in zip(listings, sizes)]
    listed = [one.columns.filled(name) for name in MICROGRAPH_PIXELS for one in listings]
    finest = np.nanmin(np.concatenate([one.pixel_sizes for one in listings]))
    pixel = next((np.median(sizes) for sizes in listed if np.all(sizes > 0)), finest)
    return [one.coordinates * pixel for one in listings]
