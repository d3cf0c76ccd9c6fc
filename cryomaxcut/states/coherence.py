"""Whether a class shows a thing in three dimensions, and whether the junk hides such a class.

Another molecule fits no class, and so starts as junk. It differs from junk in that its images fit each other.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..imaging.molecule import densest_place, spherical_mean, without_spherical_mean
from .assessment import Pass, assess, glance
from .model import Model
from .realignment import best_poses
from .sample import Sample
from .screening import looks_of, screened
from .update import first_model, update

LEAST_MEMBERS = 20  # fewer make no class: z is at most about the root of the count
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


def without_junk_classes(found: Pass) -> Pass:
    """The pass without its incoherent classes, whose particles are junk for good; the same object if it has none."""
    junk = _incoherent(found, _pose_energies(found))
    if not junk.any():
        return found
    sound = 1 - found.probabilities[:, junk].sum(1).clip(0, 1)
    return assess(found.sample, found.model.keeping(~junk).set_apart(sound))


def _incoherent(found: Pass, energies: np.ndarray) -> np.ndarray:
    """(K,) booleans: the classes that screening has emptied, or whose maps look alike from every side."""
    real = found.model.real
    members, junk = found.sample.executor.sum(np.array([real, 1 - real]) @ found.probabilities)
    by_chance = _FITTED_ENERGY * np.where(junk > members, _PICKED_FROM_JUNK, 1)
    is_whole = not (found.sample.subtracted or found.sample.is_cut_out)
    faint = (energies < np.minimum(by_chance, _FAR_LESS * energies.max())) & is_whole
    return ((members < LEAST_MEMBERS / 2) | faint) & (energies < energies.max())


def recruited(found: Pass) -> Pass | None:
    """The pass with one more class, taken from the junk; None if the junk holds none.

    All of the junk gives a first map, and the half that is most like it the next. The map that explains its images best
    is tried as a class.
    """
    sample, pool = found.sample, found.model.real < 0.5
    if sample.is_cut_out:
        return None
    junk, members, tries = sample.take(pool), np.ones(pool.sum(), bool), []
    for halving in range(1, _HALVINGS + 1):
        if sample.executor.sum(members.sum()) < LEAST_MEMBERS:
            break
        own = glance(*_fitted(junk, members, len(found.model.maps)))
        junk, residual, energy = own.sample, looks_of(own).residual, _pose_energies(own)[0]
        if energy > _FITTED_ENERGY:
            tries.append((energy / own.mean(residual), own))
        likeness = _likeness(own, found.model.maps.mean(0)) / np.sqrt(residual)
        members = likeness > np.quantile(sample.executor.gather(likeness), 1 - 0.5**halving)
    if not tries:
        return None
    trial = _with_class(found, pool, max(tries, key=lambda entry: entry[0])[1])
    return trial if _holds(trial, pool) else None


def _fitted(junk: Sample, members: np.ndarray, folds: int) -> tuple[Sample, Model]:
    """The map of some `members` of the `junk`, and the poses that suit it. The given ones suit another molecule."""
    model = first_model(junk, replace(Model.empty(junk.lattice.sphere, len(junk)), real=members.astype(float)))
    model = model.in_folds(folds)
    return best_poses(junk, model) if junk.refine_poses else (junk, update(assess(junk, model)))


def _with_class(found: Pass, pool: np.ndarray, own: Pass) -> Pass:
    """The screened pass of the classes of `found`, and of the one that its `pool` has in the pass `own`."""
    model, new = found.model, own.model
    sample = replace(found.sample, poses=found.sample.poses.with_rows(pool, own.sample.poses))
    real, noise = model.real.copy(), np.where(pool, 1, model.noise)
    real[pool] = new.real
    share = float(sample.mean(real * pool) / sample.mean(real))
    model = replace(
        model,
        maps=np.concatenate([model.maps, new.maps], 1),
        shares=np.r_[model.shares * (1 - share) + _LEAST_SHARE, share],
        own=np.c_[model.own * ~pool[:, None], new.among(pool).own],
        trust=np.where(pool, 1, model.trust),
        real=real,
        noise=noise,
    )
    # The map of a small class gains much from the others, if it is at all like them.
    return screened(assess(sample, update(assess(sample, model))))


def _pose_energies(found: Pass) -> np.ndarray:
    """(K,) how much better each class's map fits its particles than a ball does, in units of the noise.

    The map itself does not tell: that of a small class borrows its detail from the others.
    """
    sample, model, maps = found.sample, found.model, found.model.maps.mean(0)
    centres = [None] * len(maps) + [densest_place(sample.lattice, volume) for volume in maps]
    balls = np.array([spherical_mean(sample.lattice, *pair) for pair in zip([*maps, *maps], centres)])
    twice = model.without_folds().keeping(np.tile(np.arange(len(maps)), 2))
    scores = glance(sample, replace(twice, maps=balls[None] * sample.lattice.sphere, own=0 * twice.own)).findings.scores
    weights = found.probabilities * model.real[:, None]
    gains = [sample.mean(weights * (found.findings.scores - some)) for some in np.hsplit(scores, 2)]
    return 2 * np.min(gains, 0) / (sample.mean(weights) + _LEAST_SHARE)


def _holds(found: Pass, pool: np.ndarray) -> bool:
    """Whether the last class has made particles of some of the `pool`, and is more than their poses can have made."""
    won = pool & (found.model.real * found.probabilities[:, -1] > 0.5)
    if found.sample.executor.sum(won.sum()) < LEAST_MEMBERS:
        return False
    energies, looks = _pose_energies(found), looks_of(found)
    weights = found.probabilities * found.model.real[:, None]
    sums = found.sample.executor.sum(
        np.array([looks.residual, looks.signal, looks.power, np.ones(len(weights))]) @ weights
    )
    residuals, shared = sums[0] / sums[3], energies[-1] * sums[1, -1] / sums[2, -1]
    alike = residuals[-1] - residuals.min() < _MOST_UNSHARED * shared
    return bool(alike and energies[-1] > _FITTED_ENERGY and not _incoherent(found, energies).any())


def _likeness(own: Pass, known: np.ndarray) -> np.ndarray:
    """How clearly each image shows what the pass's map has and the `known` lack. Junk is like those, or like a ball."""
    maps = without_spherical_mean(own.sample.lattice, np.concatenate([own.model.maps.mean(0), known]))
    novel = maps[:1] - own.sample.part_in_span(maps[:1], maps[1:])
    contrast, precision = glance(own.sample, replace(own.model, maps=novel[None])).free_contrast
    return contrast * np.sqrt(precision)
