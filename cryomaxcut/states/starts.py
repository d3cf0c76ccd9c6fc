"""The ways in which a split of one class is proposed. The search tries each before it leaves the class whole."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Callable, NamedTuple, Union

import numpy as np

from ..cut import DenseGraph, Effort, max_cut
from ..cut.spectrum import Eigenpairs
from ..kernels.slices import LANES
from . import misfits
from .assessment import Pass
from .coherence import LEAST_MEMBERS
from .cutting import MixtureGraph, exploring_graph, guided_graph
from .model import Model
from .sample import Sample
from .splitting import bisect

# Takes a graph, which rows of the whole sample its vertices are on this rank, and its eigenpairs if they are known.
# Returns each row's side, from 0 to 1.
Cutter = Callable[[MixtureGraph, Union[np.ndarray, slice], Union[Eigenpairs, None]], np.ndarray]

_QUICK = Effort(relaxation=3, flips=1, bound=0, rank=LANES, random_starts=0)
_ABOVE_NOISE = 1.05  # times the graph's noise level, which varies by a few percent between draws


def maximum_cut(rng: np.random.Generator, exact: bool) -> Cutter:
    """Sides from the maximum cut of the graph."""

    def sides(view: MixtureGraph, _: np.ndarray | slice, pairs: Eigenpairs | None) -> np.ndarray:
        pairs = pairs or view.eigenpairs(rng, count=LANES)
        return max_cut(view.graph, 2, rng, _QUICK, exact, pairs).labels[view.sample.own]

    return sides


def cut_between(groups: np.ndarray, rng: np.random.Generator) -> Cutter:
    """Sides from the best cut that keeps each of J groups together. `groups` (N, J) are probabilities."""

    def sides(view: MixtureGraph, members: np.ndarray | slice, _: Eigenpairs | None) -> np.ndarray:
        everyone = view.sample.executor.gather(groups[members])
        weights = everyone.T @ view.graph.multiply(everyone)
        np.fill_diagonal(weights, 0)
        return groups[members] @ max_cut(DenseGraph((weights + weights.T) / 2), 2, rng).labels

    return sides


class Parent(NamedTuple):
    """A class that may be two."""

    sample: Sample  # of its own particles
    whole: Model  # one map, whose region is where differences are sought first
    members: np.ndarray | None  # booleans in the whole sample; None if it is the only class
    mixture: Model  # of all classes

    @property
    def rows(self) -> np.ndarray | slice:
        """In the whole sample."""
        return slice(None) if self.members is None else self.members


class Proposal(NamedTuple):
    """Two settled halves. Without them, the way either has nothing to propose, or has `failed`."""

    halves: Pass | None = None
    failed: bool = False


Way = Callable[[Parent], Proposal]


@dataclass(frozen=True)
class Starts:
    """The ways of one search."""

    cutter: Cutter
    rng: np.random.Generator
    known: np.ndarray | None = None  # (N, J): each particle's probability for each of the user's references
    # Whether a search in a subset has gone before. There is then one cut, and only if an eigenvalue calls for it.
    sparing: bool = False
    only_cuts: bool = False

    @property
    def ways(self) -> list[Way]:
        """In the order in which they are tried."""
        ways: list[Way] = [self._by_references] * (self.known is not None)
        ways += [self._by_cut] if self.sparing else [self._by_cut, self._by_second_cut]
        return ways if self.only_cuts else [*ways, self._by_misfits]

    def _by_references(self, parent: Parent) -> Proposal:
        assert self.known is not None
        sample, known = parent.sample, self.known[parent.rows]
        present = sample.executor.sum(parent.whole.real @ known) > LEAST_MEMBERS / 2
        if present.sum() < 2:
            return Proposal()
        sides = known @ (np.cumsum(present) == 2)
        if present.sum() > 2:
            sides = cut_between(self.known, self.rng)(
                exploring_graph(sample, parent.whole, self.rng), parent.rows, None
            )
        if not 0 < (share := float(sample.mean(sides))) < 1:
            return Proposal()
        return Proposal(bisect(sample, parent.whole, sides, parent.members is not None, share))

    def _by_cut(self, parent: Parent) -> Proposal:
        view, pairs = exploring_graph(parent.sample, parent.whole, self.rng), None
        if self.sparing:
            pairs = view.eigenpairs(self.rng, count=LANES)
            if pairs.values[0] > _ABOVE_NOISE * view.noise_level(self.rng, LANES):
                return Proposal()
        return self._along(view, parent, pairs)

    def _by_second_cut(self, parent: Parent) -> Proposal:
        """Where the known classes differ. The only class is cut in the whole region."""
        if parent.members is not None:
            return self._along(guided_graph(parent.sample, parent.whole, parent.mixture.differences), parent, None)
        return self._by_cut(
            parent._replace(whole=replace(parent.whole, region=parent.mixture.region * parent.whole.order))
        )

    def _by_misfits(self, parent: Parent) -> Proposal:
        if parent.sample.total < misfits.LEAST_PARTICLES:
            return Proposal()
        return Proposal(misfits.rare_halves(parent.sample, parent.whole))

    def _along(self, view: MixtureGraph, parent: Parent, pairs: Eigenpairs | None) -> Proposal:
        halves = bisect(parent.sample, parent.whole, self.cutter(view, parent.rows, pairs), parent.members is not None)
        return Proposal(halves, halves is None)
