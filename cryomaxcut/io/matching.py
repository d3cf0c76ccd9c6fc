"""Which rows of two tables show the same particles, such as those of a binned and an unbinned extraction.

Each key that both tables have proposes pairs of rows. Names and ids are counters, which a new extraction or another
data set uses again, so no key is believed on its own: its pairs must keep their micrograph, their coordinates and their
defocus, and must agree with those of the other keys.
"""

from __future__ import annotations

import os
import re
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, product
from pathlib import Path, PurePosixPath
from typing import Callable, Iterator, NamedTuple

import numpy as np

from ..errors import InputError
from .copies import joined, numbered
from .listing import IMAGE, MICROGRAPH, ORIGINAL, Listing, Names, count_distinct, first_rows
from .match_checks import DefocusCheck, PlaceMatcher
from .star import is_blank

_UID, _ID, _BY_UID, _BY_PLACE = "cmcUid", "rlnImageId", "uid", "micrograph and coordinates"
_UID_PREFIX = re.compile(r"(?<![^/])(\d{15,21}_)+")  # which cryoSPARC puts before a file's name at each import
_CRYOSPARC_ENDING = re.compile(r"(_(patch|rigid)_aligned|_doseweighted|_particles)+$")
_MOST_WRONG, _MOST_DISPUTED = 0.1, 0.02  # of a key's pairs: that the places contradict, and that another key does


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
            is_free = (rows < 0) & ~np.isin(self.other.molecules[pairing.rows], self.other.molecules[rows[rows >= 0]])
            keys += [pairing.key] * bool(np.any(is_free & (pairing.rows >= 0)))
            rows = np.where(is_free, pairing.rows, rows)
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

    @cached_property
    def places(self) -> PlaceMatcher:
        """Compares where the particles of the two tables were cut."""
        unknown = [np.full(len(one), -1) for one in (self.own, self.other)]
        micrographs = self._name_codes(MICROGRAPH, MICROGRAPH, _short_paths) or unknown
        return PlaceMatcher.of(self.own, self.other, micrographs, self.box_angstrom)

    def _pairings(self) -> Iterator[Pairing]:
        """Yield what each key proposes, the most trusted first."""

        def paired(key: str, codes: list[np.ndarray] | None, is_weak: bool = False) -> Iterator[Pairing]:
            if codes:
                yield Pairing(key, _rows_by_code(codes, [self.own.molecules, self.other.molecules]), is_weak)

        for columns in ((_UID, _UID), (ORIGINAL, _UID), (_UID, ORIGINAL)):
            yield from paired(_BY_UID, self._token_codes(*columns))
        pairs = list(product((IMAGE, ORIGINAL), repeat=2))
        for first, second in pairs:
            words = "image name" if first == second == IMAGE else "original image name"
            yield from paired(words, self._name_codes(first, second, _whole_paths))
        yield Pairing(_BY_PLACE, self.places.partners)
        for first, second in pairs:
            yield from paired("image name without its folder", self._name_codes(first, second, _short_paths), True)
        yield from paired(_ID, self._token_codes(_ID, _ID), True)

    def _checked(self, pairing: Pairing) -> Pairing | str:
        """Return the `pairing` without the pairs that are contradicted, or else why it cannot be believed."""
        key, rows = pairing.key, np.flatnonzero(pairing.rows >= 0)
        has_places = is_elsewhere = np.zeros(len(rows), bool)
        if key != _BY_UID:  # which is no counter, and which a subparticle keeps wherever it is cut
            has_places, is_elsewhere = self.places.compare(rows, pairing.rows[rows])
        if is_elsewhere.sum() > _MOST_WRONG * has_places.sum():
            return f"rows with the same {key} were picked at other places"
        rows, has_places = rows[~is_elsewhere], has_places[~is_elsewhere]
        defocus = DefocusCheck.of(self.own.defocus[rows], self.other.defocus[pairing.rows[rows]])
        if defocus.is_unrelated or (key != _BY_UID and defocus.has_slipped(~has_places)):
            return f"rows with the same {key} have another defocus"
        if key == _BY_PLACE:  # a neighbour, or a pick on another micrograph of that name, lies near by chance
            rows = rows[~defocus.is_stray | self.places.are_unmistakable(rows, pairing.rows[rows])]
        elif pairing.is_weak and not defocus.confirms:
            rows = rows[has_places]
        if not len(rows):
            return f"rows have the same {key}, but neither coordinates nor defocus values bear that out"
        return pairing._replace(rows=np.where(np.isin(np.arange(len(self.own)), rows), pairing.rows, -1))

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
        short = shorten(names[0].files, _spelled_as(names[0].files, names[1].files, Path(self.other.columns.source)))
        numbers = np.split(np.unique([*short[0], *short[1]], return_inverse=True)[1], [len(short[0])])
        files = np.concatenate([np.r_[own, -1][one.file_of] for own, one in zip(numbers, names)])
        codes = numbered(files, np.concatenate([one.position for one in names]))
        return np.split(np.where(files < 0, -1, codes), [len(self.own)])

    @cached_property
    def _image_codes(self) -> list[np.ndarray]:
        return self._name_codes(IMAGE, IMAGE, _whole_paths) or []


def _rows_by_code(codes: list[np.ndarray], molecules: list[np.ndarray]) -> np.ndarray:
    """Return for each row of the first table one of the second with its code, or -1. A code must name one molecule."""
    own, other = (np.where(count_distinct(one + 1, of) == 1, one, -1) for one, of in zip(codes, molecules))
    return np.r_[first_rows(other, own.max() + 1), -1][own]


def _spelled_as(own: list[str], other: list[str], table: Path) -> list[str]:
    """Return the files that another `table` names, with the full path where `own` has that, as joined inputs can."""
    full = {name for name in own if name.startswith("/")}
    if not full:
        return other
    folders = [*table.absolute().parents, Path.cwd()]
    found = [next(filter(os.path.isfile, (folder / name for folder in folders)), None) for name in other]
    return [real if path and (real := os.path.realpath(path)) in full else name for name, path in zip(other, found)]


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
