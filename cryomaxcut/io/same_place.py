"""Picks that lie at one place. Their coordinates propose the pairs, and their images decide.

Coordinates are often placeholders, or at another binning, or have lost their micrograph. But two images that were cut
from one place share their noise, and the peak of their phase correlation says how far apart they were cut.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from ..imaging.disc import disc, nyquist_radius, to_images, transform
from .stacks import Stacks

SAME_PLACE = 1 / 8  # of the box, which is at most three molecules wide: two cannot lie so close
_NEAREST = 3  # picks that are proposed for each; without micrographs, hundreds would lie that near
_SHELLS = 32
# Of the phase correlation. Unrelated images reach 0.25 in the smallest box, and two picks of one molecule 0.6 or more.
_SHARED_NOISE = 0.35
_SAMPLE = 200  # pairs: if so many of one kind agree, the others are not read
_CHUNK_PIXELS = 1 << 21


class Places(NamedTuple):
    """Where the particles were picked, in units of the box."""

    micrographs: np.ndarray  # (N,) names
    picked: np.ndarray  # (N, 2)
    shifts: np.ndarray  # (N, 2)


@dataclass(frozen=True)
class ImageComparer:
    """Measures how far apart the images of two rows were cut from their micrograph."""

    stacks: Stacks
    extents: np.ndarray  # (N,) the width of each image, over that of the reference box
    box: int

    def offsets(self, pairs: np.ndarray) -> np.ndarray:
        """Return the (n, 2) offset of each pair's second image from its first, or NaN if they share no noise."""
        step = max(1, _CHUNK_PIXELS // self.box**2 // 2)
        chunks = [self._offsets(pairs[start : start + step]) for start in range(0, len(pairs), step)]
        return np.concatenate(chunks)

    def _offsets(self, pairs: np.ndarray) -> np.ndarray:
        pixels = disc(min(_SHELLS, nyquist_radius(self.box)))
        side = 4 * (pixels.radius + 1)  # twice what the shells need, so that a peak between pixels keeps its height
        first, second = (self._phases(rows, pixels.radius) for rows in pairs.T)
        correlations = to_images(first * second.conj(), pixels, side) * (side / (2 * len(pixels)))
        heights = np.abs(correlations).reshape(len(pairs), -1)  # the two may have opposite contrast
        y, x = np.divmod(heights.argmax(1), side)
        offsets = (np.c_[x, y] - side // 2) / side
        return np.where(heights.max(1, keepdims=True) > _SHARED_NOISE, offsets, np.nan)

    def _phases(self, rows: np.ndarray, radius: int) -> np.ndarray:
        values = np.empty((len(rows), len(disc(radius))), np.complex64)
        kinds = self.extents[rows] + 1j * self.stacks.boxes_of(rows)
        for kind in np.unique(kinds):
            images = self.stacks.read(rows[kinds == kind])
            with np.errstate(all="ignore"):  # an image that is NaN, infinite or constant has no phases
                spectra = transform(images - images.mean((1, 2), keepdims=True), disc(radius), kind.real)
                values[kinds == kind] = np.nan_to_num(spectra / np.abs(spectra), posinf=0, neginf=0)
        return values


def pairs_at_one_place(places: Places, images: np.ndarray, comparer: ImageComparer) -> np.ndarray:
    """Return the (n, 2) rows that show one molecule in two of the `images`, which are numbered as on disk."""
    micrographs = np.unique(places.micrographs, return_inverse=True)[1]
    pairs = _proposed(places, micrographs, images)
    if not len(pairs):
        return pairs
    distances = np.linalg.norm(places.picked[pairs[:, 0]] - places.picked[pairs[:, 1]], axis=1)
    # A placeholder gathers far more pairs than a true micrograph, so the two are judged apart.
    crowds = np.log2(np.bincount(micrographs[pairs[:, 0]])[micrographs[pairs[:, 0]]]).astype(int)
    kinds = 2 * crowds + (distances == 0)
    order = np.argsort(distances, kind="stable")
    alike = (order[kinds[order] == kind] for kind in np.unique(kinds))
    return np.concatenate([_confirmed(pairs[some], places, comparer, not distances[some].any()) for some in alike])


def _proposed(places: Places, micrographs: np.ndarray, images: np.ndarray) -> np.ndarray:
    """Return the pairs of rows that lie together, as they were picked or as a refinement has centred them."""
    rows, found = np.argsort(images, kind="stable"), []  # so the order of the table does not matter
    for centres in (places.picked, places.picked - places.shifts):
        points, first, point_of = np.unique(np.c_[micrographs, centres][rows], True, True, axis=0)
        found.append(np.c_[first[point_of.ravel()], np.arange(len(rows))])
        distances, nearest = cKDTree(points).query(points, _NEAREST + 1, distance_upper_bound=SAME_PLACE)
        point, rank = np.nonzero(np.isfinite(distances))
        found.append(np.c_[first[point], first[nearest[point, rank]]])
    pairs = np.sort(np.concatenate(found), axis=1)
    pairs = pairs[images[rows[pairs[:, 0]]] != images[rows[pairs[:, 1]]]]
    return rows[np.unique(pairs, axis=0)]


def _confirmed(pairs: np.ndarray, places: Places, comparer: ImageComparer, coincide: bool) -> np.ndarray:
    """Return those of the `pairs`, which are sorted by distance, that their images bear out.

    A sample is read. Unless it is unanimous, each half of the pairs is judged in the same way.
    """
    sample = pairs[np.linspace(0, len(pairs) - 1, min(len(pairs), _SAMPLE)).round().astype(int)]
    offsets = comparer.offsets(sample)
    centred = offsets - places.shifts[sample[:, 1]] + places.shifts[sample[:, 0]]
    holds = np.linalg.norm([offsets, centred], axis=2).min(0) <= SAME_PLACE
    shares_noise = np.isfinite(offsets[:, 0])
    # Subtraction centres each copy on its own subunit, and leaves the coordinates. Of neighbours, most share no noise.
    if coincide and shares_noise.mean() > 0.5:
        holds = shares_noise
    if len(sample) == len(pairs):
        return pairs[holds]
    if holds.all() or not holds.any():
        return pairs if holds.all() else pairs[:0]
    return np.concatenate([_confirmed(half, places, comparer, coincide) for half in np.array_split(pairs, 2)])
