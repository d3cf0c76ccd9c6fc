"""A continuum in the latent space: particles along a smooth curve.

A swinging domain does not move along a straight line of volumes, and its shadow on one has two peaks. The curve is a
chain of clusters, as in the generative topographic mapping: Bishop, Svensén and Williams, Neural Comput. 10 (1998) 215.
"""

from __future__ import annotations

from functools import partial

import numpy as np
from numpy.polynomial import legendre

from .clusters import ClusterFit, Clusters, fit_clusters, posterior_of, principal
from .latent import Latent

_STEPS = np.linspace(-1, 1, 24)  # each holds as many particles; the clusters' spread fills what lies between them
_SHARES = np.full(len(_STEPS), 1 / len(_STEPS))
_DEGREE = 5  # the highest power of the step: with it, a swing of 50° fits as well as any number of clusters does
_DAMPING = 1e-3  # in particles
_MOST_ROUNDS, _SETTLED_NATS = 40, 0.5


def best_curve(latent: Latent, gaussian: Clusters) -> ClusterFit:
    """Fit a curve, which starts along the widest axis of one `gaussian`, with the same variance."""
    spread = principal(gaussian.spread)
    means = gaussian.means + np.outer(_STEPS / _STEPS.std(), spread[:1].sum(0))
    place = partial(_along_a_curve, legendre.legvander(_STEPS, _DEGREE))
    return fit_clusters(latent, Clusters(means, _SHARES, spread[1:]), place)


def further_parameters(clusters: Clusters) -> int:
    """Return how many more parameters a curve has than these `clusters`, or 0 if it has fewer."""
    count, dimensions = clusters.means.shape
    return max((_DEGREE + 1) * dimensions - (clusters.means.size + count - 1), 0)


def nats_of_turned_curve(copies: list[Latent], direction: np.ndarray) -> float:
    """Return the log-likelihood of the best curve on which each particle lies as one of its `copies`.

    The curve starts along a (d,) `direction`, with that deviation.
    """
    stacked, powers, count = Latent.joined(copies), legendre.legvander(_STEPS, _DEGREE), len(copies[0].weights)
    means, nats = np.outer(_STEPS / _STEPS.std(), direction), -np.inf
    for _ in range(_MOST_ROUNDS):
        scores = np.hstack(np.split(stacked.scores(means), len(copies)))
        posterior, likelihoods = posterior_of(scores - np.log(scores.shape[1]))
        before, nats = nats, float(copies[0].weights @ likelihoods)
        if nats < before + _SETTLED_NATS:
            break
        weights = posterior.reshape(count, len(copies), -1).transpose(2, 1, 0).reshape(len(_STEPS), -1)
        means = _along_a_curve(powers, stacked, weights * stacked.weights)[0]
    return nats


def lengths(curve: Clusters) -> np.ndarray:
    """Return how far along the curve each of its clusters lies, with a mean of 0 and a deviation of 1."""
    length = np.r_[0, np.cumsum(np.linalg.norm(np.diff(curve.means, axis=0), axis=1) + 1e-9)]
    return (length - length.mean()) / length.std()


def harmonic(degree: int) -> np.ndarray:
    """Return Legendre's polynomial of this `degree`, at a curve's clusters."""
    return legendre.legvander(_STEPS, degree)[:, -1]


def _along_a_curve(powers: np.ndarray, latent: Latent, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Put the clusters on a polynomial. With the (steps, degree + 1) `powers` given, this is a `Placer`."""
    curvature = np.einsum("ga,gb,gij->aibj", powers, powers, np.tensordot(weights, latent.precision, 1))
    pull = (powers.T @ weights @ latent.overlap).ravel()
    coefficients = np.linalg.solve(curvature.reshape(len(pull), -1) + _DAMPING * np.eye(len(pull)), pull)
    return powers @ coefficients.reshape(-1, latent.dimensions), _SHARES
