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
from .evidence import SIGNIFICANT

# In standard errors. A first map that is partly wrong gives poses whose errors agree in three dimensions, and no decoy
# shows that. One state in 400 faint images then reaches up to 2 more than its decoy allows for.
_FOR_FOUND_POSES = 2
# A decoy lies anywhere, and a candidate where the noise gains most: among neighbours, up to twice as many nats.
_BEST_OVER_USUAL = 2**0.5
_MARGIN = 3  # standard errors, by which a few particles may understate what the decoy gains


def calibrated_level(candidate: Fit, pair: list[int]) -> float:
    """Return the standard errors by which a `candidate` must gain, if its least distinct classes are this `pair`."""
    return level_over(candidate, _decoy_z(candidate, pair))


def level_from_few(candidate: Fit, few: Fit, pair: list[int]) -> tuple[float, float]:
    """Return that level as a `few` of the candidate's particles show it, and the most that it can be."""
    z, growth = _decoy_z(few, pair), np.sqrt(candidate.sample.total / few.sample.total)
    return level_over(candidate, z * growth), level_over(candidate, (z + _MARGIN) * growth)


def level_over(candidate: Fit, decoy_z: float) -> float:
    """Return the level for a `candidate` whose decoy gains so many standard errors."""
    for_poses = _FOR_FOUND_POSES * candidate.sample.has_found_poses
    return float(SIGNIFICANT + _BEST_OVER_USUAL * max(decoy_z, 0) + for_poses)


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
