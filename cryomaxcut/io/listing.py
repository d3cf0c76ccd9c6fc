"""What a table says of the identity and the poses of its particles. No image is read."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from ..imaging.poses import from_euler
from .copies import MOST_COPIES, find_copies, numbered
from .locating import plain_name
from .optics import ANGLES, COORDINATES, DUPLICATE, SHIFTS_ANGSTROM, SHIFTS_PIXELS, Columns
from .star import is_blank

IMAGE, ORIGINAL, MICROGRAPH = "rlnImageName", "rlnImageOriginalName", "rlnMicrographName"
_FAR = 1e7  # pixels between micrographs


class Names(NamedTuple):
    """A column of names such as 000012@Extract/a.mrcs."""

    files: list[str]  # the distinct ones, without a format hint or the mark of cryoSPARC's exports
    file_of: np.ndarray  # (n,) into `files`, or -1 for a blank cell
    position: np.ndarray  # (n,) the number before the @, or 0


@dataclass(frozen=True)
class Listing:
    """Every array has one entry for each of the n rows."""

    columns: Columns
    usual_pixel_angstrom: float = np.nan  # for a table that gives none

    def __len__(self) -> int:
        return len(self.columns.table)

    @cached_property
    def names(self) -> dict[str, Names]:
        """Those of the images, of their originals and of the micrographs, as far as the table has these columns."""
        return {name: self._parsed(name) for name in (IMAGE, ORIGINAL, MICROGRAPH) if name in self.columns.table}

    @cached_property
    def coordinates(self) -> np.ndarray:
        """The (n, 2) coordinates in pixels of the micrograph. They are NaN where they are missing or placeholders.

        A placeholder is a place that more rows share than any symmetry has copies, or at which all of a micrograph's
        several particles lie.
        """
        points = np.stack([self.columns.filled(name) for name in COORDINATES], 1)
        micrographs = self.names[MICROGRAPH].file_of if MICROGRAPH in self.names else np.full(len(self), -1)
        places = numbered(micrographs, *np.nan_to_num(points).T)
        is_alone = count_distinct(micrographs + 1, places) == 1
        is_false = (np.bincount(places)[places] > MOST_COPIES) | is_alone & (count_distinct(places, self._named) > 1)
        return np.where((is_false | (micrographs < 0) | np.isnan(points).any(1))[:, None], np.nan, points)

    @cached_property
    def defocus(self) -> np.ndarray:
        """The size of the mean defocus, or NaN."""
        first, second = (self.columns.filled(name) for name in ("rlnDefocusU", "rlnDefocusV"))
        mean = np.abs(first + np.where(np.isnan(second), first, second)) / 2
        return np.where(mean > 0, mean, np.nan)

    @cached_property
    def rotations(self) -> np.ndarray | None:
        """The (n, 3, 3) rotations, if every row has 3D angles."""
        angles = np.stack([self.columns.filled(name) for name in ANGLES], 1)
        return None if np.isnan(angles).any() or not angles[:, :2].any() else from_euler(angles)

    @cached_property
    def pixel_sizes(self) -> np.ndarray:
        """Those of the images in Å, or NaN."""
        columns = self.columns
        with np.errstate(divide="ignore", invalid="ignore"):
            sizes = 1e4 * columns.filled("rlnDetectorPixelSize") / columns.filled("rlnMagnification")
        for name in ("rlnPixelSize", "rlnImagePixelSize"):
            sizes = np.where(np.isnan(columns.filled(name)), sizes, columns.filled(name))
        return np.where(np.isfinite(sizes), sizes, self.usual_pixel_angstrom)

    @cached_property
    def shifts(self) -> np.ndarray:
        """The (n, 2) origins in Å, with 0 where there are none."""
        in_angstrom, in_pixels = (
            np.stack([self.columns.filled(name) for name in names], 1) for names in (SHIFTS_ANGSTROM, SHIFTS_PIXELS)
        )
        return np.nan_to_num(np.where(np.isnan(in_angstrom), in_pixels * self.pixel_sizes[:, None], in_angstrom))

    @property
    def molecules(self) -> np.ndarray:
        """A number from 0 that is equal for rows with one image, one original or one `picks`, and for duplicates."""
        return self._copies[0]

    @property
    def is_expanded(self) -> bool:
        """Whether the rows of a molecule are its copies under a symmetry, and not duplicates."""
        molecules, duplicates = self._copies
        return bool(molecules.max() + 1 < np.sum(~duplicates))

    @cached_property
    def picks(self) -> np.ndarray:
        """A number from 0 that is equal for rows with the very same place and defocus, or -1 without a place.

        Two data sets can use the same names for their micrographs.
        """
        rows, picks = np.flatnonzero(np.isfinite(self.coordinates[:, 0])), np.full(len(self), -1)
        if len(rows):
            values = self.names[MICROGRAPH].file_of, *self.coordinates.T, np.nan_to_num(self.defocus)
            picks[rows] = numbered(*(column[rows] for column in values))
        return picks

    @cached_property
    def _copies(self) -> tuple[np.ndarray, np.ndarray]:
        rows = np.flatnonzero(self.picks >= 0)
        pairs = [np.c_[rows, first_rows(self.picks)[self.picks[rows]]]]
        # A result marks the picks whose images have shown them to repeat the nearest.
        is_marked = self.columns.optional(DUPLICATE, 0)[rows] != 0
        if is_marked.any() and not is_marked.all():
            points = np.c_[self.names[MICROGRAPH].file_of[rows] * _FAR, self.coordinates[rows]]
            distances, nearest = cKDTree(points[~is_marked]).query(points[is_marked])
            pairs.append(np.c_[rows[is_marked], rows[~is_marked][nearest]][distances < _FAR / 2])
        return find_copies(self._named, None, np.concatenate(pairs), self.rotations)

    @cached_property
    def _named(self) -> np.ndarray:
        """As `molecules`, from the names alone."""
        images, originals = self.names[IMAGE], self.names.get(ORIGINAL)
        of_originals = None
        if originals:
            of_originals = numbered(
                originals.file_of, np.where(originals.file_of < 0, range(len(self)), originals.position)
            )
        return find_copies(numbered(images.file_of, images.position), of_originals, np.zeros((0, 2), int), None)[0]

    def _parsed(self, column: str) -> Names:
        numbers: dict[str, int] = {}
        file_of, index = [], []
        for text in self.columns.table.texts(column):
            position, at, name = text.partition("@")
            has_index = at and position.isdecimal() and len(position) < 18
            index.append(int(position) if has_index else 0)
            file_of.append(numbers.setdefault(name if has_index else text, len(numbers)))
        files, which = np.unique([plain_name(name).lstrip(">") for name in numbers], return_inverse=True)
        blank = is_blank(self.columns.table.columns[column])
        return Names(files.tolist(), np.where(blank, -1, which[file_of]), np.array(index))


def first_rows(numbers: np.ndarray, count: int = 0) -> np.ndarray:
    """Return the first row that has each of the numbers from 0 to at least `count`, or -1. Rows with -1 have none."""
    rows, (values, first) = np.full(max(count, numbers.max(initial=0) + 1), -1), np.unique(numbers, return_index=True)
    rows[values[values >= 0]] = first[values >= 0]
    return rows


def count_distinct(groups: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return for each row how many different `values` its group has. The `groups` are numbered from 0."""
    return np.bincount(groups[np.unique(numbered(groups, values), return_index=True)[1]])[groups]
