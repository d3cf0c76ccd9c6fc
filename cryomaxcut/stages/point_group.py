"""The symmetry in which the particles are classified: the group, its axes and its centre, from the consensus map."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from ..alignment.point_groups import Placed, distance_between, find_point_group, fitted_near, fitting_error
from ..errors import InputError
from ..imaging.groups import Group, Setting, named_settings
from ..imaging.lattice import Lattice
from ..imaging.molecule import surrounding_ball
from ..imaging.similarity import Similarity
from ..imaging.symmetry import operators
from ..selection.equal_poses import equal_turns
from ..selection.pose_check import fitting_setting
from .consensus import subset_consensus
from .job import Job, Stream
from .preview import Preview
from .subset import Subset, read_subset

# RELION keeps the views of these groups within one asymmetric unit, which leaves much of a map in C1 unmeasured.
_NAMED = ["T", "O", "I", *(f"D{fold}" for fold in range(2, 13))]
_LEANING = 0.4  # the length of the mean view. That of D2's unit is 0.7
_SAME_PLACE, _ERRORS = 0.003, 3  # of the box, and in standard errors: axes that lie so near to named ones are those
_TESTED_RADIUS = 24  # shells: subunits that are alike differ only in detail
_SAME_MASK = 0.9  # the correlation of a mask with its turned copy


def with_point_group(job: Job) -> Job:
    """Return the job with the group that was named, placed where the images have it, or with the group that they show.

    Poses that we found are turned so that the axes are RELION's. Raises `InputError` if they lack a named group.
    """
    name, executor = job.options.named_symmetry, job.executor
    if job.known or name == "C1" or (name is None and job.particles.is_expanded):
        return job
    preview = Preview.of(job, np.ones(len(job.particles), bool)) if executor.is_root and job.molecules == 1 else None
    found = executor.from_root(lambda: _setting_in(preview, name, job.has_poses) if preview else None)
    if found is None and name and not job.has_poses:
        raise InputError(
            f"{job.particles.path}: the map that was found from the images does not have the symmetry {name}. Try "
            "another --seed, or leave out --sym."
        )
    if found is None:
        return job
    used = found if name else _as_far_as_allowed(job, found, preview)
    job = replace(job, near_symmetry=found.group.name if len(used.group) < len(found.group) else None)
    if job.has_poses or job.references:
        return job.with_symmetry(used)
    to_standard = Similarity(used.group.standard_frame, used.centre).inverse
    job = job.with_poses(to_standard.of(job.poses(np.arange(len(job.particles)))))
    return job.with_symmetry(Setting(Group(operators(used.group.name))))


def _setting_in(preview: Preview, name: str | None, has_poses: bool) -> Setting | None:
    """Return the setting of the named group or of any, if the images fit that better than RELION's, or than C1."""
    sample, halves = preview.sample, preview.halves
    if has_poses and not name:
        named = [one for own in _NAMED for one in named_settings(Group(operators(own)))]
        rotations = sample.poses.rotations
        named = [one for one in named if one.group.has_views_of_one_unit(rotations)] if _is_uneven(rotations) else []
        if named and (best := fitting_setting(sample, halves, Setting(), named, is_a_guess=True)):
            return best
    placed = find_point_group(preview.maps, name)
    found = _snapped(preview, placed) if placed else None
    if not (name and has_poses):
        return found
    standard, *others = named_settings(Group(operators(name)))
    others += [found] if found and not found.is_at(standard) else []
    return fitting_setting(sample, halves, standard, others) if others else None


def _is_uneven(rotations: np.ndarray) -> bool:
    """Return whether the views lean to one side, as those of any asymmetric unit do."""
    return bool(np.linalg.norm(rotations[:, :, 2].mean(0)) > _LEANING)


def _as_far_as_allowed(job: Job, found: Setting, preview: Preview | None) -> Setting:
    """Return the subgroup that keeps the focus and the poses. Only rank 0 has the `preview`."""
    used, tested = found.part(_keeping_the_mask(job, found)), 1
    if found.group.has_views_of_one_unit(job.poses(job.rows).rotations):  # so they were refined in that group
        return used

    def placed_anew(setting: Setting) -> Setting:
        assert preview
        return _snapped(preview, fitted_near(preview.maps, setting))

    while len(used.group) not in (1, tested):  # a large asymmetry hides a small one, and draws the axes aside
        used, tested = used.part(_keeping_the_poses(job.with_symmetry(used))), len(used.group)
        if 1 < len(used.group) < tested:
            used = job.executor.from_root(partial(placed_anew, used))
    return used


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
    is_many = job.executor.sum(len(subset.rows) - 2 * subset.first.sum()) > 0
    if is_many and (kept := _equal_in(job, subset.first_only())).sum() == 1:  # a clear asymmetry needs few particles
        return kept
    return _equal_in(job, subset)


def _equal_in(job: Job, subset: Subset) -> np.ndarray:
    radius = min(_TESTED_RADIUS, subset.radius)
    consensus, _ = subset_consensus(job, subset, job.centred_poses(subset.rows), radius, job.options.refine_poses)
    near = surrounding_ball(consensus.sample.lattice, consensus.model.consensus, 0.1)
    # A refinement fits each of its half sets to a map of its own, whose noise is asymmetric too.
    return equal_turns(consensus, near, job.halves[subset.rows] == 0, job.rng(Stream.EQUAL_POSES))
