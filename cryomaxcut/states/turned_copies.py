"""A nearly symmetric molecule at a wrong pose fits too well to be a misfit. Its class is another class, turned."""

from __future__ import annotations

from dataclasses import astuple, replace

import numpy as np

from ..alignment.near_symmetry import near_symmetries
from ..imaging.poses import Poses
from .assessment import Pass, assess, glance
from .refinement import settled
from .screening import screened

_WEIGHT_ITERATIONS = 20
# Of a class's gain, what remains when the other classes may be turned. A copy keeps up to 0.4, as the bias of its
# poses, and a state 0.7 or more. A state that is taken for a copy is found again, in the frame of the other.
_MOST_REMAINING = 0.5
_PLAINLY_WRONG = 1e-3  # the probability of its pose, for a particle of another class: a symmetric class has many poses


def without_turned_copies(found: Pass) -> Pass:
    """The pass without the classes that others explain when turned; the same object if there are none.

    The particles of such a class get the turned poses or, if poses are fixed, are set apart.
    """
    sample, model, lattice = found.sample, found.model, found.sample.lattice
    gain = np.sqrt(lattice.shell_means(sample.density)[lattice.shell]) * lattice.passband
    turns = near_symmetries(lattice, lattice.filtered(model.consensus, gain / gain.max()), sample.executor)
    if not turns:
        return found
    still = replace(model, moved=0 * model.moved)
    poses = [found.poses, *(turn.of(found.poses) for turn in turns)]
    models = [still, *[model.disowned()] * len(turns)]
    scores = np.stack([glance(replace(sample, poses=p), m).findings.scores for p, m in zip(poses, models)], 1)
    kept = np.ones(model.classes, bool)
    for label in np.argsort(model.shares):
        others = kept & (np.arange(model.classes) != label)
        if others.any():
            plain, turned = (_nats(found, some, kept, others) for some in (scores[:, :1], scores))
            kept = others if turned < _MOST_REMAINING * plain else kept
    return found if kept.all() else screened(settled(_turned(found, kept, poses, scores)))


def _turned(found: Pass, kept: np.ndarray, poses: list[Poses], scores: np.ndarray) -> Pass:
    """The pass of the `kept` classes, after the particles at a wrong pose have taken the best of their `poses`."""
    sample, model = found.sample, found.model.keeping(kept)
    posterior = _mixture(found, scores[:, :, kept])[1].sum(2)
    wrong = (posterior[:, 0] < np.where(kept[found.probabilities.argmax(1)], _PLAINLY_WRONG, 0.5)) & ~found.junk
    if not sample.refine_poses:
        return assess(sample, model.set_apart(~wrong))
    best = Poses(*(np.stack(arrays, 1)[wrong, posterior[wrong].argmax(1)] for arrays in zip(*map(astuple, poses))))
    return assess(replace(sample, poses=sample.poses.with_rows(wrong, best)), model.disowned(wrong))


def _nats(found: Pass, scores: np.ndarray, classes: np.ndarray, fewer: np.ndarray) -> float:
    """The gain of some `classes` over `fewer`. Both have all the turns, since a map's turns average out its noise."""
    more, less = (_mixture(found, scores[:, :, some])[0] for some in (classes, fewer))
    return float(found.sample.mean((more - less) * found.model.reliance))


def _mixture(found: Pass, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The (N,) fit and the (N, turns, classes) posterior, with the best weights for such `scores`."""
    top = scores.max((1, 2), keepdims=True)
    likelihoods, weights = np.exp(np.maximum(scores - top, -200)), np.ones(scores.shape[1:])
    for _ in range(_WEIGHT_ITERATIONS):
        totals = np.sum(likelihoods * weights, (1, 2), keepdims=True)
        posterior = likelihoods * weights / totals
        weights = found.mean(posterior) + 1e-9
    return (np.log(totals) + top).ravel(), posterior
