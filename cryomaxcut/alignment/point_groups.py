"""The point group of a map, in any orientation and about any centre.

A map has an n-fold axis if, on rings around that axis, it has only the harmonics whose order is a multiple of n
(Crowther and Amos, J. Mol. Biol. 60 (1971) 123). All directions are scanned for such axes, and the best is extended.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft
from scipy.spatial.transform import Rotation

from ..imaging.groups import Group, Setting
from ..imaging.poses import even_directions, from_rotation_vectors
from ..imaging.similarity import Similarity
from ..imaging.symmetry import operators
from ..thresholds import THRESHOLDS
from .half_maps import Density, HalfMaps, least_squares

_DIRECTIONS, _SCAN_RINGS, _SCAN_AZIMUTHS = 600, 4, 24  # which are 6° apart; along the radius; on each ring
_SCANNED_FOLDS = (
    2,
    3,
    4,
    5,
    7,
    11,
)  # any other fold is a multiple of these, or shows as the last does: as a round axis
_PROMISING = 0.35  # of the coarse map's energy, what may break a fold at a direction that is 4° off
_AZIMUTHS, _MOST_FOLD = 96, 40
_SPIN_DEGREES = 3
_Z = np.array([0.0, 0, 1])


@dataclass(frozen=True)
class Placed:
    """A point group, with its axes and its centre somewhere in a map."""

    name: str
    frame: Similarity  # from RELION's frame for that group to the map's

    @cached_property
    def group(self) -> Group:
        """Its rotations, in the map's frame."""
        return Group(self.frame.matrix @ operators(self.name) @ self.frame.matrix.T)

    @property
    def centre(self) -> np.ndarray:
        """The point that it leaves in place and that is nearest to the centre of the box."""
        return self.frame.translation - self.group.rotations.mean(0) @ self.frame.translation


def find_point_group(maps: HalfMaps, wanted: str | None = None) -> Placed | None:
    """Return the largest group that the `maps` have or nearly have, or else the `wanted` one. None stands for C1."""
    found = []
    for axis in _axes(maps):
        fold = len(axis.group)
        names = [wanted] if wanted else ["I", "O", "T", f"D{fold}", axis.name]
        extended = (_extended(maps, axis, name) for name in names)
        found += [next(filter(None, extended), None)]
        if found[-1] and (wanted or found[-1].name[0] != "C"):
            break
    return max(filter(None, found), key=lambda placed: len(placed.group), default=None)


def fitted_near(maps: HalfMaps, setting: Setting) -> Placed:
    """Return the best placement of a group, starting from a `setting` of it."""
    return _refined(
        maps, maps.whole, Placed(setting.group.name, Similarity(setting.group.standard_frame, setting.centre))
    )


def fitting_error(maps: HalfMaps, placed: Placed) -> float:
    """Return how far noise displaces the molecule's copies, as a fraction of the box, from a fit to each half map."""
    first, second = (_refined(maps, half, placed) for half in maps.halves)
    return distance_between(maps, Setting(first.group, first.centre), Setting(second.group, second.centre)) / 2


def distance_between(maps: HalfMaps, first: Setting, second: Setting) -> float:
    """Return the RMS distance between the copies of the molecule that two settings of one group make."""
    own, others, points = first.group.rotations, second.group.rotations, maps.points[:100]
    others = others[np.argmax(own.reshape(-1, 9) @ others.reshape(-1, 9).T, 1)]
    copies = [
        (points - centre) @ rotations.transpose(0, 2, 1) + centre
        for rotations, centre in ((own, first.centre), (others, second.centre))
    ]
    return float(np.sqrt(np.mean(np.sum(np.subtract(*copies)[1:] ** 2, 2))))


def _axes(maps: HalfMaps) -> list[Placed]:
    """Return the best axis of each fold that the maps have, as a cyclic group, the highest fold first."""
    directions = even_directions(2 * _DIRECTIONS)[:_DIRECTIONS]
    frames, (points, weights) = _upright(directions), _rings(maps.radius, _SCAN_RINGS, _SCAN_AZIMUTHS)
    turned = points.reshape(-1, 3).astype(np.float32) @ frames.transpose(0, 2, 1).astype(np.float32)
    values = maps.coarse.near(turned + maps.centre.astype(np.float32)).reshape(-1, *points.shape[:2])
    powers = weights @ np.abs(fft.rfft(values)) ** 2
    axes: list[Placed] = []
    for fold in _SCANNED_FOLDS:
        broken = powers[:, np.arange(powers.shape[1]) % fold > 0].sum(1)
        best = broken.argmin()
        if broken[best] < _PROMISING * powers[:, 1:].sum(1).max():
            axis = _refined(maps, maps.coarse, Placed(f"C{fold}", Similarity(frames[best], maps.centre)))
            if highest := max(_folds(maps, axis.frame), default=0):
                axes.append(_refined(maps, maps.whole, Placed(f"C{highest}", axis.frame)))
    return sorted(axes, key=lambda axis: -len(axis.group))


