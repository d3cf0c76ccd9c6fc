"""The turns that leave a map nearly as it is. A refinement confuses the poses that they relate."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..imaging.disc import centred
from ..imaging.lattice import Lattice
from ..imaging.molecule import densest_place, envelope, pose_derivatives, spherical_mean
from ..imaging.poses import Poses, angles_between, from_rotation_vectors, random_rotations, rotation_grid
from ..runtime.executor import Executor

_GRID_DEGREES, _GRID_RADIUS = 13, 7  # at so few shells, a peak is wider than a step of the grid
_APART_DEGREES = 25  # turns that lie closer are one
_VIEWS_ON_GRID, _VIEWS = 3, 24  # maps are compared by so many slices
_MOST_TURNS = 11  # as many as D6 has
_STEPS = 5
_LEAST_CORRELATION = 0.6  # a particle at a pose that is less alike shows as a misfit


class Turn(NamedTuple):
    """A rigid motion of the map."""

    rotation: np.ndarray  # (3, 3)
    translation: np.ndarray  # (3,) x, y, z, as fractions of the box

    def of(self, poses: Poses) -> Poses:
        """The poses at which the map looks nearly as it does at `poses`."""
        return Poses(self.rotation @ poses.rotations, poses.shifts + self.translation @ poses.rotations[:, :, :2])


def near_symmetries(lattice: Lattice, volume: np.ndarray, executor: Executor) -> list[Turn]:
    """Those that are not in the lattice's point group."""
    centre = densest_place(lattice, volume)
    shape, centre = (volume - spherical_mean(lattice, volume, centre)) * envelope(lattice, volume), centre[::-1]
    views = Poses(random_rotations(_VIEWS, np.random.default_rng(0)), np.zeros((_VIEWS, 2)))
    slices = lattice.slicer(np.r_[shape[None], pose_derivatives(lattice, shape, lattice.sphere)], executor)

    def seen(poses: Poses) -> np.ndarray:
        """(7, numbers): the map's slices at `poses`, then their derivatives."""
        lanes = [centred(lane, lattice.disc, -poses.shifts) for lane in slices(poses.rotations)]
        return np.array(lanes).view(np.float32).reshape(len(lanes), -1)

    target, turns, known = seen(views)[0], [], lattice.symmetry
    for rotation in _peaks(lattice, shape, centre, views.rotations[:_VIEWS_ON_GRID], executor):
        turn = Turn(rotation, centre @ rotation - centre)
        for _ in range(_STEPS):
            lanes = seen(turn.of(views))
            step = np.linalg.lstsq(lanes[1:].T, target - lanes[0], rcond=None)[0]
            turn = Turn(
                from_rotation_vectors(step[None, :3])[0] @ turn.rotation, turn.translation + step[3:] @ turn.rotation
            )
        if _correlations(seen(turn.of(views))[:1], target)[0] > _LEAST_CORRELATION and _is_apart(turn.rotation, known):
            turns.append(turn)
            known = np.r_[known, lattice.symmetry @ turn.rotation]
    return turns


def _peaks(
    lattice: Lattice, volume: np.ndarray, centre: np.ndarray, views: np.ndarray, executor: Executor
) -> list[np.ndarray]:
    """The rotations about `centre`, on a coarse grid, that change the map least."""
    coarse, grid = Lattice(min(_GRID_RADIUS, lattice.radius)), rotation_grid(_GRID_DEGREES, lattice.symmetry)
    rotations = (np.r_[np.eye(3)[None], grid][:, None] @ views).reshape(-1, 3, 3)
    slices = coarse.project(coarse.resampled(volume[None]), rotations, executor)[0]
    rows = centred(slices, coarse.disc, -centre @ rotations[:, :, :2]).view(np.float32).reshape(len(grid) + 1, -1)
    correlations, known = _correlations(rows[1:], rows[0]), lattice.symmetry
    peaks: list[np.ndarray] = []
    for index in np.argsort(-correlations):
        if correlations[index] < _LEAST_CORRELATION or len(peaks) == _MOST_TURNS:
            break
        if _is_apart(grid[index], known):
            peaks.append(grid[index])
            known = np.r_[known, lattice.symmetry @ grid[index]]
    return peaks


def _correlations(rows: np.ndarray, target: np.ndarray) -> np.ndarray:
    return rows @ target / (np.linalg.norm(rows, axis=1) * np.linalg.norm(target) + 1e-30)


def _is_apart(rotation: np.ndarray, others: np.ndarray) -> bool:
    return bool(angles_between(others, np.broadcast_to(rotation, others.shape)).min() > _APART_DEGREES)
