"""Which rows of two tables show the same particles, such as those of a binned and an unbinned extraction.

Each key that both tables have proposes pairs of rows. Names and ids are counters, which a new extraction or another
data set uses again, so no key is believed on its own: its pairs must keep their micrograph, their coordinates and their
defocus, and must agree with those of the other keys.
"""

from __future__ import annotations

import re
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, product
from pathlib import PurePosixPath
from typing import Callable, Iterator, NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from ..errors import InputError
from .copies import joined
from .listing import IMAGE, MICROGRAPH, ORIGINAL, Listing, Names, count_distinct, first_rows, numbered
from .optics import MICROGRAPH_PIXELS
from .same_place import SAME_PLACE
from .star import is_blank

_UID, _ID, _BY_PLACE = "cmcUid", "rlnImageId", "micrograph and coordinates"
_UID_PREFIX = re.compile(r"(?<![^/])(\d{15,21}_)+")  # which cryoSPARC puts before a file's name at each import
_CRYOSPARC_ENDING = re.compile(r"(_(patch|rigid)_aligned|_doseweighted|_particles)+$")
_ASTRAY = np.array([0.61, 0.37])  # of the box: a step after which places match only by chance
_ABOVE_CHANCE, _LEAST_FOUND = 2, 0.1  # times as many places must match, and this share of those that could
_MOST_WRONG, _MOST_DISPUTED = 0.1, 0.02  # of a key's pairs: that the checks contradict, and that another key does
# Differences in the logarithm of the defocus: that of rounding, the usual one of a CTF refinement, and its greatest.
_ROUNDING, _REFINED, _MOST_REFINED = 2e-4, 0.04, 0.15
_TAIL = 50  # times the first decile of a normal error's size is six deviations


class Pairing(NamedTuple):
    """What one key proposes."""

    key: str  # in words
    rows: np.ndarray  # for each row of the first table, one of the second that shows its molecule, or -1
    is_weak: bool = False  # whether unrelated tables would match too, so that a check must bear it out


class Match(NamedTuple):
    """The particles that two tables share."""

    own: np.ndarray  # a number from 0 for each row of the first table, which is equal for all rows of one molecule
    other: np.ndarray  # the same numbers for the second
    twins: np.ndarray  # for each row of the first, the one of the second that alone has its uid or image; else -1
    keys: list[str]  # by which they were matched, in words


