"""One more class: each class is split on its own particles, and the best split that the mixture bears out is kept."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from ..errors import SearchError
from ..mixture.e_step import Fit, e_step, score
from ..mixture.estimate import Estimate
from ..mixture.gain import Gain, gain_over
from ..mixture.m_step import update_nuisances
from ..mixture.refinement import converge
from ..mixture.sample import Sample
from ..mixture.split import Split
from .candidates import Parent, Proposer, Proposers
from .continua import may_be_slices
from .decision import Judge, Route, shares_in_words
from .evidence import LEAST_MEMBERS, is_plain, is_significant
from .junk import screen
from .null_models import OF_A_SPLIT, Candidate, earlier_classes, gain_over_one_map, merged_null
from .realignment import restore_poses
from .spread import is_spread
from .states import MOST_ROUNDS, Ending, States

# A class is not cut anew until it has gained or lost this share of its particles. From 0.03 to 0.3 does as well.
_SAME_CLASS = 0.1
_OVERLAPPING = 0.05  # classes with less are as the images show them, however they were found
_CLEARLY_MORE = 1.2  # times a pair's gain: the same split, found again, gains up to 1.1 times as much


@dataclass(frozen=True)
class Attempt:
    """What splitting one class has given so far."""

    membership: np.ndarray  # (N,) the probabilities of that class
    tried: int = 0  # how many proposers have had their turn
    split: Split | None = None  # None if there is no evidence for one, or the whole mixture did not bear it out
    gain: Gain = Gain()  # of the split over one map, on the class's own particles
    failed: bool = False
    is_beyond_doubt: bool = False  # whether the split's gain is plain, and its halves are no slices of a motion


class _Tested(NamedTuple):
    """The outcome of one proposer."""

    halves: Fit | None = None
    gain: Gain = Gain()  # over one map; if the halves were refused, its z is that which fell short
    accepted: bool = False
    failed: bool = False


class Round(NamedTuple):
    """The outcome of trying to divide any class."""

    better: Fit | None  # None if no division was kept
    attempts: list[Attempt]  # which still hold for the next round


@dataclass(frozen=True)
class Divider:
    """Divides classes with the candidates of one search."""

    proposers: Proposers
    # (n, n, n): the part of the model's region in which differences are sought first. Beyond the molecule, other
    # particles make differences of their own, which would hide a faint state and take its class.
    near: np.ndarray
    judge: Judge

    def draws(self, fit: Fit) -> np.ndarray:
        """Return (N,) random numbers that draw a class's members. The most probable would cut off its noise's tails."""
        return self.proposers.rng.random(fit.sample.total)[fit.sample.local]

    def divide_first(self, consensus: Fit) -> States:
        """Return two classes, or one after every proposer has been tried. Raises `SearchError` if all cuts fail."""
        gains: list[Gain] = []
        untried, any_failed = self.proposers.in_order, False
        for _ in range(MOST_ROUNDS):
            model = consensus.model
            whole = consensus.estimate.with_model(region=self.near * model.ordered)
            parent = Parent(consensus.sample, whole, None, model)
            halves, gain, accepted, failed = self._test(*untried[0], parent)
            if halves and accepted:
                both = halves.with_estimate(halves.estimate.with_model(region=model.region))
                settled = self.judge.settle(Route.DIVISION, screen(both))
                if settled.accepted:
                    return States.of(settled.fit)
                if self._sets_junk_apart(settled.fit, consensus):
                    consensus = settled.fit
                    continue
                gain = replace(gain, z=self.judge.decisions[-1].z)
            if halves:
                gains.append(gain)
            untried, any_failed = untried[1:], any_failed or failed
            if not untried:
                break
        all_failed = any_failed and not gains
        if all_failed and consensus.model.rank:  # the factors that were found are a result
            return States(consensus, ending=Ending.FAILURE)
        if untried or all_failed:
            raise SearchError("every step from the cut predicted the particles far worse than one map does")
        best = max(gains, key=lambda gain: gain.z, default=Gain())
        return States(consensus, best, (0.0, best.nats / consensus.sample.total))

    def divide_any(self, fit: Fit, draws: np.ndarray, earlier: list[Attempt], most: int = 1) -> Round:
        """Try the first proposer on each class that is new, and the next ones while no division is kept.

        At `most` so many classes are divided at once.
        """
        labels = _draw_labels(fit, draws)
        attempts = [_recall(fit, membership, earlier) for membership in fit.responsibilities.T]

        @lru_cache(maxsize=fit.model.classes if fit.sample.is_in_memory else 0)  # together they are one more copy
        def parent_of(label: int) -> Parent | None:
            return self._parent(fit, label, (labels == label) & ~fit.junk)

        for tried in range(len(self.proposers.in_order)):
            for label, attempt in enumerate(attempts):
                if attempt.tried == tried and attempt.split is None:
                    attempts[label] = self._attempt(parent_of(label), attempt)
            better, attempts = self._best_division(fit, attempts, most)
            if better:
                break
        return Round(better, attempts)

    def is_uneven(self, fit: Fit, label: int) -> bool:
        """Return whether the first proposer's halves of class `label` beat one map, whether or not they are states."""
        parent = self._parent(fit, label, (fit.labels == label) & ~fit.junk)
        halves = parent and self.proposers.in_order[0][1](parent).halves
        return bool(halves and is_significant(gain_over_one_map(halves)))

    def redivide(self, fit: Fit, draws: np.ndarray) -> Fit | None:
        """Return a clearly better optimum, if merging the two classes that overlap most and dividing again finds one.

        Each may hold parts of two states, which are too small to show in either.
        """
        pair, overlap = _most_overlapping(fit)
        if fit.model.classes < 3 or overlap < _OVERLAPPING:
            return None
        self.judge.note("  joining the two classes that overlap most, to divide them anew")
        merged = e_step(fit.sample, fit.estimate.merge(pair))
        last = merged.model.classes - 1
        parent = self._parent(merged, last, (_draw_labels(merged, draws) == last) & ~merged.junk)
        attempt = Attempt(merged.responsibilities[:, last])
        to_beat = _CLEARLY_MORE * gain_over(fit, merged_null(fit, pair)).nats
        for _ in self.proposers.in_order:
            attempt = self._attempt(parent, attempt)
            if attempt.split and attempt.gain.nats > to_beat:
                trial = refine_and_screen(fit.sample, attempt.split.apply(merged.estimate, last))
                settled = self.judge.settle(Route.REDIVISION, trial, [earlier_classes(fit)])
                return settled.fit if settled.accepted else None
            if attempt.split:
                break  # the same split, which every proposer would find again
        return None

    def _parent(self, fit: Fit, label: int, members: np.ndarray) -> Parent | None:
        """Return class `label` on its own `members`, or None if they are too few to divide."""
        if fit.sample.count(members) < LEAST_MEMBERS:
            return None
        sample = fit.sample.take(members)
        whole = fit.estimate.keep([label]).take(members).with_pose_errors(sample)
        whole = whole.with_model(region=self.near * fit.model.ordered)
        # The mixture's nuisances were those of its mean map.
        whole = whole.with_model(nuisances=update_nuisances(score(sample, whole)))
        return Parent(sample, whole, members, fit.model, partial(is_spread, fit, members))

    def _attempt(self, parent: Parent | None, attempt: Attempt) -> Attempt:
        """Return the `attempt` after the next proposer has been tried on a `parent`."""
        route, proposer = self.proposers.in_order[attempt.tried]
        attempt = replace(attempt, tried=attempt.tried + 1)
        if parent is None or parent.members is None:
            return attempt
        halves, gain, accepted, failed = self._test(route, proposer, parent)
        split = Split.of(halves.estimate, parent.members) if halves and accepted else None
        is_sure = bool(halves and accepted and is_plain(gain) and not may_be_slices(halves))
        return replace(attempt, split=split, gain=gain, failed=attempt.failed or failed, is_beyond_doubt=is_sure)

    def _test(self, route: Route, proposer: Proposer, parent: Parent) -> _Tested:
        halves, failed = proposer(parent)
        if halves is None:
            if failed:
                self.judge.note(f"  {route.value} of {parent.sample.total:,}: failed")
            return _Tested(failed=failed)
        candidate = Candidate(halves)
        decision, gain = self.judge.accept(route, candidate, OF_A_SPLIT), candidate.weakest_pair.gain
        return _Tested(halves, gain if decision.accepted else replace(gain, z=decision.z), decision.accepted)

    def _best_division(self, fit: Fit, attempts: list[Attempt], most: int) -> Round:
        """Apply at `most` so many splits that are beyond doubt, and else one by one, until the mixture bears some out.

        A motion is learned from the classes that it has not yet divided, so it must be met with its first slices.
        If classes are merged again on the way, a significant gain means a better optimum, and is kept too.
        """
        splits = {parent: attempt.split for parent, attempt in enumerate(attempts) if attempt.split}
        attempts, strongest = list(attempts), sorted(splits, key=lambda parent: -attempts[parent].gain.nats)
        together = [parent for parent in strongest if attempts[parent].is_beyond_doubt][:most]
        for parents in [together] * (len(together) > 1) + [[parent] for parent in strongest]:
            divided = fit.estimate
            for parent in sorted(parents, reverse=True):  # so that the others keep their numbers
                divided = splits[parent].apply(divided, parent)
            trial = refine_and_screen(fit.sample, divided.with_pose_errors(fit.sample))
            settled = self.judge.settle(Route.DIVISION, trial, [earlier_classes(fit)])
            if settled.accepted or (settled.fit.model.classes > 1 and self._sets_junk_apart(settled.fit, fit)):
                return Round(settled.fit, [one for label, one in enumerate(attempts) if label not in parents])
            if len(parents) == 1:
                attempts[parents[0]] = replace(attempts[parents[0]], split=None)
        return Round(None, attempts)

    def _sets_junk_apart(self, trial: Fit, fit: Fit) -> bool:
        """Return whether a class of a `trial` proved to be junk. The search then goes on without it."""
        count = fit.sample.executor.sum(np.sum(fit.state.inlier_bound - trial.state.inlier_bound))
        if count <= LEAST_MEMBERS / 2:
            return False
        self.judge.note(f"  a class of junk is set apart, which leaves {shares_in_words(trial)}")
        return True


