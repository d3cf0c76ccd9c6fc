"""The default method, `--method residual`: cuts of the residual graph, and the cross-validated refinement."""

from __future__ import annotations

from contextlib import closing
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..continuum.absorbing import Absorber, class_gaps
from ..continuum.factors import relearned, room_for_factors
from ..continuum.motions import Motion, Variation, variation_of
from ..cut import Cut, Effort, max_cut
from ..imaging.poses import Poses, angles_between
from ..imaging.spectra import SpectraStore
from ..resources import ASSIGNING, CLASSES, CONSENSUS, READING
from ..states.assessment import Pass, assess, glance
from ..states.consensus import Whitening
from ..states.cutting import MixtureGraph, exploring_graph, showing_graph
from ..states.focus import with_outside_as_nuisance
from ..states.model import Model
from ..states.realignment import realigned
from ..states.refinement import refined
from ..states.screening import screened
from ..states.search import Search, States
from ..states.splitting import maximum_cut
from . import sampling
from .diagnostics import deviation_map, model_facts, weight_blocks
from .job import Job, Outcome, equal_steps, with_every_class
from .pose_check import PoseCheck, check_poses
from .posing import matched_to_classes, own_poses
from .sampling import Subset
from .variation import with_variation

_MATCHING_ROUNDS = 2
_WIDENING = 1.35  # in shells, which is 1.8 times the pixels
_LEAST_WIDENING = 1.1  # with motions, whose factors take too long to learn anew for less
_WIDENING_STEPS = 2  # one learns the new shells, and one uses them
_WORTH_WIDENING_AGAIN = 1.4  # times the gain before the last widening
_WORTH_IT_FOR_A_MOTION = 1.05  # whose gain grows only with the logarithm of its strength, and is never certain
_CERTAIN = 0.98  # a mean probability that more shells cannot usefully raise
_STEPS_ON_ALL = 2
_REALIGNED_DEGREES = 10  # less is a refinement
_FINAL_CUT = Effort(relaxation=4, flips=2, bound=4, rank=8, random_starts=0)
_WEIGHT_BLOCKS = 16


@dataclass(frozen=True)
class _Classes:
    """The states of the subset, with what is needed to bring more particles or shells to them."""

    states: States
    whitening: Whitening
    rows: np.ndarray
    poses: Poses  # for all of `job.own_rows`: those of the sample, and for the others, those from which it started

    @cached_property
    def variation(self) -> Variation | None:
        """None if nothing is continuous."""
        return variation_of(self.states.found) if self.states.found.model.rank else None

    @property
    def motions(self) -> list[Motion]:
        return self.variation.motions if self.variation else []

    @property
    def nats(self) -> float:
        """What the states and the motions gain."""
        return self.states.gain.nats * (self.states.classes > 1) + sum(motion.gain.nats for motion in self.motions)


@dataclass(frozen=True)
class _Picture:
    """The last cut, which gives the coordinates and the figures."""

    view: MixtureGraph
    cut: Cut
    labels: np.ndarray  # of the graph's vertices: the classes, a motion's steps, or else the cut's
    facts: dict[str, Any]


@dataclass(frozen=True)
class _Assigned:
    """All particles. `labels` and `coordinates` are those of all ranks."""

    found: Pass
    rows: np.ndarray
    labels: np.ndarray
    coordinates: np.ndarray


def classify(job: Job) -> Outcome:
    """Find the states in a subset of the particles, and then assign all."""
    poses = own_poses(job)
    job.progress.stage(READING)
    subset = sampling.read_subset(job)
    check = check_poses(job, subset, poses[np.isin(job.own_rows, subset.loaded.rows)], job.options.refine_poses)
    classes = _searched(job, subset, replace(poses, shifts=poses.shifts * check.shift_factor), check.fit)
    classes = _sharpened(job, subset, _with_matched_poses(job, subset, classes))
    is_everything = subset.is_everything
    del subset  # its finest shells are the largest thing in memory
    picture = _last_cut(job, classes)
    assigned = _Assigned(classes.states.found, classes.rows, picture.labels, picture.cut.coordinates)
    if not is_everything:
        job.progress.stage(ASSIGNING)
        assigned = _with_all_particles(job, classes, picture, check.fit)
    outcome = _outcome(job, classes, picture, assigned, check)
    if classes.variation is None:
        return outcome
    return with_variation(job, outcome, classes.variation, assigned.found, _steps(job, classes))