@dataclass(frozen=True)
class Matcher:
    """Compares two tables. `box_angstrom` is that of the first."""

    own: Listing
    other: Listing
    box_angstrom: float

    def match(self) -> Match:
        """Return the shared particles. Raises `InputError` if no key holds, or if equally good ones disagree."""
        checked = [self._checked(pairing) for pairing in self._pairings() if np.any(pairing.rows >= 0)]
        sound = self._undisputed([one for one in checked if isinstance(one, Pairing)])
        if not sound:
            causes = "; ".join(dict.fromkeys(map(str, checked))) or "they share no uid, image name, place or rlnImageId"
            raise InputError(f"{self.other.columns.source}: cannot be shown to hold the result's particles: {causes}.")
        rows, keys = np.full(len(self.own), -1), []
        for pairing in sound:
            keys += [pairing.key] * bool(np.any((rows < 0) & (pairing.rows >= 0)))
            rows = np.where(rows < 0, pairing.rows, rows)
        found, count = np.flatnonzero(rows >= 0), len(self.own)
        molecules = np.r_[self.own.molecules, self.own.molecules.max() + 1 + self.other.molecules]
        own, other = np.split(joined(molecules, np.c_[found, count + rows[found]]), [count])
        twins = np.full(count, -1)
        for codes in filter(None, (self._image_codes, self._token_codes(_UID, _UID))):
            exact = _rows_by_code(codes, [np.arange(count), np.arange(len(self.other))])
            twins = np.where((exact >= 0) & (other[exact] == own), exact, twins)
        return Match(own, other, twins, list(dict.fromkeys(keys)))

    def have_one_image(self, rows: np.ndarray, partners: np.ndarray) -> np.ndarray:
        """Return which of some `rows` name the same image as their `partners` in the second table."""
        return self._image_codes[0][rows] == self._image_codes[1][partners]

    def offsets(self, rows: np.ndarray, partners: np.ndarray) -> np.ndarray:
        """Return the (n, 2) steps in Å from where some `rows` were cut to where their `partners` were, or 0."""
        steps = self._places[1][partners] - self._places[0][rows]
        is_near = np.hypot(*steps.T) < self.box_angstrom / 2  # further, the coordinates are in other units
        return np.where(is_near[:, None] & (is_near.sum() > np.isfinite(steps[:, 0]).sum() / 2), steps, 0)

    def _pairings(self) -> Iterator[Pairing]:
        """Yield what each key proposes, the most trusted first."""

        def paired(key: str, codes: list[np.ndarray] | None, is_weak: bool = False) -> Iterator[Pairing]:
            if codes:
                yield Pairing(key, _rows_by_code(codes, [self.own.molecules, self.other.molecules]), is_weak)

        for columns in ((_UID, _UID), (ORIGINAL, _UID), (_UID, ORIGINAL)):
            yield from paired("uid", self._token_codes(*columns))
        pairs = list(product((IMAGE, ORIGINAL), repeat=2))
        for first, second in pairs:
            words = "image name" if first == second == IMAGE else "original image name"
            yield from paired(words, self._name_codes(first, second, _whole_paths))
        yield Pairing(_BY_PLACE, self._by_place())
        for first, second in pairs:
            yield from paired("image name without its folder", self._name_codes(first, second, _short_paths), True)
        yield from paired(_ID, self._token_codes(_ID, _ID), True)

    def _checked(self, pairing: Pairing) -> Pairing | str:
        """Return the `pairing` without the pairs that the coordinates contradict, or else why it cannot be believed."""
        rows = np.flatnonzero(pairing.rows >= 0)
        has_places, is_elsewhere = self._compare_places(rows, pairing.rows[rows])
        if is_elsewhere.sum() > _MOST_WRONG * has_places.sum():
            return f"rows with the same {pairing.key} were picked at other places"
        kept = rows[~is_elsewhere]
        defocus_agrees = _compare_defocus(self.own.defocus[kept], self.other.defocus[pairing.rows[kept]])
        if defocus_agrees is False:
            return f"rows with the same {pairing.key} have another defocus"
        if pairing.is_weak and not defocus_agrees:
            kept = rows[has_places & ~is_elsewhere]
        if not len(kept):
            return f"rows have the same {pairing.key}, but neither coordinates nor defocus values bear that out"
        return pairing._replace(rows=np.where(np.isin(np.arange(len(self.own)), kept), pairing.rows, -1))

    def _undisputed(self, pairings: list[Pairing]) -> list[Pairing]:
        """Return the `pairings` without the weak ones that a strong one contradicts. Equals must agree."""
        overruled: set[int] = set()
        for (number, first), (later, second) in combinations(enumerate(pairings), 2):
            both = (first.rows >= 0) & (second.rows >= 0)
            disputed = np.sum(self.other.molecules[first.rows[both]] != self.other.molecules[second.rows[both]])
            if overruled & {number, later} or disputed <= _MOST_DISPUTED * both.sum():
                continue
            if first.is_weak == second.is_weak:
                raise InputError(
                    f"{self.other.columns.source}: for {disputed:,} particles, the {first.key} and the {second.key} "
                    "point to different rows, and nothing shows which is right. Remove the column that is stale."
                )
            overruled.add(later)
        return [pairing for number, pairing in enumerate(pairings) if number not in overruled]

    def _token_codes(self, first: str, second: str) -> list[np.ndarray] | None:
        """Return numbers for the cells of a column of each table, which are equal for equal cells and -1 for blanks."""
        if first not in self.own.columns.table or second not in self.other.columns.table:
            return None
        tokens = np.r_[self.own.columns.table.columns[first], self.other.columns.table.columns[second]]
        codes = np.unique(np.char.lstrip(tokens, b"0"), return_inverse=True)[1]
        return np.split(np.where(is_blank(tokens), -1, codes), [len(self.own)])

    def _name_codes(self, first: str, second: str, shorten: Callable) -> list[np.ndarray] | None:
        """Return the same for columns of names, whose files are compared as `shorten` leaves them."""
        if first not in self.own.names or second not in self.other.names:
            return None
        names: list[Names] = [self.own.names[first], self.other.names[second]]
        short = shorten(names[0].files, names[1].files)
        numbers = np.split(np.unique([*short[0], *short[1]], return_inverse=True)[1], [len(short[0])])
        files = np.concatenate([np.r_[own, -1][one.file_of] for own, one in zip(numbers, names)])
        codes = numbered(files, np.concatenate([one.position for one in names]))
        return np.split(np.where(files < 0, -1, codes), [len(self.own)])

    @cached_property
    def _image_codes(self) -> list[np.ndarray]:
        return self._name_codes(IMAGE, IMAGE, _whole_paths) or []

    @cached_property
    def _micrographs(self) -> list[np.ndarray]:
        unknown = [np.full(len(one), -1) for one in (self.own, self.other)]
        return self._name_codes(MICROGRAPH, MICROGRAPH, _short_paths) or unknown

    @cached_property
    def _places(self) -> list[np.ndarray]:
        """The (n, 2) coordinates of each table in Å. Unless both give a micrograph's pixel, they share one."""
        listings = (self.own, self.other)
        for name in MICROGRAPH_PIXELS:
            sizes = [one.columns.filled(name) for one in listings]
            if all(np.all(size > 0) for size in sizes):
                return [one.coordinates * size[:, None] for one, size in zip(listings, sizes)]
        listed = [one.columns.filled(name) for name in MICROGRAPH_PIXELS for one in listings]
        finest = np.nanmin(np.r_[self.own.pixel_sizes, self.other.pixel_sizes])
        pixel = next((np.median(sizes) for sizes in listed if np.all(sizes > 0)), finest)
        return [one.coordinates * pixel for one in listings]

    def _by_place(self) -> np.ndarray:
        """Pair the rows that were cut at one place, or whose particles are centred at one. The nearest gets a row."""
        listings, box = (self.own, self.other), self.box_angstrom
        known = [np.flatnonzero(np.isfinite(places[:, 0])) for places in self._places]
        own, other = (rows[np.unique(one.molecules[rows], return_index=True)[1]] for one, rows in zip(listings, known))
        partners = np.full(len(self.own) + 1, -1)  # of each molecule
        if not (len(own) and len(other)):
            return partners[1:]

        def points(table: int, rows: np.ndarray, centred: bool) -> np.ndarray:
            places = self._places[table][rows] - centred * listings[table].shifts[rows]
            return np.c_[self._micrographs[table][rows], places / box]

        trees = {centred: cKDTree(points(1, other, centred)) for centred in (False, True)}

        def nearest(step: np.ndarray) -> np.ndarray:
            """Return (2, n): places in `own`, and their partners' in `other`."""
            found = [
                tree.query(points(0, own, centred) + np.r_[0, step], distance_upper_bound=SAME_PLACE)
                for centred, tree in trees.items()
            ]
            distances, rows = map(np.array, zip(*found))
            distances, rows = distances.min(0), np.choose(distances.argmin(0), rows)
            order = np.argsort(distances, kind="stable")[: np.isfinite(distances).sum()]
            winners = order[np.unique(rows[order], return_index=True)[1]]
            return np.array([winners, rows[winners]])

        pairs, by_chance = nearest(0 * _ASTRAY), nearest(_ASTRAY).shape[1]
        first, second = self._micrographs[0][own], self._micrographs[1][other]
        possible = min(np.isin(first, second).sum(), np.isin(second, first).sum())
        if pairs.shape[1] > _ABOVE_CHANCE * by_chance + _LEAST_FOUND * possible:
            partners[self.own.molecules[own[pairs[0]]]] = other[pairs[1]]
        return partners[self.own.molecules]

    def _compare_places(self, rows: np.ndarray, partners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return which of some pairs of rows have places to compare, and which of those differ.

        Another program may have renamed the micrographs, and flipped or scaled all coordinates alike.
        """
        own, other = self._places[0][rows], self._places[1][partners]
        known = np.isfinite(own[:, 0] + other[:, 0])
        own, other, differs = own[known], other[known], np.zeros(len(rows), bool)
        is_far = np.hypot(*(other - own).T) > self.box_angstrom / 2
        if is_far.sum() > len(own) / 2 > 3:  # three points fit any such change
            design = np.c_[own, np.ones(len(own))]
            fitted = design @ np.linalg.lstsq(design, other, rcond=None)[0]
            is_far = np.hypot(*(other - fitted).T) > min(self.box_angstrom, other.std(0).min()) / 2
        first, second = self._micrographs[0][rows[known]], self._micrographs[1][partners[known]]
        differs[known] = is_far | (first != second) & np.isin(first, self._micrographs[1])
        return known, differs


def _compare_defocus(own: np.ndarray, other: np.ndarray) -> bool | None:
    """Return whether some pairs of rows keep their defocus, up to its unit and a refinement.

    It is None if random pairs would keep it too, or if a few pairs stand out, as where a counter has slipped.
    """
    first, second = np.log(np.array([own, other])[:, np.isfinite(own + other)])
    if not len(first):
        return None
    second -= np.median(second - first)
    errors, by_chance = np.abs(second - first), np.abs(np.random.default_rng(0).permutation(second) - first)
    if np.mean(errors > _MOST_REFINED) > _MOST_WRONG or np.median(errors) > max(np.median(by_chance) / 2, _REFINED):
        return False
    tolerance = np.clip(_TAIL * np.quantile(errors, 0.1), _ROUNDING, _MOST_REFINED)
    allowed = 0 if tolerance == _ROUNDING else _MOST_DISPUTED
    return True if np.mean(errors > tolerance) <= allowed and np.mean(by_chance > tolerance) > 0.5 else None


def _rows_by_code(codes: list[np.ndarray], molecules: list[np.ndarray]) -> np.ndarray:
    """Return for each row of the first table one of the second with its code, or -1. A code must name one molecule."""
    own, other = (np.where(count_distinct(one + 1, of) == 1, one, -1) for one, of in zip(codes, molecules))
    return np.r_[first_rows(other, own.max() + 1), -1][own]


def _whole_paths(*lists: list[str]) -> list[list[str]]:
    """Return the files of each table without cryoSPARC's uid and their suffix, unless two would then be one."""
    plain = [[_UID_PREFIX.sub("", re.sub(r"\.\w{1,4}$", "", name)) for name in names] for names in lists]
    return plain if _are_distinct(plain) else list(lists)


def _short_paths(*lists: list[str]) -> list[list[str]]:
    """Return them also without cryoSPARC's endings, and with as few of their folders as keep them apart."""
    whole = _whole_paths(*lists)
    parts = [[PurePosixPath(_CRYOSPARC_ENDING.sub("", name)).parts for name in names] for names in whole]
    depths = range(1, max(len(one) for names in parts for one in names) + 1)
    return next(
        filter(_are_distinct, ([["/".join(one[-n:]) for one in names] for names in parts] for n in depths)), whole
    )


def _are_distinct(lists: list[list[str]]) -> bool:
    return all(len(set(names)) == len(names) for names in lists)
