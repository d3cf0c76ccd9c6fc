"""A model together with the state of its particles. A change of the maps changes each particle's part in them too."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..imaging.lattice import Lattice
from .model import Model
from .particle_state import ParticleState
from .sample import Sample


@dataclass(frozen=True)
class Estimate:
    """What an M step gives and an E step takes. It is immutable: each method returns a new one."""

    model: Model
    state: ParticleState

    @staticmethod
    def empty(region: np.ndarray, particles: int) -> Estimate:
        """Return one class whose map is 0, on the lattice of `region`, for fresh particles."""
        return Estimate(Model.empty(region), ParticleState.fresh(particles))

    def with_model(self, **changes: Any) -> Estimate:
        """Return the estimate with some fields of its model replaced."""
        return Estimate(replace(self.model, **changes), self.state)

    def with_state(self, **changes: Any) -> Estimate:
        """Return the estimate with some fields of its particles' state replaced."""
        return Estimate(self.model, replace(self.state, **changes))

    def toward(self, other: Estimate, fraction: float) -> Estimate:
        """Return the estimate that lies `fraction` of the way to `other`."""
        return Estimate(self.model.toward(other.model, fraction), self.state.toward(other.state, fraction))

    def blend(self, blends: np.ndarray, shares: np.ndarray) -> Estimate:
        """Return J classes with these `shares`, whose maps are the (J, K) `blends` of the present ones."""
        state = replace(self.state, self_overlap=self.state.self_overlap @ blends.T)
        return Estimate(self.model.blend(blends, shares), state)

    def replicate(self, shares: np.ndarray) -> Estimate:
        """Return classes with these `shares`, each of which has the map of this estimate's only class."""
        return self.blend(np.ones((len(shares), 1)), shares)

    def merge(self, classes: list[int]) -> Estimate:
        """Return the estimate with some `classes` replaced by their mean, which comes last."""
        unit = np.eye(self.model.classes)
        members = np.r_[np.delete(unit, classes, 0), unit[classes].sum(0, keepdims=True)] * self.model.shares
        return self.blend(members / members.sum(1, keepdims=True), members.sum(1))

    def as_one_class(self) -> Estimate:
        """Return the estimate with all classes replaced by their mean."""
        return self.merge(list(range(self.model.classes)))

    def keep(self, classes: np.ndarray | list[int]) -> Estimate:
        """Return the estimate with only some `classes`, given as numbers or booleans."""
        return self.blend(np.eye(self.model.classes)[classes], self.model.shares[classes])

    def recombine(self, means: np.ndarray, shares: np.ndarray, spreads: np.ndarray) -> Estimate:
        """Return J classes and S factors, which are (J, R + K) and (S, R + K) blends of the factors and maps."""
        overlaps = np.c_[self.state.factor_self_overlap, self.state.self_overlap]
        state = replace(self.state, self_overlap=overlaps @ means.T, factor_self_overlap=overlaps @ spreads.T)
        return Estimate(self.model.recombine(means, shares, spreads), state)

    def with_factors(self, spreads: np.ndarray) -> Estimate:
        """Return the same classes with S factors, which are (S, R + K) blends of the factors and maps."""
        model = self.model
        return self.recombine(np.eye(model.rank + model.classes)[model.rank :], model.shares, spreads)

    def blend_factors(self, blends: np.ndarray) -> Estimate:
        """Return the estimate with S factors, which are (S, R) `blends` of the present ones."""
        return self.with_factors(np.c_[blends, np.zeros((len(blends), self.model.classes))])

    def without_factors(self) -> Estimate:
        """Return the estimate with its classes alone."""
        bare = self.with_model(factors=self.model.factors[:, :0])
        return bare.with_state(factor_self_overlap=self.state.factor_self_overlap[:, :0])

    def in_folds(self, folds: int) -> Estimate:
        """Return the estimate with the same maps and factors for each of so many `folds`."""
        model, copies = self.model, folds // self.model.folds
        return self.with_model(maps=np.repeat(model.maps, copies, 0), factors=np.repeat(model.factors, copies, 0))

    def without_folds(self) -> Estimate:
        """Return the estimate with the mean of the folds' maps and factors."""
        model = self.model
        return self.with_model(maps=model.maps.mean(0, keepdims=True), factors=model.factors.mean(0, keepdims=True))

    def on_lattice(self, lattice: Lattice, region: np.ndarray) -> Estimate:
        """Return the estimate at the resolution of `lattice`, on which its region is `region`."""
        return Estimate(self.model.on_lattice(lattice, region), self.state)

    def with_pose_errors(self, sample: Sample) -> Estimate:
        """Return the estimate whose next E step measures the errors of the poses: see `Nuisances.idle`."""
        return self if sample.is_cut_out else self.with_model(nuisances=self.model.nuisances.with_poses())

    def take(self, rows: np.ndarray) -> Estimate:
        """Return the estimate for some `rows` of the particles."""
        return Estimate(self.model, self.state.take(rows))

    def expand(self, present: np.ndarray) -> Estimate:
        """Return the estimate for more particles: the booleans `present` mark these, and the others are fresh."""
        return Estimate(self.model, self.state.expand(present))

    def set_apart(self, sound: np.ndarray) -> Estimate:
        """Return the estimate in which each particle is junk for good, but for its (N,) chance of being `sound`."""
        return self.with_state(inlier=self.state.inlier * sound, inlier_bound=self.state.inlier_bound * sound)

    def with_screening_of(self, other: ParticleState) -> Estimate:
        """Return the estimate with the junk and the noise of an `other` state of the same particles."""
        return self.with_state(
            inlier=other.inlier, inlier_bound=other.inlier_bound, noise_variance=other.noise_variance
        )

    def at_new_poses(self, rows: np.ndarray | bool = True) -> Estimate:
        """Return the estimate for particles that have left the poses at which they had a part in the volumes.

        These are all the particles, or those that the booleans `rows` mark.
        """
        state, stays = self.state, ~np.reshape(rows, (-1, 1))
        return self.with_state(
            self_overlap=state.self_overlap * stays,
            factor_self_overlap=state.factor_self_overlap * stays,
            pose_steps=state.pose_steps * stays,
        )
