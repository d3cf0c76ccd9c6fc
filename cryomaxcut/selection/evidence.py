"""What counts as evidence."""

from __future__ import annotations

import numpy as np

from ..mixture.gain import Gain

SIGNIFICANT = 4.0  # standard errors: chance passes it once in 30,000 tests, and a run makes tens
LEAST_MEMBERS = 20  # fewer make no class: z is at most about the root of the count
# In standard errors. Cross-validation takes a particle's noise out of the maps, but not out of a pose that was chosen
# among all. Experimental picks of one state then give 2 on average, and up to 6; and up to 4 with maps of other folds.
_WITH_FOUND_POSES = SIGNIFICANT + 2


def is_significant(gain: Gain) -> bool:
    """Return whether a `gain` counts as evidence."""
    return gain.z > SIGNIFICANT


def z_of_mean(values: np.ndarray) -> float:
    """Return the standard errors by which the mean of independent `values` lies above 0."""
    return float(values.mean() * np.sqrt(len(values)) / (values.std() + 1e-30))


def first_level(poses_were_given: bool) -> float:
    """Return the standard errors that it takes to say that there is more than one state."""
    return SIGNIFICANT if poses_were_given else _WITH_FOUND_POSES
