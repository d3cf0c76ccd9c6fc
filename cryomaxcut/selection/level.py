"""The level that a candidate must pass, calibrated on its own particles.

The likelihood takes the noise for white and Gaussian. Where it is not, as among neighbours, many a pair of maps gains
a little, and the more particles there are the more. What belongs to the molecule turns with it, and noise does not. So
each particle is also compared with a *decoy*: the candidate's difference as it sees it, but turned in the plane of its
image. What the decoy gains raises the level.
"""

from __future__ import annotations

import numpy as np

from ..mixture.decoys import AMPLITUDES, meet_decoys
from ..mixture.e_step import Fit
from ..mixture.gain import gain_over
from ..thresholds import THRESHOLDS
from .evidence import SIGNIFICANT


def calibrated_level(candidate: Fit, pair: list[int]) -> float:
    """Return the standard errors by which a `candidate` must gain, if its least distinct classes are this `pair`."""
    return level_over(candidate, _decoy_z(candidate, pair))


def level_over(candidate: Fit, decoy_z: float) -> float:
    """Return the level for a `candidate` whose decoy gains so many standard errors."""
    for_poses = THRESHOLDS.found_poses * candidate.sample.has_found_poses
    return float(SIGNIFICANT + np.sqrt(THRESHOLDS.over_decoy) * max(decoy_z, 0) + for_poses)


def _decoy_z(candidate: Fit, pair: list[int]) -> float:
    first, second = candidate.model.class_maps[pair]
    overlap, power = meet_decoys(candidate, (first - second)[None])[:, 0]
    shares = candidate.model.shares[pair] / candidate.model.shares[pair].sum()
    in_pair, best = candidate.responsibilities[:, pair].sum(1), -np.inf
    for amplitude in AMPLITUDES:
        offsets = amplitude * np.array([shares[1], -shares[0]])  # of the two classes from their mean
        scores = np.outer(overlap, offsets) - np.outer(power, offsets**2) / 2
        gains = in_pair * np.logaddexp.reduce(scores + np.log(shares), axis=1)
        best = max(best, gain_over(candidate, candidate.log_likelihood - gains).z)
    return best
