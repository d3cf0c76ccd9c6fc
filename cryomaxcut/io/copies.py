"""Which rows show the same molecule: copies from a symmetry expansion, and picks that were made twice."""

from __future__ import annotations

import numpy as np

from ..imaging.poses import angles_between
from ..imaging.symmetry import MAX_FOLD

MOST_COPIES = 2 * MAX_FOLD  # the order of the largest point group: a name that more rows share is a placeholder
_SAME_POSE_DEGREES = 10
# Turned copies for each molecule; fewer are duplicates, of which one was aligned otherwise. A subset of an expansion
# has few, but they share their names, and are most of its repeats.
_EXPANDED_SHARE, _NAMED_SHARE = 0.25, 0.01


def find_copies(
    images: np.ndarray, originals: np.ndarray | None, same_place: np.ndarray, rotations: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """For each row a number from 0 that is equal for all copies, and whether the row is a duplicate of another.

    `images` numbers the images on disk, `originals` names those that they were made from, and `same_place` has the
    (n, 2) rows that were picked at one place. Of duplicates, the one that comes first on disk is not marked.
    """
    named = images if originals is None else joined(images, _same_name(originals))
    ids = joined(named, same_place)
    first = _first_on_disk(ids, images)
    repeats = first != np.arange(len(ids))
    if rotations is None or not repeats.any():
        return ids, repeats
    turned, is_named = angles_between(rotations, rotations[first]) > _SAME_POSE_DEGREES, named == named[first]
    least_named = max(_NAMED_SHARE * (ids.max() + 1), np.sum(repeats & is_named) / 2)
    if np.sum(turned & is_named) <= least_named and turned.sum() <= _EXPANDED_SHARE * (ids.max() + 1):
        return ids, repeats
    at_one_pose = numbered(ids, *rotations[:, :2].reshape(-1, 6).round(3).T)
    return ids, _first_on_disk(at_one_pose, images) != np.arange(len(ids))


def numbered(*columns: np.ndarray) -> np.ndarray:
    """Return a number from 0 for each row, which is equal where all the `columns` are."""
    order, numbers = np.lexsort(columns), np.empty(len(columns[0]), int)
    is_new = np.any([column[order[1:]] != column[order[:-1]] for column in columns], 0)
    numbers[order] = np.r_[0, np.cumsum(is_new)][: len(order)]
    return numbers


def _first_on_disk(ids: np.ndarray, images: np.ndarray) -> np.ndarray:
    """Return for each row the one with its id whose image comes first."""
    order = np.lexsort((images, ids))
    return order[np.searchsorted(ids[order], ids)]


def _same_name(names: np.ndarray) -> np.ndarray:
    """Return (n, 2) rows that link all of one name, unless that is a placeholder."""
    _, first, name_of, counts = np.unique(names, return_index=True, return_inverse=True, return_counts=True)
    rows = np.flatnonzero((counts[name_of] <= min(MOST_COPIES, len(names) - 1)) & (counts[name_of] > 1))
    return np.c_[rows, first[name_of[rows]]]


def joined(ids: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """Return `ids`, made equal for each of the (n, 2) `pairs` of rows, and numbered in the same order."""
    if not len(pairs):
        return ids
    from scipy.sparse import coo_matrix, csgraph  # a slow import, which most tables do not need

    links = coo_matrix((np.ones(len(pairs)), tuple(ids[pairs].T)), (ids.max() + 1,) * 2)
    return csgraph.connected_components(links, directed=False)[1][ids]