def refine_and_screen(sample: Sample, estimate: Estimate) -> Fit:
    """Return a new mixture as the judge is to see it: with its own choice of poses and junk, at convergence."""
    return screen(converge(restore_poses(sample, estimate)))


def _draw_labels(fit: Fit, draws: np.ndarray) -> np.ndarray:
    return np.sum(np.cumsum(fit.responsibilities, 1)[:, :-1] < draws[:, None], 1)


def _most_overlapping(fit: Fit) -> tuple[list[int], float]:
    """Return two classes, and the share of the smaller one's particles that could as well be in the other."""
    shared = fit.sample.executor.sum((fit.responsibilities.T * fit.state.inlier) @ fit.responsibilities)
    sizes = shared.sum(0)
    shares = np.triu(shared, 1) / (np.minimum.outer(sizes, sizes) + 1)
    first, second = np.unravel_index(shares.argmax(), shares.shape)
    return [int(first), int(second)], float(shares.max())


def _recall(fit: Fit, membership: np.ndarray, earlier: list[Attempt]) -> Attempt:
    """Return the `earlier` attempt on the class of this `membership`, or else a blank one."""
    for attempt in earlier:
        if fit.sample.mean(np.abs(attempt.membership - membership)) < _SAME_CLASS * fit.sample.mean(membership):
            return attempt
    return Attempt(membership)
