"""What counts as evidence."""

from __future__ import annotations

import numpy as np

from ..mixture.gain import Gain
from ..thresholds import THRESHOLDS

SIGNIFICANT, LEAST_MEMBERS = THRESHOLDS.evidence, THRESHOLDS.members
_PLAIN = 5 * SIGNIFICANT


def is_significant(gain: Gain) -> bool:
    """Return whether a `gain` counts as evidence."""
    return gain.z > SIGNIFICANT


def z_of_mean(values: np.ndarray) -> float:
    """Return the standard errors by which the mean of independent `values` lies above 0."""
    return float(values.mean() * np.sqrt(len(values)) / (values.std() + 1e-30))


def is_plain(gain: Gain) -> bool:
    """Return whether a `gain` is so far beyond doubt that more care in measuring it would decide nothing."""
    return gain.z > _PLAIN
