"""From the subset to all the particles, in which the search goes on: a larger set shows a rarer state."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..imaging.spectra import SpectraStore
from ..states.assessment import Pass, glance
from . import sampling
from .finding import Classes, search_for
from .job import Job


@dataclass(frozen=True)
class Everyone:
    """This rank's usable particles."""

    found: Pass
    rows: np.ndarray
    in_subset: np.ndarray  # booleans


def brought_in(job: Job, classes: Classes, store: SpectraStore, poses_fit: bool) -> Everyone:
    """All particles, read into the empty `store`, after they have refined the subset's classes."""
    old = classes.states.found
    if classes.cutout:
        sample, whole, rows = classes.cutout.of_all(classes.poses, np.isin(job.local_rows, classes.rows), store)
        model = old.model.among(np.isin(rows, classes.rows)).weighted_like(whole)
    else:
        sample, rows = sampling.all_particles(job, old.sample, classes.rows, classes.whitening, classes.poses, store)
        model = old.model.among(np.isin(rows, classes.rows))
    return Everyone(sampling.joined_by(sample, model, poses_fit), rows, np.isin(rows, classes.rows))


def with_rarer_states(job: Job, classes: Classes, everyone: Everyone) -> tuple[Classes, Everyone]:
    """Both as they are, unless the search had ended for want of evidence, and all the particles give more."""
    states, found = classes.states, everyone.found
    if states.ended_by != "evidence":
        return classes, everyone
    volumes = job.plan.most_volumes_on_all(states.classes + found.model.rank, found.sample.lattice.radius)
    most = min(job.options.most_classes, volumes - found.model.rank)
    if most <= states.classes:
        return replace(classes, states=replace(states, ended_by="limit")), everyone
    job.progress.note(f"  seeking rarer states in all {found.sample.total:,} particles")
    found = glance(replace(found.sample, keeps_grams=True), found.model)
    more = search_for(job, found, volumes, job.rng(13), sparing=True).continued(replace(states, found=found), most)
    if more.classes <= states.classes:
        return classes, everyone
    found, in_subset = more.found, everyone.in_subset
    subset = glance(found.sample.take(in_subset), found.model.take(in_subset))
    return replace(classes, states=replace(more, found=subset)), replace(everyone, found=found)
