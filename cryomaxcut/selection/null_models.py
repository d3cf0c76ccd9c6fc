"""The models that classes must beat to count as states.

To add one, write a function that returns a candidate's gain over it in standard errors, and list it at the end.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Callable, NamedTuple

import numpy as np

from ..mixture.artefacts import artefact_part
from ..mixture.blends import best_single_map, score_blends
from ..mixture.e_step import Fit, e_step, score
from ..mixture.estimate import Estimate
from ..mixture.gain import Gain, gain_over
from ..mixture.m_step import m_step
from ..mixture.poses import search_all_poses
from ..mixture.refinement import iterate
from ..mixture.sample import FOLDS
from ..mixture.split import with_mean
from .evidence import SIGNIFICANT
from .junk_classes import z_over_junk
from .level import calibrated_level, level_from_few
from .views import view_null

_UNMODELLED = 0.2  # of what artefacts gain: their volumes are only a sketch of a real fault, which gains this much more
_FOLD_ALLOWANCE = 1  # standard errors: this test is a second one, and its maps have a fifth fewer particles
_CHECKING_STEPS = 2  # the first can overshoot
_MOST_SEARCHED = 200  # particles: a class that was taken for junk is so unlike the others that these show it
_FIRST_LOOK = 1200  # particles, which settle a plain case. With less than twice as many, all are looked at
_PAIRS_FOR_EACH_CLASS = 2  # only pairs whose maps are close can be the weakest


class Pair(NamedTuple):
    """Two classes, and their gain over one map in their place."""

    classes: list[int]
    gain: Gain


@dataclass(frozen=True)
class Candidate:
    """A fit of several classes, with what its nulls and its level share. Each part is computed when first needed."""

    fit: Fit

    @cached_property
    def weakest_pair(self) -> Pair:
        """The two classes that are told apart with the least evidence."""
        return weakest_pair(self.fit)

    @cached_property
    def level(self) -> float:
        """The standard errors by which it must beat each null."""
        return calibrated_level(self.fit, self.weakest_pair.classes)

    def level_for(self, z: float) -> float:
        """Return the `level`, or its estimate from a few particles if a gain of `z` is sure to pass it."""
        if self._few and "level" not in vars(self):
            likely, most = level_from_few(self.fit, self._few, self.weakest_pair.classes)
            if z > most:
                return likely
        return self.level

    @cached_property
    def _few(self) -> Fit | None:
        sample = self.fit.sample
        return self.fit.take(sample.thinned_to(_FIRST_LOOK)) if sample.total > 2 * _FIRST_LOOK else None

    @cached_property
    def over_junk(self) -> np.ndarray:
        """The (K,) z of each class over junk in its place."""
        if self._few and (z := z_over_junk(self._few)).min() > 2 * SIGNIFICANT:
            return z * np.sqrt(self.fit.sample.total / self._few.sample.total)
        return z_over_junk(self.fit)

    def without_junk_class(self) -> Estimate:
        """Return the estimate without the class that is most like junk, whose particles are then junk for good."""
        kept = np.arange(self.fit.model.classes) != self.over_junk.argmin()
        return self.fit.estimate.keep(kept).set_apart(self.fit.responsibilities[:, kept].sum(1).clip(0, 1))


class Null(NamedTuple):
    """A model without the states of a candidate."""

    name: str
    z_of: Callable[[Candidate], float | None]  # which gives None if the null does not apply


def merged_null(fit: Fit, classes: list[int]) -> np.ndarray:
    """Return the (N,) log-likelihood with one map for some `classes`, without another pass.

    That map is their best blend, not their mean: else a class would gain just by being a better map of the same state.
    """
    scores = fit.expectations.scores.copy()
    scores[:, classes] = score_blends(fit, best_single_map(fit, classes))
    return np.logaddexp.reduce(scores + np.log(fit.model.shares), axis=1)


def _artefact_null(fit: Fit) -> np.ndarray:
    """Return the (N,) log-likelihood of classes that differ as those of the `fit` do in all that is not a state.

    The nuisances have Gaussian priors, and micrographs of two kinds are not Gaussian.
    """
    sample, model = fit.sample, fit.model
    one_map = best_single_map(fit, list(range(model.classes)))
    twins = fit.estimate.blend(np.repeat(one_map, model.classes, 0), model.shares)
    differences = model.class_maps - twins.model.consensus
    artefacts = artefact_part(sample, twins.model.consensus, differences)
    null = score(sample, twins.with_model(maps=twins.model.maps + artefacts))
    of_one_map = merged_null(fit, list(range(model.classes)))
    credit = _UNMODELLED * (gain_over(null, of_one_map).nats > 0)
    return null.log_likelihood + credit * (null.log_likelihood - of_one_map)


def gain_over_one_map(fit: Fit) -> Gain:
    """Return the gain of all the classes over one map."""
    if fit.model.classes == 1:
        return Gain()
    return gain_over(fit, merged_null(fit, list(range(fit.model.classes))))


def weakest_pair(fit: Fit) -> Pair:
    """Return the two classes that are told apart with the least evidence, and that evidence."""
    model = fit.model
    flat = (model.class_maps - model.consensus).reshape(model.classes, -1)
    gram = flat @ flat.T
    squared_distances = np.diag(gram)[:, None] + np.diag(gram) - 2 * gram
    cost = squared_distances / (1 / model.shares[:, None] + 1 / model.shares)  # Ward's
    pairs = sorted(zip(*np.triu_indices(model.classes, 1)), key=lambda pair: cost[pair])
    tested = [list(pair) for pair in pairs[: _PAIRS_FOR_EACH_CLASS * model.classes]]
    return min((Pair(pair, gain_over(fit, merged_null(fit, pair))) for pair in tested), key=lambda pair: pair.gain.z)


def _z_on_folds(candidate: Candidate) -> float | None:
    """Return the z of two classes over one map, plus an allowance, when each fold meets maps of the other folds.

    The self-overlap is an estimate, and its errors, of either sign, look like a difference between the particles. So a
    gain that is smaller than all of it is checked with maps in which the particle truly has no part.
    """
    halves = candidate.fit
    first, second = halves.state.self_overlap.T
    if candidate.weakest_pair.gain.nats > halves.sample.mean(np.abs(first - second)) * halves.sample.total:
        return None
    sample = replace(halves.sample, folds=halves.sample.global_index % FOLDS)
    whole = halves.estimate.as_one_class()
    whole = whole.with_model(factors=whole.in_folds(FOLDS).model.factors)
    folded = e_step(sample, halves.estimate.in_folds(FOLDS))
    for _ in range(_CHECKING_STEPS):
        folded = iterate(folded, 1, lambda fit: with_mean(whole, m_step(fit)))
        z = gain_over_one_map(folded).z + _FOLD_ALLOWANCE
        if z > candidate.level:
            break
    return z


def earlier_classes(earlier: Fit) -> Null:
    """Return the null of the classes that a candidate came from, with their junk and the candidate's noise."""

    def z_of(candidate: Candidate) -> float:
        fit, noise = earlier, candidate.fit.state.noise_variance
        if fit.sample.count(noise != fit.state.noise_variance):
            fit = score(fit.sample, fit.estimate.with_state(noise_variance=noise))
        return gain_over(candidate.fit, fit.log_likelihood, fit.state.inlier).z

    return Null("the earlier classes", z_of)


