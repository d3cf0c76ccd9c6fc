"""All the particles of a job, whitened and cropped like its subset, in memory or in a scratch file."""

from __future__ import annotations

import shutil
from dataclasses import replace

import numpy as np

from ..errors import InputError
from ..imaging.poses import Poses
from ..imaging.spectra import BYTES_PER_PIXEL, SpectraStore
from ..mixture.e_step import Fit, e_step, score
from ..mixture.estimate import Estimate
from ..mixture.refinement import refine
from ..mixture.sample import Sample
from ..mixture.whitening import Whitening
from ..runtime.resources import BLOCK, GB
from ..selection.junk import screen
from ..selection.realignment import realign
from .job import Job
from .subset import new_sample

_STEPS = 2  # of the refinement, which bring in the new particles


def new_store(job: Job, volumes: int, radius: int, share: float = 1) -> SpectraStore:
    """Return an empty store, with this `share` of the memory that a model of so many `volumes` leaves."""
    return SpectraStore(share * job.plan.store_bytes_with(volumes, radius), job.scratch_folder)


def fill_store(job: Job, subset: Sample, whitening: Whitening, poses: Poses, store: SpectraStore) -> Sample:
    """Bring `job.local_rows`, which have these `poses`, into the empty `store`, and return the usable ones.

    The particles of the `subset` are not read again.
    """
    rows, lattice, kept = job.local_rows, subset.lattice, []
    _check_scratch(job, len(rows) * len(lattice.disc) * BYTES_PER_PIXEL - store.room_bytes)
    in_subset = np.isin(rows, subset.rows)
    for start in range(0, len(rows), BLOCK):
        part = slice(start, start + BLOCK)
        loaded = job.reader.load(rows[part][~in_subset[part]], lattice.radius)
        is_new = np.isin(rows[part], loaded.rows)
        whitening.apply(loaded.spectra, job.optics_groups(loaded.rows), poses[part][is_new], job.executor)
        is_usable = is_new | in_subset[part]
        known = subset.in_memory.take(np.isin(subset.rows, rows[part]))
        store.append(loaded.spectra.merged(known, is_new[is_usable]))
        kept.append(rows[part][is_usable])
        job.progress.advance(0.5 * start / len(rows))  # the passes are the other half of the stage
    usable = np.concatenate(kept)
    sample = new_sample(job, usable, store, poses[np.isin(rows, usable)], lattice, subset.folds is not None)
    return replace(sample, refine_poses=subset.refine_poses, subtracted=subset.subtracted)


def fit_newcomers(sample: Sample, estimate: Estimate) -> Fit:
    """Refine an `estimate` to which most of the `sample` is new, and so has to be screened and realigned."""
    fit = screen(score(replace(sample, keeps_grams=False), estimate.with_pose_errors(sample)), e_step)
    return refine(realign(fit) or fit, _STEPS)


def _check_scratch(job: Job, spilled_bytes: float) -> None:
    if spilled_bytes <= 0:
        return
    spilled = f"{spilled_bytes / GB:.1f} GB of cropped particles"
    if spilled_bytes > shutil.disk_usage(job.scratch_folder).free:
        raise InputError(f"{job.scratch_folder}: has no room for {spilled}. Choose another with --scratch.")
    job.progress.note(f"  {spilled} go to {job.scratch_folder}")
