"""What a method gives back: each particle's class and pose, the arrays behind the figures, and the findings."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..analysis.populations import Populations
from ..cut import Graph
from ..imaging.poses import Poses
from ..io.particles import ParticleSet
from ..selection.unresolved import UnresolvedPair
from .findings import Findings


@dataclass(frozen=True)
class Classification:
    """The classification of the n usable particles, the same on every rank."""

    rows: np.ndarray
    labels: np.ndarray  # from 0
    probabilities: np.ndarray  # (n, classes) float32
    junk: np.ndarray
    coordinates: np.ndarray  # (n, 3), in the relaxation
    rotations: np.ndarray
    shifts: np.ndarray
    difference: np.ndarray  # a working volume: the deviation between the classes
    weight_blocks: np.ndarray  # mean edge weights between groups of particles, sorted by class
    block_labels: np.ndarray
    findings: Findings
    motions: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))  # (n, motions) coordinates, if there are any
    parts: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))  # (n, parts) probabilities, if there are any
    disorder: np.ndarray = field(default_factory=lambda: np.zeros(0))  # a working volume like `difference`, or empty
    populations: np.ndarray = field(default_factory=lambda: np.zeros((0, 3)))  # `Populations.table`, if any
    landscape: np.ndarray = field(default_factory=lambda: np.zeros(0))  # the three arrays of a `Density`, or empty
    landscape_limits: np.ndarray = field(default_factory=lambda: np.zeros((0, 2)))
    landscape_classes: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))
    # (classes, order) booleans: the subgroup of each class. If there are none, each has the whole group.
    symmetries: np.ndarray = field(default_factory=lambda: np.zeros((0, 0), bool))
    sites: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))  # `Assigned.sites`, if there are any
    # The `Populations` of the classes in each condition in turn, if there are several states: shares, then covariance.
    condition_populations: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))

    @property
    def of_conditions(self) -> Populations | None:
        """The populations of the classes in each condition in turn, if they were fitted."""
        rows = self.condition_populations
        return Populations(rows[0], rows[1:]) if len(rows) else None

    def with_populations(self, of_conditions: Populations, particles: ParticleSet) -> Classification:
        """Return the classification of some `particles` with the populations of each of their conditions in turn."""
        count, rows = len(of_conditions.shares) // self.probabilities.shape[1], self.rows[~self.junk]
        conditions = particles.conditions.of_rows[rows[particles.counted_ids[rows] >= 0]]
        pooled = of_conditions.pooled(np.bincount(conditions, minlength=count))
        return replace(self, populations=pooled.table(), condition_populations=np.vstack(of_conditions))

    @property
    def probability(self) -> np.ndarray:
        """The probability of each particle's own class."""
        return self.probabilities[np.arange(len(self.labels)), self.labels].astype(float)

    @property
    def poses(self) -> Poses:
        """The final poses."""
        return Poses(self.rotations, self.shifts)

    def largest_first(self, classes: int, counted: np.ndarray) -> Classification:
        """Return so many `classes`, ordered by how many of the booleans `counted` each has.

        Steps keep their order, and classes that have `Findings.labels` get those.
        """
        findings, symmetries = self.findings, self.symmetries
        if len(symmetries):  # the steps of one state all have its symmetry
            symmetries = np.pad(symmetries, ((0, classes - len(symmetries)), (0, 0)), "edge")
        if findings.classes_are_steps:
            return replace(self, symmetries=symmetries)
        by_size = np.argsort(-np.bincount(self.labels[counted], minlength=classes), kind="stable")
        if findings.labels:
            by_size = np.argsort([*findings.labels, *np.setdiff1d(range(classes), findings.labels)])
        rank = np.argsort(by_size)
        pairs = sorted(
            UnresolvedPair(int(rank[[a, b]].min()), int(rank[[a, b]].max()), doubt)
            for a, b, doubt in findings.unresolved_pairs
        )
        references = [
            one if one.label is None else one._replace(label=int(rank[one.label])) for one in findings.references
        ]
        patterns = tuple(one._replace(label=int(rank[one.label])) for one in findings.patterns)
        empty = classes - self.probabilities.shape[1]
        populations = self.populations
        if len(populations):
            populations = np.pad(populations, ((0, empty), (0, 0)))[by_size]
        of_conditions, order = self.of_conditions, np.eye(classes, classes - empty)[by_size]
        if of_conditions:
            of_conditions = of_conditions.blended(np.kron(np.eye(len(of_conditions.shares) // order.shape[1]), order))
        places = self.landscape_classes
        if len(places) > 1:
            places = np.pad(places, ((0, empty), (0, 0)))[by_size]
        blocks = np.argsort(rank[self.block_labels], kind="stable")
        return replace(
            self,
            findings=replace(findings, unresolved_pairs=tuple(pairs), references=tuple(references), patterns=patterns),
            symmetries=symmetries[by_size] if len(symmetries) else symmetries,
            labels=rank[self.labels],
            probabilities=np.pad(self.probabilities, ((0, 0), (0, empty)))[:, by_size],
            populations=populations,
            condition_populations=np.vstack(of_conditions) if of_conditions else self.condition_populations,
            landscape_classes=places,
            block_labels=rank[self.block_labels][blocks],
            weight_blocks=self.weight_blocks[np.ix_(blocks, blocks)],
        )

    def to_arrays(self) -> dict[str, np.ndarray]:
        """Return the arrays that `from_arrays` reads."""
        return {**vars(self), "findings": np.array(self.findings.to_json())}

    @staticmethod
    def from_arrays(arrays: dict[str, Any]) -> Classification:
        """Return the classification that an interrupted run has saved."""
        return Classification(**{**arrays, "findings": Findings.from_json(str(arrays["findings"]))})


def equal_steps(coordinate: np.ndarray, counted: np.ndarray, steps: int) -> np.ndarray:
    """Return (n,) labels that rise with the `coordinate`, and are equally frequent among the booleans `counted`."""
    order, labels = np.argsort(coordinate, kind="stable"), np.empty(len(coordinate), int)
    weights = counted[order] if counted.sum() >= steps else np.ones(len(order), bool)
    labels[order] = np.maximum(np.cumsum(weights) - 1, 0) * steps // weights.sum()
    return labels


def weight_blocks(graph: Graph, labels: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the weight matrix, sorted by class and averaged over about `count` groups, and each group's class."""
    groups = []
    for label, size in zip(*np.unique(labels, return_counts=True)):
        parts = max(1, min(size, count * size // len(labels)))
        groups += [(label, rows) for rows in np.array_split(np.flatnonzero(labels == label), parts)]
    members = np.zeros((len(labels), len(groups)), np.float32)
    for column, (_, rows) in enumerate(groups):
        members[rows, column] = 1
    sizes = members.sum(0)
    pairs = np.maximum(np.outer(sizes, sizes) - np.diag(sizes), 1)
    return members.T @ graph.multiply(members) / pairs, np.array([label for label, _ in groups])


def deviation_map(volumes: np.ndarray, consensus: np.ndarray) -> np.ndarray:
    """Return the root of the summed squares of (L, n, n, n) `volumes`, in percent of the `consensus` map's peak."""
    return 100 * np.sqrt(np.sum(volumes**2, 0)) / np.float32(np.abs(consensus).max() + 1e-30)
