"""`cryomaxcut apply`: particles are sorted into the classes of a finished result, without a search."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..runtime.durations import CLASSES, CONSENSUS, READING
from ..stages.classification import Classification
from ..stages.consensus import subset_consensus
from ..stages.job import Job
from ..stages.known_classes import KnownClasses
from ..stages.solution import Solution
from ..stages.subset import check_given_poses, read_subset


def classify(job: Job) -> Classification:
    """Bring the result's maps to the scale of a subset of the particles, and then compare all with them."""
    known = KnownClasses(job)
    poses = known.poses()

    job.progress.stage(READING)
    subset = read_subset(job)
    in_subset = np.isin(job.local_rows, subset.rows)
    check = check_given_poses(job, subset, poses[in_subset], job.options.refine_poses)
    known.require_fitting(check)
    poses = replace(poses, shifts=poses.shifts * check.shift_factor)

    job.progress.stage(CONSENSUS)
    consensus, whitening = subset_consensus(job, subset, poses[in_subset], subset.radius, job.options.refine_poses)

    job.progress.stage(CLASSES)
    states = known.states(consensus)
    solution = Solution(states, whitening, poses.with_rows(in_subset, states.fit.sample.poses))
    return known.assign(solution, subset.is_everything, check.problem)
