"""Rotations from common lines by least unsquared deviations.

Wang, Singer and Wen, "Orientation determination of cryo-EM images using least unsquared
deviations", SIAM J. Imaging Sci. 6 (2013). Their semidefinite program over the Gram matrix G of the
rotations is solved on a factor of rank 3 by iteratively reweighted least squares. On that factor
the constraint ‖G‖ <= α N, which keeps the views from collapsing, is one on a 3 × 3 matrix.
"""

from __future__ import annotations

import numpy as np

from ..cut import lowest_eigenpairs
from ..imaging.poses import completed, nearest_orthogonal
from .lines import CommonLines

_SMOOTHING = 0.03  # about the angular step of the search, below which a deviation means nothing
RELIABLE_SHARE = 0.2  # share of the lines within 10 degrees; chance gives under 0.01
_MOST_STEPS = 25


def spread_limit(count: int) -> float:
    """α: 2/3 for evenly spread views, plus the scatter of a finite sample."""
    return min(1.0, 2 / 3 + 0.5 / np.sqrt(count))


def lud(
    lines: CommonLines, labels: np.ndarray | None = None, start: np.ndarray | None = None, exact: bool = False
) -> np.ndarray:
    """(n, 3, 3) rotations from the lines within each class, all classes in one frame and hand.

    The constraint is released when the lines are good enough to hold the views apart on their own,
    and more of them are then explained.
    """
    labels = np.zeros(len(lines), int) if labels is None else labels

    def solve(frames: np.ndarray | None, constrained: bool) -> tuple[np.ndarray, float]:
        if exact:
            frames = _solve_exactly(lines, labels, constrained)
        else:
            frames = _reweight(lines, labels, _spectral_start(lines, labels) if frames is None else frames, constrained)
        return frames, lines.share_within(completed(frames), labels=labels)

    best, explained = solve(None if start is None else start[:, :, :2], True)
    if explained > RELIABLE_SHARE:
        best = max((best, explained), solve(best, False), key=lambda found: found[1])[0]
    return completed(_in_one_frame(lines, labels, best))


def fit_to_class(
    lines: CommonLines, labels: np.ndarray, rotations: np.ndarray, label: int
) -> tuple[np.ndarray, np.ndarray]:
    """The rotation that each image would have in class `label`, and the sum of its deviations there."""
    frames, outsiders, wanted = rotations[:, :, :2].copy(), labels != label, np.full(len(labels), label)
    for smoothing in (1e3, 0.5, 0.3, 0.15, 0.08, _SMOOTHING):
        frames[outsiders] = _orthonormal(lines.pull(frames, labels, smoothing, wanted)[0][outsiders])
    return completed(frames), lines.pull(frames, labels, 1e-4, wanted)[1]


def _orthonormal(frames: np.ndarray) -> np.ndarray:
    """The polar factors of (n, 3, 2) matrices, by the closed form of a 2 × 2 square root."""
    u, v = frames[:, :, 0], frames[:, :, 1]
    uu, uv, vv = (np.einsum("ni,ni->n", a, b)[:, None] for a, b in ((u, u), (u, v), (v, v)))
    root = np.sqrt(np.maximum(uu * vv - uv * uv, 0))
    if (root <= 1e-6 * (uu + vv)).any():
        return nearest_orthogonal(frames)
    return (
        np.stack([u * (vv + root) - v * uv, v * (uu + root) - u * uv], 2)
        / (root * np.sqrt(uu + vv + 2 * root))[:, None]
    )


def _spectral_start(lines: CommonLines, labels: np.ndarray) -> np.ndarray:
    """The top three eigenvectors of the common-lines matrix: the least-squares relaxation."""
    frames, rng = np.empty((len(lines), 3, 2)), np.random.default_rng(0)
    for label in np.unique(labels):
        members = labels == label

        def multiply(block: np.ndarray, members: np.ndarray = members) -> np.ndarray:
            products = []
            for start in range(0, block.shape[1], 3):
                columns, trial = block[:, start : start + 3], np.zeros((len(lines), 3, 2))
                trial[members, : columns.shape[1]] = columns.reshape(-1, 2, columns.shape[1]).transpose(0, 2, 1)
                pulled = lines.pull(trial, labels, 1e3)[0][members]  # so much smoothing that all weights are equal
                products.append(pulled.transpose(0, 2, 1).reshape(-1, 3)[:, : columns.shape[1]])
            return -np.concatenate(products, 1)

        vectors = lowest_eigenpairs(multiply, rng.standard_normal((2 * members.sum(), 3)), 8).vectors
        frames[members] = np.pad(vectors, ((0, 0), (0, 3 - vectors.shape[1]))).reshape(-1, 2, 3).transpose(0, 2, 1)
    return nearest_orthogonal(frames)


