"""Leftovers: the particles that the model does not explain. They are another molecule, at a wrong pose, or junk."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from ..mixture.e_step import Fit
from ..mixture.poses import fit_class_poses
from ..mixture.refinement import iterate, refine
from ..mixture.sample import Sample
from .decision import Judge, Route
from .evidence import LEAST_MEMBERS
from .junk import screen
from .junk_classes import LEAST_SHARE_OF_JUNK, last_class_holds, seed_of_a_class
from .molecules import classes_from_labels
from .null_models import OTHER_POSES, Candidate, gain_over_other_poses
from .realignment import realign, recruit, restore_poses

_POSE_ROUNDS = 3  # of each class's map and a search for the poses of the misfits, which then join it
_STEPS = 2


@dataclass(frozen=True)
class Leftovers:
    """Explains the leftovers of one search."""

    judge: Judge
    most_classes: int
    most_volumes: int  # classes and factors together
    _searched: list[np.ndarray] = field(default_factory=list)  # booleans for each pool that gave no class

    def explain(self, fit: Fit, may_realign: bool) -> Fit:
        """Return the fit with a class for each consistent map among its leftovers, and with its misfits realigned.

        Maps are sought before the realignment, since at some pose a longer molecule passes for a part of itself. They
        are sought after it too, since misaligned particles make a map of their own, which can hide another.
        """
        fit = self._with_classes(fit)
        moved = self._realigned(fit) if may_realign else None
        return self._with_classes(moved) if moved else fit

    def with_molecules(self, fit: Fit, frames: np.ndarray | None) -> Fit:
        """Return the fit with a class for each of the molecules that the (N,) `frames` number, if those hold."""
        if frames is None or not 1 < len(np.unique(fit.sample.executor.gather(frames))) <= self.most_classes:
            return fit
        # Each has all its particles already. Further steps without a line search can let one take another's.
        trial = classes_from_labels(fit, frames)
        trial = screen(fit_class_poses(trial)) if trial.sample.refine_poses else trial
        return self._confirmed(Route.MOLECULES, self._realigned(trial) or trial, fit) or fit

    @staticmethod
    def has_changed(before: np.ndarray, after: np.ndarray, sample: Sample) -> bool:
        """Return whether two pools of a sample's particles, given as booleans, differ by enough to hide a class."""
        return sample.count(before ^ after) >= max(LEAST_MEMBERS, LEAST_SHARE_OF_JUNK * sample.count(before | after))

    def _with_classes(self, fit: Fit) -> Fit:
        while fit.model.classes < min(self.most_classes, self.most_volumes - fit.model.rank):
            pool = fit.junk & (fit.state.inlier_bound > 0.5)
            if not all(self.has_changed(other, pool, fit.sample) for other in self._searched):
                break
            more = self._with_class_from_junk(fit)
            if more is None:
                self._searched.append(pool)
                break
            fit = more
        return fit

    def _with_class_from_junk(self, fit: Fit) -> Fit | None:
        seed = seed_of_a_class(fit, fit.junk)
        if seed is None or gain_over_other_poses(seed).nats <= 0:  # as for misaligned particles
            return None
        trial = screen(iterate(recruit(seed, fit.junk & seed.junk), _STEPS))
        if not last_class_holds(trial, fit.junk):
            return None
        grown = self._grown(trial)
        is_unlike = self.judge.accept(Route.JUNK, Candidate(grown), [OTHER_POSES]).accepted
        return self._confirmed(Route.RETEST, grown, fit) if is_unlike else None

    def _grown(self, trial: Fit) -> Fit:
        """Return a new mixture after each class has had poses of its own, and has taken in the misfits that suit it."""
        fit = restore_poses(trial.sample, trial.estimate)
        for _ in range(_POSE_ROUNDS):
            # Likelihoods at new poses are not yet cross-validated, so no line search could judge these steps.
            fit = screen(iterate(fit_class_poses(fit) if fit.sample.refine_poses else fit, _STEPS))
            moved = self._realigned(fit)
            if moved is None:
                break
            fit = moved
        return screen(refine(fit, _STEPS))

    def _confirmed(self, route: Route, trial: Fit, earlier: Fit) -> Fit | None:
        """Return the classes of a `trial` that hold, if they are more than the `earlier` ones."""
        fit = self.judge.settle(route, trial)
        return fit if fit.model.classes > earlier.model.classes else None

    def _realigned(self, fit: Fit) -> Fit | None:
        """Return the screened fit after its misfits have been realigned, or None if none was."""
        moved = realign(fit)
        if moved is None:
            return None
        count = fit.sample.count((moved.sample.poses.shifts != fit.sample.poses.shifts).any(1))
        self.judge.note(f"  {count:,} particles that fitted badly have a new pose")
        return screen(moved)
