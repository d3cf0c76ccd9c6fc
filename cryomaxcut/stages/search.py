"""The search for states in the subset."""

from __future__ import annotations

import numpy as np

from ..imaging.poses import Poses
from ..mixture.e_step import Fit
from ..mixture.references import fit_references
from ..mixture.refinement import refine
from ..mixture.sample import FOLDS
from ..runtime.durations import CLASSES, CONSENSUS
from ..runtime.resources import USUAL_RADIUS
from ..selection.decision import Judge
from ..selection.nuisances import add_outside_nuisances
from ..selection.proposals import Proposers
from ..selection.realignment import realign
from ..selection.search import Search
from ..selection.shared_symmetry import require_shared_symmetry
from ..selection.states import States
from ..selection.symmetry_breaking import SymmetryTest
from ..subunits.changes import Nature, Subunits
from .consensus import subset_consensus
from .focus_box import cut_out_subset, focus_window
from .initial_poses import count_frames, match_to_classes
from .job import Job, Stream
from .regions import near_region, references_on
from .resolution import WIDENING_STEPS, add_shells, supported_radius
from .solution import Solution
from .subset import Subset, first_radius

_MATCHING_ROUNDS = 2


def search_subset(job: Job, subset: Subset, poses: Poses, frames: np.ndarray, poses_fit: bool = True) -> Solution:
    """Find the states, from the `poses` and `frames` of `job.local_rows`. Without `poses_fit` there is no search."""
    rng, in_subset = job.rng(Stream.SEARCH), np.isin(job.local_rows, subset.rows)
    is_resolution_given = bool(job.options.resolution_angstrom)
    job.progress.stage(CONSENSUS)
    radius = subset.radius
    if not is_resolution_given or (job.mask and radius > USUAL_RADIUS):
        radius = first_radius(job, subset, poses[in_subset])
    refine_poses = job.options.refine_poses and poses_fit
    consensus, whitening = subset_consensus(job, subset, poses[in_subset], radius, refine_poses)
    if not poses_fit:
        return Solution(States.without_verdict(consensus), whitening, poses)
    window, focus_box = focus_window(job, consensus), None
    if is_resolution_given and radius < subset.radius and not window:
        consensus, whitening = subset_consensus(job, subset, poses[in_subset], subset.radius, refine_poses)
    if job.mask:
        consensus = add_outside_nuisances(consensus, rng)
    if window:
        focus_box, consensus = cut_out_subset(job, subset, realign(consensus) or consensus, whitening, window)

    job.progress.stage(CLASSES)
    consensus, subunits = _break_symmetry(job, consensus)
    states = _run_search(job, consensus, frames[in_subset], rng)
    may_need_detail = job.mask and not window and not is_resolution_given
    if may_need_detail and states.classes == 1 and not (states.fit.model.rank or subunits):
        finer = supported_radius(job, states.fit, whitening)
        if finer:
            wider, wider_whitening = add_shells(job, subset, states.fit, whitening, finer)
            more = _run_search(job, refine(wider, WIDENING_STEPS), frames[in_subset], rng)
            if more.classes > 1:
                states, whitening = more, wider_whitening
    return Solution(states, whitening, poses.with_rows(in_subset, states.fit.sample.poses), focus_box, subunits)


def search_with_matched_poses(job: Job, subset: Subset, solution: Solution, frames: np.ndarray) -> Solution:
    """Match poses that we found to the class maps, and repeat the search, while that turns enough of them.

    Such poses would vouch for those classes, so evidence must come first.
    """
    for _ in range(0 if job.has_poses else _MATCHING_ROUNDS):
        if solution.states.classes == 1:
            break
        poses = match_to_classes(job, solution.poses, solution.fit, solution.whitening)
        if poses is None:
            break
        solution = search_subset(job, subset, poses, frames)
    return solution


def new_search(job: Job, fit: Fit, most_volumes: int, molecules: int, rng: np.random.Generator) -> Search:
    """Return a search on the sample of a `fit`, for which so many classes and factors fit in memory."""
    sample, options = fit.sample, job.options
    references = fit_references(fit, references_on(job, sample)).responsibilities if job.references else None
    return Search(
        Proposers(near_region(job, fit), rng, options.solver == "exact", references),
        Judge(job.decisions, job.progress.note),
        most_classes=min(job.plan.most_classes(sample.lattice.radius), most_volumes),
        most_volumes=most_volumes,
        fixed_frame=bool(job.mask) or sample.folds is not None,
        wants_classes=options.classes != "auto",
        has_parts=job.seeks_parts and not sample.subtracted and molecules == 1,
    )


def _break_symmetry(job: Job, consensus: Fit) -> tuple[Fit, Subunits | None]:
    """Return the consensus in which the search for symmetric states starts, and what breaks its symmetry."""
    if not job.relaxes_symmetry:
        return consensus, None
    judge, wants_classes = Judge(job.decisions, job.progress.note), job.options.classes != "auto"
    test = SymmetryTest(near_region(job, consensus), judge, job.rng(Stream.SUBUNITS), wants_classes)
    relaxed, subunits = test.run(consensus, Subunits(job.setting.group, job.random_groups(Stream.FOLDS, FOLDS)))
    if not (job.options.named_symmetry or subunits.of_nature(Nature.STATES).changes):  # such states need the group
        require_shared_symmetry(consensus)
    return relaxed, subunits if subunits.changes else None


def _run_search(job: Job, consensus: Fit, frames: np.ndarray, rng: np.random.Generator) -> States:
    volumes = job.plan.most_volumes(consensus.sample.lattice.radius)
    return new_search(job, consensus, volumes, count_frames(job, frames), rng).run(consensus, frames)
