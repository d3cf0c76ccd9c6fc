"""Whether classes are real: how much better they predict particles that did not help to build them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..mixture.e_step import Fit, e_step
from ..mixture.gain import Gain, gain_over
from ..mixture.m_step import m_step
from ..mixture.refinement import iterate
from ..mixture.sample import FOLDS
from ..mixture.split import with_mean
from .null_models import gain_over_nuisance_nulls, gain_over_one_map, merged_null

SIGNIFICANT = 4.0  # standard errors: chance passes it once in 30,000 tests, and a run makes tens
LEAST_MEMBERS = 20  # fewer make no class: z is at most about the root of the count
# In standard errors. Cross-validation takes a particle's noise out of the maps, but not out of a pose that was chosen
# among all. Experimental picks of one state then give 2 on average, and up to 6; and up to 4 with maps of other folds.
_WITH_FOUND_POSES = SIGNIFICANT + 2
# In standard errors, less than the first test asks: the check is a second, and its maps have a fifth fewer particles.
_ALLOWANCE = 1
_CHECKING_STEPS = 2  # the first can overshoot
_PAIRS_FOR_EACH_CLASS = 2  # only pairs whose maps are close can be the weakest


def is_significant(gain: Gain) -> bool:
    """Return whether a `gain` counts as evidence."""
    return gain.z > SIGNIFICANT


def z_of_mean(values: np.ndarray) -> float:
    """Return the standard errors by which the mean of independent `values` lies above 0."""
    return float(values.mean() * np.sqrt(len(values)) / (values.std() + 1e-30))


def first_level(poses_were_given: bool) -> float:
    """Return the standard errors that it takes to say that there is more than one state."""
    return SIGNIFICANT if poses_were_given else _WITH_FOUND_POSES


def evidence_for(halves: Fit, level: float = SIGNIFICANT) -> Gain:
    """Return the gain of two classes over one map; or, if it fails a further test, the lesser gain in that.

    The self-overlap is an estimate, and its errors, of either sign, look like a difference between the particles. So a
    gain that is smaller than all of it is checked with maps in which the particle truly has no part.
    """
    gain = gain_over_one_map(halves)
    if not is_significant(gain):
        return gain
    over_nuisances = gain_over_nuisance_nulls(halves)
    if not is_significant(over_nuisances):
        return over_nuisances
    first, second = halves.state.self_overlap.T
    if gain.nats > halves.sample.mean(np.abs(first - second)) * halves.sample.total:
        return gain
    on_folds = _gain_on_folds(halves, level - _ALLOWANCE)
    return gain if on_folds.z > level - _ALLOWANCE else on_folds


def _gain_on_folds(halves: Fit, enough: float) -> Gain:
    """Return the gain when each fold meets maps of the others, after a few steps or as soon as its z is `enough`."""
    sample = replace(halves.sample, folds=halves.sample.global_index % FOLDS)
    whole = halves.estimate.as_one_class()
    whole = whole.with_model(factors=whole.in_folds(FOLDS).model.factors)
    folded = e_step(sample, halves.estimate.in_folds(FOLDS))
    for _ in range(_CHECKING_STEPS):
        folded = iterate(folded, 1, lambda fit: with_mean(whole, m_step(fit)))
        gain = gain_over_one_map(folded)
        if gain.z > enough:
            break
    return gain


def weakest_pair(fit: Fit) -> tuple[list[int], Gain]:
    """Return the two classes that are told apart with the least evidence, and that evidence."""
    model = fit.model
    flat = (model.class_maps - model.consensus).reshape(model.classes, -1)
    gram = flat @ flat.T
    squared_distances = np.diag(gram)[:, None] + np.diag(gram) - 2 * gram
    cost = squared_distances / (1 / model.shares[:, None] + 1 / model.shares)  # Ward's
    pairs = sorted(zip(*np.triu_indices(model.classes, 1)), key=lambda pair: cost[pair])
    tested = [list(pair) for pair in pairs[: _PAIRS_FOR_EACH_CLASS * model.classes]]
    gains = [gain_over(fit, merged_null(fit, pair)) for pair in tested]
    return min(zip(tested, gains), key=lambda entry: entry[1].z)
