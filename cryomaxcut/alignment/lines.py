"""Common lines in compact form, and the sums over them that LUD and the paper's graph need."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from ..kernels.lanes import kernel
from ..kernels.phase_shifts import unit_circle
from ..runtime.executor import Executor

TURN = 65536  # angles are int16: a whole turn wraps around exactly
F = np.float32


@kernel
def _direction(angle: np.int16) -> tuple[np.float32, np.float32]:
    return unit_circle(F(angle) * F(1 / TURN))


@kernel
def _pull(
    angles: np.ndarray,
    mates: np.ndarray,
    frames: np.ndarray,
    labels: np.ndarray,
    wanted: np.ndarray,
    smoothing: float,
    start: int,
    stop: int,
    out: np.ndarray,
) -> None:
    f, floor = frames, F(smoothing * smoothing)
    for i in range(start, stop):
        a, b, c, d, e, g, target = f[0, i], f[1, i], f[2, i], f[3, i], f[4, i], f[5, i], wanted[i]
        xc = xs = yc = ys = zc = zs = total = weights = F(0)
        for j in range(angles.shape[1]):
            (ci, si), (cj, sj) = _direction(angles[i, j]), _direction(mates[i, j])
            x, y, z = f[0, j] * cj + f[1, j] * sj, f[2, j] * cj + f[3, j] * sj, f[4, j] * cj + f[5, j] * sj
            dx, dy, dz = a * ci + b * si - x, c * ci + d * si - y, e * ci + g * si - z
            square = dx * dx + dy * dy + dz * dz
            counted = F(1) if (labels[j] == target) & (j != i) else F(0)
            weight = counted / np.sqrt(square + floor)
            ci, si = ci * weight, si * weight
            xc, xs, yc, ys, zc, zs = xc + x * ci, xs + x * si, yc + y * ci, ys + y * si, zc + z * ci, zs + z * si
            total += weight * square
            weights += weight
        out[i, 0], out[i, 1], out[i, 2], out[i, 3], out[i, 4], out[i, 5] = xc, xs, yc, ys, zc, zs
        out[i, 6], out[i, 7] = total, weights


@kernel
def _distances(
    angles: np.ndarray, mates: np.ndarray, frames: np.ndarray, start: int, stop: int, out: np.ndarray
) -> None:
    f = frames
    for i in range(start, stop):
        a, b, c, d, e, g = f[0, i], f[1, i], f[2, i], f[3, i], f[4, i], f[5, i]
        for j in range(angles.shape[1]):
            (ci, si), (cj, sj) = _direction(angles[i, j]), _direction(mates[i, j])
            dx = (a * ci + b * si) - (f[0, j] * cj + f[1, j] * sj)
            dy = (c * ci + d * si) - (f[2, j] * cj + f[3, j] * sj)
            dz = (e * ci + g * si) - (f[4, j] * cj + f[5, j] * sj)
            out[i, j] = np.sqrt(dx * dx + dy * dy + dz * dz)
        out[i, i] = 0


def packed(radians: np.ndarray) -> np.ndarray:
    return np.rint(radians * (TURN / (2 * np.pi))).astype(np.int64).astype(np.int16)


def true_angles(rotations: np.ndarray, others: np.ndarray) -> np.ndarray:
    """[i, j]: the angle, in the image of rotations[i], of the line n_i × n_j with others[j]."""
    normals = others[:, :, 2].T
    return np.arctan2(rotations[:, :, 0] @ normals, -rotations[:, :, 1] @ normals)


class CommonLines:
    """angles[i, j] is the direction c_ij, in image i, of its common line with image j: 2 bytes a line."""

    def __init__(self, angles: np.ndarray, executor: Executor) -> None:
        self.angles, self._executor = angles, executor

    def __len__(self) -> int:
        return len(self.angles)

    @cached_property
    def _mates(self) -> np.ndarray:
        return np.ascontiguousarray(self.angles.T)

    def directions(self) -> np.ndarray:
        """(n, n, 2) unit vectors c_ij. For small n."""
        radians = self.angles * (2 * np.pi / TURN)
        return np.stack([np.cos(radians), np.sin(radians)], 2)

    def _over_rows(self, function: Any, frames: np.ndarray, arguments: tuple, out: np.ndarray) -> np.ndarray:
        columns = np.ascontiguousarray(frames.reshape(-1, 6).T, np.float32)
        edges, mates = np.linspace(0, len(self), self._executor.parts + 1).astype(int), self._mates
        self._executor.map(
            lambda span: function(self.angles, mates, columns, *arguments, *span, out), zip(edges, edges[1:])
        )
        return out

    def pull(
        self, frames: np.ndarray, labels: np.ndarray, smoothing: float, wanted: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Sums over the images j of class wanted[i] (by default i's own), with the weights of IRLS,
        w = 1 / sqrt(d² + smoothing²), where d = ‖R_i c_ij - R_j c_ji‖.

        `frames` (n, 3, 2) are the rotations' first columns. Returns Σ w R_j c_ji c_ijᵀ (n, 3, 2), Σ w d² and Σ w.
        """
        classes = (labels.astype(np.int32), (labels if wanted is None else wanted).astype(np.int32), float(smoothing))
        out = self._over_rows(_pull, frames, classes, np.empty((len(self), 8)))
        return out[:, :6].reshape(-1, 3, 2), out[:, 6], out[:, 7]

    def distances(self, frames: np.ndarray) -> np.ndarray:
        """(n, n) float32: ‖R_i c_ij - R_j c_ji‖."""
        return self._over_rows(_distances, frames, (), np.empty((len(self),) * 2, np.float32))

    def share_within(self, rotations: np.ndarray, degrees: float = 10, labels: np.ndarray | None = None) -> float:
        """The share of lines (within classes, if `labels` are given) that lie within `degrees` of where
        `rotations` put them, in both images. Of a large set, a regular sample of rows is looked at."""
        rows = np.arange(0, len(self), max(1, len(self) ** 2 // 400_000))
        here = self.angles[rows] - packed(true_angles(rotations[rows], rotations))
        there = self._mates[rows] - packed(true_angles(rotations, rotations[rows]).T + np.pi)
        limit, half = degrees / 360 * TURN, np.int16(-TURN // 2)
        close = np.zeros(here.shape, bool)
        for a, b in ((here, there), (here + half, there + half)):
            close |= (np.abs(a.astype(np.int32)) <= limit) & (np.abs(b.astype(np.int32)) <= limit)
        counted = rows[:, None] != np.arange(len(self))
        if labels is not None:
            counted &= labels[rows, None] == labels
        return float(close[counted].sum() / max(counted.sum(), 1))
