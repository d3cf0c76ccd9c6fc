"""The particles' density between two clusters of the latent space, deconvolved from their noise.

On the line through the clusters, the density is any non-negative weights on a grid. Their likelihood is concave, so a
few steps of Newton's method find its maximum. A valley is measured by what it costs to fill it.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..mixture.least_squares import non_negative_solve
from ..runtime.lazy import lazy
from .clusters import ClusterFit

# Places on the line, in units of the distance between the two clusters, which lie at 0 and 1.
_PLACES = np.arange(-6, 15) / 8
_MIDDLE = np.interp(np.abs(_PLACES - 0.5), (1 / 8, 3 / 8), (1 / 8, 0))  # a density of 1, from 1/4 to 3/4
_LEAST_MEMBERSHIP = 1e-3  # a particle with less in the two clusters says nothing of the line
_MOST_LOG = 50
_MOST_STEPS, _CONVERGED_NATS = 30, 0.01
_STEP_LENGTHS = 0.9 / 2 ** np.arange(10)  # a whole step would empty places that a later one needs
_RIDGE = 1e-8


@dataclass(frozen=True)
class Line:
    """The particles near the line through two clusters. All other clusters stay as they are."""

    likelihoods: np.ndarray  # (n, places), over that under all the clusters
    others: np.ndarray  # (n,) the same under the other clusters, times their shares
    weights: np.ndarray  # (n,)
    count: float  # of all particles, near or not, by weight

    @staticmethod
    def through(fit: ClusterFit, pair: tuple[int, int]) -> Line:
        """Return the line through a `pair` of the clusters."""
        latent, posterior = fit.rest, fit.posterior[:, pair]
        near = posterior.sum(1) > _LEAST_MEMBERSHIP
        (first, second), shares = fit.clusters.means[pair, :], fit.clusters.shares[list(pair)]
        curvature = latent.precision[near] @ (second - first)
        slope = latent.overlap[near] @ (second - first) - curvature @ first
        scores = np.outer(slope, _PLACES) - 0.5 * np.outer(curvature @ (second - first), _PLACES**2)
        at_clusters = scores[:, np.isin(_PLACES, (0, 1))] + np.log(shares)
        membership = posterior[near].sum(1)
        scores += (np.log(membership) - np.logaddexp.reduce(at_clusters, axis=1))[:, None]
        likelihoods = np.exp(scores.clip(-_MOST_LOG, _MOST_LOG))
        return Line(likelihoods, np.maximum(1 - membership, 0), latent.weights[near], latent.count)

    def cost_of_filling(self, floor: float) -> float:
        """Return the nats that are lost if the density in the middle half of the line is at least `floor`.

        That is a share of all particles, over a length from one cluster to the other.
        """
        return max(self._free_nats - self._best_nats(floor * _MIDDLE), 0)

    @lazy
    def _free_nats(self) -> float:
        return self._best_nats(0 * _MIDDLE)

    def _best_nats(self, least: np.ndarray) -> float:
        """Return the log-likelihood of the best density that has at least these weights on the grid."""
        fixed = self.others + self.likelihoods @ least

        def nats_of(density: np.ndarray) -> float:
            # As a Poisson process, whose best density has a total of 1 without a constraint.
            total = density.sum() + least.sum()
            return float(self.weights @ np.log(fixed + self.likelihoods @ density) - self.count * total)

        density = np.full(len(_PLACES), (self.weights @ (1 - self.others) + 1) / self.count / len(_PLACES))
        nats = nats_of(density)
        for _ in range(_MOST_STEPS):
            ratios = self.likelihoods / (fixed + self.likelihoods @ density)[:, None]
            gradient, curvature = self.weights @ ratios - self.count, (ratios.T * self.weights) @ ratios
            step = non_negative_solve(curvature, gradient + curvature @ density, _RIDGE) - density
            trials = ((nats_of(density + length * step), length) for length in _STEP_LENGTHS)
            better, length = next((trial for trial in trials if trial[0] > nats), (nats, 0))
            density, rise, nats = density + length * step, better - nats, better
            if rise < _CONVERGED_NATS:
                break
        return nats
