"""The relaxation with every constraint, solved by cvxpy. For small graphs."""

from __future__ import annotations

import numpy as np


def relax_exactly(weights: np.ndarray, classes: int) -> tuple[np.ndarray, float]:
    """A factor of the optimal matrix, and the bound on the cut that the dual solution proves."""
    import cvxpy

    size, scale = len(weights), float(np.abs(weights).max()) or 1.0
    weights = weights.astype(float) / scale
    gram = cvxpy.Variable((size, size), PSD=True)
    diagonal, apart = cvxpy.diag(gram) == 1, gram >= -1 / (classes - 1)
    objective = cvxpy.Minimize(cvxpy.sum(cvxpy.multiply(weights, gram)))
    cvxpy.Problem(objective, [diagonal] + [apart] * (classes > 2)).solve(solver=cvxpy.SCS, eps=1e-6)
    # The solver stops near the optimum; any multipliers give a true bound once λ_min is accounted for.
    own = -np.ravel(diagonal.dual_value)
    pairs = np.maximum(apart.dual_value + apart.dual_value.T, 0) / 2 if classes > 2 else np.zeros((size, size))
    least = own.sum() - pairs.sum() / (classes - 1) + size * np.linalg.eigvalsh(weights - pairs - np.diag(own))[0]
    values, vectors = np.linalg.eigh(np.asarray(gram.value))
    factor = (vectors * np.sqrt(np.maximum(values, 0)))[:, ::-1]
    return factor, float(scale * (classes - 1) / classes * (weights.sum() - least) / 2)
