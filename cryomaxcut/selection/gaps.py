"""Whether few particles lie between two clusters of the latent space, and how many clusters there are."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.sparse.csgraph import connected_components

from ..continuum.clusters import ClusterFit, Clusters
from ..continuum.curves import SHADOW, best_curve
from ..continuum.latent import Latent, Span
from ..continuum.narrow_clusters import add_cluster, fit_narrow_clusters, squared_distances
from ..mixture.e_step import Fit
from .evidence import SIGNIFICANT

_MOST_CLUSTERS = 8
# In nats for each particle of the smaller cluster. Two equal states reach it 3.5 deviations of the noise apart, where
# a histogram shows the gap by itself.
_PLAIN_NATS_EACH = 0.04
_FIRST_LOOK = 1000  # particles, which are enough to show most plain gaps


@dataclass(frozen=True)
class Gap:
    """The evidence that few particles lie between two neighbouring clusters. A plain gap may rest on a sample."""

    pair: tuple[int, int]
    nats: float  # of two states over a continuum, on the line through them, less `cost_of_a_cluster`
    fewer: float  # particles, in the smaller of the two

    @property
    def is_sure(self) -> bool:
        """Whether the data tell it from a continuum."""
        return self.nats > 0

    @property
    def is_plain(self) -> bool:
        """Whether it is too wide for the shadow of any curve, and for any error of the model."""
        return self.nats > _PLAIN_NATS_EACH * self.fewer


def cost_of_a_cluster(latent: Latent) -> float:
    """Return the nats that a place and a share cost, by Schwarz's criterion."""
    return 0.5 * (latent.dimensions + 1) * float(np.log(max(latent.count, 2)))


def best_states(latent: Latent, gaussian: ClusterFit) -> ClusterFit:
    """Return two narrow clusters or more, by divisions of one `gaussian` while each pays its cost."""
    best = add_cluster(latent, gaussian)
    while len(best.clusters.means) < _MOST_CLUSTERS:
        trial = add_cluster(latent, best)
        if trial.nats < best.nats + cost_of_a_cluster(latent):
            break
        best = trial
    return best


def class_gaps(fit: Fit) -> list[Gap]:
    """Return the gaps between the neighbouring classes of a `fit`."""
    if fit.model.classes == 1:
        return []
    span = Span.of(fit)
    latent, _ = span.gather(fit).given(span.factors)
    return gaps_between(latent, span.classes, fit.sample.executor.gather(fit.responsibilities))


def gaps_between(latent: Latent, means: np.ndarray, posterior: np.ndarray) -> list[Gap]:
    """Return a gap for each pair of the (J, d) `means` that has no third between them."""
    squares = squared_distances(means)
    pairs = [(a, b) for a, b in combinations(range(len(means)), 2) if np.all(squares[a] + squares[b] >= squares[a, b])]
    return [_gap(latent, means, posterior, pair) for pair in pairs]


def groups_of(clusters: int, links: list[tuple[int, int]]) -> np.ndarray:
    """Return a (clusters, groups) matrix of 0 and 1, which says which clusters hang together by these `links`."""
    linked = np.eye(clusters)
    for link in links:
        linked[link] = 1
    count, numbers = connected_components(linked, directed=False)
    return np.eye(count)[numbers]


def _gap(latent: Latent, means: np.ndarray, posterior: np.ndarray, pair: tuple[int, int]) -> Gap:
    counts = latent.weights @ posterior[:, pair] + 0.5
    first, second = means[pair, :]
    length = np.linalg.norm(second - first)
    if counts.min() < 1 or not length:
        return Gap(pair, 0, 0)
    line = latent.among(posterior[:, pair].sum(1)).about(first).along((second - first)[None] / length)
    two = Clusters(np.array([[0], [length]]), counts / counts.sum(), np.zeros((0, 1)))
    stride = len(line.weights) // _FIRST_LOOK
    if stride > 1:
        nats = _gain_over_a_curve(line.among(np.arange(len(line.weights)) % stride == 0), two)
        error = np.sqrt(2 * abs(nats))  # a gain has a variance of twice its mean
        at_least = Gap(pair, nats - SIGNIFICANT * error, counts.min() / stride)
        if at_least.is_plain:
            return at_least
    return Gap(pair, _gain_over_a_curve(line, two), float(counts.min()))


def _gain_over_a_curve(line: Latent, two: Clusters) -> float:
    curve = best_curve(line, Clusters(two.shares[None] @ two.means, np.ones(1), two.between), SHADOW)
    return fit_narrow_clusters(line, two).nats - curve.nats - cost_of_a_cluster(line)
