"""From the subset to the full data set, in which the search goes on: more particles show a rarer state."""

from __future__ import annotations

from contextlib import contextmanager
from dataclasses import replace
from typing import Iterator

import numpy as np

from ..continuum.factors import relearn_factors
from ..imaging.spectra import Cropped, SpectraStore
from ..mixture.e_step import Fit, e_step, score
from ..mixture.m_step import m_step
from ..mixture.refinement import iterate, refine
from ..mixture.sample import Sample
from ..runtime.durations import ASSIGNING
from ..selection.null_models import gain_over_one_map
from ..selection.states import Ending, States
from .initial_poses import count_frames
from .job import Job, Stream
from .search import new_search
from .solution import Solution
from .store import fill_store, fit_newcomers, new_store


@contextmanager
def fit_full_data(job: Job, solution: Solution, frames: np.ndarray) -> Iterator[tuple[Solution, Fit]]:
    """Give the subset's solution with any rarer states, and the fit of all particles, whose store is open meanwhile."""
    job.progress.stage(ASSIGNING)
    model = solution.fit.model
    with new_store(job, model.classes + model.rank, solution.fit.sample.lattice.radius) as store:
        sample, start = _bring_in(job, solution, store)
        states, full = _seek_rarer_states(job, solution.states, start, count_frames(job, frames))
        in_subset = np.isin(sample.rows, solution.fit.sample.rows)
        if full is start:
            solution = solution if states.ending == solution.states.ending else replace(solution, states=states)
            yield solution, _with_known_detail(solution, sample, full, in_subset)
            return
        if solution.coarse:
            full = _with_new_detail(sample, full, model.region)
        gain = gain_over_one_map(full) if states.classes > 1 else states.gain
        of_subset = score(replace(full.sample.take(in_subset), keeps_grams=True), full.estimate.take(in_subset))
        yield replace(solution, states=replace(states, fit=of_subset, gain=gain)), full


def _bring_in(job: Job, solution: Solution, store: SpectraStore) -> tuple[Sample, Fit]:
    """Read all particles into the empty `store`. Returns them, and their fit on the shells of the search.

    The finer shells would only slow the search.
    """
    subset = solution.fit.sample
    lattice, estimate = solution.coarse or (subset.lattice, solution.fit.estimate)
    if solution.focus_box:
        sample, state = solution.focus_box.fill_store(solution.poses, store)
        estimate = estimate.expand(np.isin(sample.rows, subset.rows)).with_screening_of(state)
    else:
        sample = fill_store(job, subset, solution.whitening, solution.poses, store)
        estimate = estimate.expand(np.isin(sample.rows, subset.rows))
    coarse = replace(sample, spectra=Cropped(sample.spectra, len(lattice.disc)), lattice=lattice)
    return sample, fit_newcomers(coarse, estimate)


def _seek_rarer_states(job: Job, states: States, full: Fit, molecules: int) -> tuple[States, Fit]:
    """Go on with a search that has ended for want of evidence. If it finds nothing, the fit is the `full` one."""
    is_new = ~np.isin(full.sample.rows, states.fit.sample.rows) & ~job.particles.duplicates[full.sample.rows]
    if states.ending != Ending.EVIDENCE or not full.sample.count(is_new):
        return states, full
    rank = states.fit.model.rank
    volumes = job.plan.most_volumes_on_all(states.classes + rank, states.fit.sample.lattice.radius)
    if min(job.options.most_classes, volumes - rank) <= states.classes:
        return states.end(Ending.LIMIT), full
    job.progress.note(f"  seeking rarer states in all {full.sample.total:,} particles")
    start = score(replace(full.sample, keeps_grams=True), full.estimate)
    more = new_search(job, start, volumes, molecules, job.rng(Stream.FULL_SEARCH)).run(start)
    if more.fit is start:
        return states.end(more.ending), full
    return replace(more, history=(*states.history, *more.history[1:])), more.fit


def _on_shells_of(fine: Sample, coarse: Fit) -> Sample:
    return replace(coarse.sample, spectra=fine.spectra, lattice=fine.lattice)


def _with_known_detail(solution: Solution, fine: Sample, coarse: Fit, in_subset: np.ndarray) -> Fit:
    """Refine the subset's model on all particles, which have the junk and the poses of their `coarse` fit."""
    if not solution.coarse:
        return coarse
    is_realigned = (coarse.sample.poses.shifts != fine.poses.shifts).any(1)
    estimate = solution.fit.estimate.expand(in_subset).at_new_poses(is_realigned).with_screening_of(coarse.state)
    estimate = estimate.with_state(pose_steps=coarse.state.pose_steps, robust_weight=coarse.state.robust_weight)
    return refine(e_step(_on_shells_of(fine, coarse), estimate), 1)


def _with_new_detail(fine: Sample, coarse: Fit, region: np.ndarray) -> Fit:
    """Refine all the volumes of a `coarse` fit on further shells. A particle's part in them depends on the shells."""
    sample, estimate = _on_shells_of(fine, coarse), coarse.estimate.on_lattice(fine.lattice, region)
    if estimate.model.rank:
        return relearn_factors(sample, estimate, np.zeros((len(sample), 0)))
    return score(sample, m_step(iterate(e_step(sample, estimate), 1)))
