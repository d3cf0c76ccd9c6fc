"""The parameters of the mixture. A model is never changed: functions return new ones."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..imaging.lattice import Lattice
from .nuisances import POSE_STEPS, Nuisances
from .sample import Sample


@dataclass(frozen=True)
class Model:
    """K class maps and their priors, which all ranks share, and what each of this rank's N particles has for itself."""

    maps: np.ndarray  # (folds, K, n, n, n): the maps that each fold is compared with; one set if there are no copies
    shares: np.ndarray  # (K,) among the particles that are not junk
    region: np.ndarray  # (n, n, n) from 0 to 1: where the maps may differ
    nuisances: Nuisances
    # (folds, R, n, n, n): what varies continuously. Every particle has a standard normal amount of each.
    factors: np.ndarray
    own: np.ndarray  # (N, K): the part of its overlap with each map that it put there itself
    factor_own: np.ndarray  # (N, R): the same for the factors
    moved: np.ndarray  # (N, 6): from the given pose, as steps of `Poses.moved`
    trust: np.ndarray  # (N,): below 1 when its residual is far too large
    real: np.ndarray  # (N,): the probability that it is not junk. No `update` changes this,
    noise: np.ndarray  # (N,): nor its noise's variance
    most_real: np.ndarray  # (N,): a bound on `real`, below 1 once it has been in a class that proved to be junk
    learns_factors: bool = False  # else `update` leaves them as they are
    order: np.ndarray | float = 1.0  # like `region`: 0 where the density is disordered, and no class is sought

    @staticmethod
    def empty(region: np.ndarray, particles: int) -> Model:
        """One class whose map is 0, on the lattice of `region`, and no junk."""
        maps, shares = np.zeros((1, 1, *region.shape), np.float32), np.ones(1)
        return Model(maps, shares, region, Nuisances.none(len(region)), maps[:, :0], **_untouched(particles, 1, 0))

    @property
    def classes(self) -> int:
        """K."""
        return self.maps.shape[1]

    @property
    def rank(self) -> int:
        """R."""
        return self.factors.shape[1]

    @property
    def learned(self) -> np.ndarray:
        """(folds, L, n, n, n): the maps, and the factors if they are being learned."""
        return np.concatenate([self.maps, self.factors], 1) if self.learns_factors else self.maps

    @property
    def reliance(self) -> np.ndarray:
        """(N,) how far each particle counts, in the maps and as evidence."""
        return self.trust * self.real

    @cached_property
    def consensus(self) -> np.ndarray:
        """(n, n, n): the mean map."""
        return np.tensordot(self.shares.astype(np.float32), self.maps.mean(0), 1)

    @property
    def differences(self) -> np.ndarray:
        """(K, n, n, n): each class less the consensus, scaled by the root of its share."""
        return (self.maps.mean(0) - self.consensus) * np.sqrt(self.shares).astype(np.float32)[:, None, None, None]

    @property
    def is_finite(self) -> bool:
        """Whether the kernels may be given it: they do not check their indices."""
        nuisances = self.nuisances
        arrays = (
            self.maps,
            self.shares,
            self.factors,
            self.own,
            self.factor_own,
            self.moved,
            self.reliance / self.noise,
            nuisances.learned,
            nuisances.variances,
        )
        return all(np.isfinite(array).all() for array in arrays) and bool(np.isfinite(nuisances.contrast_variance))

    def blended(self, blends: np.ndarray, shares: np.ndarray) -> Model:
        """With J classes of these `shares`, whose maps are the (J, K) `blends` of the present ones."""
        return replace(
            self,
            maps=np.einsum("jk,fk...->fj...", blends.astype(np.float32), self.maps),
            shares=shares / shares.sum(),
            own=self.own @ blends.T,
        )

    def recombined(self, means: np.ndarray, shares: np.ndarray, spreads: np.ndarray) -> Model:
        """With J classes and S factors, whose volumes are (J, R + K) and (S, R + K) blends of the factors and maps."""
        volumes, own = np.concatenate([self.factors, self.maps], 1), np.c_[self.factor_own, self.own]
        maps, factors = (
            np.einsum("jk,fk...->fj...", blends.astype(np.float32), volumes) for blends in (means, spreads)
        )
        return replace(
            self,
            maps=maps,
            shares=shares / shares.sum(),
            factors=factors,
            own=own @ means.T,
            factor_own=own @ spreads.T,
        )

    def with_factors(self, blends: np.ndarray) -> Model:
        """With S factors, which are (S, R) `blends` of the present ones."""
        means = np.eye(self.rank + self.classes)[self.rank :]
        return self.recombined(means, self.shares, np.c_[blends, np.zeros((len(blends), self.classes))])

    def without_factors(self) -> Model:
        """With the classes alone."""
        return replace(self, factors=self.factors[:, :0], factor_own=self.factor_own[:, :0])

    def in_folds(self, folds: int) -> Model:
        """With the same maps and factors for each of so many `folds`."""
        maps, factors = (np.repeat(volumes, folds // len(volumes), 0) for volumes in (self.maps, self.factors))
        return replace(self, maps=maps, factors=factors)

    def without_folds(self) -> Model:
        """With the mean of the folds' maps and factors."""
        return replace(self, maps=self.maps.mean(0, keepdims=True), factors=self.factors.mean(0, keepdims=True))

    def joined(self, classes: list[int]) -> Model:
        """With `classes` replaced by their mean, which comes last."""
        members = np.eye(self.classes)
        members = np.r_[np.delete(members, classes, 0), members[classes].sum(0, keepdims=True)] * self.shares
        return self.blended(members / members.sum(1, keepdims=True), members.sum(1))

    def keeping(self, classes: np.ndarray) -> Model:
        """With only some `classes`, given as numbers or booleans."""
        return self.blended(np.eye(self.classes)[classes], self.shares[classes])

    def only(self, label: int) -> Model:
        """With one of the classes alone."""
        return self.keeping(np.array([label]))

    def set_apart(self, sound: np.ndarray) -> Model:
        """With each particle junk for good, but for the (N,) probability that it is `sound`."""
        return replace(self, real=self.real * sound, most_real=self.most_real * sound)

    def weighted_like(self, other: Model) -> Model:
        """With the junk and the noise that an `other` model has found for the same particles."""
        return replace(self, real=other.real, most_real=other.most_real, noise=other.noise)

    def disowned(self, rows: np.ndarray | bool = True) -> Model:
        """For particles at other poses, where they have no part in the volumes: all, or the booleans `rows`."""
        stays = ~np.reshape(rows, (-1, 1))
        return replace(self, own=self.own * stays, factor_own=self.factor_own * stays, moved=self.moved * stays)

    def measuring_poses(self, sample: Sample) -> Model:
        """For a pass that may show errors in the poses that no earlier one could: see `Nuisances.idle`."""
        return self if sample.is_cut_out else replace(self, nuisances=self.nuisances.with_poses())

    def as_one_class(self) -> Model:
        """With all classes replaced by their mean."""
        return self.joined(list(range(self.classes)))

    def toward(self, other: Model, fraction: float) -> Model:
        """The model that lies `fraction` of the way to `other`."""

        def between(start: np.ndarray, end: np.ndarray) -> np.ndarray:
            return start + fraction * (end - start)

        mine, theirs = self.nuisances, other.nuisances
        nuisances = replace(
            mine,
            variances=between(mine.variances, theirs.variances),
            contrast_variance=mine.contrast_variance + fraction * (theirs.contrast_variance - mine.contrast_variance),
        )
        names = ("maps", "shares", "factors", "own", "factor_own", "moved", "trust")
        arrays: dict[str, Any] = {name: between(getattr(self, name), getattr(other, name)) for name in names}
        return replace(self, nuisances=nuisances, **arrays)

    def on(self, lattice: Lattice, region: np.ndarray) -> Model:
        """The same model at the resolution of `lattice`, on which its region is `region`."""
        nuisances = replace(self.nuisances, learned=lattice.resampled(self.nuisances.learned))
        maps, factors = lattice.resampled(self.maps), lattice.resampled(self.factors)
        return replace(self, maps=maps, factors=factors, region=region, nuisances=nuisances, order=1.0)

    def take(self, rows: np.ndarray) -> Model:
        """For some `rows` of the particles."""
        arrays: dict[str, Any] = {name: getattr(self, name)[rows] for name in _untouched(0, 0, 0)}
        return replace(self, **arrays)

    def among(self, present: np.ndarray) -> Model:
        """For more particles, of which the booleans `present` mark this model's."""
        arrays = _untouched(len(present), self.classes, self.rank)
        for name, array in arrays.items():
            array[present] = getattr(self, name)
        return replace(self, **arrays)


def _untouched(particles: int, classes: int, rank: int) -> dict[str, Any]:
    """The fields of particles that have had no part in a model."""
    ones = {name: np.ones(particles) for name in ("trust", "real", "noise", "most_real")}
    widths = {"own": classes, "factor_own": rank, "moved": POSE_STEPS}
    return {**{name: np.zeros((particles, width)) for name, width in widths.items()}, **ones}
