"""Non-negative least squares from the normal equations, which scipy's takes only as a design matrix."""

from __future__ import annotations

import numpy as np


def non_negative_solve(gram: np.ndarray, target: np.ndarray, ridge: float) -> np.ndarray:
    """Return the x >= 0 that minimises xᵀ gram x / 2 - targetᵀ x, by Lawson and Hanson's active set."""
    scale = np.sqrt(np.maximum(np.diag(gram), 1e-30))
    gram, target = gram / np.outer(scale, scale) + ridge * np.eye(len(gram)), target / scale
    x, active = np.zeros(len(target)), np.zeros(len(target), bool)
    for _ in range(3 * len(target)):
        pull = np.where(active, -np.inf, target - gram @ x)
        if pull.max() <= 1e-9:
            break
        active[pull.argmax()] = True
        while True:
            trial = np.zeros_like(x)
            trial[active] = np.linalg.solve(gram[np.ix_(active, active)], target[active])
            blocked = trial < 0
            if not blocked.any():
                break
            x += np.min(x[blocked] / (x[blocked] - trial[blocked])) * (trial - x)
            active &= ~blocked | (x > 1e-12)
        x = trial
    return x / scale
