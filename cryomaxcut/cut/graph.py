"""Graphs as operators, and the weight of a cut."""

from __future__ import annotations

from typing import Protocol

import numpy as np


class Graph(Protocol):
    """A symmetric weight matrix W with a zero diagonal. Weights may have either sign."""

    @property
    def size(self) -> int: ...

    def multiply(self, vectors: np.ndarray) -> np.ndarray:
        """W @ vectors, for (size, r) vectors."""


class DenseGraph:
    def __init__(self, weights: np.ndarray) -> None:
        self.weights = weights

    @property
    def size(self) -> int:
        return len(self.weights)

    def multiply(self, vectors: np.ndarray) -> np.ndarray:
        return (self.weights @ vectors.astype(self.weights.dtype)).astype(float)


class CentredGraph:
    """A graph less its row and column means: what all vertices share neither joins nor parts them."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph

    @property
    def size(self) -> int:
        return self._graph.size

    def multiply(self, vectors: np.ndarray) -> np.ndarray:
        product = self._graph.multiply(vectors - vectors.mean(0))
        return product - product.mean(0)


def as_dense(graph: Graph) -> DenseGraph:
    if isinstance(graph, DenseGraph):
        return graph
    weights = graph.multiply(np.eye(graph.size))
    np.fill_diagonal(weights, 0)
    return DenseGraph((weights + weights.T) / 2)


def class_sums(graph: Graph, labels: np.ndarray, classes: int) -> np.ndarray:
    """(size, classes): the weight from each vertex into each class."""
    return graph.multiply(np.eye(classes)[labels])


def weight_from_sums(sums: np.ndarray, labels: np.ndarray) -> float:
    return float(sums.sum() - sums[np.arange(len(labels)), labels].sum()) / 2


def cut_weight(graph: Graph, labels: np.ndarray) -> float:
    """The sum of the edges between different classes, each counted once."""
    return weight_from_sums(class_sums(graph, labels, int(labels.max()) + 1), labels)
