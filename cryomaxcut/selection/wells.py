"""The wells of the landscape: groups of clusters between which the particles' density has a valley."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from ..continuum.clusters import ClusterFit, Clusters, evaluate_clusters
from ..continuum.latent import Latent, Span
from ..continuum.narrow_clusters import add_cluster, squared_distances
from ..continuum.valleys import Line
from ..mixture.e_step import Fit
from ..thresholds import THRESHOLDS

_MOST_CLUSTERS = 8
_VALLEY_NATS, _FLOOR = THRESHOLDS.minimum


@dataclass(frozen=True)
class Valley:
    """The evidence that few particles lie between two neighbouring classes."""

    pair: tuple[int, int]
    nats: float  # that it would cost to fill it

    @property
    def is_sure(self) -> bool:
        """Whether the data tell it from a continuum."""
        return self.nats > _VALLEY_NATS


def cost_of_a_cluster(latent: Latent) -> float:
    """Return the nats that a place and a share cost, by Schwarz's criterion."""
    return 0.5 * (latent.dimensions + 1) * float(np.log(max(latent.count, 2)))


def best_clusters(latent: Latent, gaussian: ClusterFit) -> ClusterFit:
    """Return two narrow clusters or more, by divisions of one `gaussian` while each pays its cost."""
    best = add_cluster(latent, gaussian)
    while len(best.clusters.means) < _MOST_CLUSTERS:
        trial = add_cluster(latent, best)
        is_of_outliers = trial.clusters.shares.min() * latent.count < THRESHOLDS.members / 2
        if is_of_outliers or trial.nats < best.nats + cost_of_a_cluster(latent):
            break
        best = trial
    return best


def find_wells(fit: ClusterFit) -> np.ndarray:
    """Return a (clusters, wells) matrix of 0 and 1.

    The two groups of clusters with the least valley between them are joined, until every valley is sure. The depth is
    measured against whole groups, so that a few particles between two wells do not join them.
    """
    lines = {pair: Line.through(fit, pair) for pair in neighbours(fit.clusters.means)}
    well_of = np.arange(len(fit.clusters.means))
    costs: dict[tuple[int, int], float] = {}
    while lines:
        for pair in lines.keys() - costs.keys():
            costs[pair] = lines[pair].cost_of_filling(_floor(fit.clusters, well_of, pair))
        first, second = min(sorted(costs), key=lambda pair: costs[pair])
        if costs[first, second] > _VALLEY_NATS:
            break
        well_of[well_of == well_of[second]] = well_of[first]
        lines = {(a, b): line for (a, b), line in lines.items() if well_of[a] != well_of[b]}
        costs = {pair: cost for pair, cost in costs.items() if well_of[first] not in well_of[list(pair)]}
    return (well_of[:, None] == np.unique(well_of)).astype(float)


def class_valleys(fit: Fit) -> list[Valley]:
    """Return the valleys between the neighbouring classes of a `fit`."""
    if fit.model.classes == 1:
        return []
    span = Span.of(fit)
    return valleys_between(evaluate_clusters(span.gather(fit), Clusters(span.classes, fit.model.shares, span.factors)))


def valleys_between(fit: ClusterFit) -> list[Valley]:
    """Return a valley for each pair of neighbouring clusters."""
    pairs, floors = neighbours(fit.clusters.means), _FLOOR * fit.clusters.shares
    return [Valley(pair, Line.through(fit, pair).cost_of_filling(floors[list(pair)].min())) for pair in pairs]


def neighbours(means: np.ndarray) -> list[tuple[int, int]]:
    """Return the pairs of (J, d) `means` that have no third between them: the edges of Gabriel's graph."""
    squares = squared_distances(means)
    return [(a, b) for a, b in combinations(range(len(means)), 2) if np.all(squares[a] + squares[b] >= squares[a, b])]


def _floor(clusters: Clusters, well_of: np.ndarray, pair: tuple[int, int]) -> float:
    """Return the density on the line through a `pair` of clusters below which a valley parts their two wells."""
    first, second = clusters.means[pair, :]
    length, shares = np.linalg.norm(second - first) + 1e-9, []
    path = length  # from the centre of one well to that of the other
    for cluster in pair:
        weights = clusters.shares * (well_of == well_of[cluster])
        shares.append(weights.sum())
        path += np.linalg.norm(weights @ clusters.means / weights.sum() - clusters.means[cluster])
    return float(_FLOOR * min(shares) * length / path)
