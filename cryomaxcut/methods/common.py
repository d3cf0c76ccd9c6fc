"""Steps that both methods take."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..cut import Graph
from ..errors import InputError
from ..imaging.lattice import Lattice
from ..imaging.poses import Poses
from ..imaging.spectra import Spectra, SpectraStore
from ..states.evidence import Gain
from ..states.mixture import Mixture
from ..states.sample import FOLDS, Sample
from .job import Job


def sample_of(job: Job, rows: np.ndarray, spectra: Spectra | SpectraStore, poses: Poses, lattice: Lattice) -> Sample:
    has_copies = job.particles.image_ids.max() + 1 < len(job.particles)
    folds = job.for_each_image(3, FOLDS)[rows] if has_copies else None
    return Sample(spectra, poses, 2.0 * job.for_each_image(2, 2)[rows] - 1, folds, lattice, job.team)


def region_on(job: Job, lattice: Lattice) -> np.ndarray:
    """Where classes may differ. Under symmetry, every copy of the mask counts."""
    if job.mask is None:
        return lattice.sphere
    region = job.mask.on(lattice.axis)
    if len(job.symmetry) > 1:
        region = lattice.symmetrised(region[None], job.team)[0]
        region = np.clip((region - 0.1) / 0.9, 0, 1)
    region = (region * lattice.sphere).astype(np.float32)
    if region.max() < 0.05:
        raise InputError(f"{job.options.mask}: the mask is empty within the particles' box.")
    return region


def with_every_class(labels: np.ndarray, classes: int) -> np.ndarray:
    """Labels in which a class that the cut left empty takes one particle of the largest."""
    labels = labels.copy()
    for empty in np.flatnonzero(np.bincount(labels, minlength=classes) == 0):
        labels[np.flatnonzero(labels == np.bincount(labels).argmax())[-1]] = empty
    return labels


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


def deviation_map(mixture: Mixture) -> np.ndarray:
    """The standard deviation between the class maps, in percent of the consensus map's peak."""
    model = mixture.model
    return 100 * np.sqrt(np.sum(model.differences**2, 0)) / np.float32(np.abs(model.consensus).max() + 1e-30)


def model_facts(job: Job, mixture: Mixture, gain: Gain) -> dict[str, Any]:
    model, box_angstrom = mixture.model, job.particles.box_angstrom
    differences, consensus = model.differences.reshape(model.classes, -1), model.consensus.ravel()
    along = np.sum((differences @ consensus) ** 2) / max(float(np.sum(differences**2) * (consensus @ consensus)), 1e-30)
    return {
        "heterogeneous": model.classes > 1,
        "evidence": {"z": round(gain.z, 2), "nats": round(gain.nats, 1), "supported_classes": model.classes},
        "working_resolution_angstrom": round(box_angstrom / mixture.sample.lattice.radius, 2),
        "pose_error": {
            "degrees": round(float(np.degrees(np.sqrt(3 * model.variances[0]))), 1),
            "angstrom": round(float(np.sqrt(model.variances[1]) * box_angstrom), 1),
        },
        "follows": {"contrast": round(float(along), 3)},
    }
