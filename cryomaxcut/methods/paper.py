"""The paper's method, `--method paper`: detected common lines, LUD, and a cut of their graph."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..alignment.lines import CommonLines
from ..analysis.populations import populations_of
from ..imaging.poses import Poses, registered
from ..runtime.durations import CLASSES, CONSENSUS, READING
from ..selection.decision import Judge
from ..selection.junk import would_take_a_class
from ..selection.proposals import Proposers
from ..selection.search import Search
from ..selection.states import States
from ..stages.classification import Classification, deviation_map
from ..stages.common_lines import describe_graph, find_common_lines, partition_lines
from ..stages.consensus import subset_consensus
from ..stages.findings import Findings, PoseFacts, SearchFacts
from ..stages.initial_poses import initial_poses
from ..stages.job import Job, Stream
from ..stages.regions import near_region
from ..stages.subset import Subset, check_given_poses, first_radius

RAY_RADIUS = 18  # shells, unless a resolution is asked for
_WORTH_A_SECOND_LOOK = 0.02  # of the images


def classify(job: Job) -> Classification:
    """Detect the common lines, run Algorithm 1 or 2, and test its classes."""
    options, particles = job.options, job.particles
    neutral, frames = initial_poses(job)

    job.progress.stage(READING)
    radius = job.plan.radius if options.resolution_angstrom else min(job.plan.radius, RAY_RADIUS)
    loaded = job.load_enough(job.rows, radius)
    kept = np.ones(len(loaded.rows), bool)
    subset = Subset(loaded, radius, kept, True)
    lines, shifts = find_common_lines(job, loaded, radius)

    job.progress.stage(CLASSES)
    given = None if particles.rotations is None else particles.rotations[loaded.rows]
    partition = partition_lines(job, lines, given)
    labels, poses, coordinates = partition.labels, Poses(partition.rotations, shifts), partition.cut.coordinates

    job.progress.stage(CONSENSUS)
    is_usable = np.isin(job.rows, loaded.rows)
    neutral, frames = neutral[is_usable], frames[is_usable]
    if given is None:
        neutral = Poses(registered(neutral.rotations, poses.rotations), neutral.shifts)
    check = check_given_poses(job, subset, neutral, may_mend=False)
    states = _test_classes(job, subset, neutral, frames, labels, check.poses_fit)
    may_be_junk = np.ones_like(kept)
    if given is None and states.fit.junk.mean() > _WORTH_A_SECOND_LOOK:
        # One map for all states can give a sound image a wrong pose, where LUD has found the right one.
        may_be_junk = _test_classes(replace(job, decisions=[]), subset, poses, frames, labels, True).fit.junk
    if would_take_a_class(states.fit.junk & may_be_junk, int(options.classes)):
        kept = ~(states.fit.junk & may_be_junk)
        job.progress.note(f"  cutting again without {np.sum(~kept):,} images of junk, which would take a class")
        lines = CommonLines(lines.angles[np.ix_(kept, kept)], job.executor)
        partition = partition_lines(job, lines, None if given is None else given[kept])
        labels, coordinates = np.zeros_like(labels), np.zeros_like(coordinates)
        labels[kept], coordinates[kept] = partition.labels, partition.cut.coordinates
        poses = poses.with_rows(kept, Poses(partition.rotations, shifts[kept]))
        states = _test_classes(job, subset, neutral, frames, labels, check.poses_fit)

    if states.classes == 1:  # the cut has divided noise, and each of its classes has a frame of its own
        labels, poses = np.zeros_like(labels), neutral
    fit, parts = states.fit, _parts_of_states(labels, states.fit.responsibilities)
    graph, blocks, block_labels = describe_graph(job, lines, partition)
    search = SearchFacts.of(job, states)._replace(resolution_angstrom=round(particles.box_angstrom / radius, 2))
    have_changed = given is None or (states.classes > 1 and (options.refine_poses or job.max_shift > 0))
    classification = Classification(
        rows=loaded.rows,
        labels=labels,
        probabilities=(fit.responsibilities @ parts.T).astype(np.float32),
        junk=fit.junk & may_be_junk | ~kept,
        coordinates=coordinates,
        rotations=poses.rotations,
        shifts=poses.shifts,
        difference=deviation_map(fit.model.differences, fit.model.consensus),
        weight_blocks=blocks,
        block_labels=block_labels * (states.classes > 1),
        findings=Findings(search, PoseFacts(have_changed, problem=check.problem), graph, tuple(job.decisions)),
    )
    if states.classes == 1:
        return classification
    conditions = particles.conditions.of_rows
    populations = populations_of(fit, particles.counted_ids[loaded.rows], conditions[loaded.rows], job.conditions)
    return classification.with_populations(populations.blended(np.kron(np.eye(job.conditions), parts)), particles)


def _test_classes(
    job: Job, subset: Subset, poses: Poses, frames: np.ndarray, labels: np.ndarray, poses_fit: bool
) -> States:
    """The paper has no test and no probabilities. The default search gives them, by cuts between its classes.

    The `poses` must not be the paper's own: LUD fits each class apart, so its errors differ between them as states do.
    """
    radius, rng = first_radius(job, subset, poses), job.rng(Stream.LAST_CUT)
    consensus, _ = subset_consensus(job, subset, poses, radius, refine_poses=poses_fit)
    if not poses_fit:
        return States.without_verdict(consensus)
    proposers = Proposers(near_region(job, consensus), rng, groups=np.eye(labels.max() + 1)[labels], only_groups=True)
    limits = job.plan.most_classes(radius), job.plan.most_volumes(radius)
    return Search(proposers, Judge(job.decisions), *limits, fixed_frame=True).run(consensus, frames)


def _parts_of_states(labels: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
    """Return (classes, states): how each state, with these `probabilities`, is shared by the classes in `labels`.

    Each class takes the state that it mostly holds, and shares it with its like. Any other state is divided as its
    particles are.
    """
    held = np.eye(labels.max() + 1)[labels].T @ probabilities
    matched = np.eye(probabilities.shape[1])[held.argmax(1)]
    shares = np.where(matched.any(0), matched, held + 1e-30)
    return shares / shares.sum(0)
