"""From the subset to the full data set, in which the search goes on: more particles show a rarer state."""

from __future__ import annotations

from contextlib import contextmanager
from dataclasses import replace
from typing import Iterator

import numpy as np

from ..continuum.factors import relearn_factors
from ..imaging.lattice import Lattice
from ..imaging.spectra import Cropped, SpectraStore
from ..mixture.e_step import Fit, e_step, score
from ..mixture.estimate import Estimate
from ..mixture.m_step import m_step
from ..mixture.refinement import iterate
from ..mixture.sample import Sample
from ..runtime.durations import ASSIGNING
from ..selection.null_models import gain_over_one_map
from ..selection.states import Ending
from .initial_poses import count_frames
from .job import Job, Stream
from .regions import region_on
from .search import new_search
from .solution import Solution
from .store import fill_store, fit_newcomers, new_store


@contextmanager
def fit_full_data(job: Job, solution: Solution, frames: np.ndarray) -> Iterator[tuple[Solution, Fit]]:
    """Give the subset's solution with any rarer states, and the fit of all particles, whose store is open meanwhile."""
    job.progress.stage(ASSIGNING)
    model = solution.fit.model
    with new_store(job, model.classes + model.rank, solution.fit.sample.lattice.radius) as store:
        yield _seek_rarer_states(job, solution, _bring_in(job, solution, store), count_frames(job, frames))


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


def _seek_rarer_states(job: Job, solution: Solution, full: Fit, molecules: int) -> tuple[Solution, Fit]:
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
    start = _coarse(job, full, solution.search_radius or full.sample.lattice.radius)
    more = new_search(job, start, volumes, molecules, job.rng(Stream.FULL_SEARCH)).run(start)
    if more.fit is start:
        return replace(solution, states=states.end(more.ending)), full
    full = _like(full, more.fit)
    of_subset = score(full.sample.take(in_subset), full.estimate.take(in_subset))
    gain = gain_over_one_map(full) if more.classes > 1 else more.gain
    more = replace(more, fit=of_subset, gain=gain, history=(*states.history, *more.history[1:]))
    return replace(solution, states=more), full


def _coarse(job: Job, full: Fit, radius: int) -> Fit:
    """Return the fit of all particles on the shells with which the search began. The others would only slow it."""
    sample = replace(full.sample, keeps_grams=True)
    if radius == sample.lattice.radius:
        return score(sample, full.estimate)
    lattice = Lattice(radius, job.symmetry)
    sample = replace(sample, spectra=Cropped(sample.spectra, len(lattice.disc)), lattice=lattice)
    return _with_new_self_overlaps(sample, full.estimate.on_lattice(lattice, region_on(job, lattice)))


def _like(fine: Fit, coarse: Fit) -> Fit:
    """Return the model and the poses of a `coarse` fit on the shells of a `fine` one."""
    if coarse.sample.lattice.radius == fine.sample.lattice.radius:
        return coarse
    sample = replace(coarse.sample, spectra=fine.sample.spectra, lattice=fine.sample.lattice)
    return _with_new_self_overlaps(sample, coarse.estimate.on_lattice(sample.lattice, fine.model.region))


def _with_new_self_overlaps(sample: Sample, estimate: Estimate) -> Fit:
    """Refine all the volumes on other shells than they had. A particle's part in them depends on the shells."""
    if estimate.model.rank:
        return relearn_factors(sample, estimate, np.zeros((len(sample), 0)))
    return score(sample, m_step(iterate(e_step(sample, estimate), 1)))
