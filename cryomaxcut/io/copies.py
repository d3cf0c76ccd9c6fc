"""Which rows show the same molecule: copies from a symmetry expansion, and picks that were made twice."""

from __future__ import annotations

import numpy as np

from ..imaging.poses import angles_between
from ..imaging.symmetry import MAX_FOLD

MOST_COPIES = 2 * MAX_FOLD  # the order of the largest point group: a name that more rows share is a placeholder
_SAME_POSE_DEGREES = 10
_EXPANDED_SHARE = 0.25  # turned copies for each molecule; fewer are duplicates, of which one was aligned otherwise


def find_copies(
    images: np.ndarray, originals: np.ndarray | None, same_place: np.ndarray, rotations: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """For each row a number from 0 that is equal for all copies, and whether the row is a duplicate of another.

    `images` numbers the images on disk, `originals` names those that they were made from, and `same_place` has the
    (n, 2) rows that were picked at one place. Of duplicates, the one that comes first on disk is not marked.
    """
    named = images if originals is None else joined(images, _same_name(originals))
    ids = joined(named, same_place)
    order = np.lexsort((images, ids))
    first = order[np.searchsorted(ids[order], ids)]
    repeats = first != np.arange(len(ids))
    if rotations is None or not repeats.any():
        return ids, repeats
    turned = angles_between(rotations, rotations[first]) > _SAME_POSE_DEGREES
    expanded = np.any(turned & (named == named[first])) or turned.sum() > _EXPANDED_SHARE * (ids.max() + 1)
    return ids, repeats & (not expanded)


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
