"""States in the latent space: clusters that are narrow beside the distances between them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..thresholds import THRESHOLDS
from .clusters import ClusterFit, Clusters, fit_clusters, principal
from .latent import Latent

_TRIED = 2  # clusters that are divided on trial, for each that is added


def fit_narrow_clusters(latent: Latent, start: Clusters) -> ClusterFit:
    """Return the nearest maximum of the likelihood at which the clusters are no wider than `Thresholds.narrow`."""
    return fit_clusters(latent, start, bound=_narrow)


def add_cluster(latent: Latent, fit: ClusterFit) -> ClusterFit:
    """Return the best fit of narrow clusters that comes from dividing one of those of `fit`."""
    divisions = [_divide(fit, cluster) for cluster in range(len(fit.clusters.means))]
    divisions.sort(key=lambda division: -division[0])
    trials = (fit_narrow_clusters(latent, start) for _, start in divisions[:_TRIED])
    return max(trials, key=lambda trial: trial.nats)


def squared_distances(points: np.ndarray) -> np.ndarray:
    """Return the (J, J) squared distances between (J, d) `points`."""
    return np.sum((points[:, None] - points) ** 2, 2)


def _narrow(clusters: Clusters) -> Clusters:
    rows = principal(clusters.between)
    if not (len(rows) and len(clusters.spread)):
        return clusters
    axes = rows / np.linalg.norm(rows, axis=1, keepdims=True)
    pairs = np.triu_indices(len(clusters.means), 1)
    nearest = np.sqrt(squared_distances(clusters.means)[pairs].min())
    left, widths, right = np.linalg.svd(clusters.spread @ axes.T, full_matrices=False)
    along = (left * np.minimum(widths, THRESHOLDS.narrow * nearest)) @ right @ axes
    return replace(clusters, spread=clusters.spread - clusters.spread @ axes.T @ axes + along)


def _divide(fit: ClusterFit, cluster: int) -> tuple[float, Clusters]:
    """Return a division's promise, and clusters in which two have one's variance and skew along its widest axis."""
    clusters = fit.clusters
    members = replace(fit.rest, weights=fit.rest.weights * fit.posterior[:, cluster] + 1e-12)
    noise = np.linalg.inv(members.mean(members.precision))
    offsets = members.pulls(clusters.means[[cluster]])[:, 0] @ noise
    excess = (offsets.T * members.weights) @ offsets / members.count - noise
    variances, axes = np.linalg.eigh(excess + clusters.spread.T @ clusters.spread)
    variance, axis = max(variances[-1], 1e-2), axes[:, -1]
    skew = members.mean((offsets @ axis) ** 3) / variance**1.5
    far = np.clip(0.5 - 0.5 * skew / np.sqrt(4 + skew**2), 0.02, 0.98)
    halves = clusters.means[cluster] + np.outer([1 - far, -far], axis) * np.sqrt(variance / (far * (1 - far)))
    means = np.r_[np.delete(clusters.means, cluster, 0), halves]
    shares = np.r_[np.delete(clusters.shares, cluster), clusters.shares[cluster] * np.array([far, 1 - far])]
    spread = clusters.spread - np.outer(clusters.spread @ axis, axis)
    return members.count * variance**2, Clusters(means, shares, spread)
