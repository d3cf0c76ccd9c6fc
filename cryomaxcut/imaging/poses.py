"""Rotations and shifts. A rotation R takes image coordinates to the map's: Î(k) = V̂(R (kx, ky, 0))."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.spatial.transform import Rotation

_ON_NO_AXIS = np.array([0.31, 0.17, 0.93])  # a direction that no point group holds fixed


@dataclass(frozen=True)
class Poses:
    rotations: np.ndarray  # (n, 3, 3)
    shifts: np.ndarray  # (n, 2) RELION's origin offsets (x, y), as fractions of the reference box

    def __getitem__(self, rows: np.ndarray | slice) -> Poses:
        return Poses(self.rotations[rows], self.shifts[rows])

    def with_rows(self, rows: np.ndarray, others: Poses) -> Poses:
        """A copy in which `rows` have the poses `others`."""
        rotations, shifts = self.rotations.copy(), self.shifts.copy()
        rotations[rows], shifts[rows] = others.rotations, others.shifts
        return Poses(rotations, shifts)

    def moved(self, steps: np.ndarray) -> Poses:
        """Return the poses after (n, 6) `steps` in the map's frame: a rotation vector, then a translation."""
        translation = np.einsum("nij,ni->nj", self.rotations[:, :, :2], steps[:, 3:])
        return Poses(from_rotation_vectors(steps[:, :3]) @ self.rotations, self.shifts + translation)


def from_euler(angles: np.ndarray) -> np.ndarray:
    """Return (n, 3, 3) rotations from (n, 3) rot, tilt and psi in degrees."""
    if not len(angles):  # which scipy refuses
        return np.zeros((0, 3, 3))
    return Rotation.from_euler("ZYZ", angles, degrees=True).as_matrix()


def to_euler(rotations: np.ndarray) -> np.ndarray:
    """Return the angles that `from_euler` takes. At the poles, where only rot ± psi is defined, rot is 0."""
    if not len(rotations):
        return np.zeros((0, 3))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Gimbal lock")
        # About fixed axes the same turns come in the opposite order, and it is the last that scipy sets to 0.
        return Rotation.from_matrix(np.array(rotations, float)).as_euler("zyz", degrees=True)[:, ::-1]


def from_rotation_vectors(vectors: np.ndarray) -> np.ndarray:
    """Return (n, 3, 3) rotations about (n, 3) axes whose lengths are the angles in radians."""
    if not len(vectors):
        return np.zeros((0, 3, 3))
    return Rotation.from_rotvec(np.array(vectors, float)).as_matrix()


def random_rotations(count: int, rng: np.random.Generator) -> np.ndarray:
    tilt = np.degrees(np.arccos(rng.uniform(-1, 1, count)))
    return from_euler(np.c_[rng.uniform(-180, 180, count), tilt, rng.uniform(-180, 180, count)])


def even_directions(count: int) -> np.ndarray:
    """Return (count, 3) unit vectors on a Fibonacci spiral, from +z to -z."""
    heights, azimuths = 1 - (2 * np.arange(count) + 1) / count, np.arange(count) * np.pi * (3 - 5**0.5)
    return np.c_[np.sqrt(1 - heights**2)[:, None] * np.c_[np.cos(azimuths), np.sin(azimuths)], heights]


def rotation_grid(step_degrees: float, symmetry: np.ndarray | None = None) -> np.ndarray:
    """Rotations that cover SO(3) about `step_degrees` apart: a Fibonacci spiral of views, turned in plane.

    Of the views that the rotations `symmetry` make equal, one is kept.
    """
    by_view = _grid_by_view(step_degrees)
    if symmetry is not None:
        normals = by_view[:, 0, :, 2]
        by_view = by_view[np.argmax(normals @ (_ON_NO_AXIS @ symmetry).T, 1) == 0]
    return by_view.reshape(-1, 3, 3)


def quarter_grid(step_degrees: float, symmetry: np.ndarray) -> np.ndarray:
    """Return a quarter of such a grid. The rest is these rotations turned by half, and seen from behind."""
    by_view = _grid_by_view(180 / round(180 / step_degrees))
    directions = _ON_NO_AXIS @ np.concatenate([symmetry, -symmetry])
    is_kept = np.argmax(by_view[:, 0, :, 2] @ directions.T, 1) == 0
    return by_view[is_kept, : by_view.shape[1] // 2].reshape(-1, 3, 3)


@lru_cache(maxsize=8)
def _grid_by_view(step_degrees: float) -> np.ndarray:
    """Return (views, turns, 3, 3) rotations. A search without angles asks for each grid hundreds of times."""
    count, turns = round(4 * np.pi / np.radians(step_degrees) ** 2), round(360 / step_degrees)
    view = np.arange(count)
    views = np.c_[view * 180 * (3 - 5**0.5), np.degrees(np.arccos(1 - (2 * view + 1) / count))]
    grid = from_euler(np.c_[np.repeat(views, turns, 0), np.tile(np.arange(turns) * 360 / turns, count)])
    grid.flags.writeable = False
    return grid.reshape(count, turns, 3, 3)


def view_order(rotations: np.ndarray, together: int = 12) -> np.ndarray:
    """An order in which so many neighbours have nearly the same plane, and so touch the same cached voxels."""
    normal = rotations[:, :, 2] * np.where(rotations[:, 2:, 2] < 0, -1, 1)
    band = (np.arccos(np.clip(normal[:, 2], 0, 1)) * np.sqrt(len(normal) / (2 * np.pi * together))).astype(int)
    return np.lexsort((np.arctan2(normal[:, 1], normal[:, 0]), band))


def nearest_orthogonal(matrices: np.ndarray) -> np.ndarray:
    """The nearest matrices with orthonormal columns, for (..., rows, columns)."""
    left, _, right = np.linalg.svd(matrices, full_matrices=False)
    return left @ right


def nearest_rotation(matrix: np.ndarray) -> np.ndarray:
    """Return the proper rotation that is nearest to a (3, 3) matrix of rank 1 or 2."""
    left, _, right = np.linalg.svd(matrix)
    return left * [1, 1, np.linalg.det(left @ right)] @ right


def completed(frames: np.ndarray) -> np.ndarray:
    """(n, 3, 3) rotations from their first two columns."""
    return np.concatenate([frames, np.cross(frames[:, :, 0], frames[:, :, 1])[:, :, None]], 2)


def angles_between(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Degrees between two sets of rotations, pair by pair."""
    return np.degrees(np.arccos(np.clip((np.einsum("nij,nij->n", first, second) - 1) / 2, -1, 1)))


def registered(rotations: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """`rotations` in the frame and hand that bring them nearest to `reference`."""
    frames = rotations[:, :, :2]
    return completed(nearest_orthogonal(np.einsum("nik,njk->ij", reference[:, :, :2], frames)) @ frames)
