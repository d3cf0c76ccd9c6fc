"""Clusters in the latent space that share one Gaussian spread, fitted through each particle's own noise.

This is extreme deconvolution (Bovy, Hogg and Roweis, arXiv:0905.2979), with Fisher scoring for the spread, because
expectation-maximisation all but stops as a variance nears 0.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Callable

import numpy as np

from ..kernels.latent import normalise
from .latent import Latent

_MOST_ROUNDS, _MEAN_STEPS = 12, 4  # the means' steps need no matrix inverse for each particle, so several are taken
_SETTLED_NATS = 0.5
_NO_SPREAD = 1e-3  # a variance, over that of the noise
_DAMPING = 1e-3  # in particles, for a cluster that has none


@dataclass(frozen=True)
class Clusters:
    """J Gaussians, whose covariance is spreadᵀ spread."""

    means: np.ndarray  # (J, d)
    shares: np.ndarray  # (J,)
    spread: np.ndarray  # (S, d)

    @property
    def between(self) -> np.ndarray:
        """(J, d) rows like `spread`, for the covariance of the means."""
        return (self.means - self.shares @ self.means) * np.sqrt(self.shares)[:, None]


@dataclass(frozen=True)
class Fitted:
    """What `clusters` make of the particles."""

    clusters: Clusters
    rest: Latent  # with the spread integrated out
    posterior: np.ndarray  # (N, J)
    nats: float  # the log-likelihood, summed


def weighed(latent: Latent, clusters: Clusters) -> Fitted:
    """Without any change to the clusters."""
    rest, gain = latent.given(clusters.spread)
    posterior, fit = posterior_of(rest.scores(clusters.means) + np.log(clusters.shares))
    return Fitted(clusters, rest, posterior, float(latent.weights @ (fit + gain)))


def posterior_of(scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For (N, J) log-probabilities: the same as probabilities that sum to 1, and the (N,) logarithm of their sum."""
    posterior, (totals, tops) = np.array(scores.T, float, order="C"), np.empty((2, len(scores)))
    normalise(posterior, totals, tops)
    return posterior.T, np.log(totals) + tops


# The next means and shares, from the latent and the (J, N) weight of each particle in each cluster.
Placer = Callable[[Latent, np.ndarray], "tuple[np.ndarray, np.ndarray]"]


def freely(latent: Latent, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A `Placer` that puts each cluster where its particles are."""
    curvature = np.tensordot(weights, latent.precision, 1) + _DAMPING * np.eye(latent.dimensions)
    counts = weights.sum(1) + 0.5  # Jeffreys's prior
    return np.linalg.solve(curvature, (weights @ latent.overlap)[:, :, None])[:, :, 0], counts / counts.sum()


def fitted(
    latent: Latent, start: Clusters, place: Placer = freely, bound: Callable[[Clusters], Clusters] = lambda same: same
) -> Fitted:
    """The nearest maximum of the likelihood, among the clusters that `place` and `bound` allow."""
    best = weighed(latent, bound(start))
    for _ in range(_MOST_ROUNDS):
        moved = _with_new_means(best, place)
        trial = weighed(latent, bound(replace(moved.clusters, spread=_new_spread(moved))))
        if trial.nats < best.nats:
            trial = weighed(latent, bound(moved.clusters))
        if trial.nats < best.nats + _SETTLED_NATS:
            return max(best, trial, key=lambda outcome: outcome.nats)
        best = trial
    return best


def one_gaussian(latent: Latent) -> Fitted:
    """The best single cluster."""
    return fitted(latent, Clusters(np.zeros((1, latent.dimensions)), np.ones(1), np.eye(latent.dimensions)))


def variances(spread: np.ndarray) -> np.ndarray:
    """(S,) along the rows of `spread`."""
    return np.sum(spread**2, 1)


def principal(spread: np.ndarray, least_variance: float = 0) -> np.ndarray:
    """The same covariance as orthogonal rows, strongest first, without those that are next to 0 or below the least."""
    rows = _root(spread.T @ spread, np.eye(spread.shape[1]))
    return rows[variances(rows) > least_variance]


def _with_new_means(found: Fitted, place: Placer) -> Fitted:
    rest, posterior = found.rest, found.posterior
    for _ in range(_MEAN_STEPS):
        means, shares = place(rest, (posterior * rest.weights[:, None]).T)
        posterior = posterior_of(rest.scores(means) + np.log(shares))[0]
    return replace(found, clusters=Clusters(means, shares, found.clusters.spread), posterior=posterior)


def _new_spread(found: Fitted) -> np.ndarray:
    rest, clusters, size = found.rest, found.clusters, found.rest.dimensions
    roots = np.sqrt(found.posterior * rest.weights[:, None] / rest.count)
    pulls, usual = (rest.pulls(clusters.means) * roots[:, :, None]).reshape(-1, size), rest.mean(rest.precision)
    flat = rest.precision.reshape(-1, size**2) * np.sqrt(rest.weights / rest.count)[:, None]
    information = (flat.T @ flat).reshape((size,) * 4).transpose(0, 2, 1, 3).reshape(size**2, size**2)
    step = np.linalg.solve(information, (pulls.T @ pulls - usual).ravel()).reshape(size, size)
    return _root(clusters.spread.T @ clusters.spread + step, np.linalg.cholesky(usual))


def _root(covariance: np.ndarray, metric: np.ndarray) -> np.ndarray:
    """Rows for the nearest covariance without a negative variance, when a row x has the length of x @ `metric`."""
    values, vectors = np.linalg.eigh(metric.T @ covariance @ metric)
    kept = np.flatnonzero(values > _NO_SPREAD)[::-1]
    return (vectors[:, kept] * np.sqrt(values[kept])).T @ np.linalg.inv(metric)
