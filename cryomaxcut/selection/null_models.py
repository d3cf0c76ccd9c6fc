"""The models that classes must beat to count as states.

To add one, write a function that returns a candidate's gain over it in standard errors, and list it at the end.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Callable, NamedTuple

import numpy as np
from scipy import ndimage

from ..imaging.molecule import without_spherical_mean
from ..imaging.poses import from_euler
from ..mixture.artefacts import artefact_part
from ..mixture.blends import best_single_map, score_blends
from ..mixture.e_step import Fit, e_step, score
from ..mixture.gain import Gain, gain_over
from ..mixture.m_step import m_step
from ..mixture.refinement import iterate
from ..mixture.sample import FOLDS
from ..mixture.split import with_mean

_TURN_DEGREES = np.array([50.0, 75.0, 110.0])  # Euler angles that are far from every usual symmetry
_FOLD_ALLOWANCE = 1  # standard errors: this test is a second one, and its maps have a fifth fewer particles
_CHECKING_STEPS = 2  # the first can overshoot
_PAIRS_FOR_EACH_CLASS = 2  # only pairs whose maps are close can be the weakest


class Null(NamedTuple):
    """A model without the states of a candidate."""

    name: str
    # Takes the candidate and the level that it must pass. Returns its z, or None if the null does not apply.
    z_of: Callable[[Fit, float], float | None]


def merged_null(fit: Fit, classes: list[int]) -> np.ndarray:
    """Return the (N,) log-likelihood with one map for some `classes`, without another pass.

    That map is their best blend, not their mean: else a class would gain just by being a better map of the same state.
    """
    scores = fit.expectations.scores.copy()
    scores[:, classes] = score_blends(fit, best_single_map(fit, classes))
    return np.logaddexp.reduce(scores + np.log(fit.model.shares), axis=1)


def _artefact_null(fit: Fit) -> np.ndarray:
    """Return the (N,) log-likelihood of classes that differ as those of the `fit` do in all that is not a state.

    The nuisances have Gaussian priors, and micrographs of two kinds are not Gaussian. The rest of the differences are
    added too if that is a gain, but turned to where no particle has them: they fit what is only more noise.
    """
    sample, model = fit.sample, fit.model
    one_map = best_single_map(fit, list(range(model.classes)))
    twins = fit.estimate.blend(np.repeat(one_map, model.classes, 0), model.shares)
    differences = model.class_maps - twins.model.consensus
    artefacts = artefact_part(sample, twins.model.consensus, differences)
    turned = sample.executor.split_map(_turn, without_spherical_mean(sample.lattice, differences - artefacts))
    plain = score(sample, twins.with_model(maps=twins.model.maps + artefacts))
    noisy = score(sample, twins.with_model(maps=twins.model.maps + (artefacts + turned)))
    better = noisy if gain_over(noisy, plain.log_likelihood).nats > 0 else plain
    return better.log_likelihood


def _turn(volumes: np.ndarray) -> np.ndarray:
    turn, centre = from_euler(_TURN_DEGREES[None])[0], np.full(3, volumes.shape[-1] // 2)
    return np.array([ndimage.affine_transform(volume, turn, centre - turn @ centre) for volume in volumes])


def gain_over_one_map(fit: Fit) -> Gain:
    """Return the gain of all the classes over one map."""
    if fit.model.classes == 1:
        return Gain()
    return gain_over(fit, merged_null(fit, list(range(fit.model.classes))))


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


def _z_on_folds(halves: Fit, level: float) -> float | None:
    """Return the z of two classes over one map, plus an allowance, when each fold meets maps of the other folds.

    The self-overlap is an estimate, and its errors, of either sign, look like a difference between the particles. So a
    gain that is smaller than all of it is checked with maps in which the particle truly has no part.
    """
    first, second = halves.state.self_overlap.T
    if gain_over_one_map(halves).nats > halves.sample.mean(np.abs(first - second)) * halves.sample.total:
        return None
    sample = replace(halves.sample, folds=halves.sample.global_index % FOLDS)
    whole = halves.estimate.as_one_class()
    whole = whole.with_model(factors=whole.in_folds(FOLDS).model.factors)
    folded = e_step(sample, halves.estimate.in_folds(FOLDS))
    for _ in range(_CHECKING_STEPS):
        folded = iterate(folded, 1, lambda fit: with_mean(whole, m_step(fit)))
        z = gain_over_one_map(folded).z + _FOLD_ALLOWANCE
        if z > level:
            break
    return z


def earlier_classes(earlier: Fit) -> Null:
    """Return the null of the classes that a candidate came from, with the noise that the candidate assumes."""

    def z_of(candidate: Fit, _: float) -> float:
        fit, noise = earlier, candidate.state.noise_variance
        if fit.sample.count(noise != fit.state.noise_variance):
            fit = score(fit.sample, fit.estimate.with_state(noise_variance=noise))
        return gain_over(candidate, fit.log_likelihood).z

    return Null("the earlier classes", z_of)


_ONE_MAP = Null("one map", lambda fit, _: gain_over_one_map(fit).z)
_MERGED_PAIR = Null("a merged pair", lambda fit, _: weakest_pair(fit)[1].z)
_ON_FOLDS = Null("one map on folds", _z_on_folds)
# Mixtures with as many classes as the candidate, and no states. Every new class meets these.
_NUISANCE_NULLS = (Null("artefacts", lambda fit, _: gain_over(fit, _artefact_null(fit)).z),)

OF_A_SPLIT = (_ONE_MAP, *_NUISANCE_NULLS, _ON_FOLDS)
OF_UNLIKE_CLASSES = (_MERGED_PAIR, *_NUISANCE_NULLS)
