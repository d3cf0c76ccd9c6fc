"""The paper's method, `--method paper`: detected common lines, LUD, and a cut of their graph."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from ..alignment.detection import detect_lines, estimate_shifts
from ..alignment.lines import CommonLines
from ..alignment.rays import learn_rays
from ..analysis.populations import populations_of
from ..cut import CentredGraph, DenseGraph, lowest_eigenpairs
from ..graphs.paper import Partition, Settings, alternate, cut_with_rotations
from ..imaging.disc import centred, disc
from ..imaging.poses import Poses
from ..io.reader import Loaded
from ..runtime.durations import CLASSES, CONSENSUS, LINES, READING
from ..states.search import Search, States
from ..states.starts import Starts, cut_between
from .diagnostics import deviation_map, model_facts, weight_blocks
from .job import Job, Outcome, with_every_class
from .pose_check import check_poses
from .sampling import Subset, consensus_of, learned_radius, near_region

RAY_RADIUS = 18  # shells, unless a resolution is asked for
_MUCH_JUNK = 0.05  # less hides in the classes, and does no harm
_LEAST_KEPT = 10  # images for each class, for which LUD still has lines to spare


def classify(job: Job) -> Outcome:
    """Detect the common lines, run Algorithm 1 or 2, and test its classes."""
    options, particles = job.options, job.particles
    job.progress.stage(READING)
    radius = job.plan.radius if options.resolution_angstrom else min(job.plan.radius, RAY_RADIUS)
    loaded = job.load_enough(job.rows, radius)
    lines, shifts = _common_lines(job, loaded, radius)

    job.progress.stage(CLASSES)
    given = None if particles.rotations is None else particles.rotations[loaded.rows]
    subset, kept = Subset(loaded, radius, np.ones(len(shifts), bool), True), np.ones(len(shifts), bool)
    partition = _partition(job, lines, given)
    labels, poses, coordinates = partition.labels, Poses(partition.rotations, shifts), partition.cut.coordinates
    job.progress.stage(CONSENSUS)
    check = check_poses(job, subset, poses, may_mend=False)
    states = _tested(job, subset, poses, labels, check.fit)
    if _MUCH_JUNK < states.found.junk.mean() < 1 - _LEAST_KEPT * int(options.classes) / len(kept):
        kept = ~states.found.junk
        job.progress.note(f"  cutting again without {np.sum(~kept):,} images of junk, which would take a class")
        lines = CommonLines(lines.angles[np.ix_(kept, kept)], job.executor)
        partition = _partition(job, lines, None if given is None else given[kept])
        labels, coordinates = np.zeros_like(labels), np.zeros_like(coordinates)
        labels[kept], coordinates[kept] = partition.labels, partition.cut.coordinates
        poses = poses.with_rows(kept, Poses(partition.rotations, shifts[kept]))
        states = _tested(job, subset, poses, labels, check.fit)
    with threadpool_limits(job.executor.threads):
        blocks, block_labels, facts = _graph_facts(job, lines, partition)
    facts["poses_changed"] = given is None or options.refine_poses or job.max_shift > 0
    facts.update(realigned=0, pose_problem=check.problem)
    facts["working_resolution_angstrom"] = round(particles.box_angstrom / radius, 2)
    parts = _parts_of_states(labels, states.found.probabilities)
    populations = populations_of(states.found, particles.image_ids[loaded.rows]).blended(parts)
    return Outcome(
        rows=loaded.rows,
        labels=labels,
        probabilities=(states.found.probabilities @ parts.T).astype(np.float32),
        junk=states.found.junk | ~kept,
        coordinates=coordinates,
        rotations=poses.rotations,
        shifts=poses.shifts,
        difference=deviation_map(states.found.model.differences, states.found.model.consensus),
        weight_blocks=blocks,
        block_labels=block_labels,
        facts={**model_facts(job, states), **facts},
        populations=populations.table() if states.classes > 1 else np.zeros((0, 3)),
    )


def _partition(job: Job, lines: CommonLines, given: np.ndarray | None) -> Partition:
    """By Algorithm 2, or by Algorithm 1 if the `given` rotations are to be kept."""
    options = job.options
    settings = Settings(
        int(options.classes), options.iterations, options.tolerance, options.equal_pull, options.solver == "exact"
    )
    with threadpool_limits(job.executor.threads):
        if given is not None and not options.refine_poses:
            found = cut_with_rotations(lines, given, settings, job.rng(6))
        else:
            found = alternate(
                lines, given, settings, job.rng(6), lambda n, f: job.progress.note(f"  iteration {n}: F = {f:.6g}")
            )
    return replace(found, labels=with_every_class(found.labels, settings.classes))


def _tested(job: Job, subset: Subset, poses: Poses, labels: np.ndarray, poses_fit: bool) -> States:
    """The paper has no test and no probabilities. The default search gives them, by cuts between its classes."""
    radius, rng = learned_radius(job, subset, poses), job.rng(7)
    consensus, _ = consensus_of(job, subset, poses, radius, refine_poses=poses_fit)
    if not poses_fit:
        return States.without_verdict(consensus)
    starts = Starts(cut_between(np.eye(labels.max() + 1)[labels], rng), rng, only_cuts=True)
    search = Search(starts, near_region(job, consensus), rng, lambda _: None, fixed_frame=True, first_z=job.first_z)
    return search.run(consensus, job.plan.most_classes(radius))


def _parts_of_states(labels: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
    """Return (classes, states): how each state, with these `probabilities`, is shared by the classes in `labels`.

    Each class takes the state that it mostly holds, and shares it with its like. Any other state is divided as its
    particles are.
    """
    held = np.eye(labels.max() + 1)[labels].T @ probabilities
    matched = np.eye(probabilities.shape[1])[held.argmax(1)]
    shares = np.where(matched.any(0), matched, held + 1e-30)
    return shares / shares.sum(0)


def _common_lines(job: Job, loaded: Loaded, radius: int) -> tuple[CommonLines, np.ndarray]:
    key = f"{job.input_key} {radius} {job.max_shift}"
    saved = job.folder.load("common_lines", key)
    if saved:
        job.progress.note("Resuming with the common lines that were found before.")
        return CommonLines(saved["angles"], job.executor), saved["shifts"]
    job.progress.stage(LINES)
    pixels, shifts = disc(radius), job.particles.known_shifts(loaded.rows)
    flipped = loaded.spectra.values * np.sign(loaded.spectra.ctf)
    if job.max_shift:
        shifts = shifts + estimate_shifts(centred(flipped, pixels, shifts), pixels, job.max_shift, job.executor)
    lines = detect_lines(learn_rays(centred(flipped, pixels, shifts), pixels), job.executor, job.progress.advance)
    job.folder.save("common_lines", {"angles": lines.angles, "shifts": shifts}, key)
    return lines, shifts


def _graph_facts(job: Job, lines: CommonLines, partition: Partition) -> tuple[np.ndarray, np.ndarray, dict[str, Any]]:
    labels = partition.labels
    graph = DenseGraph(lines.distances(partition.rotations[:, :, :2]))
    blocks, block_labels = weight_blocks(graph, labels, 200)
    weights, means = graph.weights, graph.weights.mean(1)
    pairs = lowest_eigenpairs(CentredGraph(graph).multiply, job.rng(8).standard_normal((graph.size, 8)), 8)
    # Independent weights of this variance would end at the edge of Wigner's semicircle.
    edge = 2 * np.sqrt(
        max(np.einsum("ij,ij->i", weights, weights).mean() - graph.size * (means.mean() ** 2 + 2 * means.var()), 0)
    )
    return (
        blocks,
        block_labels,
        {
            "cut": {"weight": partition.cut.weight, "bound": partition.cut.bound},
            "spectrum": {"values": (-pairs.values).tolist(), "noise_level": float(edge)},
            "objective": {"name": "F", "values": partition.objective},
            "consistent_common_lines": round(lines.share_within(partition.rotations, labels=labels), 4),
        },
    )
