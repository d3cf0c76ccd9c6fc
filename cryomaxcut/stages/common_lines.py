"""The paper's steps: detected common lines, their partition by Algorithm 1 or 2, and the facts of their graph."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from ..alignment.detection import detect_lines, estimate_shifts
from ..alignment.lines import CommonLines
from ..alignment.rays import learn_rays
from ..cut import CentredGraph, DenseGraph, lowest_eigenpairs
from ..graphs.paper import Partition, Settings, alternate, cut_with_rotations
from ..imaging.disc import centred, disc
from ..io.reader import Loaded
from ..runtime.durations import LINES
from .classification import weight_blocks
from .findings import GraphFacts
from .job import Job, Stream

_WEIGHT_BLOCKS = 200
_EIGENVALUES = 8


def find_common_lines(job: Job, loaded: Loaded, radius: int) -> tuple[CommonLines, np.ndarray]:
    """Return the common lines of images of `radius` shells, and their shifts. Both are kept for runs with another K."""
    key = f"{job.input_key} {radius} {job.max_shift} {job.particles.mended}"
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


def partition_lines(job: Job, lines: CommonLines, given: np.ndarray | None) -> Partition:
    """Return the classes of Algorithm 2, or of Algorithm 1 if the `given` rotations are to be kept."""
    options, rng = job.options, job.rng(Stream.SEARCH)
    is_exact = options.solver == "exact"
    settings = Settings(int(options.classes), options.iterations, options.tolerance, options.equal_pull, is_exact)

    def report(iteration: int, objective: float) -> None:
        job.progress.note(f"  iteration {iteration}: F = {objective:.6g}")

    with threadpool_limits(job.executor.threads):
        if given is not None and not options.refine_poses:
            partition = cut_with_rotations(lines, given, settings, rng)
        else:
            partition = alternate(lines, given, settings, rng, report)
    return replace(partition, labels=_with_every_class(partition.labels, settings.classes))


def describe_graph(job: Job, lines: CommonLines, partition: Partition) -> tuple[GraphFacts, np.ndarray, np.ndarray]:
    """Return the facts of the graph of a `partition`, and its `weight_blocks` with their labels."""
    with threadpool_limits(job.executor.threads):
        graph = DenseGraph(lines.distances(partition.rotations[:, :, :2]))
        start = job.rng(Stream.SPECTRUM).standard_normal((graph.size, _EIGENVALUES))
        pairs = lowest_eigenpairs(CentredGraph(graph).multiply, start, _EIGENVALUES)
        means, squares = graph.weights.mean(1), np.einsum("ij,ij->i", graph.weights, graph.weights)
        variance = max(squares.mean() - graph.size * (means.mean() ** 2 + 2 * means.var()), 0)
        facts = GraphFacts(
            cut_weight=partition.cut.weight,
            cut_bound=partition.cut.bound,
            eigenvalues=(-pairs.values).tolist(),
            noise_level=float(2 * np.sqrt(variance)),  # independent weights end at the edge of Wigner's semicircle
            objective_name="F",
            objective=partition.objective,
            consistent_common_lines=round(lines.share_within(partition.rotations, labels=partition.labels), 4),
        )
        return (facts, *weight_blocks(graph, partition.labels, _WEIGHT_BLOCKS))


def _with_every_class(labels: np.ndarray, classes: int) -> np.ndarray:
    """Return labels in which a class that the cut left empty takes one particle of the largest."""
    labels = labels.copy()
    for empty in np.flatnonzero(np.bincount(labels, minlength=classes) == 0):
        largest = np.bincount(labels).argmax()
        labels[np.flatnonzero(labels == largest)[-1]] = empty
    return labels
