"""Local search by moving single vertices: the paper's Algorithm 3, with its sign corrected."""

from __future__ import annotations

import numpy as np

from .graph import DenseGraph, Graph, class_sums, weight_from_sums


def flip(graph: Graph, labels: np.ndarray, classes: int, products: int) -> tuple[np.ndarray, float]:
    """Labels that no single move improves, or the best after `products` products, and their weight."""
    labels = labels.copy()
    sums = class_sums(graph, labels, classes)
    noise = 1e-6 * np.abs(sums).mean()
    if isinstance(graph, DenseGraph):
        while len(movers := np.flatnonzero(_gains(sums, labels) > noise)):
            for vertex in movers:
                target = sums[vertex].argmin()
                if sums[vertex, labels[vertex]] - sums[vertex, target] > noise:
                    sums[:, labels[vertex]] -= graph.weights[vertex]
                    sums[:, target] += graph.weights[vertex]
                    labels[vertex] = target
        return labels, weight_from_sums(sums, labels)

    # A row of an operator costs a whole product, so many vertices move at once, and fewer if that fails.
    weight, most = weight_from_sums(sums, labels), graph.size
    for _ in range(products - 1):
        gains = _gains(sums, labels)
        movers = np.argsort(-gains)[: min(most, int((gains > noise).sum()))]
        if not len(movers):
            break
        trial = labels.copy()
        trial[movers] = sums[movers].argmin(1)
        trial_sums = class_sums(graph, trial, classes)
        if weight_from_sums(trial_sums, trial) > weight:
            labels, sums, weight = trial, trial_sums, weight_from_sums(trial_sums, trial)
        else:
            most = len(movers) // 2
    return labels, weight


def _gains(sums: np.ndarray, labels: np.ndarray) -> np.ndarray:
    return sums[np.arange(len(labels)), labels] - sums.min(1)
