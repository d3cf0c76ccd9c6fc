"""The symmetry in which the particles are classified: the group, its axes and its centre, from the consensus map."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..alignment.point_groups import Placed, distance_between, find_point_group, fitting_error
from ..errors import InputError
from ..imaging.groups import Group, Setting, named_settings
from ..imaging.lattice import Lattice
from ..imaging.molecule import surrounding_ball
from ..imaging.poses import viewed_share
from ..imaging.symmetry import operators
from ..selection.equal_poses import equal_turns
from ..selection.pose_check import fitting_setting
from .consensus import subset_consensus
from .job import Job, Stream
from .preview import Preview
from .subset import read_subset

# RELION keeps the views of these groups within one asymmetric unit, which leaves much of a map in C1 unmeasured.
_NAMED = ["T", "O", "I", *(f"D{fold}" for fold in range(2, 13))]
_ONE_UNIT = (0.6, 2.5)  # the share of all views that is seen, times the group's order
_SAME_PLACE, _ERRORS = 0.003, 3  # of the box, and in standard errors: axes that lie so near to named ones are those
_TESTED_RADIUS = 24  # shells: subunits that are alike differ only in detail
_SAME_MASK = 0.9  # the correlation of a mask with its turned copy


def with_point_group(job: Job) -> Job:
    """Return the job with the group that was named, placed where the images have it, or with the group that they show.

    Poses that we found are turned so that the axes are RELION's. Raises `InputError` if they lack a named group.
    """
    name = job.options.named_symmetry
    if job.known or name == "C1" or (name is None and job.particles.is_expanded):
        return job
    if not (job.has_poses or job.references):
        return _in_standard_frame(job, name)
    if name:
        setting = job.executor.from_root(lambda: _setting_of(job, name))
        return job.with_symmetry(setting) if setting else job
    found = job.executor.from_root(lambda: _found_setting(job))
    if found is None:
        return job
    used, tested = found.part(_keeping_the_mask(job, found)), 1
    while len(used.group) not in (1, tested):  # a large asymmetry hides a small one, so each subgroup is tested anew
        used, tested = used.part(_keeping_the_poses(job.with_symmetry(used))), len(used.group)
    is_less = len(used.group) < len(found.group)
    return replace(job.with_symmetry(used), near_symmetry=found.group.name if is_less else None)


def _in_standard_frame(job: Job, name: str | None) -> Job:
    def find() -> Placed | None:
        preview = Preview.of(job, np.ones(len(job.particles), bool))
        return find_point_group(preview.maps, name) if preview else None

    placed = job.executor.from_root(find) if job.molecules == 1 else None
    if placed:
        job = job.with_poses(placed.frame.inverse.of(job.poses(np.arange(len(job.particles)))))
        return job.with_symmetry(Setting(Group(operators(placed.name))))
    if name:
        raise InputError(
            f"{job.particles.path}: the map that was found from the images does not have the symmetry {name}. Try "
            "another --seed, or leave out --sym."
        )
    return job


def _setting_of(job: Job, name: str) -> Setting | None:
    """Return where the named group lies, if the images fit that better than RELION's setting."""
    preview = Preview.of(job, np.ones(len(job.particles), bool))
    if preview is None:
        return None
    standard, *others = named_settings(Group(job.symmetry))
    if placed := find_point_group(preview.maps, name):
        others.append(_snapped(preview, placed))
    others = [one for one in others if not one.is_at(standard)]
    return fitting_setting(preview.sample, preview.halves, standard, others) if others else None


def _found_setting(job: Job) -> Setting | None:
    preview = Preview.of(job, np.ones(len(job.particles), bool))
    if preview is None:
        return None
    seen = viewed_share(preview.sample.poses.rotations)
    names = [name for name in _NAMED if _ONE_UNIT[0] < seen * len(operators(name)) < _ONE_UNIT[1]]
    named = [setting for name in names for setting in named_settings(Group(operators(name)))]
    if named and (best := fitting_setting(preview.sample, preview.halves, Setting(), named, is_a_guess=True)):
        return best
    placed = find_point_group(preview.maps)
    return _snapped(preview, placed) if placed else None


def _snapped(preview: Preview, placed: Placed) -> Setting:
    """Return a named setting, or one about the centre of the box, if the fit cannot be told from that."""
    own = Setting(placed.group, placed.centre)
    tolerance = max(_ERRORS * fitting_error(preview.maps, placed), _SAME_PLACE)
    axes = [*named_settings(Group(operators(placed.name))), Setting(own.group)]
    trials = [*axes, *(one._replace(centre=own.centre) for one in axes)]
    return next(one for one in trials if distance_between(preview.maps, own, one) <= tolerance)


def _keeping_the_mask(job: Job, setting: Setting) -> np.ndarray:
    """Return booleans for the subgroup that leaves the focus in place. A mask on one subunit asks about that one."""
    group, lattice = setting.group, Lattice(min(_TESTED_RADIUS, job.plan.radius))
    if job.mask is None:
        return np.ones(len(group), bool)
    mask = job.mask.on([lattice.axis + place for place in setting.centre[::-1]])[None].astype(np.float32)
    overlaps = np.array([np.vdot(mask, lattice.turned(mask, turn[None], job.executor)) for turn in group.rotations])
    return group.largest_within(overlaps >= _SAME_MASK * overlaps[0])


def _keeping_the_poses(job: Job) -> np.ndarray:
    """Return booleans for the subgroup of the job's symmetry whose turns the poses do not tell apart."""
    job.progress.note(f"  the map has the symmetry {job.setting.group.name}; testing whether the poses have it too")
    subset = read_subset(job)
    radius = min(_TESTED_RADIUS, subset.radius)
    consensus, _ = subset_consensus(job, subset, job.centred_poses(subset.rows), radius, job.options.refine_poses)
    near = surrounding_ball(consensus.sample.lattice, consensus.model.consensus, 0.1)
    # A refinement fits each of its half sets to a map of its own, whose noise is asymmetric too.
    return equal_turns(consensus, near, job.halves[subset.rows] == 0, job.rng(Stream.EQUAL_POSES))