def _z_over_other_poses(candidate: Candidate) -> float:
    """Return the z of the last class, on some of its particles, over the best of all poses in the other classes."""
    fit, last = candidate.fit, candidate.fit.model.classes - 1
    members = (fit.labels == last) & ~fit.junk
    members[members] = np.arange(members.sum()) % (fit.sample.count(members) // _MOST_SEARCHED + 1) == 0
    sample, estimate = fit.sample.take(members), fit.estimate.take(members)
    others = score(sample, estimate.keep(list(range(last))).at_new_poses())
    return gain_over(score(sample, estimate), search_all_poses(others, np.ones(len(sample), bool))[1]).z


def _z_over_junk(candidate: Candidate) -> float | None:
    least = float(candidate.over_junk.min())
    return least if np.isfinite(least) else None


JUNK = Null("junk", _z_over_junk)
OTHER_POSES = Null("other poses", _z_over_other_poses)
MERGED_PAIR = Null("a merged pair", lambda candidate: candidate.weakest_pair.gain.z)
ONE_MAP = MERGED_PAIR._replace(name="one map")
_ON_FOLDS = Null("one map on folds", _z_on_folds)
# Models with as much freedom as the candidate, and no states. Every new class meets these.
NUISANCE_NULLS = (
    Null("views", lambda one: gain_over(one.fit, view_null(one.fit, one.weakest_pair.classes)).z),
    Null("artefacts", lambda one: gain_over(one.fit, _artefact_null(one.fit)).z),
)

OF_A_SPLIT = (ONE_MAP, *NUISANCE_NULLS, _ON_FOLDS)
