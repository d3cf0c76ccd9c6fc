"""The search for states: from one class, divide the class that gains most, refine all, and again.

No choice depends on the limit K but when to stop, so every K above the number of states found gives the same classes.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Callable, Protocol

import numpy as np

from ..errors import SearchError
from .assessment import Pass, assess, glance
from .coherence import LEAST_MEMBERS, recruited, without_junk_classes
from .cutting import MixtureGraph, exploring_graph, guided_graph
from .evidence import Gain, gain_over, gain_over_impostors, overall_gain, weakest_pair
from .model import Model
from .realignment import on_own_maps, realigned
from .refinement import refined, settled
from .sample import Sample
from .screening import screened
from .splitting import Cutter, Split, bisect, evidence_for
from .turned_copies import without_turned_copies
from .update import new_nuisances

# A class is not cut anew until it has gained or lost this share of its particles. From 0.03 to 0.3 does as well.
_SAME_CLASS = 0.1
_MOST_RESTARTS = 3  # after wrong poses were found; those that noise hides would be found again and again
_MOST_ABSORPTIONS = 4  # each starts the divisions anew, with more factors
_MOST_ROUNDS = 100  # a bound on the time only: each round that is kept has gained significantly


@dataclass(frozen=True)
class States:
    """The outcome of a search."""

    found: Pass
    gain: Gain  # of the classes over one map; with one class, that of the two which were tried
    history: tuple[float, ...] = ()  # the gain in nats a particle, after each division or widening that was kept
    # "evidence": no further division has any. "limit": no more classes were allowed. "failure": a cut failed.
    # "continuum": each division only met more of one. "poses": they do not fit the images, so there was no search.
    ended_by: str = "evidence"

    @staticmethod
    def without_verdict(consensus: Pass) -> States:
        """For poses that do not fit: then nothing can be said of states, nor of junk."""
        everyone = assess(consensus.sample, replace(consensus.model, real=np.ones(len(consensus.sample))))
        return States(everyone, Gain(0, 0), (0.0,), "poses")

    @property
    def classes(self) -> int:
        """How many have evidence."""
        return self.found.model.classes

    def advanced(self, found: Pass) -> States:
        """After a step to `found`."""
        gain = overall_gain(found)
        return replace(self, found=found, gain=gain, history=(*self.history, gain.nats / found.sample.total))


@dataclass(frozen=True)
class _Attempt:
    """What cutting a class has given so far."""

    membership: np.ndarray  # (N,) the probabilities of that class
    cuts: int = 0
    split: Split | None = None  # None if there is no evidence for one, or the whole mixture did not bear it out
    failed: bool = False


class Continuum(Protocol):
    """What tells motions and disorder from states."""

    def doubts(self, found: Pass) -> bool:
        """Whether some classes may be pieces of a continuum. This is cheap."""

    def absorbed(self, found: Pass, exhausted: bool) -> Pass:
        """The pass with factors in the place of such classes; the same object if nothing is continuous."""


@dataclass(frozen=True)
class Search:
    """What stays the same during a search."""

    cutter: Cutter
    # (n, n, n): the part of the model's region in which differences are sought first. Beyond the molecule, other
    # particles make differences of their own, which would hide a faint state and take its class.
    near: np.ndarray
    rng: np.random.Generator
    note: Callable[[str], None]
    fixed_frame: bool  # whether a turned state is another state: in a focus mask, or after a symmetry expansion
    continuum: Continuum | None = None  # without one, whatever varies is cut into classes

    def run(self, consensus: Pass, most_classes: int) -> States:
        """At most `most_classes` classes, each pair told apart with evidence. Raises `SearchError` if it fails."""
        states = self._from_junk(States(self._realigned(consensus), Gain(0, 0), (0.0,)), most_classes)
        for _ in range(_MOST_RESTARTS):
            states = self._grown(states, most_classes)
            if states.classes == 1:
                return states
            found = states.found if self.fixed_frame else without_turned_copies(states.found)
            if found is states.found:
                break
            self.note(f"  a class was another one at a wrong pose, which leaves {_in_words(found)}")
            states = replace(states.advanced(found), ended_by="evidence")
        found = self._realigned(states.found)
        return states if found is states.found else replace(states, found=found, gain=overall_gain(found))

    def _realigned(self, found: Pass) -> Pass:
        moved = realigned(found)
        if moved is found:
            return found
        count = found.sample.team.sum(np.any(moved.sample.poses.shifts != found.sample.poses.shifts, 1).sum())
        self.note(f"  {count:,} particles that fitted badly have a new pose")
        return screened(refined(moved, 1))

    def _from_junk(self, states: States, most_classes: int) -> States:
        """With the classes that are so unlike the others that they were taken for junk."""
        while states.classes < most_classes and (trial := recruited(states.found)):
            better = _with_evidence(self._realigned(on_own_maps(trial)))
            if (
                better is None
                or better.model.classes <= states.classes
                or not gain_over_impostors(better).is_significant
            ):
                break
            self.note(f"  {better.model.classes} classes, one of them from the junk: {_in_words(better)}")
            states = states.advanced(better)
        return states

    def _grown(self, states: States, most_classes: int) -> States:
        """After all further divisions, none of which is a cut through a continuum."""
        absorbed = None
        for _ in range(_MOST_ABSORPTIONS):
            states = self._first_division(states.found) if states.classes == 1 else states
            if states.classes == 1:
                return states
            states, absorbed = self._divided(states, most_classes, absorbed)
            if absorbed is states.found:
                return states
            if absorbed.model.classes > 1:
                absorbed = _with_evidence(absorbed) or assess(absorbed.sample, absorbed.model.as_one_class())
            self.note(f"  some of what varies has no gap, which leaves {_in_words(absorbed)}")
            states = States(absorbed, states.gain, (0.0,)).advanced(absorbed)
            if states.classes >= most_classes:
                return replace(states, ended_by="limit")
        return replace(states, ended_by="continuum")

    def _divided(self, states: States, most_classes: int, judged: Pass | None) -> tuple[States, Pass]:
        """After further divisions, which end early if they meet a continuum; and that pass as `_absorbed` gives it.

        A continuum is sought when the classes are first in doubt, and at the end, but not again in the pass `judged`.
        """
        attempts: list[_Attempt] = []
        # Members are drawn from the probabilities. The most probable class would cut off the tails of its noise.
        draws = self.rng.random(states.found.sample.total)[states.found.sample.own]
        ended_by, doubted = "failure", False
        for _ in range(_MOST_ROUNDS):
            if states.classes >= most_classes:
                ended_by = "limit"
                break
            if not doubted and states.found is not judged and self.continuum and self.continuum.doubts(states.found):
                doubted, judged, absorbed = True, states.found, self._absorbed(states.found, False)
                if absorbed is not judged:
                    return states, absorbed
            better, attempts = self._round(states.found, draws, attempts)
            if better is None:
                ended_by = "failure" if any(attempt.failed for attempt in attempts) else "evidence"
                break
            states = states.advanced(better)
        absorbed = states.found if states.found is judged else self._absorbed(states.found, ended_by == "evidence")
        return replace(states, ended_by=ended_by), absorbed

    def _absorbed(self, found: Pass, exhausted: bool) -> Pass:
        return self.continuum.absorbed(found, exhausted) if self.continuum else found

    def _first_division(self, consensus: Pass) -> States:
        """Before it says that there is one state, the search looks once more, in the whole region."""
        sample, everywhere = consensus.sample, consensus.model.region
        regions = [everywhere, self.near]
        for _ in range(_MOST_ROUNDS):
            whole = replace(consensus.model, region=regions[-1] * consensus.model.order)
            halves, gain = self._halves(exploring_graph(sample, whole, self.rng), whole, None)
            if halves and gain.is_significant:
                consensus = without_junk_classes(
                    screened(replace(halves, model=replace(halves.model, region=everywhere)))
                )
                if consensus.model.classes > 1:
                    return States(consensus, gain, (0.0,)).advanced(consensus)
                self.note("  one of the two is junk, and is set apart")
                continue
            regions.pop()
            if not regions:
                break
        if halves is None or gain.is_significant:
            raise SearchError("every step from the cut predicted the particles far worse than one map does")
        return States(consensus, gain, (0.0, gain.nats / sample.total))

    def _round(self, found: Pass, draws: np.ndarray, earlier: list[_Attempt]) -> tuple[Pass | None, list[_Attempt]]:
        """As `_best_division`, after cutting each class that is new; and a second time, if that finds nothing."""
        labels = np.sum(np.cumsum(found.probabilities, 1)[:, :-1] < draws[:, None], 1)
        attempts = [_recalled(found.sample, membership, earlier) for membership in found.probabilities.T]
        for cuts in range(2):
            for parent, attempt in enumerate(attempts):
                if attempt.cuts == cuts and attempt.split is None:
                    attempts[parent] = self._cut(found, parent, (labels == parent) & ~found.junk, attempt)
            better, attempts = self._best_division(found, attempts)
            if better:
                break
        return better, attempts

    def _cut(self, found: Pass, parent: int, members: np.ndarray, attempt: _Attempt) -> _Attempt:
        """One more attempt on the `members` of class `parent`. The second looks where the known classes differ."""
        attempt = replace(attempt, cuts=attempt.cuts + 1)
        if found.sample.team.sum(members.sum()) < LEAST_MEMBERS:
            return attempt
        sample, model = found.sample.take(members), found.model
        alone = glance(sample, replace(model.only(parent).take(members), region=self.near * model.order))
        whole = replace(alone.model, nuisances=new_nuisances(alone))  # the mixture's were those of its mean map
        first = attempt.cuts == 1
        view = exploring_graph(sample, whole, self.rng) if first else guided_graph(sample, whole, model.differences)
        halves, gain = self._halves(view, whole, members)
        if halves is None:
            return replace(attempt, failed=True)
        return replace(attempt, split=Split.of(halves, gain, members)) if gain.is_significant else attempt

    def _halves(self, view: MixtureGraph, whole: Model, members: np.ndarray | None) -> tuple[Pass | None, Gain]:
        """Cut, refine and test the class `whole`, which holds the `members` of the whole sample, or all if None."""
        sample, sides = view.sample, self.cutter(view, slice(None) if members is None else members)
        halves = bisect(sample, whole, sides, hold_mean=members is not None)
        gain = evidence_for(halves) if halves else Gain(0, 0)
        outcome = f"{_in_words(halves)}, evidence z = {gain.z:.1f}" if halves else "failed"
        self.note(f"  cutting {sample.total:,} particles in two: {outcome}")
        return halves, gain

    def _best_division(self, found: Pass, attempts: list[_Attempt]) -> tuple[Pass | None, list[_Attempt]]:
        """The pass after the best split that the whole mixture bears out, if any, and the attempts that still hold.

        If classes are joined again on the way, a significant gain means a better optimum, and is kept too.
        """
        splits = {parent: attempt.split for parent, attempt in enumerate(attempts) if attempt.split}
        attempts = list(attempts)
        for parent in sorted(splits, key=lambda parent: -splits[parent].gain.nats):
            trial = _with_evidence(assess(found.sample, splits[parent].applied(found.model, parent)))
            if (
                trial
                and found.sample.team.sum(np.sum(found.model.most_real - trial.model.most_real)) > LEAST_MEMBERS / 2
            ):
                self.note(f"  a class of junk is set apart, which leaves {_in_words(trial)}")
                return trial, attempts[:parent] + attempts[parent + 1 :]
            if trial and gain_over(trial, _fit_like(found, trial)).is_significant:
                self.note(f"  {trial.model.classes} classes: {_in_words(trial)}")
                return trial, attempts[:parent] + attempts[parent + 1 :]
            self.note("  a division did not predict all the particles better, and is not kept")
            attempts[parent] = replace(attempts[parent], split=None)
        return None, attempts


def _fit_like(found: Pass, other: Pass) -> np.ndarray:
    """`found.fit`, with the noise that the `other` pass assumed."""
    same = np.array_equal(other.model.noise, found.model.noise)
    return (
        found.fit
        if found.sample.team.sum(int(not same)) == 0
        else glance(found.sample, replace(found.model, noise=other.model.noise)).fit
    )


def _recalled(sample: Sample, membership: np.ndarray, earlier: list[_Attempt]) -> _Attempt:
    """The `earlier` attempt on the class of this `membership`, or else a blank one."""
    for attempt in earlier:
        if sample.mean(np.abs(attempt.membership - membership)) < _SAME_CLASS * sample.mean(membership):
            return attempt
    return _Attempt(membership)


def _with_evidence(found: Pass) -> Pass | None:
    """Settle the classes, drop those of junk, and join those that lack evidence. None if that would leave one."""
    while True:
        found = without_junk_classes(screened(settled(found)))
        if found.model.classes == 1:
            return None
        pair, gain = weakest_pair(found)
        if gain.is_significant:
            return found
        if found.model.classes == 2:
            return None
        found = assess(found.sample, found.model.joined(pair))


def _in_words(found: Pass) -> str:
    return ", ".join(f"{share:.0%}" for share in sorted(found.model.shares, reverse=True))
