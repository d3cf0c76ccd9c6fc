"""The density at which a map is shown as a surface. Scipion's plugin imports this: keep it light."""

from __future__ import annotations

import numpy as np

_OF_BODY = 0.45  # a blurred body's edge is at half its density; a little less keeps domains that not all particles have


def surface_level(volume: np.ndarray) -> float:
    """Return the density at the molecule's surface in a filtered map. It is negative if the molecule is."""
    return _OF_BODY * body_density(volume)


def body_density(volume: np.ndarray) -> float:
    """Return the density inside the molecule, with its sign."""
    values = volume.astype(float).ravel()
    sign = np.sign(values**2 @ values)
    body = np.maximum(values * sign, 0)
    # Weighted by its square, the mean is that of the molecule's inside, however much solvent there is.
    return float(sign * (body**2 @ body) / (body @ body + 1e-300))
