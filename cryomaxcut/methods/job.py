"""What a method is given, and what it gives back."""

from __future__ import annotations

import json
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ..errors import InputError
from ..imaging.poses import Poses
from ..io.folder import ResultFolder
from ..io.known_maps import KnownMap
from ..io.mask import Mask
from ..io.particles import ParticleSet
from ..io.reader import Loaded, Reader
from ..options import Options
from ..runtime.executor import Executor
from ..runtime.progress import Progress
from ..runtime.resources import Plan
from ..states.evidence import SIGNIFICANT

_MOST_SHIFT = 0.25  # of the box: a molecule that is further off lies partly outside it
# In standard errors. Cross-validation takes a particle's noise out of the maps, but not out of a pose that was chosen
# among all. Experimental picks of one state then give 2 on average, and up to 6; and up to 4 with maps of other folds.
_WITH_OWN_POSES = SIGNIFICANT + 2


@dataclass(frozen=True)
class Job:
    particles: ParticleSet
    options: Options
    symmetry: np.ndarray
    mask: Mask | None
    references: list[KnownMap]
    plan: Plan
    reader: Reader
    executor: Executor
    progress: Progress
    folder: ResultFolder
    input_key: str  # changes when the STAR file or a stack does

    def rng(self, purpose: int) -> np.random.Generator:
        """A stream of its own for each purpose, so that a resumed job draws the same numbers."""
        return np.random.default_rng([self.options.seed, purpose])

    def for_each_image(self, purpose: int, choices: int) -> np.ndarray:
        """For each row, one of `choices` equally large random groups; copies of an image fall together."""
        ids = self.particles.image_ids
        return (self.rng(purpose).permutation(ids.max() + 1) % choices)[ids]

    @cached_property
    def rows(self) -> np.ndarray:
        """All rows, in the order of their images on disk, so that the order in the file does not matter."""
        return np.argsort(self.particles.image_ids, kind="stable")

    @cached_property
    def local_rows(self) -> np.ndarray:
        return self.rows[self.executor.share(len(self.particles))]

    @cached_property
    def halves(self) -> np.ndarray:
        return self.for_each_image(1, 2) if self.particles.halves is None else self.particles.halves

    @property
    def map_pixel_angstrom(self) -> float:
        particles = self.particles
        return particles.pixel_size_angstrom * (particles.box / self.plan.map_box)

    @property
    def max_shift(self) -> float:
        """How far shifts are searched, as a fraction of the box. Known shifts are not searched unasked."""
        if self.options.max_shift_angstrom is not None:
            return min(self.options.max_shift_angstrom / self.particles.box_angstrom, _MOST_SHIFT)
        return 0.0 if self.particles.shifts_known or self.particles.rotations is not None else _MOST_SHIFT

    @property
    def first_z(self) -> float:
        """The standard errors that it takes to say that there is more than one state."""
        return _WITH_OWN_POSES if self.particles.rotations is None else SIGNIFICANT

    def load_enough(self, rows: np.ndarray, radius: int) -> Loaded:
        loaded = self.reader.load(rows, radius)
        usable, read = self.executor.sum([len(loaded.rows), len(rows)])
        if usable < (2 if self.options.classes == "auto" else int(self.options.classes)):
            raise InputError(
                f"{self.particles.path}: only {usable} of {read} images can be used; the others are NaN, "
                "infinite or constant."
            )
        return loaded


@dataclass(frozen=True)
class Outcome:
    """The classification of the usable particles, the same on every rank."""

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
    facts: dict[str, Any] = field(default_factory=dict)  # JSON values for summary.json
    motions: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))  # (n, motions) coordinates, if there are any
    disorder: np.ndarray = field(default_factory=lambda: np.zeros(0))  # a working volume like `difference`, or empty
    populations: np.ndarray = field(default_factory=lambda: np.zeros((0, 3)))  # `Populations.table`, if any

    def __post_init__(self) -> None:
        still: dict[str, Any] = {"motions": [], "disorder": None, "unresolved_pairs": [], "classes_are_steps": False}
        self.facts.update({**still, "molecules": 1, "references": [], **self.facts})

    @property
    def probability(self) -> np.ndarray:
        """Of each particle's own class."""
        return self.probabilities[np.arange(len(self.labels)), self.labels].astype(float)

    @property
    def poses(self) -> Poses:
        return Poses(self.rotations, self.shifts)

    def to_arrays(self) -> dict[str, np.ndarray]:
        return {**vars(self), "facts": np.array(json.dumps(self.facts))}

    @staticmethod
    def from_arrays(arrays: dict[str, Any]) -> Outcome:
        return Outcome(**{**arrays, "facts": json.loads(str(arrays["facts"]))})


def equal_steps(coordinate: np.ndarray, counted: np.ndarray, steps: int) -> np.ndarray:
    """(n,) labels that rise with the `coordinate`, and are equally frequent among the booleans `counted`."""
    order, labels = np.argsort(coordinate, kind="stable"), np.empty(len(coordinate), int)
    weights = counted[order] if counted.sum() >= steps else np.ones(len(order), bool)
    labels[order] = np.maximum(np.cumsum(weights) - 1, 0) * steps // weights.sum()
    return labels


def with_every_class(labels: np.ndarray, classes: int) -> np.ndarray:
    """Labels in which a class that the cut left empty takes one particle of the largest."""
    labels = labels.copy()
    for empty in np.flatnonzero(np.bincount(labels, minlength=classes) == 0):
        labels[np.flatnonzero(labels == np.bincount(labels).argmax())[-1]] = empty
    return labels
