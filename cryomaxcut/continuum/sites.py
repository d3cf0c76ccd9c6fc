"""A site: a place in the molecule with all that varies there, seen apart from what varies elsewhere."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..runtime.lazy import lazy
from .clusters import ClusterFit, one_gaussian, principal, variances
from .curves import best_curve
from .latent import Latent, least_variance

MOST_AXES = 4  # a swing's fifth has too little variance to show a gap


@dataclass(frozen=True, eq=False)
class Site:
    """Some directions of the `whole` latent space, whose origin is the particles' mean."""

    whole: Latent
    spread: np.ndarray  # (S, d) orthogonal rows, strongest first
    elsewhere: np.ndarray  # (T, d) the spread of all else, which is integrated out

    @property
    def variance(self) -> float:
        """The variance along its strongest direction, over that of the noise."""
        return float(variances(self.spread)[0])

    @lazy
    def hidden(self) -> np.ndarray:
        """The spread that `latent` has integrated out."""
        return np.r_[self.elsewhere, self.spread[MOST_AXES:]]

    @lazy
    def axes(self) -> np.ndarray:
        """The axes of `latent`, in the whole space."""
        return self._rest.whitened(self.spread[:MOST_AXES])

    @lazy
    def latent(self) -> Latent:
        """The space of the site's strongest directions alone."""
        return self._rest.along(self.axes)

    @lazy
    def gaussian(self) -> ClusterFit:
        """The best Gaussian in `latent`."""
        return one_gaussian(self.latent)

    @lazy
    def curve(self) -> ClusterFit:
        """The best curve in `latent`."""
        return best_curve(self.latent, self.gaussian.clusters)

    @lazy
    def across(self) -> np.ndarray:
        """The part of `spread` that the curve leaves."""
        rows = np.r_[self.curve.clusters.spread @ self.axes, self.spread[MOST_AXES:]]
        return principal(rows, least_variance(self.whole.count))

    @lazy
    def _rest(self) -> Latent:
        return self.whole.given(self.hidden)[0]


def stack_spreads(spreads: list[np.ndarray], dimensions: int) -> np.ndarray:
    """Return the rows of any number of `spreads` as one."""
    return np.concatenate([np.zeros((0, dimensions)), *spreads])
