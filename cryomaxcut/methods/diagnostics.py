"""What both methods say about their classes, for summary.json and the figures."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..cut import Graph
from ..states.model import Model
from ..states.search import States
from .job import Job


def weight_blocks(graph: Graph, labels: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The weight matrix sorted by class and averaged over about `count` groups, and each group's class."""
    present, sizes = np.unique(labels, return_counts=True)
    groups = [
        (label, rows)
        for label, size in zip(present, sizes)
        for rows in np.array_split(np.flatnonzero(labels == label), max(1, min(size, count * size // len(labels))))
    ]
    members = np.zeros((len(labels), len(groups)), np.float32)
    for column, (_, rows) in enumerate(groups):
        members[rows, column] = 1
    sizes = members.sum(0)
    pairs = np.maximum(np.outer(sizes, sizes) - np.diag(sizes), 1)
    return members.T @ graph.multiply(members) / pairs, np.array([label for label, _ in groups])


def deviation_map(volumes: np.ndarray, consensus: np.ndarray) -> np.ndarray:
    """The root of the summed squares of (L, n, n, n) `volumes`, in percent of the `consensus` map's peak."""
    return 100 * np.sqrt(np.sum(volumes**2, 0)) / np.float32(np.abs(consensus).max() + 1e-30)


def model_facts(job: Job, states: States, whole: Model | None = None) -> dict[str, Any]:
    """The keys of summary.json that come from the mixture, and from that of the `whole` box if it spans a window."""
    sample, variances = states.found.sample, (whole or states.found.model).nuisances.variances
    model, gain, box_angstrom = states.found.model, states.gain, job.particles.box_angstrom
    short_of_memory = states.ended_by == "limit" and states.classes < job.options.most_classes
    differences, consensus = model.differences.reshape(model.classes, -1), model.consensus.ravel()
    along = np.sum((differences @ consensus) ** 2) / max(float(np.sum(differences**2) * (consensus @ consensus)), 1e-30)
    return {
        "heterogeneous": model.classes > 1,
        "evidence": {"z": round(gain.z, 2), "nats": round(gain.nats, 1), "supported_classes": model.classes},
        "search_ended_by": "memory" if short_of_memory else states.ended_by,
        "working_resolution_angstrom": round(box_angstrom * sample.window.width / sample.lattice.radius, 2),
        "pose_error": {
            "degrees": round(float(np.degrees(np.sqrt(3 * variances[0]))), 1),
            "angstrom": round(float(np.sqrt(variances[1]) * box_angstrom), 1),
        },
        "subtracted": sample.subtracted,
        "follows": {"contrast": round(float(along), 3)},
    }
