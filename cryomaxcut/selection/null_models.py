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
from ..mixture.poses import search_all_poses
from ..mixture.refinement import iterate
from ..mixture.sample import FOLDS
from .evidence import SIGNIFICANT
from .junk_classes import z_of_looseness, z_over_junk
from .level import calibrated_level
from .views import view_null

_UNMODELLED = 0.2  # of what artefacts gain: their volumes are only a sketch of a real fault, which gains this much more
_FOLD_ALLOWANCE = 1  # standard errors: this test is a second one, and its maps have a fifth fewer particles
_CHECKING_STEPS = 2  # the first can overshoot
_MOST_SEARCHED = 200  # particles: a class that was taken for junk is so unlike the others that these show it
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

    @cached_property
    def over_junk(self) -> np.ndarray:
        """The (K,) z of each class over junk in its place."""
        return z_over_junk(self.fit)

    @cached_property
    def looseness(self) -> np.ndarray:
        """The (K,) z of what each rare class leaves in its particles."""
        return z_of_looseness(self.fit)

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


def _artefact_null(fit: Fit, pair: list[int]) -> np.ndarray:
    """Return the (N,) log-likelihood if a `pair` of classes differed only in what is not a state.

    The nuisances have Gaussian priors, and micrographs of two kinds are not Gaussian.
    """
    sample, model, blends = fit.sample, fit.model, np.eye(fit.model.classes)
    blends[pair] = best_single_map(fit, pair)
    twins = fit.estimate.blend(blends, model.shares)
    one_map, maps = twins.model.class_maps[pair[0]], twins.model.maps
    artefacts = np.zeros_like(maps[0])
    artefacts[pair] = artefact_part(sample, one_map, model.class_maps[pair] - one_map)
    null, of_one_map = score(sample, twins.with_model(maps=maps + artefacts)), merged_null(fit, pair)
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
    """Return the z of the weakest pair over one map, plus an allowance, when each fold meets maps of the others.

    The self-overlap is an estimate, and its errors, of either sign, look like a difference between the particles. So a
    gain that is smaller than all of it is checked with maps in which the particle truly has no part.
    """
    fit, (pair, gain) = candidate.fit, candidate.weakest_pair
    first, second = fit.state.self_overlap[:, pair].T
    in_pair = fit.responsibilities[:, pair].sum(1)
    if gain.nats > fit.sample.mean(in_pair * np.abs(first - second)) * fit.sample.total:
        return None
    sample = replace(fit.sample, folds=fit.sample.global_index % FOLDS)
    folded = e_step(sample, fit.estimate.in_folds(FOLDS))
    for _ in range(_CHECKING_STEPS):
        folded = iterate(folded, 1)
        z = gain_over(folded, merged_null(folded, pair)).z + _FOLD_ALLOWANCE
        if z > candidate.level:
            break
    return z


def gain_over_other_poses(fit: Fit) -> Gain:
    """Return the gain of the last class, on some of its particles, over the best of all poses in the other classes."""
    last = fit.model.classes - 1
    members = (fit.labels == last) & ~fit.junk
    if not fit.sample.count(members):
        return Gain()
    members[members] = np.arange(members.sum()) % (fit.sample.count(members) // _MOST_SEARCHED + 1) == 0
    sample, estimate = fit.sample.take(members), fit.estimate.take(members)
    others = score(sample, estimate.keep(list(range(last))).at_new_poses())
    return gain_over(score(sample, estimate), search_all_poses(others, np.ones(len(sample), bool))[1])


def _z_over_junk(candidate: Candidate) -> float | None:
    least = float(candidate.over_junk.min())
    return least if np.isfinite(least) else None


JUNK = Null("junk", _z_over_junk)
DAMAGE = Null("damage", lambda one: -float(one.looseness.max()) if one.looseness.max() > SIGNIFICANT else None)
OTHER_POSES = Null("other poses", lambda candidate: gain_over_other_poses(candidate.fit).z)
MERGED_PAIR = Null("a merged pair", lambda candidate: candidate.weakest_pair.gain.z)
ONE_MAP = MERGED_PAIR._replace(name="one map")
_ON_FOLDS = Null("one map on folds", _z_on_folds)
# Models with as much freedom as the candidate, and no states. Every new class meets these.
NUISANCE_NULLS = (
    Null("views", lambda one: gain_over(one.fit, view_null(one.fit, one.weakest_pair.classes)).z),
    Null("artefacts", lambda one: gain_over(one.fit, _artefact_null(one.fit, one.weakest_pair.classes)).z),
)


def nulls_of_classes(count: int) -> tuple[Null, ...]:
    """Return the nulls that so many classes must beat."""
    return DAMAGE, JUNK, ONE_MAP if count == 2 else MERGED_PAIR, *NUISANCE_NULLS, _ON_FOLDS
