"""Whether a class shows a thing in three dimensions, and whether the junk hides such a class.

Another molecule fits no class, and so starts as junk. It differs from junk in that its images fit each other.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..imaging.molecule import densest_place, spherical_mean, without_spherical_mean
from ..mixture.e_step import Fit, e_step, score
from ..mixture.gain import Gain
from ..mixture.m_step import first_estimate, m_step
from ..mixture.outlier_features import measure_features
from ..mixture.poses import fit_map_and_poses
from ..mixture.refinement import iterate
from ..mixture.sample import Sample
from ..thresholds import THRESHOLDS
from .evidence import LEAST_MEMBERS, z_of_mean
from .junk import screen

_FITTED_NATS, _FAR_LESS = THRESHOLDS.fitted_junk
_HALVINGS, LEAST_SHARE_OF_JUNK = 4, 0.1  # a class is found in so many if it is about this share of the junk
_ROUNDS = 2  # of a map and its poses, in each halving. The next goes on from those poses
_LEAST_SHARE = 1e-9
_BALL_SIZES = 1.18 ** np.arange(-2, 3)  # over that of a map's spherical mean
_COMPARED = 4000  # particles that show what the common classes leave


def z_over_junk(fit: Fit) -> np.ndarray:
    """Return (K,): the z by which each class predicts its own particles better than junk at fitted poses would.

    It is infinite for the clearest class, and where a class may be empty: after a subtraction, or in a focus box.
    """
    sample = fit.sample
    members = sample.executor.sum(fit.state.inlier @ fit.responsibilities)
    if sample.subtracted or sample.is_cut_out:
        return np.full(len(members), np.inf)
    gains = _gains_over_balls(fit)
    means = _class_means(fit, gains)
    chance = min(_FITTED_NATS, _FAR_LESS * means.max())
    moments = zip(means - chance, _class_means(fit, (gains - chance) ** 2), members)
    z = np.array([Gain.of(mean, square, count).z for mean, square, count in moments])
    return np.where(means < means.max(), z * (members > LEAST_MEMBERS / 2), np.inf)


def z_of_looseness(fit: Fit) -> np.ndarray:
    """Return (K,): the standard errors of the structure that each rare class leaves in its particles, if that is much.

    Broken and misaligned particles each differ from the molecule in a way of their own. Among enough of them some
    are alike, and predict each other. Unlike the particles of a state, they keep most of their misfit.
    """
    z, (rare, most_left) = np.zeros(fit.model.classes), THRESHOLDS.rare
    for label in np.flatnonzero(fit.model.shares < rare):
        some = fit.take(((fit.labels == label) | fit.sample.thinned_to(_COMPARED)) & ~fit.junk)
        without = score(some.sample, some.estimate.keep(np.arange(len(z)) != label))
        left, whole, labels = map(
            fit.sample.executor.gather, (*(measure_features(one).residual for one in (some, without)), some.labels)
        )
        is_member = labels == label
        if 1 < is_member.sum() < len(labels):
            excess = left[is_member] - left[~is_member].mean()
            z[label] = z_of_mean(excess) * (excess.mean() > most_left * (whole - left)[is_member].mean())
    return z


def class_from_junk(fit: Fit, pool: np.ndarray | None = None) -> Fit | None:
    """Return the fit with one more class, taken from the junk or a `pool` within it, or None if that holds none."""
    pool = fit.junk if pool is None else pool
    seed = seed_of_a_class(fit, pool)
    trial = seed and screen(seed)
    return trial if trial and last_class_holds(trial, pool) else None


def seed_of_a_class(fit: Fit, pool: np.ndarray) -> Fit | None:
    """Return the unscreened fit with a further class of the booleans `pool`, or None if they make no map."""
    of_junk = None if fit.sample.is_cut_out else _best_map_of_junk(fit, pool)
    return of_junk and _add_class(fit, pool, of_junk)


def _best_map_of_junk(fit: Fit, pool: np.ndarray) -> Fit | None:
    """Return one class on the `pool` alone, or None if no map of it is more than its poses can have made.

    All of the junk gives a first map, and the half that is most like it the next. The one that explains most in
    all is returned: a few images of one view would each be explained better.
    """
    junk, members, trials = fit.sample.take(pool), np.ones(pool.sum(), bool), []
    for halving in range(1, _HALVINGS + 1):
        if junk.count(members) < LEAST_MEMBERS:
            break
        trial = _fit_one_map(junk, members, fit.model.folds)
        junk, residual = trial.sample, measure_features(trial).residual
        (nats,) = trial.mean(_gains_over_balls(trial))
        if nats > _FITTED_NATS:
            trials.append(((nats - _FITTED_NATS) * junk.count(members) / trial.mean(residual), trial))
        likeness = _likeness(trial, fit.model.class_maps) / np.sqrt(residual)
        members = likeness > np.quantile(junk.executor.gather(likeness), 1 - 0.5**halving)
    return max(trials, key=lambda entry: entry[0])[1] if trials else None


def _fit_one_map(junk: Sample, members: np.ndarray, folds: int) -> Fit:
    """Fit a map to some `members` of the `junk`, and the poses that suit it. The given ones suit another molecule."""
    estimate = first_estimate(junk, members.astype(float)).in_folds(folds)
    if junk.refine_poses:
        return score(*fit_map_and_poses(junk, estimate, _ROUNDS))
    return score(junk, m_step(e_step(junk, estimate)))


def _add_class(fit: Fit, pool: np.ndarray, of_junk: Fit) -> Fit:
    """Return the fit of the present classes, and of the one that the `pool` has in the fit `of_junk`."""
    model, state = fit.model, fit.state
    sample = fit.sample.at_poses(fit.sample.poses.with_rows(pool, of_junk.sample.poses))
    inlier = state.inlier.copy()
    inlier[pool] = of_junk.state.inlier
    share = float(sample.mean(inlier * pool) / sample.mean(inlier))
    estimate = fit.estimate.with_model(
        maps=np.concatenate([model.maps, of_junk.model.maps], 1),
        shares=np.r_[model.shares * (1 - share) + _LEAST_SHARE, share],
    ).with_state(
        self_overlap=np.c_[state.self_overlap * ~pool[:, None], of_junk.state.expand(pool).self_overlap],
        robust_weight=np.where(pool, 1, state.robust_weight),
        inlier=inlier,
        noise_variance=np.where(pool, 1, state.noise_variance),
    )
    # The map of a small class gains much from the others, if it is at all like them.
    return iterate(e_step(sample, estimate), 1)


def _class_means(fit: Fit, values: np.ndarray) -> np.ndarray:
    """Return the (K,) means of (N, K) or (N, 1) `values` over the particles of each class."""
    return fit.mean(fit.responsibilities * values) / (fit.mean(fit.responsibilities) + _LEAST_SHARE)


def _gains_over_balls(fit: Fit) -> np.ndarray:
    """Return (N, 1): the nats by which its class's map fits each particle better than a ball of any size does.

    The map itself does not tell: that of a small class borrows its detail from the others. And balls of ice that differ
    in size can be the views of one oval.
    """
    lattice, gains = fit.sample.lattice, np.zeros((len(fit.sample), 1))
    for label in np.unique(fit.sample.executor.gather(fit.labels)):
        members, volume = fit.labels == label, fit.model.class_maps[label]
        centres = None, densest_place(lattice, volume)
        balls = np.array([spherical_mean(lattice, volume, centre, size) for centre in centres for size in _BALL_SIZES])
        null = fit.estimate.without_folds().keep([label] * len(balls)).take(members)
        null = null.with_model(maps=balls[None] * lattice.sphere).with_state(self_overlap=0 * null.state.self_overlap)
        scores = score(replace(fit.sample.take(members), keeps_grams=False), null).expectations.scores
        of_centres = np.logaddexp.reduce(scores.reshape(-1, 2, len(_BALL_SIZES)), 2) - np.log(len(_BALL_SIZES))
        best = fit.sample.executor.sum(fit.state.inlier[members] @ of_centres).argmax()
        gains[members, 0] = fit.expectations.scores[members, label] - of_centres[:, best]
    return gains


def last_class_holds(fit: Fit, pool: np.ndarray) -> bool:
    """Return whether the last class has made particles of some of the `pool`, and is more than their poses can make."""
    if fit.sample.count(pool & ~fit.junk & (fit.labels == fit.model.classes - 1)) < LEAST_MEMBERS:
        return False
    nats, features = _class_means(fit, _gains_over_balls(fit))[-1], measure_features(fit)
    residuals, signal, power = (
        _class_means(fit, column[:, None]) for column in (features.residual, features.signal, features.power)
    )
    shared = 2 * nats * signal[-1] / power[-1]  # in the units of the residuals
    return bool(nats > _FITTED_NATS and residuals[-1] - residuals.min() < THRESHOLDS.unshared * shared)


def _likeness(fit: Fit, known: np.ndarray) -> np.ndarray:
    """Return how clearly each image shows what the fit's map has and the `known` maps lack.

    Junk is like those, or like a ball.
    """
    maps = without_spherical_mean(fit.sample.lattice, np.concatenate([fit.model.class_maps, known]))
    novel = maps[:1] - fit.sample.part_in_span(maps[:1], maps[1:])
    contrast, precision = score(fit.sample, fit.estimate.with_model(maps=novel[None])).free_contrast
    return contrast * np.sqrt(precision)
