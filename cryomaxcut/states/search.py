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
from .evidence import SIGNIFICANT, Gain, fit_if_joined, gain_over, gain_over_impostors, overall_gain, weakest_pair
from .parting import parted
from .realignment import on_own_maps, realigned
from .refinement import refined, settled
from .sample import Sample
from .screening import screened
from .splitting import Split, evidence_for
from .starts import Parent, Proposal, Starts, Way
from .turned_copies import without_turned_copies
from .update import new_nuisances

# A class is not cut anew until it has gained or lost this share of its particles. From 0.03 to 0.3 does as well.
_SAME_CLASS = 0.1
_OVERLAPPING = 0.05  # classes with less are as the images show them, however they were found
_CLEARLY_MORE = 1.2  # times a pair's gain: the same split, found again, gains up to 1.1 times as much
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
    """What splitting a class has given so far."""

    membership: np.ndarray  # (N,) the probabilities of that class
    ways: int = 0  # how many have been tried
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

    starts: Starts
    # (n, n, n): the part of the model's region in which differences are sought first. Beyond the molecule, other
    # particles make differences of their own, which would hide a faint state and take its class.
    near: np.ndarray
    rng: np.random.Generator
    note: Callable[[str], None]
    fixed_frame: bool  # whether a turned state is another state: in a focus mask, or after a symmetry expansion
    continuum: Continuum | None = None  # without one, whatever varies is cut into classes
    first_z: float = SIGNIFICANT  # the standard errors that it takes to say that there is more than one state

    def run(self, consensus: Pass, most_classes: int, frames: np.ndarray | None = None) -> States:
        """At most `most_classes` classes, each pair told apart with evidence. Raises `SearchError` if it fails.

        The (N,) `frames` number the molecules, if these were told apart when the poses were found.
        """
        molecules = None if frames is None else self._molecules(consensus, frames, most_classes)
        states = molecules or States(self._realigned(consensus), Gain(0, 0), (0.0,))
        return self._finished(self._from_junk(states, most_classes), most_classes)

    def _molecules(self, consensus: Pass, frames: np.ndarray, most_classes: int) -> States | None:
        if not 1 < len(np.unique(consensus.sample.executor.gather(frames))) <= most_classes:
            return None
        found = _with_evidence(self._realigned(on_own_maps(parted(consensus, frames))))
        if found is None or not gain_over_impostors(found).is_significant:
            return None
        self.note(f"  {found.model.classes} classes, one for each molecule: {_in_words(found)}")
        return States(consensus, Gain(0, 0), (0.0,)).advanced(found)

    def continued(self, states: States, most_classes: int) -> States:
        """After a search in fewer particles has ended with `states`. They stay as they are unless a class divides."""
        more = self._from_junk(states, most_classes)
        if more is states and states.classes == 1:
            more = self._first_division(states.found)
        elif more is states and (better := self._round(states.found, self._draws(states.found), [])[0]):
            more = states.advanced(better)
        return self._finished(more, most_classes) if more.classes > states.classes else states

    def _finished(self, states: States, most_classes: int) -> States:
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
        count = found.sample.executor.sum(np.any(moved.sample.poses.shifts != found.sample.poses.shifts, 1).sum())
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
        draws = self._draws(states.found)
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
            better = better or self._rejoined(states.found, draws)
            if better is None:
                ended_by = "failure" if any(attempt.failed for attempt in attempts) else "evidence"
                break
            states = states.advanced(better)
        absorbed = states.found if states.found is judged else self._absorbed(states.found, ended_by == "evidence")
        return replace(states, ended_by=ended_by), absorbed

    def _absorbed(self, found: Pass, exhausted: bool) -> Pass:
        return self.continuum.absorbed(found, exhausted) if self.continuum else found

    def _draws(self, found: Pass) -> np.ndarray:
        """They draw members from the probabilities. The most probable class would cut off its noise's tails."""
        return self.rng.random(found.sample.total)[found.sample.own]

    def _first_division(self, consensus: Pass) -> States:
        """Before it says that there is one state, the search tries every way."""
        gains: list[Gain] = []
        ways, failed = self.starts.ways, False
        for _ in range(_MOST_ROUNDS):
            model = consensus.model
            only = Parent(consensus.sample, replace(model, region=self.near * model.order), None, model)
            (halves, fails), gain = self._tested(ways[0], only, self.first_z)
            if halves and gain.z > self.first_z:
                both = replace(halves, model=replace(halves.model, region=model.region))
                consensus = without_junk_classes(screened(both))
                if consensus.model.classes > 1:
                    return States(consensus, gain, (0.0,)).advanced(consensus)
                self.note("  one of the two is junk, and is set apart")
                continue
            ways, gains, failed = ways[1:], gains + [gain] * bool(halves), failed or fails
            if not ways:
                break
        if failed and not gains and consensus.model.rank:  # the factors that were found are a result
            return States(consensus, Gain(0, 0), (0.0,), "failure")
        if ways or (failed and not gains):
            raise SearchError("every step from the cut predicted the particles far worse than one map does")
        gain = max(gains, key=lambda gain: gain.z, default=Gain(0, 0))
        return States(consensus, gain, (0.0, gain.nats / consensus.sample.total))

    def _round(self, found: Pass, draws: np.ndarray, earlier: list[_Attempt]) -> tuple[Pass | None, list[_Attempt]]:
        """As `_best_division`, after the first way on each class that is new; and the next, if that finds nothing."""
        labels = _drawn(found, draws)
        attempts = [_recalled(found.sample, membership, earlier) for membership in found.probabilities.T]
        for tried in range(len(self.starts.ways)):
            for label, attempt in enumerate(attempts):
                if attempt.ways == tried and attempt.split is None:
                    attempts[label] = self._attempted(found, label, (labels == label) & ~found.junk, attempt)
            better, attempts = self._best_division(found, attempts)
            if better:
                break
        return better, attempts

    def _attempted(self, found: Pass, label: int, members: np.ndarray, attempt: _Attempt) -> _Attempt:
        """After the next way on the `members` of class `label`."""
        way, attempt = self.starts.ways[attempt.ways], replace(attempt, ways=attempt.ways + 1)
        if found.sample.executor.sum(members.sum()) < LEAST_MEMBERS:
            return attempt
        sample, model = found.sample.take(members), found.model
        only = model.only(label).take(members).measuring_poses(sample)
        alone = glance(sample, replace(only, region=self.near * model.order))
        whole = replace(alone.model, nuisances=new_nuisances(alone))  # the mixture's were those of its mean map
        (halves, failed), gain = self._tested(way, Parent(sample, whole, members, model))
        split = Split.of(halves, gain, members) if halves and gain.is_significant else None
        return replace(attempt, split=split, failed=attempt.failed or failed)

    def _tested(self, way: Way, parent: Parent, needed_z: float = SIGNIFICANT) -> tuple[Proposal, Gain]:
        proposal = way(parent)
        gain = evidence_for(proposal.halves, needed_z) if proposal.halves else Gain(0, 0)
        if proposal.halves or proposal.failed:
            outcome = f"{_in_words(proposal.halves)}, evidence z = {gain.z:.1f}" if proposal.halves else "failed"
            self.note(f"  cutting {parent.sample.total:,} particles in two: {outcome}")
        return proposal, gain

    def _rejoined(self, found: Pass, draws: np.ndarray) -> Pass | None:
        """A clearly better optimum, if joining the two classes that overlap most and dividing again leads to one.

        Each may hold parts of two states, which are too small to show in either.
        """
        pair, overlap = _most_overlapping(found)
        if found.model.classes < 3 or overlap < _OVERLAPPING:
            return None
        self.note("  joining the two classes that overlap most, to divide them anew")
        joined, last = assess(found.sample, found.model.joined(pair)), found.model.classes - 2
        members, attempt = (_drawn(joined, draws) == last) & ~joined.junk, _Attempt(joined.probabilities[:, last])
        to_beat = gain_over(found, fit_if_joined(found, pair)).nats
        for _ in self.starts.ways:
            attempt = self._attempted(joined, last, members, attempt)
            if attempt.split and attempt.split.gain.nats > _CLEARLY_MORE * to_beat:
                trial = _with_evidence(assess(found.sample, attempt.split.applied(joined.model, last)))
                return trial if trial and gain_over(trial, _fit_like(found, trial)).is_significant else None
        return None

    def _best_division(self, found: Pass, attempts: list[_Attempt]) -> tuple[Pass | None, list[_Attempt]]:
        """The pass after the best split that the whole mixture bears out, if any, and the attempts that still hold.

        If classes are joined again on the way, a significant gain means a better optimum, and is kept too.
        """
        splits = {parent: attempt.split for parent, attempt in enumerate(attempts) if attempt.split}
        attempts = list(attempts)
        for parent in sorted(splits, key=lambda parent: -splits[parent].gain.nats):
            divided = splits[parent].applied(found.model, parent).measuring_poses(found.sample)
            trial = _with_evidence(assess(found.sample, divided))
            if (
                trial
                and found.sample.executor.sum(np.sum(found.model.most_real - trial.model.most_real)) > LEAST_MEMBERS / 2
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
        if found.sample.executor.sum(int(not same)) == 0
        else glance(found.sample, replace(found.model, noise=other.model.noise)).fit
    )


def _drawn(found: Pass, draws: np.ndarray) -> np.ndarray:
    return np.sum(np.cumsum(found.probabilities, 1)[:, :-1] < draws[:, None], 1)


def _most_overlapping(found: Pass) -> tuple[list[int], float]:
    """Two classes, and the share of the smaller one's particles that could as well be in the other."""
    probabilities = found.probabilities
    shared = found.sample.executor.sum((probabilities.T * found.model.real) @ probabilities)
    shares = np.triu(shared, 1) / (np.minimum.outer(shared.sum(0), shared.sum(0)) + 1)
    first, second = np.unravel_index(shares.argmax(), shares.shape)
    return [int(first), int(second)], float(shares.max())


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
