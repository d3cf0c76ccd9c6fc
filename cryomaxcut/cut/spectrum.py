"""The low end of a graph's spectrum, by block Lanczos.

scipy's solvers apply one vector at a time or run to a tolerance; here a product with 4 vectors
costs the same as with one, and the number of products is the budget.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Callable

import numpy as np


@dataclass(frozen=True)
class Eigenpairs:
    values: np.ndarray  # ascending
    vectors: np.ndarray  # (size, count), orthonormal
    errors: np.ndarray  # an eigenvalue lies within this distance of each value


def lowest_eigenpairs(multiply: Callable[[np.ndarray], np.ndarray], start: np.ndarray, products: int) -> Eigenpairs:
    """As many eigenpairs as `start` (size, count) has columns, from at most `products` products."""
    size, count = start.shape
    if size <= count * products:
        basis = np.eye(size)
        image = multiply(basis)
    else:
        basis, image, block = np.empty((size, 0)), np.empty((size, 0)), start
        for _ in range(products):
            for _ in range(2):  # twice is enough to keep orthogonality
                block = np.linalg.qr(block - basis @ (basis.T @ block))[0]
            basis, block = np.c_[basis, block], multiply(block)
            image = np.c_[image, block]
    projected = basis.T @ image
    values, mixtures = np.linalg.eigh((projected + projected.T) / 2)
    values, mixtures = values[:count], mixtures[:, :count]
    vectors = basis @ mixtures
    signs = np.where((vectors**3).sum(0) < 0, -1, 1)  # a sign that rounding errors do not flip
    return Eigenpairs(values, vectors * signs, np.linalg.norm(image @ mixtures - vectors * values, axis=0))
