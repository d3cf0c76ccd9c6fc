"""Poses that were refined in the group that was named, but with its axes where another program has them."""

from __future__ import annotations

from dataclasses import replace

from ..imaging.groups import Group, other_settings
from ..selection.pose_check import fitting_setting
from .job import Job, Stream
from .subset import check_sample, read_first


def with_checked_symmetry(job: Job) -> Job:
    """Return the job with the setting of its group that fits the images."""
    settings = other_settings(Group(job.symmetry))
    if job.known or not settings:
        return job
    first = read_first(job)
    checked = check_sample(job, first, job.particles.poses(first.rows))
    words = checked and fitting_setting(*checked, settings, job.rng(Stream.RANDOM_ANGLES))
    if not words:
        return job
    group = settings[words]
    for_relion = f"--sym {group.name}" if group.is_standard else "the path of each class's symmetry file as --sym"
    warning = (
        f"The poses do not fit {job.options.symmetry.upper()} as RELION has it, but they fit {words}. That was used, "
        f"and the maps and poses stay in the input's frame. In RELION, give {for_relion}."
    )
    particles = job.particles
    particles = replace(particles, mended=[*particles.mended, "symmetry axes"], warnings=[*particles.warnings, warning])
    return replace(job, particles=particles, symmetry=group.rotations, symmetry_setting=words)
