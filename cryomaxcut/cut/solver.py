"""Relax, round, flip and bound."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .exact import relax_exactly
from .flips import flip
from .graph import DenseGraph, Graph, as_dense
from .relaxation import relax, roundings, upper_bound
from .spectrum import Eigenpairs, lowest_eigenpairs

_SMALL = 64  # up to this size, forming the matrix takes fewer products than solving without it


@dataclass(frozen=True)
class Effort:
    """How many products with the graph each step may take."""

    spectrum: int = 10
    relaxation: int = 300
    flips: int = 100  # 0 for none, which leaves the weight unknown
    bound: int = 30  # 0 for no bound
    rank: int = 16
    roundings: int = 32
    random_starts: int = 2  # the paper's two


@dataclass(frozen=True)
class Cut:
    labels: np.ndarray  # from 0
    weight: float
    bound: float  # no cut weighs more
    # (size, 3): where the graph pulls each vertex's vector in the relaxation, on the pull's principal axes.
    # The vector is this direction, made feasible; the length says how firmly the vertex is held.
    coordinates: np.ndarray
    anchors: np.ndarray  # (size, 3): coordinates = -W @ anchors, which also places a new vertex


def max_cut(
    graph: Graph,
    classes: int,
    rng: np.random.Generator,
    effort: Effort | None = None,
    exact: bool = False,
    eigenpairs: Eigenpairs | None = None,
) -> Cut:
    """Split the vertices into `classes` sets with the most weight between them.

    `exact` solves the relaxation with cvxpy. `eigenpairs` spares the first step, if they are known.
    """
    effort = effort or Effort()
    if exact or graph.size <= _SMALL:
        graph = as_dense(graph)
    if exact:
        vectors, bound = relax_exactly(as_dense(graph).weights, classes)
        image = graph.multiply(vectors)
    else:
        if eigenpairs is None:
            start = rng.standard_normal((graph.size, max(8, classes)))
            eigenpairs = lowest_eigenpairs(graph.multiply, start, effort.spectrum)
        width = max(1, effort.rank // (classes - 1)) * (classes - 1)
        vectors, image = relax(
            graph, _spectral_start(eigenpairs, classes, width, rng), classes, effort.relaxation, 1e-4
        )
        bound = upper_bound(graph, vectors, image, classes, effort.bound, rng) if effort.bound else np.inf
    candidates = roundings(vectors, classes, effort.roundings, rng)
    starts = [
        _heaviest(graph, candidates, classes, vectors, image),
        *rng.integers(classes, size=(effort.random_starts, graph.size)),
    ]
    labels, weight = starts[0], np.nan
    if effort.flips:
        labels, weight = max((flip(graph, one, classes, effort.flips) for one in starts), key=lambda found: found[1])
    axes = np.pad(np.linalg.svd(image, full_matrices=False)[2].T, ((0, 0), (0, 3)))[:, :3]
    axes /= np.sqrt(np.sum(image**2) / graph.size) + 1e-300
    return Cut(labels, weight, max(bound, weight), -image @ axes, vectors @ axes)


def _spectral_start(pairs: Eigenpairs, classes: int, width: int, rng: np.random.Generator) -> np.ndarray:
    """Random mixtures of the eigenvectors, mostly of the lowest classes - 1."""
    size, count = pairs.vectors.shape
    emphasis = np.where(np.arange(count) < classes - 1, 1, 0.2)
    mixtures = [np.linalg.qr(rng.standard_normal((count, count)))[0] for _ in range(-(-width // count))]
    noise = rng.standard_normal((size, width)) * 0.02 / np.sqrt(size * count)
    return (pairs.vectors * emphasis) @ np.concatenate(mixtures, 1)[:, :width] + noise


def _heaviest(graph: Graph, candidates: np.ndarray, classes: int, vectors: np.ndarray, image: np.ndarray) -> np.ndarray:
    """The best of the rounded `candidates`. Those of an operator are ranked without another product,
    by the weight that they keep within the span of the relaxation."""
    members = np.eye(classes, dtype=np.float32)[candidates.T].reshape(graph.size, -1)
    if isinstance(graph, DenseGraph):
        inside = np.sum(members * graph.multiply(members), 0)
    else:
        mixture = np.linalg.lstsq(vectors, members, rcond=1e-3)[0]
        inside = np.sum(mixture * (vectors.T @ image @ mixture), 0)
    return candidates[inside.reshape(len(candidates), classes).sum(1).argmin()]
