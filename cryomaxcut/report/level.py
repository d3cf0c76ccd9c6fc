"""The one density at which all maps of a result are shown as surfaces."""

from __future__ import annotations

import numpy as np

_OF_BODY = 0.45  # a blurred body's edge is at half its density; a little less keeps domains that not all particles have


def surface_level(volumes: np.ndarray) -> float:
    """From the first of some filtered (classes, n, n, n) maps. It is negative if their molecule is."""
    values = volumes[0].astype(float).ravel()
    body = values * np.sign(np.sum(values**3))
    # Weighted by its square, the mean is that of the molecule's inside, however much solvent there is.
    inside = np.sum(np.maximum(body, 0) ** 3) / (np.sum(np.maximum(body, 0) ** 2) + 1e-300)
    return float(_OF_BODY * inside * np.sign(np.sum(values**3)))
