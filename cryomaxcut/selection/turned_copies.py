"""A nearly symmetric molecule at a wrong pose fits too well to be a misfit. Its class is another class, turned."""

from __future__ import annotations

import numpy as np

from ..alignment.near_symmetry import near_symmetries
from ..imaging.poses import Poses
from ..mixture.e_step import Fit, e_step, score
from ..mixture.em import fit_weights, relative_likelihoods
from ..mixture.poses import fit_class_poses
from ..mixture.refinement import converge
from ..thresholds import THRESHOLDS
from .junk import screen

_WEIGHT_ITERATIONS, _LEAST_WEIGHT = 19, 1e-9
_PLAINLY_WRONG = 1e-3  # the probability of its pose, for a particle of another class: a symmetric class has many poses


def drop_turned_copies(fit: Fit) -> Fit | None:
    """Return the fit without the classes that others explain when turned, or None if there are none.

    The particles of such a class get the turned poses or, if poses are fixed, are set apart.
    """
    sample, model, lattice = fit.sample, fit.model, fit.sample.lattice
    gain = np.sqrt(lattice.shell_means(sample.density)[lattice.shell]) * lattice.passband
    turns = near_symmetries(lattice, lattice.filtered(model.consensus, gain / gain.max()), sample.executor)
    if not turns:
        return None
    poses = [fit.poses, *(turn.of(fit.poses) for turn in turns)]
    estimates = [fit.estimate.with_state(pose_steps=0 * fit.state.pose_steps)]
    estimates += [fit.estimate.at_new_poses()] * len(turns)
    fits = (score(sample.at_poses(turned), estimate) for turned, estimate in zip(poses, estimates))
    scores = np.stack([one.expectations.scores for one in fits], 1)
    kept = np.ones(model.classes, bool)
    for label in np.argsort(model.shares):
        others = kept & (np.arange(model.classes) != label)
        if not others.any():
            continue
        unturned, turned = _gain(fit, scores[:, :1], kept, others), _gain(fit, scores, kept, others)
        if turned < THRESHOLDS.after_turning * unturned:
            kept = others
    if kept.all():
        return None
    fewer = _turn_particles(fit, kept, poses, scores)
    # About an axis of a round molecule, the few turns that were tried only bring each pose near the right one.
    return screen(converge(fit_class_poses(fewer) if sample.refine_poses else fewer))


def _turn_particles(fit: Fit, kept: np.ndarray, poses: list[Poses], scores: np.ndarray) -> Fit:
    """Return the fit of the `kept` classes, after the particles at a wrong pose have taken the best of `poses`."""
    sample, estimate = fit.sample, fit.estimate.keep(kept)
    _, posterior = _mix(fit, scores[:, :, kept])
    of_turns = posterior.sum(2)
    wrong = (of_turns[:, 0] < np.where(kept[fit.labels], _PLAINLY_WRONG, 0.5)) & ~fit.junk
    if not sample.refine_poses:
        return e_step(sample, estimate.set_apart(~wrong))
    turned, best = sample.poses, of_turns.argmax(1)
    for number, candidate in enumerate(poses):
        chosen = wrong & (best == number)
        turned = turned.with_rows(chosen, candidate[chosen])
    return e_step(sample.at_poses(turned), estimate.at_new_poses(wrong))


def _gain(fit: Fit, scores: np.ndarray, classes: np.ndarray, fewer: np.ndarray) -> float:
    """Return the gain of some `classes` over `fewer`. Both have all the turns, which average out a map's noise."""
    (more, _), (less, _) = _mix(fit, scores[:, :, classes]), _mix(fit, scores[:, :, fewer])
    return float(fit.sample.mean((more - less) * fit.state.weight))


def _mix(fit: Fit, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the (N,) log-likelihood and the posterior, with the best weights for (N, turns, classes) `scores`."""
    components = scores.shape[1] * scores.shape[2]
    flat = scores.reshape(len(scores), components)
    likelihoods = relative_likelihoods(flat)
    weights = fit_weights(likelihoods, np.ones(components), _WEIGHT_ITERATIONS, fit.mean, _LEAST_WEIGHT)
    totals = likelihoods @ weights
    return np.log(totals) + flat.max(1), (likelihoods * weights / totals[:, None]).reshape(scores.shape)
