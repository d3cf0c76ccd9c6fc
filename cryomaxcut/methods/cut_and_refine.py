"""The default method, `--method residual`: cuts of the residual graph, and the cross-validated refinement."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..analysis.populations import populations_of
from ..continuum.absorbing import class_gaps
from ..imaging.poses import angles_between
from ..runtime.durations import ASSIGNING, READING
from ..states.assessment import Pass, glance
from ..states.known import correlations
from . import sampling
from .diagnostics import deviation_map, model_facts, weight_blocks
from .everyone import Everyone, brought_in, with_rarer_states
from .finding import Classes, searched, sharpened, with_matched_poses
from .job import Job, Outcome, with_every_class
from .last_cut import Picture, classes_of_noise, last_cut, most_probable, steps_of_motion, undivided
from .pose_check import PoseCheck, check_poses
from .posing import own_poses
from .variation import with_variation

_REALIGNED_DEGREES = 10  # less is a refinement
_WEIGHT_BLOCKS = 16


@dataclass(frozen=True)
class _Assigned:
    """All particles. `labels` and `coordinates` are those of all ranks."""

    found: Pass
    rows: np.ndarray
    labels: np.ndarray
    coordinates: np.ndarray


def classify(job: Job) -> Outcome:
    """Find the states in a subset of the particles, bring in all, and seek rarer states among them."""
    poses, frames = own_poses(job)
    job.progress.stage(READING)
    subset = sampling.read_subset(job)
    check = check_poses(job, subset, poses[np.isin(job.local_rows, subset.loaded.rows)], job.options.refine_poses)
    classes = searched(job, subset, replace(poses, shifts=poses.shifts * check.shift_factor), frames, check.fit)
    classes = sharpened(job, subset, with_matched_poses(job, subset, classes, frames))
    is_everything, found = subset.is_everything, classes.states.found
    del subset  # its finest shells are the largest thing in memory
    if is_everything:
        picture = last_cut(job, classes)
        assigned = _Assigned(found, classes.rows, picture.labels, picture.cut.coordinates)
        populations = _populations(job, assigned)
    else:
        job.progress.stage(ASSIGNING)
        with sampling.new_store(job, found.model.classes + found.model.rank, found.sample.lattice.radius) as store:
            classes, everyone = with_rarer_states(job, classes, brought_in(job, classes, store, check.fit))
            picture = last_cut(job, classes)
            assigned = _assigned(job, classes, picture, everyone)
            populations = _populations(job, assigned)  # which may take a pass over the store
    outcome = _outcome(job, classes, picture, assigned, check)
    molecules = len(np.unique(job.executor.gather(frames)))
    outcome = replace(outcome, populations=populations, facts={**outcome.facts, "molecules": molecules})
    if classes.variation is None:
        return outcome
    return with_variation(job, outcome, classes.variation, assigned.found, steps_of_motion(job, classes))


def _assigned(job: Job, classes: Classes, picture: Picture, everyone: Everyone) -> _Assigned:
    found, rows, cut, gather = everyone.found, everyone.rows, picture.cut, job.executor.gather
    coordinates = gather(picture.view.place(found.sample, undivided(classes, found.model), cut.anchors))
    coordinates[gather(everyone.in_subset)] = cut.coordinates  # they would be placed with an edge to themselves
    if classes.motions:
        found = glance(found.sample, found.model, grams=True)
    if not classes_of_noise(job, classes):
        return _Assigned(found, rows, most_probable(found), coordinates)
    centres = np.array([cut.coordinates[picture.labels == label].mean(0) for label in range(picture.labels.max() + 1)])
    return _Assigned(found, rows, with_every_class((coordinates @ centres.T).argmax(1), len(centres)), coordinates)


def _reference_facts(job: Job, classes: Classes, found: Pass) -> list[dict[str, Any]]:
    """For each reference, the class that is most like it, if the classes are states."""
    if not job.references:
        return []
    rows, are_states = correlations(found, sampling.references_on(job, found.sample)), classes.states.classes > 1
    return [
        {
            "file": str(known.path),
            "class": int(row.argmax()) + 1 if are_states else None,
            "correlation": row.max().round(3),
        }
        for known, row in zip(job.references, rows)
    ]


def _pose_facts(job: Job, assigned: _Assigned) -> dict[str, Any]:
    if job.particles.rotations is None:
        return {"poses_changed": True, "realigned": 0}
    given, final = job.particles.poses(assigned.rows), assigned.found.poses
    changed = not (np.array_equal(final.rotations, given.rotations) and np.array_equal(final.shifts, given.shifts))
    far = angles_between(assigned.found.sample.poses.rotations, given.rotations) > _REALIGNED_DEGREES
    changed_ranks, count = job.executor.sum([int(changed), int(np.sum(far & ~assigned.found.junk))])
    return {"poses_changed": bool(changed_ranks), "realigned": int(count)}


def _outcome(job: Job, classes: Classes, picture: Picture, assigned: _Assigned, check: PoseCheck) -> Outcome:
    found, states, gather = assigned.found, classes.states, job.executor.gather
    copies = classes_of_noise(job, classes) or 1  # of the one state, which are equally likely
    blocks, block_labels = weight_blocks(picture.view.graph, picture.labels, _WEIGHT_BLOCKS)
    facts = {
        **model_facts(job, replace(states, found=found), classes.cutout.whole.model if classes.cutout else None),
        **picture.facts,
        "objective": {"name": "gain", "values": list(states.history)},
        **_pose_facts(job, assigned),
        "pose_problem": check.problem,
        "references": _reference_facts(job, classes, found),
        "unresolved_pairs": [
            [a + 1, b + 1] for a, b in (gap.pair for gap in class_gaps(states.found) if not gap.is_sure)
        ],
    }
    return Outcome(
        rows=gather(assigned.rows),
        labels=assigned.labels,
        probabilities=np.repeat(gather(found.probabilities.astype(np.float32)), copies, 1) / copies,
        junk=gather(found.junk),
        coordinates=assigned.coordinates,
        rotations=gather(found.poses.rotations),
        shifts=gather(found.poses.shifts),
        difference=found.sample.window.pasted(deviation_map(found.model.differences, found.model.consensus)),
        weight_blocks=blocks,
        block_labels=block_labels,
        facts=facts,
    )


def _populations(job: Job, assigned: _Assigned) -> np.ndarray:
    if assigned.found.model.classes == 1:
        return np.zeros((0, 3))
    return populations_of(assigned.found, job.particles.image_ids[assigned.rows]).table()
