"""Rotations and shifts. A rotation R takes image coordinates to the map's: Î(k) = V̂(R (kx, ky, 0))."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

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
        """The poses after (n, 6) `steps` in the map's frame: a rotation vector, then a translation."""
        turns, moves = np.ascontiguousarray(steps.T).reshape(2, 3, -1)
        frames = np.ascontiguousarray(self.rotations.transpose(1, 2, 0))
        translation = np.einsum("ijn,in->nj", frames[:, :2], moves)
        return Poses(np.ascontiguousarray(_turned(frames, turns).transpose(2, 0, 1)), self.shifts + translation)


# scipy's Rotation does the three conversions below, but importing it costs 2% of a small job.
def from_euler(angles: np.ndarray) -> np.ndarray:
    """(n, 3, 3) rotations from (n, 3) rot, tilt and psi in degrees."""
    (ca, cb, cc), (sa, sb, sc) = np.cos(np.radians(angles)).T, np.sin(np.radians(angles)).T
    return np.stack(
        [
            ca * cb * cc - sa * sc,
            -ca * cb * sc - sa * cc,
            ca * sb,
            sa * cb * cc + ca * sc,
            -sa * cb * sc + ca * cc,
            sa * sb,
            -sb * cc,
            sb * sc,
            cb,
        ],
        1,
    ).reshape(-1, 3, 3)


def to_euler(rotations: np.ndarray) -> np.ndarray:
    """The inverse of `from_euler`. At the poles, where only rot ± psi is defined, rot is 0."""
    r = np.asarray(rotations, float)
    sine = np.hypot(r[:, 0, 2], r[:, 1, 2])
    pole = sine < 1e-6
    rot = np.where(pole, 0, np.arctan2(r[:, 1, 2], r[:, 0, 2]))
    psi = np.where(pole, np.arctan2(r[:, 1, 0], r[:, 1, 1]), np.arctan2(r[:, 2, 1], -r[:, 2, 0]))
    return np.degrees(np.stack([rot, np.arctan2(sine, r[:, 2, 2]), psi], 1))


def from_rotation_vectors(vectors: np.ndarray) -> np.ndarray:
    """(n, 3, 3) rotations about (n, 3) axes whose lengths are the angles in radians."""
    return np.ascontiguousarray(_turned(np.eye(3)[:, :, None], vectors.T).transpose(2, 0, 1))


def _turned(frames: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """(3, 3, n) matrices after (3, n) rotation vectors, by Rodrigues's formula. numpy is fast along the last axis."""
    (x, y, z), turns = vectors, np.sqrt(np.sum(vectors**2, 0)) / (2 * np.pi)

    def crossed(rows: np.ndarray) -> np.ndarray:
        return np.array([y * rows[2] - z * rows[1], z * rows[0] - x * rows[2], x * rows[1] - y * rows[0]])

    once = crossed(frames)
    return frames + np.sinc(2 * turns) * once + 0.5 * np.sinc(turns) ** 2 * crossed(once)


def random_rotations(count: int, rng: np.random.Generator) -> np.ndarray:
    tilt = np.degrees(np.arccos(rng.uniform(-1, 1, count)))
    return from_euler(np.c_[rng.uniform(-180, 180, count), tilt, rng.uniform(-180, 180, count)])


def rotation_grid(step_degrees: float, symmetry: np.ndarray | None = None) -> np.ndarray:
    """Rotations that cover SO(3) about `step_degrees` apart: a Fibonacci spiral of views, turned in plane.

    Of the views that the rotations `symmetry` make equal, one is kept.
    """
    count, turns = round(4 * np.pi / np.radians(step_degrees) ** 2), round(360 / step_degrees)
    view = np.arange(count)
    views = np.c_[view * 180 * (3 - 5**0.5), np.degrees(np.arccos(1 - (2 * view + 1) / count))]
    if symmetry is not None:
        normals = from_euler(np.c_[views, np.zeros(count)])[:, :, 2]
        views = views[np.argmax(normals @ (_ON_NO_AXIS @ symmetry).T, 1) == 0]
    return from_euler(np.c_[np.repeat(views, turns, 0), np.tile(np.arange(turns) * 360 / turns, len(views))])


def view_order(rotations: np.ndarray, together: int = 12) -> np.ndarray:
    """An order in which so many neighbours have nearly the same plane, and so touch the same cached voxels."""
    normal = rotations[:, :, 2] * np.where(rotations[:, 2:, 2] < 0, -1, 1)
    band = (np.arccos(np.clip(normal[:, 2], 0, 1)) * np.sqrt(len(normal) / (2 * np.pi * together))).astype(int)
    return np.lexsort((np.arctan2(normal[:, 1], normal[:, 0]), band))


def nearest_orthogonal(matrices: np.ndarray) -> np.ndarray:
    """The nearest matrices with orthonormal columns, for (..., rows, columns)."""
    left, _, right = np.linalg.svd(matrices, full_matrices=False)
    return left @ right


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
