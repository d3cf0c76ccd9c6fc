"""From the subset to the full data set, in which the search goes on: more particles show a rarer state."""

from __future__ import annotations

from contextlib import contextmanager
from dataclasses import replace
from typing import Iterator

import numpy as np

from ..imaging.spectra import SpectraStore
from ..mixture.e_step import Fit, score
from ..runtime.durations import ASSIGNING
from ..selection.states import Ending
from .job import Job, Stream
from .search import new_search
from .solution import Solution
from .store import fill_store, fit_newcomers, new_store


@contextmanager
def fit_full_data(job: Job, solution: Solution) -> Iterator[tuple[Solution, Fit]]:
    """Give the subset's solution with any rarer states, and the fit of all particles, whose store is open meanwhile."""
    job.progress.stage(ASSIGNING)
    model = solution.fit.model
    with new_store(job, model.classes + model.rank, solution.fit.sample.lattice.radius) as store:
        yield _seek_rarer_states(job, solution, _bring_in(job, solution, store))


def _bring_in(job: Job, solution: Solution, store: SpectraStore) -> Fit:
    """Read all particles into the empty `store`, and let them refine the subset's classes."""
    subset, estimate = solution.fit.sample, solution.fit.estimate
    if solution.focus_box:
        sample, state = solution.focus_box.fill_store(solution.poses, store)
        estimate = estimate.expand(np.isin(sample.rows, subset.rows)).with_screening_of(state)
    else:
        sample = fill_store(job, subset, solution.whitening, solution.poses, store)
        estimate = estimate.expand(np.isin(sample.rows, subset.rows))
    return fit_newcomers(sample, estimate)


def _seek_rarer_states(job: Job, solution: Solution, full: Fit) -> tuple[Solution, Fit]:
    """Go on with a search that has ended for want of evidence, in the `full` data set."""
    states, rank = solution.states, full.model.rank
    in_subset = np.isin(full.sample.rows, solution.fit.sample.rows)
    is_new = ~in_subset & ~job.particles.duplicates[full.sample.rows]
    if states.ending != Ending.EVIDENCE or not full.sample.count(is_new):
        return solution, full
    volumes = job.plan.most_volumes_on_all(states.classes + rank, full.sample.lattice.radius)
    most_classes = min(job.options.most_classes, volumes - rank)
    if most_classes <= states.classes:
        return replace(solution, states=states.end(Ending.LIMIT)), full
    job.progress.note(f"  seeking rarer states in all {full.sample.total:,} particles")
    start = score(replace(full.sample, keeps_grams=True), full.estimate)
    search = new_search(job, start, volumes, job.rng(Stream.FULL_SEARCH), sparing=True)
    more = search.resume(replace(states, fit=start), most_classes)
    if more is None:
        return solution, full
    of_subset = score(more.fit.sample.take(in_subset), more.fit.estimate.take(in_subset))
    return replace(solution, states=replace(more, fit=of_subset)), more.fit
