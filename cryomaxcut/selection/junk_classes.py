"""Whether a class shows a thing in three dimensions, and whether the junk hides such a class.

Another molecule fits no class, and so starts as junk. It differs from junk in that its images fit each other.
"""

from __future__ import annotations

import numpy as np

from ..imaging.molecule import densest_place, spherical_mean, without_spherical_mean
from ..mixture.e_step import Fit, e_step, score
from ..mixture.m_step import first_estimate, m_step
from ..mixture.outlier_features import measure_features
from ..mixture.poses import fit_map_and_poses
from ..mixture.refinement import iterate
from ..mixture.sample import Sample
from .evidence import LEAST_MEMBERS
from .junk import screen

# Of a class's slice, in units of the noise's variance. Each image's best pose among millions gives noise this much of
# a pattern in common; a class that has no more, and far less than another class has, is made of such images.
_FITTED_ENERGY, _FAR_LESS = 30, 1 / 4
# Where most of a class's images are junk, its members are the junk that fits best, and have more in common. Two such
# classes came to 29 and 33, and a second molecule among the same junk to 96 and more.
_PICKED_FROM_JUNK = 2
# Lumps of ice can be turned until they resemble each other, but each keeps a shape of its own. This bounds that, over
# the shape that a class shares. Lumps of four crystals leave 0.35 and more, and a second molecule 0.05.
_MOST_UNSHARED = 0.2
_HALVINGS = 4  # so a class is found if it is about a tenth of the junk
_LEAST_SHARE = 1e-9


def drop_junk_classes(fit: Fit) -> Fit:
    """Return the fit without its incoherent classes, whose particles are then junk for good."""
    is_junk = _incoherent(fit, _pose_energies(fit))
    if not is_junk.any():
        return fit
    sound = 1 - fit.responsibilities[:, is_junk].sum(1).clip(0, 1)
    return e_step(fit.sample, fit.estimate.keep(~is_junk).set_apart(sound))


def class_from_junk(fit: Fit) -> Fit | None:
    """Return the fit with one more class, which is taken from the junk, or None if the junk holds none."""
    if fit.sample.is_cut_out:
        return None
    pool = fit.state.inlier < 0.5
    of_junk = _best_map_of_junk(fit, pool)
    if of_junk is None:
        return None
    trial = _add_class(fit, pool, of_junk)
    return trial if _last_class_holds(trial, pool) else None


def _incoherent(fit: Fit, energies: np.ndarray) -> np.ndarray:
    """Return (K,) booleans for the classes that screening has emptied, or whose maps look alike from every side."""
    sample, inlier = fit.sample, fit.state.inlier
    members, junk = sample.executor.sum(np.array([inlier, 1 - inlier]) @ fit.responsibilities)
    by_chance = _FITTED_ENERGY * np.where(junk > members, _PICKED_FROM_JUNK, 1)
    is_whole = not (sample.subtracted or sample.is_cut_out)
    faint = (energies < np.minimum(by_chance, _FAR_LESS * energies.max())) & is_whole
    return ((members < LEAST_MEMBERS / 2) | faint) & (energies < energies.max())


def _best_map_of_junk(fit: Fit, pool: np.ndarray) -> Fit | None:
    """Return one class on the `pool` alone, or None if no map of it is more than its poses can have made.

    All of the junk gives a first map, and the half that is most like it the next. The one that explains its images
    best is returned.
    """
    junk, members, trials = fit.sample.take(pool), np.ones(pool.sum(), bool), []
    for halving in range(1, _HALVINGS + 1):
        if junk.count(members) < LEAST_MEMBERS:
            break
        trial = _fit_one_map(junk, members, fit.model.folds)
        junk, residual, energy = trial.sample, measure_features(trial).residual, _pose_energies(trial)[0]
        if energy > _FITTED_ENERGY:
            trials.append((energy / trial.mean(residual), trial))
        likeness = _likeness(trial, fit.model.class_maps) / np.sqrt(residual)
        members = likeness > np.quantile(junk.executor.gather(likeness), 1 - 0.5**halving)
    return max(trials, key=lambda entry: entry[0])[1] if trials else None


def _fit_one_map(junk: Sample, members: np.ndarray, folds: int) -> Fit:
    """Fit a map to some `members` of the `junk`, and the poses that suit it. The given ones suit another molecule."""
    estimate = first_estimate(junk, members.astype(float)).in_folds(folds)
    if junk.refine_poses:
        return score(*fit_map_and_poses(junk, estimate))
    return score(junk, m_step(e_step(junk, estimate)))


def _add_class(fit: Fit, pool: np.ndarray, of_junk: Fit) -> Fit:
    """Return the screened fit of the present classes, and of the one that the `pool` has in the fit `of_junk`."""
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
    return screen(iterate(e_step(sample, estimate), 1))


def _pose_energies(fit: Fit) -> np.ndarray:
    """Return (K,): how much better each class's map fits its particles than a ball does, in units of the noise.

    The map itself does not tell: that of a small class borrows its detail from the others.
    """
    sample, lattice, maps = fit.sample, fit.sample.lattice, fit.model.class_maps
    balls = [spherical_mean(lattice, volume) for volume in maps]
    balls += [spherical_mean(lattice, volume, densest_place(lattice, volume)) for volume in maps]
    twice = fit.estimate.without_folds().keep(np.tile(np.arange(len(maps)), 2))
    twice = twice.with_model(maps=np.array(balls)[None] * lattice.sphere)
    of_balls = score(sample, twice.with_state(self_overlap=0 * twice.state.self_overlap)).expectations.scores
    weights = fit.responsibilities * fit.state.inlier[:, None]
    gains = [sample.mean(weights * (fit.expectations.scores - scores)) for scores in np.hsplit(of_balls, 2)]
    return 2 * np.min(gains, 0) / (sample.mean(weights) + _LEAST_SHARE)


def _last_class_holds(fit: Fit, pool: np.ndarray) -> bool:
    """Return whether the last class has made particles of some of the `pool`, and is more than their poses can make."""
    weights = fit.responsibilities * fit.state.inlier[:, None]
    if fit.sample.count(pool & (weights[:, -1] > 0.5)) < LEAST_MEMBERS:
        return False
    energies, features = _pose_energies(fit), measure_features(fit)
    columns = np.array([features.residual, features.signal, features.power, np.ones(len(weights))])
    residual, signal, power, members = fit.sample.executor.sum(columns @ weights)
    residuals, shared = residual / members, energies[-1] * signal[-1] / power[-1]
    are_alike = residuals[-1] - residuals.min() < _MOST_UNSHARED * shared
    return bool(are_alike and energies[-1] > _FITTED_ENERGY and not _incoherent(fit, energies).any())


def _likeness(fit: Fit, known: np.ndarray) -> np.ndarray:
    """Return how clearly each image shows what the fit's map has and the `known` maps lack.

    Junk is like those, or like a ball.
    """
    maps = without_spherical_mean(fit.sample.lattice, np.concatenate([fit.model.class_maps, known]))
    novel = maps[:1] - fit.sample.part_in_span(maps[:1], maps[1:])
    contrast, precision = score(fit.sample, fit.estimate.with_model(maps=novel[None])).free_contrast
    return contrast * np.sqrt(precision)
