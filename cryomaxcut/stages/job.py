"""What a method is given: the particles, the options, and the means to work on them."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from enum import IntEnum
from functools import cached_property
from pathlib import Path
from typing import Iterator, NamedTuple

import numpy as np

from ..errors import InputError
from ..imaging.groups import Setting
from ..imaging.poses import Poses
from ..imaging.window import WHOLE_BOX, Window
from ..io.focus import Focus
from ..io.folder import ResultFolder
from ..io.known_maps import KnownMap
from ..io.known_result import KnownResult
from ..io.particles import ParticleSet
from ..io.reader import Loaded, Reader
from ..mixture.whitening import OpticsGroups
from ..options import Options
from ..runtime.executor import Executor
from ..runtime.progress import Progress
from ..runtime.resources import BLOCK, Plan
from ..selection.decision import Decision

_MOST_SHIFT = 0.25  # of the box: a molecule that is further off lies partly outside it


class Stream(IntEnum):
    """The purposes of random numbers. Each has a stream of its own, so that a resumed job draws the same numbers."""

    HALVES = 1
    PROBE_SIGNS = 2
    FOLDS = 3
    INITIAL_POSES = 4
    SUBSET = 5
    SEARCH = 6
    LAST_CUT = 7
    SPECTRUM = 8
    WORKING_HALVES = 9
    SHOWN_PARTICLES = 10
    THUMBNAILS = 11
    FULL_SEARCH = 13
    CONTRAST_SIGN = 14
    CTF_CHECK = 15
    RANDOM_ANGLES = 16
    RANDOM_PHASES = 17
    SUBUNITS = 18
    PARTS = 19
    PREVIEW = 20
    EQUAL_POSES = 21


class FoundPoses(NamedTuple):
    """For every row of an input that has no angles."""

    poses: Poses
    molecules: np.ndarray  # the number of the molecule in whose frame each pose is


class FrameChange(NamedTuple):
    """How one data set was brought into the frame of another. The names are the keys of summary.json."""

    data_set: str  # in words
    particles: int
    reference: str
    degrees: float
    mirrored: bool
    shift_angstrom: float
    scale: float  # the true pixel size over the stated one

    @property
    def is_moved(self) -> bool:
        """Whether it is more than a change of scale."""
        return bool(self.degrees or self.mirrored or self.shift_angstrom)

    @property
    def finding(self) -> str:
        """What was found, as a sentence."""
        parts = ["has the other hand"] * self.mirrored
        parts += [f"is turned by {self.degrees:g}° and shifted by {self.shift_angstrom:g} Å"] * self.is_moved
        parts += [f"has {self.scale:.3f} times the pixel size that is stated"] * (self.scale != 1)
        return f"Compared with {self.reference}, {self.data_set} ({self.particles:,} particles) {', and '.join(parts)}."


@dataclass(frozen=True)
class Job:
    """One classification, as each rank sees it."""

    particles: ParticleSet
    options: Options
    setting: Setting  # of the symmetry, in the frame of the input
    mask: Focus | None
    references: list[KnownMap]
    plan: Plan
    reader: Reader
    executor: Executor
    progress: Progress
    folder: ResultFolder
    input_key: str  # changes when the STAR file or a stack does
    decisions: list[Decision] = field(default_factory=list)  # every search adds its own
    known: KnownResult | None = None  # into whose classes the particles are sorted, if there is no search
    attempt: int = 0  # 1 once found poses have shown that the images were misread. Each has its own saved stages
    found: FoundPoses | None = None
    frame_changes: tuple[FrameChange, ...] = ()
    near_symmetry: str | None = None  # the group of the map, if the poses or the focus have less

    def with_particles(self, particles: ParticleSet) -> Job:
        """Return the job that reads the same images as these `particles` describe them."""
        return replace(self, particles=particles, reader=Reader(particles, self.executor))

    def with_symmetry(self, setting: Setting) -> Job:
        """Return the job in which the particles have the symmetry of this `setting`."""
        return replace(self, setting=setting)

    def with_poses(self, poses: Poses) -> Job:
        """Return the job in which all rows start from these `poses`."""
        if self.found:
            return replace(self, found=self.found._replace(poses=poses))
        return self.with_particles(replace(self.particles, rotations=poses.rotations, shifts=poses.shifts))

    def poses(self, rows: np.ndarray) -> Poses:
        """Return the poses with which some `rows` start: the input's, or those that were found."""
        return self.found.poses[rows] if self.found else self.particles.poses(rows)

    def centred_poses(self, rows: np.ndarray) -> Poses:
        """Return the same about the centre of the symmetry, which is that of every volume in the search."""
        return self.setting.centring.of(self.poses(rows)) if self.setting.centre.any() else self.poses(rows)

    def in_input(self, window: Window = WHOLE_BOX) -> Window:
        """Return where a `window` of the search lies in the input's box."""
        z, y, x = np.add(window.centre, self.setting.centre[::-1]).tolist()
        return Window((z, y, x), window.width)

    def rng(self, stream: Stream, *more: int) -> np.random.Generator:
        """Return the start of a random `stream`, or of one of its numbered branches."""
        return np.random.default_rng([self.options.seed, stream.value, *more])

    def random_groups(self, stream: Stream, groups: int) -> np.ndarray:
        """Return for each row one of so many equally large random `groups`. Copies of an image fall together."""
        ids = self.particles.image_ids
        return (self.rng(stream).permutation(ids.max() + 1) % groups)[ids]

    def optics_groups(self, rows: np.ndarray) -> OpticsGroups:
        """Return the optics groups of some `rows`."""
        return OpticsGroups(self.particles.groups[rows], self.particles.groups.max() + 1)

    @cached_property
    def rows(self) -> np.ndarray:
        """All rows, in the order of their images on disk, so that the order in the file does not matter."""
        return np.argsort(self.particles.image_ids, kind="stable")

    @cached_property
    def local_rows(self) -> np.ndarray:
        """This rank's share of `rows`."""
        return self.rows[self.executor.share(len(self.particles))]

    @cached_property
    def halves(self) -> np.ndarray:
        """The half set, 0 or 1, of each row in the final maps."""
        return np.where(self.particles.halves < 0, self.random_groups(Stream.HALVES, 2), self.particles.halves)

    @property
    def symmetry(self) -> np.ndarray:
        """The (order, 3, 3) rotations of the point group."""
        return self.setting.group.rotations

    @property
    def molecules(self) -> int:
        """The number of different molecules that were told apart when the poses were found."""
        return len(np.unique(self.found.molecules)) if self.found else 1

    @property
    def has_poses(self) -> bool:
        """Whether the input's angles are used."""
        return self.particles.rotations is not None

    @property
    def conditions(self) -> int:
        """The number of conditions, which is 1 if none are named."""
        return max(len(self.particles.conditions.names), 1)

    @property
    def relaxes_symmetry(self) -> bool:
        """Whether the poses are known only up to a symmetry that a class need not have."""
        return len(self.symmetry) > 1 and not self.options.impose_symmetry

    @property
    def seeks_parts(self) -> bool:
        """Whether parts are sought. They need the whole molecule, in C1: a mask could hide where a domain has gone."""
        return not self.mask and len(self.symmetry) == 1

    @property
    def map_pixel_angstrom(self) -> float:
        """The pixel size of the final maps."""
        return self.particles.pixel_size_angstrom * (self.particles.box / self.plan.map_box)

    @property
    def max_shift(self) -> float:
        """The fraction of the box up to which shifts are searched. Known shifts are not searched unasked."""
        if self.options.max_shift_angstrom is not None:
            return min(self.options.max_shift_angstrom / self.particles.box_angstrom, _MOST_SHIFT)
        if self.has_poses or not self.particles.shifts_known:
            return 0.0 if self.has_poses else _MOST_SHIFT
        return 1.5 * float(np.linalg.norm(self.setting.centre))  # they centre the box, and the search the symmetry

    @property
    def scratch_folder(self) -> Path:
        """The folder that takes what does not fit in memory."""
        return self.options.scratch or self.folder.path

    def load_enough(self, rows: np.ndarray, radius: int) -> Loaded:
        """Read some `rows` on each rank. Raises `InputError` if fewer images can be used than there are classes."""
        loaded = self.reader.load(rows, radius)
        usable, read = self.executor.sum([len(loaded.rows), len(rows)])
        if usable < (2 if self.options.classes == "auto" else int(self.options.classes)):
            raise InputError(
                f"{self.particles.path}: only {usable} of {read} images can be used; the others are NaN, "
                "infinite or constant."
            )
        return loaded

    def load_blocks(self, rows: np.ndarray, radius: int) -> Iterator[tuple[np.ndarray, Loaded]]:
        """Yield the usable images of `rows`, block by block, each with their places among the `rows`."""
        for start in range(0, len(rows), BLOCK):
            block = rows[start : start + BLOCK]
            loaded = self.reader.load(block, radius)
            if len(loaded.rows):
                yield start + np.flatnonzero(np.isin(block, loaded.rows)), loaded
