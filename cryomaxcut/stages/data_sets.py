"""Data sets that were refined apart and then joined. Each may have its own frame, hand and error of the pixel size."""

from __future__ import annotations

from dataclasses import replace
from typing import Iterator

import numpy as np

from ..alignment.registration import register
from ..errors import InputError
from ..imaging.poses import viewed_share
from ..imaging.similarity import Similarity
from ..io.rescaling import rescaled
from .job import FrameChange, Job
from .preview import LEAST_PARTICLES, Preview

_ONE_UNIT = 1.5  # over the group's order: the share of all views that RELION's asymmetric unit seems to hold


def in_one_frame(job: Job) -> Job:
    """Return the job in which all input files, and then all optics groups, have one frame and one scale."""
    files, groups = job.particles.inputs, job.particles.optics_groups
    in_files = np.unique(files + 1j * groups, return_inverse=True)[1]
    for data_sets in [files, in_files][: 1 + (in_files.max() > files.max())]:
        changes = job.executor.from_root(lambda: list(_changes(job, data_sets)))  # noqa: B023
        for number, reference, change in changes:
            job = _corrected(job, data_sets == number, data_sets == reference, change)
    return job


def _changes(job: Job, data_sets: np.ndarray) -> Iterator[tuple[int, int, Similarity]]:
    """Yield the numbers of each data set that needs a change and of the reference, and that change.

    The reference is the first that has at least half as many particles as the largest.
    """
    counts = np.bincount(data_sets)
    first, others = int(np.argmax(counts >= counts.max() / 2)), np.flatnonzero(counts >= LEAST_PARTICLES).tolist()
    if len(others) < 2:
        return
    is_one_unit = viewed_share(job.poses(np.flatnonzero(data_sets == first)).rotations) * len(job.symmetry) < _ONE_UNIT
    symmetry = job.symmetry if is_one_unit else None
    reference = Preview.of(job, data_sets == first, symmetry)
    for number in (number for number in others if number != first and reference):
        own = Preview.of(job, data_sets == number, symmetry)
        if change := own and reference and register(own.maps, reference.maps):
            yield number, first, change


def _corrected(job: Job, members: np.ndarray, reference: np.ndarray, change: Similarity) -> Job:
    particles = job.particles
    record = FrameChange(
        particles=int(members.sum()),
        data_set=particles.name_of(members),
        reference=particles.name_of(reference),
        degrees=round(change.degrees, 1),
        mirrored=change.is_mirrored,
        shift_angstrom=round(float(np.linalg.norm(change.translation)) * particles.box_angstrom, 1),
        scale=round(change.scale, 4),
    )
    if job.has_poses and record.is_moved and not job.options.refine_poses:
        raise InputError(
            f"{particles.path}: {record.finding} Joined like that, they would pass for states. Refine them together, "
            "or let the poses be refined."
        )
    poses = job.poses(np.arange(len(particles)))
    job = job.with_poses(poses.with_rows(members, change.of(poses[members])))
    if record.scale != 1:
        job = job.with_particles(rescaled(job.particles, members, record.scale, job.executor))
    return replace(job, frame_changes=(*job.frame_changes, record))
