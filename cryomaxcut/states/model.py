"""The state of a refinement: what the particles share, and what each has for itself."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

POSE_NUISANCES = 6
NO_VARIANCE = 1e-8


@dataclass(frozen=True)
class Model:
    maps: np.ndarray  # (folds, K, n, n, n): the maps that each fold is compared with
    shares: np.ndarray  # (K + 1,), junk last
    outside: np.ndarray  # (count, n, n, n): what varies outside the focus mask
    variances: np.ndarray  # of rotation, of shift, and of each volume of `outside`
    contrast_variance: float

    @staticmethod
    def empty(size: int) -> Model:
        maps = np.zeros((1, 1, size, size, size), np.float32)
        return Model(maps, np.array([1, 1e-30]), maps[0, :0], np.full(2, NO_VARIANCE), 0.01)

    @property
    def classes(self) -> int:
        return self.maps.shape[1]

    @property
    def class_shares(self) -> np.ndarray:
        return self.shares[:-1] / self.shares[:-1].sum()

    @property
    def consensus(self) -> np.ndarray:
        return np.tensordot(self.class_shares.astype(np.float32), self.maps.mean(0), 1)

    @property
    def differences(self) -> np.ndarray:
        """(K, n, n, n): each class less the consensus, scaled by the root of its share."""
        return (self.maps.mean(0) - self.consensus) * np.sqrt(self.class_shares).astype(np.float32)[:, None, None, None]


@dataclass(frozen=True)
class Fit:
    """For each of this rank's particles."""

    own: np.ndarray  # (n, K): the part of its overlap with each map that it put there itself
    moved: np.ndarray  # (n, 6): from the given pose
    trust: np.ndarray  # (n,): below 1 when its residual is far too large
    contrast: np.ndarray
    scores: np.ndarray  # (n, K + 1): cross-validated log-likelihoods, junk last
    posterior: np.ndarray  # (n, K + 1)

    @staticmethod
    def blank(count: int, classes: int) -> Fit:
        posterior = np.tile(np.r_[np.full(classes, 1 / classes), 0], (count, 1))
        return Fit(
            np.zeros((count, classes)),
            np.zeros((count, POSE_NUISANCES)),
            np.ones(count),
            np.ones(count),
            np.zeros((count, classes + 1)),
            posterior,
        )

    @property
    def real(self) -> np.ndarray:
        """The probability that the particle is not junk."""
        return self.posterior[:, :-1].sum(1)

    @property
    def probabilities(self) -> np.ndarray:
        """(n, K), given that the particle is not junk."""
        return self.posterior[:, :-1] / self.real[:, None]

    @property
    def weight(self) -> np.ndarray:
        return self.trust * self.real * self.contrast

    @property
    def junk(self) -> np.ndarray:
        return (self.real < 0.2) | (self.trust < 0.1)
