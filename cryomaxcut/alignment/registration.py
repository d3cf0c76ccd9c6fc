"""The change of frame, of hand and of scale that brings one map onto another."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Sequence

import numpy as np

from ..imaging.poses import angles_between, rotation_grid
from ..imaging.similarity import Similarity
from ..thresholds import THRESHOLDS
from .half_maps import Density, HalfMaps, least_squares

_GRID_DEGREES, _GRID_POINTS = 15, 300
_STARTS, _APART_DEGREES = 3, 30  # for each hand
_ALIKE = 0.03  # the difference that two reconstructions of one molecule have beyond their noise
_SAME_MOLECULE = 0.3  # with a greater difference, a scale means nothing
_MOST_SCALING = 1.3
_RIGID, _SCALE = range(6), (6,)


def register(maps: HalfMaps, reference: HalfMaps) -> Similarity | None:
    """Return the simplest change that takes the `maps` into the frame of a `reference`, or None if they are in it.

    A rigid motion, or a scale, counts only if it explains much of what the maps would else differ by.
    """
    weights = np.minimum(maps.weights, reference.weights)
    maps, reference = (replace(one, weights=weights) for one in (maps, reference))
    signals = [np.mean(one.halves[0].near(one.points) * one.halves[1].near(one.points)) for one in (maps, reference)]
    if min(signals) <= THRESHOLDS.symmetry_z * max(maps.error, reference.error):
        return None
    error = THRESHOLDS.evidence * float(np.hypot(maps.error / signals[0], reference.error / signals[1]))
    difference, fine = partial(_difference, maps, reference), partial(_misfit, maps.whole, reference.whole)

    def explains(better: Similarity, worse: Similarity, share: float = THRESHOLDS.misplaced[0]) -> bool:
        before = difference(worse)
        return before - difference(better) > max(share * before, error, _ALIKE / 2)

    if difference(Similarity()) < max(error, _ALIKE):
        return None
    best = _fitted(maps, reference, Similarity())
    if difference(best) > 2 * _ALIKE:
        other = min((_fitted(maps, reference, start) for start in _starts(maps, reference)), key=difference)
        best = other if explains(other, best) else best
    scaled = least_squares(Similarity(), fine, maps.points, _SCALE)
    is_moved = explains(best, scaled)
    rigid = least_squares(best._replace(scale=1.0), fine, maps.points, _RIGID) if is_moved else None
    scaled = best if is_moved else scaled
    is_plausible = difference(scaled) < _SAME_MOLECULE and abs(np.log(scaled.scale)) < np.log(_MOST_SCALING)
    if is_plausible and explains(scaled, rigid or Similarity(), THRESHOLDS.misplaced[1]):
        return _polished(maps, reference, scaled, range(7) if is_moved else _SCALE)
    return rigid


def _polished(maps: HalfMaps, reference: HalfMaps, change: Similarity, free: Sequence[int]) -> Similarity:
    """Fit again with filters that differ by the scale. One filter for both draws the scale toward 1."""
    shells = np.arange(len(maps.weights))
    weights = reference.weights * np.clip((maps.lattice.radius / max(change.scale, 1) - shells) / 3, 0, 1)
    own = replace(maps, weights=np.interp(shells / change.scale, shells, weights))
    return least_squares(
        change, partial(_misfit, own.whole, replace(reference, weights=weights).whole), maps.points, free
    )


def _difference(maps: HalfMaps, reference: HalfMaps, change: Similarity) -> float:
    """Return 1 less the correlation that the maps would have without their noise."""
    own, other = (
        np.array([half.at(points) for half in one.halves], float)
        for one, points in ((maps, maps.points), (reference, change(maps.points)))
    )
    return float(1 - own.mean(0) @ other.mean(0) / np.sqrt(max((own[0] @ own[1]) * (other[0] @ other[1]), 1e-300)))


def _misfit(density: Density, reference: Density, change: Similarity, points: np.ndarray) -> np.ndarray:
    own, other = density.at(points), reference.at(change(points))
    return own / (np.linalg.norm(own) + 1e-30) - other / (np.linalg.norm(other) + 1e-30)


def _fitted(maps: HalfMaps, reference: HalfMaps, start: Similarity) -> Similarity:
    for pair in ((maps.coarse, reference.coarse), (maps.whole, reference.whole)):
        start = least_squares(start, partial(_misfit, *pair), maps.points, range(7))
    return start


def _starts(maps: HalfMaps, reference: HalfMaps) -> list[Similarity]:
    """Return the best few rotations of a grid in either hand, with the centres of mass on each other."""
    own = maps.coarse.near(maps.points)
    strongest = np.argsort(-np.abs(own[: 4 * _GRID_POINTS]))[:_GRID_POINTS]
    offsets, grid, starts = (maps.points[strongest] - maps.centre).astype(np.float32), rotation_grid(_GRID_DEGREES), []
    for hand in (1, -1):
        turned = hand * offsets @ grid.transpose(0, 2, 1).astype(np.float32)
        scores = reference.coarse.near(turned + reference.centre.astype(np.float32)) @ own[strongest]
        for _ in range(_STARTS):
            rotation = grid[scores.argmax()]
            starts.append(Similarity(hand * rotation, reference.centre - hand * rotation @ maps.centre))
            scores[angles_between(grid, np.broadcast_to(rotation, grid.shape)) < _APART_DEGREES] = -np.inf
    return starts