def _searched(job: Job, subset: Subset, poses: Poses, poses_fit: bool = True) -> _Classes:
    options, rows, rng = job.options, subset.loaded.rows, job.rng(6)
    job.progress.stage(CONSENSUS)
    given = poses[np.isin(job.own_rows, rows)]
    radius = subset.radius if options.resolution_angstrom else sampling.learned_radius(job, subset, given)
    consensus, whitening = sampling.consensus_of(job, subset, given, radius, options.refine_poses and poses_fit)
    if not poses_fit:
        return _Classes(States.without_verdict(consensus), whitening, rows, poses)
    if job.mask:
        consensus = with_outside_as_nuisance(consensus, rng)
    job.progress.stage(CLASSES)
    cutter, near = maximum_cut(rng, options.solver == "exact"), sampling.near_region(job, consensus)
    fixed_frame = bool(job.mask) or consensus.sample.folds is not None
    absorber = Absorber(near, job.plan.most_volumes(radius), job.rng(12))
    search = Search(cutter, near, rng, job.progress.note, fixed_frame, absorber)
    states = search.run(consensus, job.plan.most_classes(radius))
    return _Classes(states, whitening, rows, poses.with_rows(np.isin(job.own_rows, rows), states.found.sample.poses))


def _with_matched_poses(job: Job, subset: Subset, classes: _Classes) -> _Classes:
    """Poses that we found are matched again to the class maps, and the search is repeated.

    Such poses would vouch for those classes, so evidence must come first.
    """
    for _ in range(_MATCHING_ROUNDS * (job.particles.rotations is None)):
        if classes.states.classes == 1:
            break
        poses = matched_to_classes(job, classes.poses, classes.states.found, classes.whitening, classes.rows)
        if poses is None:
            break
        classes = _searched(job, subset, poses)
    return classes


def _sharpened(job: Job, subset: Subset, classes: _Classes) -> _Classes:
    """Add shells while they predict better. States and motions differ in finer detail than the consensus suggests."""
    while radius := _wider_radius(job, classes):
        job.progress.note(f"  trying {job.particles.box_angstrom / radius:.1f} Å")
        before, after = classes, _widened(job, subset, classes, radius)
        if len(after.motions) != len(before.motions):  # a factor has strayed to something that was never judged
            break
        classes = after if after.nats > before.nats else before
        if after.nats < (_WORTH_IT_FOR_A_MOTION if after.motions else _WORTH_WIDENING_AGAIN) * before.nats:
            break
    return classes


def _widened(job: Job, subset: Subset, classes: _Classes, radius: int) -> _Classes:
    states = classes.states
    wider, whitening = sampling.widened(job, subset, states.found, classes.whitening, radius)
    if classes.variation and classes.motions:
        room = room_for_factors(states.classes, job.plan.most_volumes(radius)) - wider.model.rank
        wider = relearned(wider.sample, wider.model, classes.variation.next_harmonics(states.found)[:, :room])
    else:
        wider = refined(wider, _WIDENING_STEPS)
    states = states.advanced(wider) if states.classes > 1 else replace(states, found=wider)
    return replace(classes, states=states, whitening=whitening)


def _wider_radius(job: Job, classes: _Classes) -> int | None:
    found = classes.states.found
    now, volumes = found.sample.lattice.radius, found.model.classes + found.model.rank
    if found.sample.mean(found.probabilities.max(1)) > _CERTAIN and not classes.motions:
        return None
    least = round(_LEAST_WIDENING * now) if classes.motions else now
    wider = range(least + 1, min(job.plan.radius, round(_WIDENING * now)) + 1)
    return max((radius for radius in wider if job.plan.most_volumes(radius) >= volumes), default=None)


def _owed_classes(job: Job, classes: _Classes) -> int:
    """How many classes must be delivered although there is only one state; else 0."""
    return int(job.options.classes) if classes.states.classes == 1 and job.options.classes != "auto" else 0


def _steps(job: Job, classes: _Classes) -> int:
    """How many of `_owed_classes` are steps along a motion: all or none."""
    return _owed_classes(job, classes) * bool(classes.motions)


def _noise_classes(job: Job, classes: _Classes) -> int:
    """And how many are a cut of noise."""
    return _owed_classes(job, classes) - _steps(job, classes)


def _undivided(classes: _Classes, model: Model) -> Model:
    """What the last cut's residuals are taken from: one map and, unless there is only motion, the factors."""
    only_motion = classes.motions and model.classes == 1
    return model.without_factors() if only_motion else model.as_one_class()


