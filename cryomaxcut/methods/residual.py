"""The default method, `--method residual`: cuts of the residual graph, and the cross-validated refinement."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..runtime.durations import READING
from ..stages.assignment import assign_particles
from ..stages.classification import Classification
from ..stages.full_data import fit_full_data
from ..stages.initial_poses import initial_poses
from ..stages.job import Job
from ..stages.parts import with_parts
from ..stages.resolution import extend_resolution
from ..stages.search import search_subset, search_with_matched_poses
from ..stages.subset import check_given_poses, read_subset


def classify(job: Job) -> Classification:
    """Find the states in a subset of the particles, bring in all, seek rarer states among them, and read the parts."""
    poses, frames = initial_poses(job)

    job.progress.stage(READING)
    subset = read_subset(job)
    check = check_given_poses(job, subset, poses[np.isin(job.local_rows, subset.rows)], job.options.refine_poses)
    poses = replace(poses, shifts=poses.shifts * check.shift_factor)

    solution = search_subset(job, subset, poses, frames, check.poses_fit)
    solution = search_with_matched_poses(job, subset, solution, frames)
    solution = extend_resolution(job, subset, solution)

    is_everything = subset.is_everything
    del subset  # its finest shells are the largest thing in memory
    if is_everything or not check.poses_fit:  # the subset is enough for the diagnostics of such poses
        return with_parts(job, solution.fit, assign_particles(job, solution, None, frames, check.problem))
    with fit_full_data(job, solution, frames) as (solution, full):
        return with_parts(job, full, assign_particles(job, solution, full, frames, check.problem))
