"""Clusters in the latent space that share one Gaussian spread, fitted through each particle's own noise.

This is extreme deconvolution (Bovy, Hogg and Roweis, arXiv:0905.2979), with Fisher scoring for the spread, because
expectation-maximisation all but stops as a variance nears 0.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Callable

import numpy as np

from ..kernels.latent import summed_pulls
from .latent import Latent

_MOST_ROUNDS, _MEAN_STEPS = 12, 4  # the means' steps need no matrix inverse for each particle, so several are taken
_SETTLED_NATS = 0.5
_NO_SPREAD = 1e-3  # a variance, over that of the noise
_LEAST_LOG = -50  # smaller probabilities would become denormals, which are slow
_ENOUGH = 4000  # particles for Fisher's information, which sets the length of a step and not where the steps end
_DAMPING = 1e-3  # in particles, for a cluster that has none


@dataclass(frozen=True)
class Clusters:
    """J Gaussians, whose covariance is spreadᵀ spread."""

    means: np.ndarray  # (J, d)
    shares: np.ndarray  # (J,)
    spread: np.ndarray  # (S, d)

    @property
    def between(self) -> np.ndarray:
        """The (J, d) rows like `spread`, for the covariance of the means."""
        return (self.means - self.shares @ self.means) * np.sqrt(self.shares)[:, None]


@dataclass(frozen=True)
class ClusterFit:
    """The result of an E step of some `clusters`."""

    clusters: Clusters
    rest: Latent  # with the spread integrated out
    posterior: np.ndarray  # (N, J)
    nats: float  # the log-likelihood, summed


def evaluate_clusters(latent: Latent, clusters: Clusters) -> ClusterFit:
    """Take an E step: return how well the `clusters` fit the particles."""
    rest, gain = latent.given(clusters.spread)
    posterior, log_likelihood = posterior_of(rest.scores(clusters.means) + np.log(clusters.shares))
    return ClusterFit(clusters, rest, posterior, float(latent.weights @ (log_likelihood + gain)))


def posterior_of(scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return (N, J) log-probabilities as probabilities that sum to 1, and the (N,) logarithm of their sum."""
    tops = scores.max(1, keepdims=True)
    likelihoods = np.subtract(scores, tops, out=np.empty_like(scores, np.float32))
    np.exp(np.maximum(likelihoods, _LEAST_LOG, out=likelihoods), out=likelihoods)
    totals = likelihoods.sum(1, dtype=float, keepdims=True)
    return likelihoods * (1 / totals), (np.log(totals) + tops)[:, 0]


# The next means and shares, from the latent and the (J, N) weight of each particle in each cluster.
Placer = Callable[[Latent, np.ndarray], "tuple[np.ndarray, np.ndarray]"]


def place_freely(latent: Latent, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Put each cluster where its particles are. This is a `Placer`."""
    curvature = np.tensordot(weights, latent.precision, 1) + _DAMPING * np.eye(latent.dimensions)
    counts = weights.sum(1) + 0.5  # Jeffreys's prior
    return np.linalg.solve(curvature, (weights @ latent.overlap)[:, :, None])[:, :, 0], counts / counts.sum()


def fit_clusters(
    latent: Latent,
    start: Clusters,
    place: Placer = place_freely,
    bound: Callable[[Clusters], Clusters] = lambda same: same,
) -> ClusterFit:
    """Return the nearest maximum of the likelihood, among the clusters that `place` and `bound` allow."""
    best = evaluate_clusters(latent, bound(start))
    for _ in range(_MOST_ROUNDS):
        moved = _with_new_means(best, place)
        trial = evaluate_clusters(latent, bound(replace(moved.clusters, spread=_new_spread(moved))))
        if trial.nats < best.nats:
            trial = evaluate_clusters(latent, bound(moved.clusters))
        if trial.nats < best.nats + _SETTLED_NATS:
            return max(best, trial, key=lambda outcome: outcome.nats)
        best = trial
    return best


def one_gaussian(latent: Latent) -> ClusterFit:
    """Return the best single cluster."""
    return fit_clusters(latent, Clusters(np.zeros((1, latent.dimensions)), np.ones(1), np.eye(latent.dimensions)))


def variances(spread: np.ndarray) -> np.ndarray:
    """Return the (S,) variances along the rows of `spread`."""
    return np.sum(spread**2, 1)


def principal(spread: np.ndarray, least_variance: float = 0) -> np.ndarray:
    """Return the same covariance as orthogonal rows, strongest first, without those below the `least_variance`."""
    rows = _root(spread.T @ spread, np.eye(spread.shape[1]))
    return rows[variances(rows) > least_variance]


def _with_new_means(fit: ClusterFit, place: Placer) -> ClusterFit:
    rest, posterior = fit.rest, fit.posterior
    for _ in range(_MEAN_STEPS):
        means, shares = place(rest, (posterior * rest.weights[:, None]).T)
        posterior = posterior_of(rest.scores(means) + np.log(shares))[0]
    return replace(fit, clusters=Clusters(means, shares, fit.clusters.spread), posterior=posterior)


def _new_spread(fit: ClusterFit) -> np.ndarray:
    rest, clusters, size = fit.rest, fit.clusters, fit.rest.dimensions
    weights, usual = fit.posterior.T * (rest.weights / rest.count), rest.mean(rest.precision)
    scatter = summed_pulls(*map(np.ascontiguousarray, (rest.overlap, rest.precision, weights, clusters.means)))
    some = slice(None, None, len(rest.weights) // _ENOUGH + 1)
    flat = rest.precision[some].reshape(-1, size**2) * np.sqrt(rest.weights[some] / rest.weights[some].sum())[:, None]
    information = (flat.T @ flat).reshape((size,) * 4).transpose(0, 2, 1, 3).reshape(size**2, size**2)
    step = np.linalg.solve(information, (scatter - usual).ravel()).reshape(size, size)
    return _root(clusters.spread.T @ clusters.spread + step, np.linalg.cholesky(usual))


def _root(covariance: np.ndarray, metric: np.ndarray) -> np.ndarray:
    """Return rows for the nearest covariance without a negative variance, if x has the length of x @ `metric`."""
    values, vectors = np.linalg.eigh(metric.T @ covariance @ metric)
    kept = np.flatnonzero(values > _NO_SPREAD)[::-1]
    return (vectors[:, kept] * np.sqrt(values[kept])).T @ np.linalg.inv(metric)
