"""The states of the subset: the search, and the further shells that tell them apart better."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..continuum.absorbing import Absorber
from ..continuum.factors import relearned, room_for_factors
from ..continuum.motions import Motion, Variation, variation_of
from ..imaging.poses import Poses
from ..runtime.durations import CLASSES, CONSENSUS
from ..runtime.resources import USUAL_RADIUS
from ..states.assessment import Pass, assess, glance
from ..states.consensus import Whitening
from ..states.focus import with_outside_as_nuisance
from ..states.known import pass_of_references
from ..states.nuisances import POSE_STEPS
from ..states.realignment import realigned
from ..states.refinement import refined
from ..states.search import Search, States
from ..states.starts import Starts, maximum_cut
from . import sampling
from .cutout import Cutout, cut_out_subset, window_for
from .fine_map import FineMapper, fine_whitening
from .job import Job
from .posing import matched_to_classes
from .sampling import Subset

_MATCHING_ROUNDS = 2
_LEAST_FOR_MOTIONS = 300  # images without angles: the poses that fewer give err so much that all seems to move
_WIDENING = 1.35  # in shells, which is 1.8 times the pixels
_LEAST_WIDENING = 1.1  # with motions, whose factors take too long to learn anew for less
_WIDENING_STEPS = 2  # one learns the new shells, and one uses them
_WORTH_WIDENING_AGAIN = 1.4  # times the gain before the last widening
_WORTH_IT_FOR_A_MOTION = 1.05  # whose gain grows only with the logarithm of its strength, and is never certain
_CERTAIN = 0.98  # a mean probability that more shells cannot usefully raise


@dataclass(frozen=True)
class Classes:
    """The states of the subset, with what is needed to bring more particles or shells to them."""

    states: States
    whitening: Whitening
    rows: np.ndarray
    poses: Poses  # for all of `job.local_rows`: those of the sample, and for the others, those from which it started
    cutout: Cutout | None = None  # if the sample spans a window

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


def searched(job: Job, subset: Subset, poses: Poses, frames: np.ndarray, poses_fit: bool = True) -> Classes:
    """From the `poses` of `job.local_rows`, and their `frames`, as `posing.own_poses` gives them."""
    rows, rng, in_subset = subset.loaded.rows, job.rng(6), np.isin(job.local_rows, subset.loaded.rows)
    job.progress.stage(CONSENSUS)
    radius = subset.radius
    if not job.options.resolution_angstrom or (job.mask and radius > USUAL_RADIUS):
        radius = sampling.learned_radius(job, subset, poses[in_subset])
    refine = job.options.refine_poses and poses_fit
    consensus, whitening = sampling.consensus_of(job, subset, poses[in_subset], radius, refine)
    if not poses_fit:
        return Classes(States.without_verdict(consensus), whitening, rows, poses)
    window, cutout = window_for(job, consensus), None
    if job.options.resolution_angstrom and radius < subset.radius and not window:
        consensus, whitening = sampling.consensus_of(job, subset, poses[in_subset], subset.radius, refine)
    if job.mask:
        consensus = with_outside_as_nuisance(consensus, rng)
    if window:
        cutout, consensus = cut_out_subset(job, subset, realigned(consensus), whitening, window)
    job.progress.stage(CLASSES)
    states = _states(job, consensus, frames[in_subset], rng)
    if job.mask and not window and (finer := _finer_radius(job, subset, states, whitening)):
        job.progress.note(f"  trying {job.particles.box_angstrom / finer:.1f} Å")
        wider, continued = sampling.widened(job, subset, states.found, whitening, finer)
        more = _states(job, refined(wider, _WIDENING_STEPS), frames[in_subset], rng)
        states, whitening = (more, continued) if more.classes > 1 else (states, whitening)
    return Classes(states, whitening, rows, poses.with_rows(in_subset, states.found.sample.poses), cutout)


def _states(job: Job, consensus: Pass, frames: np.ndarray, rng: np.random.Generator) -> States:
    radius = consensus.sample.lattice.radius
    search = search_for(job, consensus, job.plan.most_volumes(radius), rng)
    return search.run(consensus, job.plan.most_classes(radius), frames)


def _finer_radius(job: Job, subset: Subset, states: States, whitening: Whitening) -> int | None:
    """The shells that the data support, if the `states` are one that may only differ in those."""
    found, rows = states.found, subset.loaded.rows
    least = round(_WIDENING * found.sample.lattice.radius)
    most = max((r for r in range(least, job.plan.finest + 1) if job.plan.most_volumes(r) > 1), default=None)
    if most is None or states.classes > 1 or found.model.rank or job.options.resolution_angstrom:
        return None
    radius = FineMapper(job, rows, found, fine_whitening(job, rows, whitening, most)).supported_radius(most)
    return radius if radius >= least else None


def search_for(job: Job, found: Pass, most_volumes: int, rng: np.random.Generator, sparing: bool = False) -> Search:
    """On the sample of a pass. See `Starts.sparing`."""
    near, known = sampling.near_region(job, found), None
    if job.references:
        known = pass_of_references(found, sampling.references_on(job, found.sample)).probabilities
    starts = Starts(maximum_cut(rng, job.options.solver == "exact"), rng, known, sparing)
    fixed_frame = bool(job.mask) or found.sample.folds is not None
    own_poses = job.particles.rotations is None
    absorber = (
        None if own_poses and found.sample.total < _LEAST_FOR_MOTIONS else Absorber(near, most_volumes, job.rng(12))
    )
    return Search(starts, near, rng, job.progress.note, fixed_frame, absorber, job.first_z)


def with_matched_poses(job: Job, subset: Subset, classes: Classes, frames: np.ndarray) -> Classes:
    """Poses that we found are matched again to the class maps, and the search is repeated.

    Such poses would vouch for those classes, so evidence must come first.
    """
    for _ in range(_MATCHING_ROUNDS * (job.particles.rotations is None)):
        if classes.states.classes == 1:
            break
        poses = matched_to_classes(job, classes.poses, classes.states.found, classes.whitening, classes.rows)
        if poses is None:
            break
        classes = searched(job, subset, poses, frames)
    return classes


def sharpened(job: Job, subset: Subset, classes: Classes) -> Classes:
    """Add shells while they predict better. States and motions differ in finer detail than the consensus suggests."""
    classes = _with_free_poses(classes)
    while radius := _wider_radius(job, classes):
        job.progress.note(f"  trying {job.particles.box_angstrom / radius:.1f} Å")
        before, after = classes, _widened(job, subset, classes, radius)
        if len(after.motions) != len(before.motions):  # a factor has strayed to something that was never judged
            break
        classes = after if after.nats > before.nats else before
        if after.nats < (_WORTH_IT_FOR_A_MOTION if after.motions else _WORTH_WIDENING_AGAIN) * before.nats:
            break
    return classes


def _with_free_poses(classes: Classes) -> Classes:
    """Poses that were fitted to one map have taken up a part of each state's difference, which they now give back."""
    found = classes.states.found
    sample, nuisances = found.sample, found.model.nuisances
    if _is_certain(found) or found.model.rank or not sample.refine_poses or nuisances.varying[:POSE_STEPS].any():
        return classes
    if not nuisances.were_fitted(glance(sample, found.model.measuring_poses(sample)).moments):
        return classes
    free = assess(found.sample, replace(found.model, nuisances=replace(nuisances, free_poses=True)))
    return replace(classes, states=classes.states.advanced(refined(free, _WIDENING_STEPS)))


