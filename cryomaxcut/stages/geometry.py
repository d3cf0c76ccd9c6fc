"""The frame of the search. All data sets are brought into one, and the centre of the symmetry is that of the box."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import ndimage

from ..imaging.poses import Poses
from .classification import Classification
from .data_sets import in_one_frame
from .initial_poses import initial_poses
from .job import FoundPoses, Job
from .point_group import with_point_group


def with_geometry(job: Job) -> Job:
    """Return the job with poses in one frame, with true pixel sizes, and with its symmetry."""
    if not job.has_poses:
        if job.known or job.options.method == "paper":  # these find poses in a way of their own
            return job
        (poses, molecules), order = initial_poses(job), np.argsort(job.rows)
        rotations, shifts, molecules = (job.executor.gather(one)[order] for one in (*vars(poses).values(), molecules))
        job = replace(job, found=FoundPoses(Poses(rotations, shifts), molecules))
    return with_point_group(in_one_frame(job) if job.molecules == 1 else job)


def in_input_frame(job: Job, classification: Classification) -> Classification:
    """Return the `classification` of a search, with its poses, volumes and places in the input's box."""
    findings, centre = classification.findings, job.setting.centre[::-1]
    findings = replace(
        findings, poses=findings.poses._replace(changed=findings.poses.changed or bool(job.frame_changes))
    )
    if not centre.any():
        return replace(classification, findings=findings)

    def moved(volume: np.ndarray) -> np.ndarray:
        return ndimage.shift(volume, centre * len(volume), order=1) if volume.size else volume

    findings = replace(
        findings,
        motions=tuple(one._replace(place=(one.place + centre).tolist()) for one in findings.motions),
        changes=tuple(one._replace(place=(one.place + centre).tolist()) for one in findings.changes),
    )
    return replace(
        classification,
        shifts=job.setting.centring.inverse.of(classification.poses).shifts,
        difference=moved(classification.difference),
        disorder=moved(classification.disorder),
        findings=findings,
    )