def _reweight(lines: CommonLines, labels: np.ndarray, frames: np.ndarray, constrained: bool) -> np.ndarray:
    classes = [np.flatnonzero(labels == label) for label in np.unique(labels)]
    multipliers = np.zeros((len(classes), 3, 3))
    for step in range(_MOST_STEPS):
        pulled, _, weights = lines.pull(frames, labels, max(_SMOOTHING, 0.3 * 0.7**step) if constrained else _SMOOTHING)
        # A little of the present frame keeps simultaneous updates from swinging, and lone images in place.
        pulled = pulled / max(weights.mean(), 1e-9) + 0.02 * frames
        new = _orthonormal(pulled)
        if constrained:
            for index, members in enumerate(classes):
                new[members], multipliers[index] = _spread_out(pulled[members], frames[members], multipliers[index])
        change, frames = np.sqrt(np.mean((new - frames) ** 2)), new
        if change < 1.5e-3:
            break
    return frames


def _spread_out(pulled: np.ndarray, frames: np.ndarray, multiplier: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Frames nearest to `pulled` under the constraint, by a few steps of dual ascent."""
    for _ in range(4):
        frames = _orthonormal(pulled + (np.trace(multiplier) * np.eye(3) - multiplier) @ frames)
        columns = frames.transpose(1, 0, 2).reshape(3, -1)
        excess = columns @ columns.T / len(frames) - spread_limit(len(frames)) * np.eye(3)
        values, vectors = np.linalg.eigh(multiplier + 0.7 * excess)
        multiplier = (vectors * np.maximum(values, 0)) @ vectors.T
    return frames, multiplier


def _in_one_frame(lines: CommonLines, labels: np.ndarray, frames: np.ndarray) -> np.ndarray:
    """Turn, and if need be mirror, each class to fit its lines with the largest.

    Left in frames of their own, the classes would be joined by large weights only, and no image could move.
    """
    largest, frames = np.bincount(labels).argmax(), frames.copy()
    others = [labels == label for label in np.unique(labels) if label != largest]
    for smoothing in (1e3, 0.5, 0.2, 0.1, 0.05) * bool(others):
        pulled = lines.pull(frames, labels, smoothing, np.full(len(labels), largest))[0]
        for members in others:
            frames[members] = (
                nearest_orthogonal(np.einsum("nik,njk->ij", pulled[members], frames[members])) @ frames[members]
            )
    return frames


def _solve_exactly(lines: CommonLines, labels: np.ndarray, constrained: bool) -> np.ndarray:
    """The semidefinite program itself, rounded by its top three eigenvectors."""
    import cvxpy

    frames, directions = np.tile(np.eye(3)[:, :2], (len(lines), 1, 1)), lines.directions()
    for members in (np.flatnonzero(labels == label) for label in np.flatnonzero(np.bincount(labels) > 1)):
        count, own = len(members), directions[np.ix_(members, members)]
        i, j = np.triu_indices(count, 1)
        gram = cvxpy.Variable((2 * count, 2 * count), PSD=True)
        deviations = [
            own[i, j, a] - sum(cvxpy.multiply(gram[2 * i + a, 2 * j + b], own[j, i, b]) for b in (0, 1)) for a in (0, 1)
        ]
        even = 2 * np.arange(count)
        constraints = [cvxpy.diag(gram) == 1, gram[even, even + 1] == 0]
        constraints += [gram << spread_limit(count) * count * np.eye(2 * count)] * constrained
        cost = cvxpy.sum(cvxpy.norm(cvxpy.vstack(deviations), axis=0))
        cvxpy.Problem(cvxpy.Minimize(cost), constraints).solve(solver=cvxpy.SCS, eps=1e-3)
        values, vectors = np.linalg.eigh(np.asarray(gram.value))
        factor = vectors[:, -3:] * np.sqrt(np.maximum(values[-3:], 0))
        frames[members] = nearest_orthogonal(factor.reshape(count, 2, 3).transpose(0, 2, 1))
    return frames
