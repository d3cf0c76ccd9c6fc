"""From the two sides of a cut to two refined classes, which are given up as soon as they show no promise."""

from __future__ import annotations

import numpy as np

from ..mixture.e_step import Fit, e_step, score
from ..mixture.estimate import Estimate
from ..mixture.m_step import m_step
from ..mixture.refinement import accelerated_m_step, converge, line_search
from ..mixture.sample import Sample
from ..mixture.split import with_mean
from .evidence import SIGNIFICANT, is_plain
from .null_models import gain_over_one_map

# A particle's first probability for the side on which the cut did not put it. From 0.01 to 0.2 gives the same accuracy.
_WRONG_SIDE = 0.05


def bisect(sample: Sample, whole: Estimate, sides: np.ndarray, hold_mean: bool, share: float = 0.5) -> Fit | None:
    """Return two refined classes that start from the (N,) `sides` of the one class `whole`, or None if that fails.

    The sides run from 0 to 1, and `share` is about their mean.

    With `hold_mean`, only their difference is learned. A class's map owes much to the particles of the other classes,
    and one made from its own alone is so much worse that its errors would pass for a difference.

    A cut has seen every particle's noise, so the likelihood of the first maps is not cross-validated, and falls as
    that echo dies away, which takes three steps. Unlike those of `refine`, they are held only to a floor: that of the
    undivided class, less the half nat for each coefficient that a map of pure noise would lose.
    """
    priors = np.c_[1 - sides, sides] * (1 - 2 * _WRONG_SIDE) + 2 * _WRONG_SIDE * np.array([1 - share, share])
    halves = e_step(sample, whole.replicate(sample.mean(priors)), priors)
    floor = halves.log_likelihood - sample.lattice.passband.sum() / sample.total
    for step, propose in enumerate((m_step, m_step, accelerated_m_step)):  # placing the classes would amplify the echo
        proposal = propose(halves)
        moved = line_search(halves, with_mean(whole, proposal) if hold_mean else proposal, floor)
        if moved is None:
            return None
        halves = moved
        if not step:
            continue
        gain = gain_over_one_map(halves)
        if is_plain(gain):  # no echo is as strong
            return halves if hold_mean else converge(halves)
        if hold_mean and gain.z < -SIGNIFICANT:  # halves that come to win are above -3 by now
            return halves
    if not hold_mean:
        return converge(halves)
    # Halves that predict no better than one map once the echo is gone only drift together, which takes many steps.
    if gain_over_one_map(halves).nats <= 0:
        last = score(sample, with_mean(whole, accelerated_m_step(halves)))
        if gain_over_one_map(last).nats <= 0 or sample.mean(last.expectations.misfit) <= 0:
            return halves
        halves = last
    return converge_with_mean(whole, halves)


def converge_with_mean(whole: Estimate, halves: Fit) -> Fit:
    """Refine two classes to convergence, with their mean held at the one class of `whole`."""
    return converge(halves, lambda fit: with_mean(whole, accelerated_m_step(fit)))
