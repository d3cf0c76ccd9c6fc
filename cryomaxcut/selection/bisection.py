"""From the two sides of a cut to two refined classes."""

from __future__ import annotations

import numpy as np

from ..errors import SearchError
from ..mixture.e_step import Fit, e_step
from ..mixture.estimate import Estimate
from ..mixture.m_step import m_step
from ..mixture.refinement import accelerated_m_step, converge, line_search
from ..mixture.sample import Sample
from .evidence import SIGNIFICANT
from .null_models import gain_over_one_map

# A particle's first probability for the side on which the cut did not put it. From 0.01 to 0.2 gives the same accuracy.
_WRONG_SIDE = 0.05
# Nats for each particle that a step may lose while the poses and the consensus settle. This does not shrink with N.
_UNSETTLED = 0.1


class CutError(SearchError):
    """The classes that a cut started have diverged."""


def bisect(sample: Sample, whole: Estimate, sides: np.ndarray) -> Fit:
    """Return two classes in the place of the one of `whole`. The (N,) `sides` run from 0 to 1.

    A cut has seen every particle's noise, so the likelihood of the first maps is not cross-validated, and falls for
    three steps. Those are held only to a floor: the likelihood of the one class, less the half nat for each
    coefficient that a map of pure noise would lose, and less `_UNSETTLED`. Raises `CutError` below that floor.
    """
    priors = np.c_[1 - sides, sides]
    priors = priors + 2 * _WRONG_SIDE * (sample.mean(priors) - priors) + 1e-9
    halves = e_step(sample, whole.replicate(sample.mean(priors)), priors)
    floor = halves.log_likelihood - sample.lattice.passband.sum() / sample.total - _UNSETTLED
    for propose in (m_step, m_step, accelerated_m_step):  # to place the classes sooner would amplify that noise
        moved = line_search(halves, propose(halves), floor)
        if moved is None:
            raise CutError("every step from the cut predicted the particles far worse than one map does")
        halves = moved
    return halves if gain_over_one_map(halves).z < -SIGNIFICANT / 2 else converge(halves)
