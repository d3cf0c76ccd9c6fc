"""The ways in which a split of one class is proposed. The search tries each before it leaves the class whole."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Callable, NamedTuple, Optional, Union

import numpy as np

from ..cut import DenseGraph, Effort, max_cut
from ..cut.spectrum import Eigenpairs
from ..kernels.slices import LANES
from ..mixture.e_step import Fit
from ..mixture.estimate import Estimate
from ..mixture.graph import FINE, ROUGH, MixtureGraph, graph_of_similar_differences, graph_of_unknown_differences
from ..mixture.model import Model
from ..mixture.sample import Sample
from . import rare_state
from .bisection import bisect
from .decision import Route
from .evidence import LEAST_MEMBERS

# Takes a graph, which rows of the whole sample its vertices are on this rank, and its eigenpairs if they are known.
# Returns each row's side, from 0 to 1.
Cutter = Callable[[MixtureGraph, Union[np.ndarray, slice], Optional[Eigenpairs]], np.ndarray]

_QUICK = Effort(relaxation=2, flips=0, bound=0, rank=LANES, random_starts=0)
_ABOVE_NOISE = 1.05  # times the graph's noise level, which varies by a few percent between draws


def maximum_cut(rng: np.random.Generator, exact: bool) -> Cutter:
    """Return the cutter whose sides are those of the maximum cut of the graph."""

    def sides(graph: MixtureGraph, _: np.ndarray | slice, pairs: Eigenpairs | None) -> np.ndarray:
        pairs = pairs or graph.eigenpairs(rng, count=LANES)
        return max_cut(graph.centred, 2, rng, _QUICK, exact, pairs).labels[graph.sample.local]

    return sides


def cut_between(groups: np.ndarray, rng: np.random.Generator) -> Cutter:
    """Return the cutter whose cut keeps each of J groups together. `groups` (N, J) are probabilities."""

    def sides(graph: MixtureGraph, members: np.ndarray | slice, _: Eigenpairs | None) -> np.ndarray:
        of_vertices = graph.sample.executor.gather(groups[members])
        weights = of_vertices.T @ graph.centred.multiply(of_vertices)
        np.fill_diagonal(weights, 0)
        return groups[members] @ max_cut(DenseGraph((weights + weights.T) / 2), 2, rng).labels

    return sides


class Parent(NamedTuple):
    """A class that may be two."""

    sample: Sample  # of its own particles
    whole: Estimate  # one map, whose region is where differences are sought first
    members: np.ndarray | None  # booleans in the whole sample; None if it is the only class
    mixture: Model  # of all classes
    is_spread: Callable[[], bool] = lambda: True  # along the directions in which those differ

    @property
    def rows(self) -> np.ndarray | slice:
        """The class's rows in the whole sample."""
        return slice(None) if self.members is None else self.members

    @property
    def has_siblings(self) -> bool:
        """Whether there are other classes."""
        return self.members is not None


class Proposal(NamedTuple):
    """Two refined halves. Without them, the proposer either has nothing to propose, or has `failed`."""

    halves: Fit | None = None
    failed: bool = False


Proposer = Callable[[Parent], Proposal]


@dataclass(frozen=True)
class Proposers:
    """The sources of the candidates of one search."""

    cutter: Cutter
    rng: np.random.Generator
    references: np.ndarray | None = None  # (N, J): each particle's probability for each of the user's references
    # Whether a search in a subset has gone before. There is then one cut, and only if an eigenvalue calls for it.
    sparing: bool = False
    only_cuts: bool = False

    @property
    def in_order(self) -> list[tuple[Route, Proposer]]:
        """The proposers, in the order in which they are tried."""
        proposers = [
            (self.references is not None, Route.REFERENCES, self._by_references),
            (True, Route.CUT, self._by_first_cut),
            (not self.sparing, Route.SECOND_CUT, self._by_second_cut),
            (not self.only_cuts, Route.MISFITS, self._by_misfits),
        ]
        return [(route, proposer) for is_used, route, proposer in proposers if is_used]

    def _by_references(self, parent: Parent) -> Proposal:
        assert self.references is not None
        sample, probabilities = parent.sample, self.references[parent.rows]
        present = sample.executor.sum(parent.whole.state.inlier @ probabilities) > LEAST_MEMBERS / 2
        if present.sum() < 2:
            return Proposal()
        if present.sum() == 2:
            sides = probabilities @ (np.cumsum(present) == 2)
        else:
            graph = graph_of_unknown_differences(sample, parent.whole, self.rng)
            sides = cut_between(self.references, self.rng)(graph, parent.rows, None)
        share = float(sample.mean(sides))
        if not 0 < share < 1:
            return Proposal()
        return Proposal(bisect(sample, parent.whole, sides, parent.has_siblings, share))

    def _by_first_cut(self, parent: Parent) -> Proposal:
        """Cut a rough graph if a fine one is sure to follow."""
        return self._by_cut(parent, FINE if parent.has_siblings or self.sparing else ROUGH)

    def _by_cut(self, parent: Parent, detail: float) -> Proposal:
        graph, pairs = graph_of_unknown_differences(parent.sample, parent.whole, self.rng, detail), None
        if self.sparing:
            pairs = graph.eigenpairs(self.rng, count=LANES)
            if pairs.values[0] > _ABOVE_NOISE * graph.noise_level(self.rng, LANES):  # both are negative
                return Proposal()
        return self._cut(graph, parent, pairs)

    def _by_second_cut(self, parent: Parent) -> Proposal:
        """Cut where the known classes differ. The only class is cut in the whole region, and with more shells."""
        if parent.has_siblings:
            if not parent.is_spread():
                return Proposal()
            graph = graph_of_similar_differences(parent.sample, parent.whole, parent.mixture.differences)
            return self._cut(graph, parent, None)
        everywhere = parent.whole.with_model(region=parent.mixture.region * parent.whole.model.ordered)
        return self._by_cut(parent._replace(whole=everywhere), FINE)

    def _by_misfits(self, parent: Parent) -> Proposal:
        if parent.sample.total < rare_state.LEAST_PARTICLES:
            return Proposal()
        return Proposal(rare_state.split_off_rare_state(parent.sample, parent.whole))

    def _cut(self, graph: MixtureGraph, parent: Parent, pairs: Eigenpairs | None) -> Proposal:
        sides = self.cutter(graph, parent.rows, pairs)
        halves = bisect(parent.sample, parent.whole, sides, parent.has_siblings)
        return Proposal(halves, failed=halves is None)