def _is_certain(found: Pass) -> bool:
    return bool(found.mean(found.probabilities.max(1)) > _CERTAIN)


def _widened(job: Job, subset: Subset, classes: Classes, radius: int) -> Classes:
    states = classes.states
    wider, whitening = sampling.widened(job, subset, states.found, classes.whitening, radius)
    if classes.variation and classes.motions:
        room = room_for_factors(states.classes, job.plan.most_volumes(radius)) - wider.model.rank
        wider = relearned(wider.sample, wider.model, classes.variation.next_harmonics(states.found)[:, :room])
    else:
        wider = refined(wider, _WIDENING_STEPS)
    states = states.advanced(wider) if states.classes > 1 else replace(states, found=wider)
    return replace(classes, states=states, whitening=whitening)


def _wider_radius(job: Job, classes: Classes) -> int | None:
    found = classes.states.found
    now, volumes = found.sample.lattice.radius, found.model.classes + found.model.rank
    if classes.cutout or (_is_certain(found) and not classes.motions):
        return None
    least = round(_LEAST_WIDENING * now) if classes.motions else now
    wider = range(least + 1, min(job.plan.finest, round(_WIDENING * now)) + 1)
    return max((radius for radius in wider if job.plan.most_volumes(radius) >= volumes), default=None)
