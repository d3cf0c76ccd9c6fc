"""A change of frame: a rotation, perhaps with a mirror, a change of scale and a translation."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .poses import Poses, angles_between, completed, from_rotation_vectors


class Similarity(NamedTuple):
    """Takes the point x to  scale × matrix @ x + translation. Points are x, y, z in fractions of the box."""

    matrix: np.ndarray = np.eye(3)  # orthogonal. Its determinant is -1 if the hand changes
    translation: np.ndarray = np.zeros(3)
    scale: float = 1.0

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Return where (..., 3) `points` go."""
        return self.scale * points @ self.matrix.T + self.translation

    @property
    def inverse(self) -> Similarity:
        """The way back."""
        return Similarity(self.matrix.T, -self.translation @ self.matrix / self.scale, 1 / self.scale)

    @property
    def is_mirrored(self) -> bool:
        """Whether it changes the hand."""
        return bool(np.linalg.det(self.matrix) < 0)

    @property
    def degrees(self) -> float:
        """The angle of its rotation, after a mirror in z if it changes the hand."""
        return float(angles_between(completed(self.matrix[None, :, :2]), np.eye(3)[None])[0])

    def then(self, other: Similarity) -> Similarity:
        """Return this change, followed by the `other`."""
        return Similarity(other.matrix @ self.matrix, other(self.translation), self.scale * other.scale)

    def moved(self, step: np.ndarray) -> Similarity:
        """Return it followed by a small (7,) `step`: a rotation vector, a translation, and the log of a scale."""
        turned = from_rotation_vectors(step[None, :3])[0] @ self.matrix
        return Similarity(turned, self.translation + step[3:6], self.scale * float(np.exp(step[6])))

    def of(self, poses: Poses) -> Poses:
        """Return the `poses` in the new frame. Their images' pixel size is then `scale` times what it was."""
        axes = self.matrix @ poses.rotations[:, :, :2]
        return Poses(completed(axes), self.scale * poses.shifts + self.translation @ axes)
