"""The last cut, into all the classes. It gives the coordinates, the figures, and any steps that K asks for."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..cut import Cut, Effort, max_cut
from ..mixture.e_step import Fit
from ..mixture.estimate import Estimate
from ..mixture.graph import MixtureGraph, graph_of_known_differences, graph_of_unknown_differences
from .classification import equal_steps
from .findings import GraphFacts
from .job import Job, Stream
from .solution import Solution

_FINAL_CUT = Effort(relaxation=3, flips=2, bound=3, rank=4, random_starts=0)


@dataclass(frozen=True)
class LastCut:
    """The cut of the subset's graph."""

    graph: MixtureGraph
    cut: Cut
    labels: np.ndarray  # of the graph's vertices: the states, or a motion's steps
    facts: GraphFacts
    steps_of_motion: int  # K, if that was given and there is one state, which moves

    def extend(self, solution: Solution, full: Fit) -> tuple[np.ndarray, np.ndarray]:
        """Return the labels and the coordinates of the `full` data set on all ranks, from their edges to the subset."""
        gather = full.sample.executor.gather
        coordinates = gather(self.graph.embed(full.sample, _undivided(solution, full.estimate), self.cut.anchors))
        in_subset = gather(np.isin(full.sample.rows, solution.fit.sample.rows))
        coordinates[in_subset] = self.cut.coordinates  # they would be placed with an edge to themselves
        return gather(full.labels), coordinates


def last_cut(job: Job, solution: Solution) -> LastCut:
    """Cut the subset's graph into all the classes."""
    states, fit, gather, rng = solution.states, solution.fit, job.executor.gather, job.rng(Stream.LAST_CUT)
    is_asked = job.options.classes != "auto" and not (job.known or job.options.keep_reference_order)
    steps = int(job.options.classes) if states.classes == 1 and is_asked and solution.motions else 0
    if states.classes == 1:
        graph, guess = graph_of_unknown_differences(fit.sample, _undivided(solution, fit.estimate)), None
    else:
        graph = graph_of_known_differences(fit.sample, fit.estimate)
        guess = gather(fit.responsibilities - fit.model.shares)[:, 1:]
    pairs = graph.eigenpairs(rng, guess)
    cut = max_cut(graph.centred, max(states.classes, 2), rng, _FINAL_CUT, job.options.solver == "exact", pairs)
    facts = GraphFacts(
        cut_weight=cut.weight,
        cut_bound=cut.bound,
        eigenvalues=(-pairs.values).tolist(),
        noise_level=-graph.noise_level(rng),
        objective_name="gain",
        objective=list(states.history),
    )
    if steps and solution.variation:
        labels = equal_steps(gather(solution.variation.coordinates(fit))[:, 0], ~gather(fit.junk), steps)
    else:
        labels = gather(fit.labels)
    return LastCut(graph, cut, labels, facts, steps)


def _undivided(solution: Solution, estimate: Estimate) -> Estimate:
    """Return what the last cut's residuals are taken from: one map and, unless there is only motion, the factors."""
    is_only_motion = solution.motions and estimate.model.classes == 1
    return estimate.without_factors() if is_only_motion else estimate.as_one_class()