def _folds(maps: HalfMaps, frame: Similarity) -> list[int]:
    """Return the folds that the z axis of a `frame` has. Their harmonics must stand out, so a cylinder has none."""
    points, weights = _rings(maps.radius, int(maps.radius * maps.lattice.size) + 1, _AZIMUTHS)
    first, second = (fft.rfft(half.at(frame(points))) / _AZIMUTHS for half in maps.halves)
    energies = 2 * weights @ (first * second.conj()).real[:, 1:]
    kept = {fold: energies[fold - 1 :: fold].sum() for fold in range(2, _MOST_FOLD + 1)}
    most, least = THRESHOLDS.asymmetry, THRESHOLDS.symmetry_z * maps.error
    return [fold for fold, own in kept.items() if own > least and energies.sum() - own < most * own]


def _extended(maps: HalfMaps, axis: Placed, name: str) -> Placed | None:
    """Return the group of this `name` that has the cyclic `axis` among its own, if the maps have it."""
    group = Group(operators(name))
    axes = group.axes
    folds = [fold for fold in _folds(maps, axis.frame) if fold in axes]
    if not folds:
        return None
    upright, start = _upright(axes[max(folds)][:1])[0], axis.frame
    if name[0] == "C":
        return _refined(maps, maps.whole, Placed(name, start))
    spins = from_rotation_vectors(np.outer(np.radians(np.arange(0, 360 / max(folds), _SPIN_DEGREES)), _Z))
    trials = [Placed(name, start._replace(matrix=start.matrix @ spin @ upright.T)) for spin in spins]
    some = maps.points[:300]
    best = min(trials, key=lambda one: np.sum(_misfit(maps.whole, group.generators, one.frame, some) ** 2))
    if np.mean(_misfit(maps.coarse, group.generators, best.frame, some) ** 2) > np.var(maps.coarse.at(some)):
        return None
    best = _refined(maps, maps.whole, _refined(maps, maps.coarse, best))
    frames = ((fold, best.frame.matrix @ frame) for fold, own in axes.items() for frame in _upright(own[:3]))
    return best if all(fold in _folds(maps, best.frame._replace(matrix=frame)) for fold, frame in frames) else None


def _refined(maps: HalfMaps, density: Density, placed: Placed) -> Placed:
    """Return the placement at which the group changes a `density` least."""
    generators = Group(operators(placed.name)).generators
    if placed.name[0] == "C":  # a large turn fixes the axis better than a small one does
        generators = operators(placed.name)[[np.argmax(Group(operators(placed.name)).degrees)]]
    frame = least_squares(
        placed.frame, lambda frame, points: _misfit(density, generators, frame, points), maps.points, range(6)
    )
    along_axis = Placed(placed.name, frame).group.rotations.mean(0) @ (maps.centre - frame.translation)
    return Placed(placed.name, frame._replace(translation=frame.translation + along_axis))


def _misfit(density: Density, rotations: np.ndarray, frame: Similarity, points: np.ndarray) -> np.ndarray:
    """Return the differences between a `density` at some `points` and at their copies under `rotations`."""
    copies = frame(frame.inverse(points) @ rotations.transpose(0, 2, 1))
    return (density.at(copies) - density.at(points)).ravel()


def _rings(radius: float, count: int, azimuths: int) -> tuple[np.ndarray, np.ndarray]:
    """Return (rings, azimuths, 3) points on rings about z that fill a ball, and each ring's share of its volume."""
    radii, heights = (one.ravel() for one in np.meshgrid(np.arange(count) + 0.5, np.arange(-count, count) + 0.5))
    is_inside = np.hypot(radii, heights) < count
    plane = np.outer(radii[is_inside], np.exp(2j * np.pi * np.arange(azimuths) / azimuths))
    points = np.stack(np.broadcast_arrays(plane.real, plane.imag, heights[is_inside, None]), -1)
    return points * radius / count, radii[is_inside] / radii[is_inside].sum()


def _upright(directions: np.ndarray) -> np.ndarray:
    """Return (n, 3, 3) rotations that take z to each of the unit `directions`."""
    azimuths, tilts = np.arctan2(directions[:, 1], directions[:, 0]), np.arccos(directions[:, 2].clip(-1, 1))
    return Rotation.from_euler("ZY", np.c_[azimuths, tilts]).as_matrix()
