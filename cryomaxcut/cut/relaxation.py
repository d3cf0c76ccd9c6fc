"""The semidefinite relaxation of max-K-cut on a low-rank factor, its rounding, and its dual bound.

Each vertex gets a unit vector, and Σ W_ij <v_i, v_j> is minimised subject to <v_i, v_j> >= -1/(K-1)
(Goemans and Williamson for K = 2, where that always holds; Frieze and Jerrum above). The N²
inequalities are met by construction: a vector is a row of blocks, each a non-negative multiple of a
corner of the regular simplex. For K = 2 this is every unit vector, the usual Burer-Monteiro factor.
"""

from __future__ import annotations

import numpy as np

from .graph import DenseGraph, Graph
from .spectrum import lowest_eigenpairs


def simplex(classes: int) -> np.ndarray:
    """(classes, classes - 1) unit vectors with inner products -1 / (classes - 1)."""
    corners = np.linalg.qr(np.eye(classes) - 1 / classes)[0][:, : classes - 1]
    return corners / np.linalg.norm(corners, axis=1, keepdims=True)


def feasible(vectors: np.ndarray, classes: int) -> np.ndarray:
    """The nearest feasible factor to (size, blocks × (classes - 1)) `vectors`."""
    if classes > 2:
        corners = simplex(classes)
        scores = vectors.reshape(-1, classes - 1) @ corners.T
        nearest = scores.argmax(1)
        vectors = (corners[nearest] * scores[np.arange(len(scores)), nearest, None]).reshape(vectors.shape)
    return vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-300)


def relax(
    graph: Graph, start: np.ndarray, classes: int, products: int, tolerance: float
) -> tuple[np.ndarray, np.ndarray]:
    """The factor V and W V, by projected gradient steps of Barzilai-Borwein length."""
    vectors = feasible(start, classes)
    image = graph.multiply(vectors)
    values = [float(np.sum(vectors * image))]
    best, stiffness = (values[0], vectors, image), 0.5
    for _ in range(products - 1):
        # A vertex's own pull sets its scale, so that stiffness 0 is the plain power step.
        pull = np.linalg.norm(image, axis=1, keepdims=True)
        pull = np.maximum(pull, 1e-3 * pull.mean() + 1e-100)
        own = np.sum(vectors * image, 1, keepdims=True)
        trial = feasible((own + (1 + stiffness) * pull) * vectors - image, classes)
        trial_image = graph.multiply(trial)
        value, step = float(np.sum(trial * trial_image)), trial - vectors
        length = float(np.sum(pull * step**2))
        if length <= tolerance**2 * pull.sum() / (1 + stiffness) ** 2 or stiffness > 1e6:
            break
        if value > max(values[-8:]):
            stiffness = 4 * (1 + stiffness) - 1
            continue
        stiffness = max(
            float(np.sum(step * (trial_image - image - own * step))) / length - 1, -0.9 if classes == 2 else 0
        )
        vectors, image = trial, trial_image
        values.append(value)
        if value < best[0]:
            best = (value, vectors, image)
    return best[1], best[2]


def roundings(vectors: np.ndarray, classes: int, count: int, rng: np.random.Generator) -> np.ndarray:
    """(count, size) labels: each vertex joins the nearest of `classes` random directions."""
    return np.array([(vectors @ rng.standard_normal((vectors.shape[1], classes))).argmax(1) for _ in range(count)])


def upper_bound(
    graph: Graph, vectors: np.ndarray, image: np.ndarray, classes: int, products: int, rng: np.random.Generator
) -> float:
    """No cut weighs more.

    For any y, <W, X> >= Σy + N λ_min(W - diag y) on the relaxation. For K = 2 this is tight at the
    optimum; above, it leaves out the multipliers of the inequalities and is looser.
    """
    multipliers = np.sum(vectors * image, 1)
    start = np.c_[np.linalg.svd(vectors, full_matrices=False)[0][:, :4], rng.standard_normal((graph.size, 8))][:, :8]
    pairs = lowest_eigenpairs(lambda block: graph.multiply(block) - multipliers[:, None] * block, start, products)
    least = multipliers.sum() + graph.size * (pairs.values[0] - pairs.errors[0])
    bound = (classes - 1) / classes * (graph.multiply(np.ones((graph.size, 1))).sum() - least) / 2
    if isinstance(graph, DenseGraph):
        bound = min(bound, sum(np.maximum(row, 0).sum(dtype=float) for row in graph.weights) / 2)
    return float(bound)
