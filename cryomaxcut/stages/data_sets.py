"""Data sets that were refined apart and then joined. Each may have its own frame, hand and error of the pixel size."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from ..alignment.half_maps import HalfMaps
from ..alignment.registration import register
from ..errors import InputError
from ..imaging.similarity import Similarity
from ..io.rescaling import rescaled
from .job import FrameChange, Job
from .preview import LEAST_PARTICLES, Preview, maps_of_result

_ENOUGH = 500  # particles, for a data set that others are compared with


def in_one_frame(job: Job) -> Job:
    """Return the job in which all input files, and then all optics groups, have one frame and one scale.

    That of an applied result, or else of the first that has enough particles.
    """
    files, groups = job.particles.inputs, job.particles.optics_groups
    in_files = np.unique(files + 1j * groups, return_inverse=True)[1]
    for data_sets in [files, in_files][: 1 + (in_files.max() > files.max())]:
        for number, reference, change in job.executor.from_root(partial(_changes, job, data_sets)):
            job = _corrected(job, data_sets == number, reference, change)
    return job


def _changes(job: Job, data_sets: np.ndarray) -> list[tuple[int, str, Similarity]]:
    """Return the number of each data set that needs a change, the words for the reference, and that change."""
    counts, everyone = np.bincount(data_sets), np.arange(len(data_sets))
    numbers = np.flatnonzero(counts >= LEAST_PARTICLES).tolist()
    if len(numbers) + bool(job.known) < 2:
        return []
    centred, centring = job.with_poses(job.centred_poses(everyone)), job.setting.centring
    rotations = job.poses(everyone).rotations
    are_units = all(job.setting.group.has_views_of_one_unit(rotations[data_sets == number]) for number in numbers)

    def maps_of(number: int) -> HalfMaps | None:
        preview = Preview.of(centred, data_sets == number, job.symmetry if are_units else None)
        return preview.maps if preview else None

    if job.known:
        reference, words = maps_of_result(job, job.known), f"the result {job.known.folder}"
    else:
        numbers.remove(first := next(one for one in numbers if counts[one] >= min(_ENOUGH, counts.max() / 2)))
        reference, words = maps_of(first), job.particles.name_of(data_sets == first)
    changes = {one: register(own, reference) for one in numbers if reference and (own := maps_of(one))}
    return [(one, words, centring.then(change).then(centring.inverse)) for one, change in changes.items() if change]


def _corrected(job: Job, members: np.ndarray, reference: str, change: Similarity) -> Job:
    particles = job.particles
    record = FrameChange(
        particles=int(members.sum()),
        data_set=particles.name_of(members),
        reference=reference,
        degrees=round(change.degrees, 1),
        mirrored=change.is_mirrored,
        shift_angstrom=round(
            float(np.linalg.norm(change(job.setting.centre) - job.setting.centre)) * particles.box_angstrom, 1
        ),
        scale=round(change.scale, 4),
    )
    if job.has_poses and record.is_moved and not job.options.refine_poses:
        raise InputError(
            f"{particles.path}: {record.finding} Joined like that, they would pass for states. Refine them together, "
            "or let the poses be refined."
        )
    if job.has_poses and record.is_moved and members[0] and (job.mask or job.references):
        raise InputError(
            f"{particles.path}: {record.finding} So the frame of the focus or the references is unclear. Put first the "
            f"data set that has that frame, with at least {_ENOUGH} particles."
        )
    poses = job.poses(np.arange(len(particles)))
    job = job.with_poses(poses.with_rows(members, change.of(poses[members])))
    if record.scale != 1:
        job = job.with_particles(rescaled(job.particles, members, record.scale, job.executor))
    return replace(job, frame_changes=(*job.frame_changes, record))
