"""The search for states: from one class, divide the class that gains most, refine all, and again.

No choice depends on the limit K but when to stop, so every K above the number of states found gives the same classes.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..mixture.e_step import Fit
from ..mixture.poses import fit_class_poses
from ..mixture.refinement import refine
from .continua import Absorption, ContinuumTest, may_be_slices
from .decision import Route, shares_in_words
from .division import Attempt, Divider, refine_and_screen
from .evidence import LEAST_MEMBERS
from .junk import screen
from .junk_classes import LEAST_SHARE_OF_JUNK, class_from_junk
from .molecules import classes_from_labels
from .null_models import NUISANCE_NULLS, OTHER_POSES, Candidate, earlier_classes, gain_over_one_map
from .realignment import realign, restore_poses
from .states import MOST_ROUNDS, Ending, States
from .turned_copies import drop_turned_copies

_MOST_RESTARTS = 3  # after wrong poses were found; those that noise hides would be found again and again
_HARMLESS = 0.1  # of the smallest class: with fewer particles at new poses, the classes are not tested anew
_MOST_ABSORPTIONS = 4  # each starts the divisions anew, with more factors


@dataclass(frozen=True)
class Search:
    """What stays the same during a search."""

    divider: Divider
    fixed_frame: bool  # whether a turned state is another state: in a focus mask, or after a symmetry expansion
    continuum: ContinuumTest | None = None  # without one, whatever varies is cut into classes

    def run(self, consensus: Fit, most_classes: int, frames: np.ndarray | None = None) -> States:
        """Return at most `most_classes` states. Raises `SearchError` if the search fails.

        The (N,) `frames` number the molecules, if these were told apart when the poses were found.
        """
        states = None if frames is None else self._start_from_molecules(consensus, frames, most_classes)
        # The junk is searched before it is realigned: at some pose, a longer molecule passes for a part of itself.
        states = self._add_classes_from_junk(states or States(consensus), most_classes)
        if states.classes == 1:
            states = replace(states, fit=self._realign(consensus) or consensus)
        return self._finish(states, most_classes)

    def resume(self, states: States, most_classes: int) -> States | None:
        """Return more states than a search in fewer particles has found, or None if no class divides."""
        more = self._add_classes_from_junk(replace(states, searched_junk=None), most_classes)
        if more.classes == states.classes:
            more = self._divide_once(more)
        if more.classes <= states.classes:
            return None
        more = self._finish(more, most_classes)
        return more if more.classes > states.classes else None

    def _start_from_molecules(self, consensus: Fit, frames: np.ndarray, most_classes: int) -> States | None:
        molecules = len(np.unique(consensus.sample.executor.gather(frames)))
        if not 1 < molecules <= most_classes:
            return None
        fit = self._confirm_unlike_classes(Route.MOLECULES, classes_from_labels(consensus, frames), consensus)
        return States.of(fit) if fit else None

    def _add_classes_from_junk(self, states: States, most_classes: int) -> States:
        """Add the classes that are so unlike the others that they were taken for junk.

        Junk is searched again only if it has changed. It may have gained a class, or lost the misaligned particles
        that hid one: their wrong poses are alike, so they too make a map.
        """
        while states.classes < most_classes:
            junk = (states.fit.state.inlier < 0.5) & (states.fit.state.inlier_bound > 0.5)
            count = states.fit.sample.count
            changed = junk if states.searched_junk is None else junk ^ states.searched_junk
            if count(changed) < max(LEAST_MEMBERS, LEAST_SHARE_OF_JUNK * count(junk)):
                break
            trial = class_from_junk(states.fit)
            if trial is None:
                return replace(states, searched_junk=junk)
            if not self.divider.judge.accept(Route.JUNK, Candidate(trial), [OTHER_POSES]).accepted:
                break  # once these are realigned, the junk may show another class
            fit = self._confirm_unlike_classes(Route.RETEST, trial, states.fit)
            if fit is None:
                return replace(states, searched_junk=junk)
            states = replace(states.advance(fit), searched_junk=None)
        return states

    def _confirm_unlike_classes(self, route: Route, trial: Fit, earlier: Fit) -> Fit | None:
        """Give each class poses of its own, and return the fit if it then has more than the `earlier` classes."""
        if trial.sample.refine_poses:
            trial = screen(fit_class_poses(restore_poses(trial.sample, trial.estimate)))
        trial = self._realign(trial) or trial
        trial = refine_and_screen(trial.sample, trial.estimate)
        fit, accepted = self.divider.judge.settle(route, trial, [earlier_classes(earlier), *NUISANCE_NULLS])
        return fit if accepted and fit.model.classes > earlier.model.classes else None

    def _realign(self, fit: Fit) -> Fit | None:
        """Return the refined and screened fit after its misfits have been realigned, or None if none was."""
        moved = realign(fit)
        if moved is None:
            return None
        self.divider.judge.note(f"  {_moved(fit, moved):,} particles that fitted badly have a new pose")
        return screen(refine(moved, 1))

    def _drop_turned_copies(self, fit: Fit) -> Fit | None:
        fewer = None if self.fixed_frame else drop_turned_copies(fit)
        if fewer:
            self.divider.judge.note(f"  a class was another one at a wrong pose, which leaves {shares_in_words(fewer)}")
        return fewer

    def _divide_once(self, states: States) -> States:
        if states.classes == 1:
            return self.divider.divide_first(states.fit)
        better = self.divider.divide_any(states.fit, self.divider.draws(states.fit), []).better
        return states.advance(better) if better else states

    def _finish(self, states: States, most_classes: int) -> States:
        """Make all further divisions, and drop the classes that are others at wrong poses."""
        for _ in range(_MOST_RESTARTS):
            states = self._grow_and_search_junk(states, most_classes)
            if states.classes == 1:
                return states
            fewer = self._drop_turned_copies(states.fit)
            if fewer is None:
                moved = self._realign(states.fit)
                if moved is None:
                    return states
                may_lose_a_class = _moved(states.fit, moved) > _HARMLESS * moved.sample.total * moved.model.shares.min()
                fewer = self.divider.judge.settle(Route.RETEST, moved).fit if may_lose_a_class else moved
                if fewer.model.classes == states.classes:
                    return replace(states, fit=moved, gain=gain_over_one_map(moved))
            states = states.advance(fewer).end(Ending.EVIDENCE)
        return states

    def _grow_and_search_junk(self, states: States, most_classes: int) -> States:
        """Divide the classes and search the junk in turn: sharper classes can leave a whole state to the junk."""
        for _ in range(most_classes):
            grown = self._grow(states, most_classes)
            states = self._add_classes_from_junk(grown, most_classes)
            if states.classes == grown.classes:
                break
        return states

    def _grow(self, states: States, most_classes: int) -> States:
        """Make all further divisions, none of which is a cut through a continuum."""
        last = None
        for _ in range(_MOST_ABSORPTIONS):
            if states.classes == 1:
                divided = self.divider.divide_first(states.fit)
                states = replace(divided, may_hide_states=states.may_hide_states, searched_junk=states.searched_junk)
                last = None
            if states.classes == 1:
                return states
            states, last = self._divide(states, most_classes, last)
            if last.fit is None:
                return states
            fit = last.fit
            if fit.model.classes > 1:
                fit = self.divider.judge.settle(Route.RETEST, refine_and_screen(fit.sample, fit.estimate)).fit
            states = replace(States.of(fit), may_hide_states=last.is_close, searched_junk=states.searched_junk)
            if states.classes >= most_classes:
                return states.end(Ending.LIMIT)
        return states.end(Ending.CONTINUUM)

    def _divide(self, states: States, most_classes: int, last: Absorption | None) -> tuple[States, Absorption]:
        """Divide classes until there is no more evidence, or until they meet a continuum.

        One is sought when the classes are first in doubt, and at the end, but not again in classes that the `last`
        test has left as they are.
        """
        attempts: list[Attempt] = []
        draws = self.divider.draws(states.fit)
        ending, was_doubted = Ending.FAILURE, False
        for _ in range(MOST_ROUNDS):
            if states.classes >= most_classes:
                ending = Ending.LIMIT
                break
            if self.continuum and not (was_doubted or last) and may_be_slices(states.fit):
                # The first factors must not be learned for wrong poses.
                fewer = None if states.fit.model.rank else self._drop_turned_copies(states.fit)
                if fewer:
                    return states, Absorption(fewer, is_final=False)
                last, was_doubted = self._absorb(states.fit, exhausted=False), True
                if last.fit:
                    return states, last
            better, attempts = self.divider.divide_any(states.fit, draws, attempts, most_classes - states.classes)
            better = better or self.divider.redivide(states.fit, draws)
            if better is None:
                ending = Ending.FAILURE if any(attempt.failed for attempt in attempts) else Ending.EVIDENCE
                break
            states, last = states.advance(better), None
        exhausted = ending == Ending.EVIDENCE
        if not self.continuum or (last and (last.is_final or not exhausted)):
            return states.end(ending), Absorption()
        return states.end(ending), self._absorb(states.fit, exhausted)

    def _absorb(self, fit: Fit, exhausted: bool) -> Absorption:
        assert self.continuum
        absorption = self.continuum.absorb(fit, exhausted)
        if absorption.fit:
            self.divider.judge.note(
                "  some of what seemed continuous is not, and is open to cuts again"
                if absorption.only_releases
                else f"  some of what varies has no valley, which leaves {shares_in_words(absorption.fit)}"
            )
        return absorption


def _moved(before: Fit, after: Fit) -> int:
    """Return how many particles have been realigned between two fits."""
    return before.sample.count(np.any(after.sample.poses.shifts != before.sample.poses.shifts, 1))