def _last_cut(job: Job, classes: _Classes) -> _Picture:
    states, found, rng, noise_classes = classes.states, classes.states.found, job.rng(7), _noise_classes(job, classes)
    if states.classes == 1:
        view, guess = exploring_graph(found.sample, _undivided(classes, found.model), rng), None
    else:
        view = showing_graph(found.sample, found.model)
        guess = job.team.gather(found.probabilities - found.model.shares)[:, 1:]
    pairs = view.eigenpairs(rng, guess)
    cut = max_cut(
        view.graph, noise_classes or max(states.classes, 2), rng, _FINAL_CUT, job.options.solver == "exact", pairs
    )
    facts = {
        "cut": {"weight": cut.weight, "bound": cut.bound},
        "spectrum": {"values": (-pairs.values).tolist(), "noise_level": -view.noise_level(rng)},
    }
    labels = with_every_class(cut.labels, noise_classes) if noise_classes else _most_probable(found)
    if classes.variation and (steps := _steps(job, classes)):
        labels = equal_steps(
            job.team.gather(classes.variation.coordinates(found))[:, 0], ~job.team.gather(found.junk), steps
        )
    return _Picture(view, cut, labels, facts)


def _with_all_particles(job: Job, classes: _Classes, picture: _Picture, poses_fit: bool) -> _Assigned:
    old, cut = classes.states.found, picture.cut
    room = job.plan.store_bytes_with(old.model.classes + old.model.rank, old.sample.lattice.radius)
    with closing(SpectraStore(room, sampling.scratch_folder(job))) as store:
        sample, rows = sampling.all_particles(job, old.sample, classes.whitening, classes.poses, store)
        in_graph = np.isin(rows, classes.rows)
        found = assess(sample, old.model.among(in_graph))
        found = realigned(screened(found)) if poses_fit else found
        found = refined(found, _STEPS_ON_ALL, lambda _: job.progress.advance(0.8))
        coordinates = job.team.gather(picture.view.place(found.sample, _undivided(classes, found.model), cut.anchors))
        if classes.motions:
            found = glance(found.sample, found.model, grams=True)
    coordinates[job.team.gather(in_graph)] = cut.coordinates  # they would be placed with an edge to themselves
    if not _noise_classes(job, classes):
        return _Assigned(found, rows, _most_probable(found), coordinates)
    centres = np.array([cut.coordinates[picture.labels == label].mean(0) for label in range(picture.labels.max() + 1)])
    return _Assigned(found, rows, with_every_class((coordinates @ centres.T).argmax(1), len(centres)), coordinates)


def _most_probable(found: Pass) -> np.ndarray:
    return found.sample.team.gather(found.probabilities.argmax(1))


def _pose_facts(job: Job, assigned: _Assigned) -> dict[str, Any]:
    if job.particles.rotations is None:
        return {"poses_changed": True, "realigned": 0}
    given, final = job.particles.poses(assigned.rows), assigned.found.poses
    changed = not (np.array_equal(final.rotations, given.rotations) and np.array_equal(final.shifts, given.shifts))
    far = angles_between(assigned.found.sample.poses.rotations, given.rotations) > _REALIGNED_DEGREES
    changed_ranks, count = job.team.sum([int(changed), int(np.sum(far & ~assigned.found.junk))])
    return {"poses_changed": bool(changed_ranks), "realigned": int(count)}


def _outcome(job: Job, classes: _Classes, picture: _Picture, assigned: _Assigned, check: PoseCheck) -> Outcome:
    found, states, gather = assigned.found, classes.states, job.team.gather
    blocks, block_labels = weight_blocks(picture.view.graph, picture.labels, _WEIGHT_BLOCKS)
    facts = {
        **model_facts(job, replace(states, found=found)),
        **picture.facts,
        "objective": {"name": "gain", "values": list(states.history)},
        **_pose_facts(job, assigned),
        "pose_problem": check.problem,
        "unresolved_pairs": [
            [a + 1, b + 1] for a, b in (gap.pair for gap in class_gaps(states.found) if not gap.is_sure)
        ],
    }
    return Outcome(
        rows=gather(assigned.rows),
        labels=assigned.labels,
        probability=gather(found.probabilities.max(1)) / (_noise_classes(job, classes) or 1),
        junk=gather(found.junk),
        coordinates=assigned.coordinates,
        rotations=gather(found.poses.rotations),
        shifts=gather(found.poses.shifts),
        difference=deviation_map(found.model.differences, found.model.consensus),
        weight_blocks=blocks,
        block_labels=block_labels,
        facts=facts,
    )
