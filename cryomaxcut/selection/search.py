"""The search for states: explain the leftovers, learn one linear model, read its states, and refine them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..continuum.latent import Span
from ..continuum.places import Places
from ..mixture.e_step import Fit, score
from ..mixture.estimate import Estimate
from ..mixture.gain import Gain
from ..mixture.refinement import converge
from ..thresholds import THRESHOLDS
from .decision import Decision, Judge, Route, shares_in_words
from .families import families_of, joined
from .junk import screen
from .kinds import FEW_STATES, Kind
from .learning import learn
from .leftovers import Leftovers
from .proposals import Proposers
from .reading import Reader
from .realignment import restore_poses
from .states import Ending, States
from .turned_copies import drop_turned_copies

_CUTS = (Route.CUT, Route.SECOND_CUT)
_MANY = 1000  # particles. A smaller family's own maps are much worse than those that borrow from the others


@dataclass(frozen=True)
class Search:
    """What stays the same during a search."""

    proposers: Proposers
    judge: Judge
    most_classes: int
    most_volumes: int  # classes and factors together, for which there is memory
    fixed_frame: bool  # whether a turned state is another state: in a focus mask, or after a symmetry expansion
    wants_classes: bool = False  # whether `most_classes` was asked for
    has_parts: bool = False  # see `Reader`

    def run(self, fit: Fit, frames: np.ndarray | None = None) -> States:
        """Return at most `most_classes` states, from the `fit` of a consensus or of an earlier search.

        The (N,) `frames` come with a consensus, and number the molecules that were told apart when the poses were
        found. Another round follows only if the last has turned particles or freed some from the junk.
        Raises `SearchError` if every cut fails.
        """
        leftovers = Leftovers(self.judge, self.most_classes, self.most_volumes)
        is_first, earlier_decisions = frames is not None, len(self.judge.decisions)
        states = States(leftovers.explain(leftovers.with_molecules(fit, frames), may_realign=is_first))
        for _ in range(THRESHOLDS.rounds):
            found = self._in_each_family(states)
            fewer = self._without_turned_copies(found.fit) if is_first or found is not states else None
            if found is states and not fewer:
                break
            explained = leftovers.explain(fewer or found.fit, may_realign=found.classes > states.classes)
            has_new_particles = leftovers.has_changed(
                states.fit.junk, states.fit.junk & explained.junk, explained.sample
            )
            states = found.advance(explained)
            if not (fewer or has_new_particles or explained.model.classes > found.classes):
                break
        return self._ended(states, self.judge.decisions[earlier_decisions:], is_first)

    def _in_each_family(self, states: States) -> States:
        """Return the `states` after `_learn_and_read` in each of their families, which take the room in turn."""
        families, fit = families_of(states.fit), states.fit
        if len(families) == 1:
            return self._learn_and_read(states)
        found: list[States] = []
        classes, volumes = self.most_classes - states.classes, self.most_volumes - states.classes
        for members, _, own in families:
            classes, volumes = classes + own.model.classes, volumes + own.model.classes
            volumes = max(volumes, own.model.classes)
            search = replace(self, most_classes=min(classes, volumes), most_volumes=volumes)
            search = replace(search, proposers=self.proposers.among(members))
            more = search._learn_and_read(States(own))
            is_worth_keeping = more.classes > own.model.classes or not found or own.sample.total > _MANY
            found.append(more if is_worth_keeping else States(own))
            classes, volumes = classes - found[-1].classes, volumes - found[-1].classes - found[-1].fit.model.rank
        if all(one.fit is family.fit for one, family in zip(found, families)):
            return states
        fit = screen(score(*joined(fit.sample, families, [one.fit for one in found])))
        estimate, _ = self._read(fit, np.transpose([family.members for family in families]) * 1.0)
        if estimate.model.classes < fit.model.classes:  # a state or a motion lay between the families
            fit = self._refined(fit, estimate)
        return replace(states, fit=fit, may_hide_states=any(one.may_hide_states for one in found))

    def _learn_and_read(self, states: States) -> States:
        """Add volumes to one linear model, and read its states. Their refined maps can show more, so read again."""
        linear, read_before = learn(states.fit, self.proposers, self.judge, self.most_volumes), 0
        for _ in range(THRESHOLDS.rounds):
            estimate, is_undecided = self._read(linear or states.fit, states.fit.responsibilities)
            if not linear and estimate.model.classes in (read_before, states.classes):
                break
            states = replace(states, fit=self._refined(states.fit, estimate), may_hide_states=is_undecided)
            linear, read_before = None, estimate.model.classes
            if states.classes in (1, self.most_classes) or states.classes < read_before:
                break
        return states

    def _read(self, fit: Fit, known: np.ndarray) -> tuple[Estimate, bool]:
        """Return classes and factors in the span of a fit's volumes, and `Reading.is_undecided`."""
        if fit.model.classes + fit.model.rank == 1:
            return fit.estimate, False
        span = Span.of(fit)
        some = fit.sample.thinned_to(THRESHOLDS.particles)
        latent, known = span.gather(fit, some), fit.sample.executor.gather(known[some])
        latent, known = latent.among(np.ones(len(known))), known[latent.members(np.ones(len(known)))]
        reader = Reader(
            Places.of(fit, span), span.spread(fit.model.shares), self.most_classes, has_parts=self.has_parts
        )
        if self.proposers.only_groups:  # the paper's method cuts whatever varies
            reader = replace(reader, discrete=frozenset(Kind) - {Kind.NOISE})
        reading = reader.read(latent, known)
        is_one_state = len(reading.clusters.means) == 1
        if self.wants_classes and self.most_classes <= FEW_STATES and is_one_state and reading.is_undecided:
            as_states = replace(reader, discrete=reader.discrete | {Kind.UNDECIDED}).read(latent, known)
            if len(as_states.clusters.means) == self.most_classes:
                reading = as_states
        clusters = reading.clusters
        means, spread = span.centre + clusters.means @ span.axes, clusters.spread @ span.axes
        estimate = fit.estimate.recombine(means, clusters.shares, spread[: self.most_volumes - len(means)])
        return estimate.with_model(learns_factors=False), reading.is_undecided

    def _refined(self, fit: Fit, estimate: Estimate) -> Fit:
        """Return the classes of an `estimate` that hold when they are refined on the images of a `fit`."""
        fit = restore_poses(fit.sample, estimate.with_pose_errors(fit.sample))
        return self.judge.settle(Route.DIVISION, screen(converge(fit) if fit.model.classes > 1 else fit))

    def _without_turned_copies(self, fit: Fit) -> Fit | None:
        fewer = None if self.fixed_frame or fit.model.classes == 1 else drop_turned_copies(fit)
        if fewer:
            self.judge.note(f"  a class was another one at a wrong pose, which leaves {shares_in_words(fewer)}")
        return fewer

    def _ended(self, states: States, decisions: list[Decision], is_first: bool) -> States:
        """Return the outcome of a search that has made these `decisions`."""
        volumes, has_cut = states.classes + states.fit.model.rank, any(one.candidate in _CUTS for one in decisions)
        if self.judge.failures and is_first and volumes == 1 and not has_cut:
            raise self.judge.failures[0]
        if states.classes >= self.most_classes or volumes >= self.most_volumes:
            states = states.end(Ending.LIMIT)
        elif self.judge.failures and (volumes > 1 or not has_cut):
            states = states.end(Ending.FAILURE)
        if states.classes > 1:
            return states if len(states.history) > 1 else states.advance(states.fit)
        refused = [one.z for one in decisions if one.z <= one.level]
        return replace(states, gain=Gain(0.0, max(refused, default=0.0)))
