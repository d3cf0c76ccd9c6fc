"""What each particle carries from one iteration to the next."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .nuisances import POSE_STEPS


@dataclass(frozen=True)
class ParticleState:
    """One row for each of this rank's N particles. It is immutable."""

    self_overlap: np.ndarray  # (N, K): the part of its overlap with each map that it put there itself
    factor_self_overlap: np.ndarray  # (N, R): the same for the factors
    pose_steps: np.ndarray  # (N, 6): from the sample's pose, as steps of `Poses.moved`
    robust_weight: np.ndarray  # (N,): below 1 when its residual is far too large
    inlier: np.ndarray  # (N,): the probability that it is not junk, which only a screening changes
    inlier_bound: np.ndarray  # (N,): below 1 once it has been in a class that proved to be junk
    noise_variance: np.ndarray  # (N,): over that of a usual image, which only a screening changes

    @staticmethod
    def fresh(particles: int, classes: int = 1, rank: int = 0) -> ParticleState:
        """Return the state of particles that have had no part in any map, and are not junk."""
        return ParticleState(
            self_overlap=np.zeros((particles, classes)),
            factor_self_overlap=np.zeros((particles, rank)),
            pose_steps=np.zeros((particles, POSE_STEPS)),
            robust_weight=np.ones(particles),
            inlier=np.ones(particles),
            inlier_bound=np.ones(particles),
            noise_variance=np.ones(particles),
        )

    @property
    def weight(self) -> np.ndarray:
        """The (N,) weight of each particle, in the maps and as evidence."""
        return self.robust_weight * self.inlier

    @property
    def is_finite(self) -> bool:
        """Whether every number that the kernels read is finite."""
        arrays = (self.self_overlap, self.factor_self_overlap, self.pose_steps, self.weight / self.noise_variance)
        return all(np.isfinite(array).all() for array in arrays)

    def take(self, rows: np.ndarray) -> ParticleState:
        """Return the state of some `rows` of the particles."""
        return ParticleState(**{name: array[rows] for name, array in vars(self).items()})

    def expand(self, present: np.ndarray) -> ParticleState:
        """Return the state of more particles: the booleans `present` mark these, and the others are fresh."""
        larger = ParticleState.fresh(len(present), self.self_overlap.shape[1], self.factor_self_overlap.shape[1])
        for name, array in vars(larger).items():
            array[present] = getattr(self, name)
        return larger

    def toward(self, other: ParticleState, fraction: float) -> ParticleState:
        """Return the state that lies `fraction` of the way to `other`, in all that the M step changes."""

        def between(start: np.ndarray, end: np.ndarray) -> np.ndarray:
            return start + fraction * (end - start)

        return replace(
            self,
            self_overlap=between(self.self_overlap, other.self_overlap),
            factor_self_overlap=between(self.factor_self_overlap, other.factor_self_overlap),
            pose_steps=between(self.pose_steps, other.pose_steps),
            robust_weight=between(self.robust_weight, other.robust_weight),
        )
