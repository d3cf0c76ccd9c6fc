"""What counts as evidence."""

from __future__ import annotations

import numpy as np

from ..mixture.gain import Gain

# In standard errors: chance passes it once in 30,000 tests, and a run makes tens. `level` adds to it.
SIGNIFICANT = 4.0
_PLAIN = 5 * SIGNIFICANT
LEAST_MEMBERS = 20  # fewer make no class: z is at most about the root of the count


def is_significant(gain: Gain) -> bool:
    """Return whether a `gain` counts as evidence."""
    return gain.z > SIGNIFICANT


def z_of_mean(values: np.ndarray) -> float:
    """Return the standard errors by which the mean of independent `values` lies above 0."""
    return float(values.mean() * np.sqrt(len(values)) / (values.std() + 1e-30))


def is_plain(gain: Gain) -> bool:
    """Return whether a `gain` is so far beyond doubt that more care in measuring it would decide nothing."""
    return gain.z > _PLAIN
