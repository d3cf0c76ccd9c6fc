"""Which rows of two tables show the same particles, such as those of a binned and an unbinned extraction."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from .optics import COORDINATES, MICROGRAPH_PIXELS, Columns

# A column of the first table, and the column of the second that has the same value.
_KEYS = (
    ("cmcUid", "cmcUid"),
    ("rlnImageName", "rlnImageName"),
    ("rlnImageOriginalName", "rlnImageName"),
    ("rlnImageName", "rlnImageOriginalName"),
    ("rlnImageOriginalName", "rlnImageOriginalName"),
)
_SAME_PICK = 1 / 8  # of the box: two molecules cannot lie so near


class Match(NamedTuple):
    """For each row of the first table."""

    rows: np.ndarray  # of the second, or -1
    moved_angstrom: np.ndarray  # (n, 2): how far from its own the box of that row was cut
    key: str  # what they were matched by, in words


def match_rows(own: Columns, other: Columns, shifts_angstrom: np.ndarray, box_angstrom: float, pixel: float) -> Match:
    """Match by whatever finds most of the rows, which have these shifts. `pixel` stands in for a micrograph's."""
    found = {first: _by_names(own, other, first, second) for first, second in _KEYS if first in own and second in other}
    places, moved = [_places(one, two, pixel) for one, two in ((own, other), (other, own))], 0 * shifts_angstrom
    if places[0] is not None and places[1] is not None:
        micrographs = np.split(
            np.unique([*_micrographs(own), *_micrographs(other)], return_inverse=True)[1], [len(own.table)]
        )
        found["micrograph and coordinates"] = _by_places(
            micrographs, places[0], places[1], shifts_angstrom, box_angstrom
        )
    if "rlnImageId" in own and "rlnImageId" in other:
        found["rlnImageId"] = _by_names(own, other, "rlnImageId", "rlnImageId")
    key, rows = max(found.items(), key=lambda entry: np.sum(entry[1] >= 0))
    if places[0] is not None and places[1] is not None:
        moved = np.nan_to_num(places[1][rows] - places[0])
        moved *= np.hypot(*moved.T)[:, None] < box_angstrom / 2  # further, the coordinates are in other units
    return Match(rows, moved, key)


def _by_names(own: Columns, other: Columns, first: str, second: str) -> np.ndarray:
    """Rows that share a name, as those of a symmetry expansion do, are matched in their order."""
    waiting: dict[str, list[int]] = {}
    for row, name in reversed(list(enumerate(other.table.texts(second)))):
        waiting.setdefault(name.lstrip("0"), []).append(row)
    return np.array([(waiting.get(name.lstrip("0")) or [-1]).pop() for name in own.table.texts(first)], int)


def _micrographs(columns: Columns) -> list[str]:
    return [name.rpartition("/")[2] for name in columns.table.texts("rlnMicrographName")]


def _places(columns: Columns, other: Columns, pixel: float) -> np.ndarray | None:
    """Return the (n, 2) coordinates in Å. Without a pixel size of their own, they have that of the `other` table's."""
    if not all(name in columns.table for name in ("rlnMicrographName", *COORDINATES)):
        return None
    own, of_other = ([one.filled(name) for name in MICROGRAPH_PIXELS if name in one] for one in (columns, other))
    sizes = own[0] if own else np.nanmedian(of_other[0]) if of_other else pixel
    return np.stack([columns.filled(name) * sizes for name in COORDINATES], 1)


def _by_places(
    micrographs: list[np.ndarray], own: np.ndarray, other: np.ndarray, shifts: np.ndarray, box_angstrom: float
) -> np.ndarray:
    """A new box was cut at the old place, or at the particle's centre. Of rows that want one, the nearest gets it."""
    tree = cKDTree(np.c_[micrographs[1] * box_angstrom, np.nan_to_num(other, nan=-1e9)])
    points = (np.c_[micrographs[0] * box_angstrom, np.nan_to_num(places, nan=1e9)] for places in (own, own - shifts))
    distances, rows = np.array([tree.query(one) for one in points]).transpose(1, 0, 2)
    distances, rows = distances.min(0), np.choose(distances.argmin(0), rows).astype(int)
    order = np.argsort(distances, kind="stable")
    is_nearest = np.isin(np.arange(len(rows)), order[np.unique(rows[order], return_index=True)[1]])
    return np.where(is_nearest & (distances < _SAME_PICK * box_angstrom), rows, -1)
