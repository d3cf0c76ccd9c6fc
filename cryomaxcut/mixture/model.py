"""The parameters of the mixture, which all particles and all ranks share."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..imaging.lattice import Lattice
from .nuisances import Nuisances


@dataclass(frozen=True)
class Model:
    """K class maps, R factors and the priors of equation 1. A model is immutable."""

    maps: np.ndarray  # (folds, K, n, n, n): the maps that each fold is compared with; one set if there are no copies
    shares: np.ndarray  # (K,) among the particles that are not junk
    region: np.ndarray  # (n, n, n) from 0 to 1: where the maps may differ
    nuisances: Nuisances
    # (folds, R, n, n, n): what varies continuously. Every particle has a standard normal amount of each.
    factors: np.ndarray
    learns_factors: bool = False  # whether the M step changes the factors

    @staticmethod
    def empty(region: np.ndarray) -> Model:
        """Return one class whose map is 0, on the lattice of `region`."""
        maps = np.zeros((1, 1, *region.shape), np.float32)
        return Model(maps, np.ones(1), region, Nuisances.none(len(region)), maps[:, :0])

    @property
    def classes(self) -> int:
        """The number of classes, K."""
        return self.maps.shape[1]

    @property
    def rank(self) -> int:
        """The number of factors, R."""
        return self.factors.shape[1]

    @property
    def folds(self) -> int:
        """The number of folds that have maps of their own."""
        return len(self.maps)

    @property
    def learned(self) -> np.ndarray:
        """The (folds, L, n, n, n) volumes that the M step changes: the maps, and then any factors that it learns."""
        return np.concatenate([self.maps, self.factors], 1) if self.learns_factors else self.maps

    @property
    def class_maps(self) -> np.ndarray:
        """The (K, n, n, n) maps, averaged over the folds."""
        return self.maps.mean(0)

    @cached_property
    def consensus(self) -> np.ndarray:
        """The (n, n, n) mean of the class maps."""
        return np.tensordot(self.shares.astype(np.float32), self.class_maps, 1)

    @property
    def differences(self) -> np.ndarray:
        """The (K, n, n, n) class maps less the consensus, each scaled by the root of its share."""
        scales = np.sqrt(self.shares).astype(np.float32)
        return (self.class_maps - self.consensus) * scales[:, None, None, None]

    @property
    def is_finite(self) -> bool:
        """Whether every parameter is a finite number."""
        nuisances = self.nuisances
        volumes = (self.maps, self.factors, nuisances.learned)
        priors = (self.shares, nuisances.variances, nuisances.contrast_variance)
        return all(np.isfinite(values).all() for values in (*volumes, *priors))

    def blend(self, blends: np.ndarray, shares: np.ndarray) -> Model:
        """Return J classes with these `shares`, whose maps are the (J, K) `blends` of the present ones."""
        return replace(self, maps=_blend_volumes(blends, self.maps), shares=shares / shares.sum())

    def recombine(self, means: np.ndarray, shares: np.ndarray, spreads: np.ndarray) -> Model:
        """Return J classes and S factors, which are (J, R + K) and (S, R + K) blends of the factors and maps."""
        volumes = np.concatenate([self.factors, self.maps], 1)
        maps, factors = _blend_volumes(means, volumes), _blend_volumes(spreads, volumes)
        return replace(self, maps=maps, shares=shares / shares.sum(), factors=factors)

    def toward(self, other: Model, fraction: float) -> Model:
        """Return the model that lies `fraction` of the way to an `other` of the same shape."""
        return replace(
            self,
            maps=self.maps + fraction * (other.maps - self.maps),
            shares=self.shares + fraction * (other.shares - self.shares),
            factors=self.factors + fraction * (other.factors - self.factors),
            nuisances=self.nuisances.toward(other.nuisances, fraction),
        )

    def on_lattice(self, lattice: Lattice, region: np.ndarray) -> Model:
        """Return the same model at the resolution of `lattice`, on which its region is `region`."""
        nuisances = replace(self.nuisances, learned=lattice.resampled(self.nuisances.learned))
        maps, factors = lattice.resampled(self.maps), lattice.resampled(self.factors)
        return replace(self, maps=maps, factors=factors, region=region, nuisances=nuisances)


def _blend_volumes(blends: np.ndarray, volumes: np.ndarray) -> np.ndarray:
    return np.einsum("jk,fk...->fj...", blends.astype(np.float32), volumes)
