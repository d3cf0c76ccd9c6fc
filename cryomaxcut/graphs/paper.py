"""The paper's graph, W_ij = ‖R_i c_ij - R_j c_ji‖, and its Algorithms 1 and 2.

Aizenbud and Shkolnisky, "A max-cut approach to heterogeneity in cryo-electron microscopy", arXiv:1609.01100.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Callable

import numpy as np

from ..alignment.lines import CommonLines
from ..alignment.lud import RELIABLE_SHARE, fit_to_class, lud
from ..cut import CentredGraph, Cut, DenseGraph, Effort, max_cut
from ..cut.graph import class_sums
from ..imaging.poses import registered

_EFFORT = Effort(spectrum=6, relaxation=40, bound=12, rank=8, roundings=16)
_CENTRED_EFFORT = Effort(spectrum=6, relaxation=15, flips=10, bound=0, rank=8, random_starts=0)


@dataclass(frozen=True)
class Settings:
    classes: int
    iterations: int = 10
    tolerance: float = 1e-3  # δ, as a fraction of F
    equal_pull: bool = True  # the published behaviour
    exact: bool = False


@dataclass(frozen=True)
class Partition:
    labels: np.ndarray
    rotations: np.ndarray
    objective: list[float]  # F after each iteration
    cut: Cut  # the last one, with its bound
    offset: float  # taken off every weight to remove the pull toward equal classes; else 0


def objective(lines: CommonLines, rotations: np.ndarray, labels: np.ndarray, offset: float = 0.0) -> float:
    """F: the sum of the weights, less `offset` each, over ordered pairs within classes."""
    sizes = np.bincount(labels).astype(float)
    return float(lines.pull(rotations[:, :, :2], labels, 1e-4)[1].sum() - offset * np.sum(sizes * (sizes - 1)))


def cut_with_rotations(
    lines: CommonLines, rotations: np.ndarray, settings: Settings, rng: np.random.Generator, offset: float | None = None
) -> Partition:
    """Algorithm 1, with Algorithm 3 inside the cut solver."""
    weights = lines.distances(rotations[:, :, :2])
    if offset is None:
        offset = 0.0 if settings.equal_pull else _neutral_offset(weights, settings.classes, rng)
    weights -= np.float32(offset)
    np.fill_diagonal(weights, 0)
    cut = max_cut(DenseGraph(weights), settings.classes, rng, _EFFORT, settings.exact)
    return Partition(cut.labels, rotations, [objective(lines, rotations, cut.labels, offset)], cut, offset)


def alternate(
    lines: CommonLines,
    start: np.ndarray | None,
    settings: Settings,
    rng: np.random.Generator,
    report: Callable[[int, float], None] = lambda *_: None,
    labels: np.ndarray | None = None,
) -> Partition:
    """Algorithm 2, from the rotations `start` or from none, and from `labels` or from one class."""
    labels = np.zeros(len(lines), int) if labels is None else labels
    rotations, history, offset = start, [], None
    for iteration in range(1, settings.iterations + 1):
        trial = lud(lines, labels, rotations, settings.exact)
        if start is not None:
            trial = registered(trial, start)
        if rotations is None or objective(lines, trial, labels) <= objective(lines, rotations, labels):
            rotations = trial
        found = cut_with_rotations(lines, rotations, settings, rng, offset)
        offset = found.offset
        kept = objective(lines, rotations, labels, offset)
        if found.objective[0] <= kept:
            labels = found.labels
        value = min(kept, found.objective[0])
        if lines.share_within(rotations, labels=labels) > RELIABLE_SHARE:  # else a free rotation only fits noise
            labels, rotations, value = _move_with_rotation(lines, labels, rotations, offset, value)
        history.append(value)
        report(iteration, history[-1])
        if iteration > 1 and history[-2] - history[-1] <= settings.tolerance * objective(lines, rotations, labels):
            break
    assert rotations is not None
    return replace(found, labels=labels, rotations=rotations, objective=history)


def _move_with_rotation(
    lines: CommonLines, labels: np.ndarray, rotations: np.ndarray, offset: float, value: float
) -> tuple[np.ndarray, np.ndarray, float]:
    """Flips in which an image also takes the rotation that suits its new class, if they lower F from `value`.

    Not in the paper. An image that LUD has turned to fit the wrong class fits no other as it stands,
    so the cut alone would never move it.
    """
    present, sizes = np.unique(labels, return_counts=True)
    turned, costs = (
        np.array(part) for part in zip(*(fit_to_class(lines, labels, rotations, label) for label in present))
    )
    costs -= offset * (sizes[:, None] - (labels == present[:, None]))
    best, everyone = costs.argmin(0), np.arange(len(labels))
    gains = costs[np.searchsorted(present, labels), everyone] - costs[best, everyone]
    movers = np.argsort(-gains)[: np.count_nonzero(gains > 0)]
    while len(movers):
        new_labels, new_rotations = labels.copy(), rotations.copy()
        new_labels[movers], new_rotations[movers] = present[best[movers]], turned[best[movers], movers]
        new_value = objective(lines, new_rotations, new_labels, offset)
        if new_value < value:
            return new_labels, new_rotations, new_value
        movers = movers[: len(movers) // 2]
    return labels, rotations, value


def _neutral_offset(weights: np.ndarray, classes: int, rng: np.random.Generator) -> float:
    """The weight halfway between an edge within a class and one between classes.

    With it taken off, an edge is worth cutting only if it looks like one between classes, so no
    class size is preferred. The classes that it is measured on come from the doubly centred graph.
    """
    graph, offset = DenseGraph(weights), float(weights.mean())
    labels = max_cut(CentredGraph(graph), classes, rng, _CENTRED_EFFORT).labels
    for _ in range(10):
        members = np.eye(classes)[labels]
        sums, sizes = class_sums(graph, labels, classes), members.sum(0)
        inside, pairs = float(np.sum(sums * members)), float(np.sum(sizes * (sizes - 1)))
        if sizes.min() < 2:
            break
        offset = (inside / pairs + (sums.sum() - inside) / (len(labels) * (len(labels) - 1) - pairs)) / 2
        labels = (sums - offset * (sizes - members)).argmin(1)
    return offset
