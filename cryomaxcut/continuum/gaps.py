"""States in the latent space: narrow clusters, with gaps between them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
from scipy.sparse.csgraph import connected_components

from ..states.evidence import SIGNIFICANT
from .clusters import Clusters, Fitted, fitted, principal
from .curves import SHADOW, best_curve
from .latent import Latent

# Of the distance between two states, the most that their deviation may be. It leaves 2% of their density between them.
WIDEST = 1 / 6
_MOST_CLUSTERS, _TRIED = 8, 2  # in all; and how many are divided on trial, for each that is added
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
    """In nats, by Schwarz's criterion: a place and a share."""
    return 0.5 * (latent.dimensions + 1) * float(np.log(max(latent.count, 2)))


def best_states(latent: Latent, gaussian: Fitted) -> Fitted:
    """Two clusters or more, by divisions of one `gaussian` while each pays its cost."""
    best = _divided(latent, gaussian)
    while len(best.clusters.means) < _MOST_CLUSTERS:
        trial = _divided(latent, best)
        if trial.nats < best.nats + cost_of_a_cluster(latent):
            break
        best = trial
    return best


def gaps_between(latent: Latent, means: np.ndarray, posterior: np.ndarray) -> list[Gap]:
    """For each pair of the (J, d) `means` that has no third between them."""
    squares = _squared_distances(means)
    pairs = [(a, b) for a, b in combinations(range(len(means)), 2) if np.all(squares[a] + squares[b] >= squares[a, b])]
    return [_gap(latent, means, posterior, pair) for pair in pairs]


def groups_of(clusters: int, links: list[tuple[int, int]]) -> np.ndarray:
    """(clusters, groups) of 0 and 1: which clusters hang together by these `links`."""
    linked = np.eye(clusters)
    for link in links:
        linked[link] = 1
    count, numbers = connected_components(linked, directed=False)
    return np.eye(count)[numbers]


def _gap(latent: Latent, means: np.ndarray, posterior: np.ndarray, pair: tuple[int, int]) -> Gap:
    counts, (first, second) = latent.weights @ posterior[:, pair] + 0.5, means[pair, :]
    length, shares = np.linalg.norm(second - first), counts / counts.sum()
    if counts.min() < 1 or not length:
        return Gap(pair, 0, 0)
    line = latent.among(posterior[:, pair].sum(1)).about(first).along((second - first)[None] / length)
    two = Clusters(np.array([[0], [length]]), shares, np.zeros((0, 1)))
    if (stride := len(line.weights) // _FIRST_LOOK) > 1:
        few = line.among(np.arange(len(line.weights)) % stride == 0)
        nats, fewer = _gain_over_a_curve(few, two), counts.min() / stride
        # A gain has a variance of twice its mean.
        if (gap := Gap(pair, nats - SIGNIFICANT * np.sqrt(2 * abs(nats)), fewer)).is_plain:
            return gap
    return Gap(pair, _gain_over_a_curve(line, two), float(counts.min()))


def _gain_over_a_curve(line: Latent, two: Clusters) -> float:
    curve = best_curve(line, Clusters(two.shares[None] @ two.means, np.ones(1), two.between), SHADOW)
    return fitted(line, two, bound=_narrowed).nats - curve.nats - cost_of_a_cluster(line)


def _squared_distances(points: np.ndarray) -> np.ndarray:
    return np.sum((points[:, None] - points) ** 2, 2)


def _axes_between(clusters: Clusters) -> np.ndarray:
    rows = principal(clusters.between)
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def _narrowed(clusters: Clusters) -> Clusters:
    axes = _axes_between(clusters)
    if not (len(axes) and len(clusters.spread)):
        return clusters
    least = np.sqrt(_squared_distances(clusters.means)[np.triu_indices(len(clusters.means), 1)].min())
    left, widths, right = np.linalg.svd(clusters.spread @ axes.T, full_matrices=False)
    along = (left * np.minimum(widths, WIDEST * least)) @ right @ axes
    return replace(clusters, spread=clusters.spread - clusters.spread @ axes.T @ axes + along)


def _divided(latent: Latent, found: Fitted) -> Fitted:
    """With one more cluster."""
    halves = [_halves(found, cluster) for cluster in range(len(found.clusters.means))]
    halves.sort(key=lambda entry: -entry[0])
    return max((fitted(latent, start, bound=_narrowed) for _, start in halves[:_TRIED]), key=lambda trial: trial.nats)


def _halves(found: Fitted, cluster: int) -> tuple[float, Clusters]:
    """The clusters with one of them as two that have its variance and skew along its widest axis; and their promise."""
    clusters, members = (
        found.clusters,
        replace(found.rest, weights=found.rest.weights * found.posterior[:, cluster] + 1e-12),
    )
    noise = np.linalg.inv(members.mean(members.precision))
    offsets = members.pulls(clusters.means[[cluster]])[:, 0] @ noise
    excess = (offsets.T * members.weights) @ offsets / members.count - noise
    variances, axes = np.linalg.eigh(excess + clusters.spread.T @ clusters.spread)
    variance, axis = max(variances[-1], 1e-2), axes[:, -1]
    skew = members.mean((offsets @ axis) ** 3) / variance**1.5
    far = np.clip(0.5 - 0.5 * skew / np.sqrt(4 + skew**2), 0.02, 0.98)
    means = clusters.means[cluster] + np.outer([1 - far, -far], axis) * np.sqrt(variance / (far * (1 - far)))
    shares = np.r_[np.delete(clusters.shares, cluster), clusters.shares[cluster] * np.array([far, 1 - far])]
    spread = clusters.spread - np.outer(clusters.spread @ axis, axis)
    return members.count * variance**2, Clusters(np.r_[np.delete(clusters.means, cluster, 0), means], shares, spread)
