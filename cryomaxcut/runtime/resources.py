"""What a job will cost, known before it starts. Scipion's form imports this: keep it light."""

from __future__ import annotations

import math
from dataclasses import dataclass

from ..errors import InputError
from ..options import MAX_BOX, MAX_EXACT_PARTICLES, MAX_PAPER_PARTICLES, MAX_PARTICLES, MIN_BOX, Options
from .durations import Size, expected_seconds
from .machine import machine_memory

GB = 1 << 30
SUBSET = 20_000  # particles in which the search starts; it goes on in all
BLOCK = 16_384  # particles that are read, kept or spilled together
USUAL_RADIUS, MOST_RADIUS = 32, 64  # Fourier shells for classifying: at most by default, and on request
_LEAST_RADIUS = 4
_LEAST_CAPPED_RADIUS = 16  # below this, a job is refused rather than coarsened to fit
_USUAL_STATES = 4
_ANY_VOLUMES = 1000  # more classes and factors than any search makes
_BASE = 0.35 * GB  # the interpreter, libraries and compiler
_ANY_MEMORY = 2.0**50  # more than any machine has
_READING_BYTES, _READING_IN_BASE = 64, 2**26  # for each pixel of the box, on each thread: four images, four times
_CUTTING_BYTES = 2000  # times the cube of the shells: the grid and the volumes of a pass without gradients
_TO_SAVE_MEMORY = "Allow more memory, use fewer threads, or give the maps a smaller box with --map-pixel."
_KEPT_IN_MEMORY = 4 * GB  # of cropped particles, when no limit is given


def top_radius(box: int, box_angstrom: float, options: Options) -> int:
    """The most shells that the classification may use."""
    if options.resolution_angstrom is None:
        return min(USUAL_RADIUS, (box - 1) // 2)
    return min(_shells_at(options.resolution_angstrom, box, box_angstrom), MOST_RADIUS)


def _shells_at(resolution_angstrom: float, box: int, box_angstrom: float) -> int:
    """Return the shells that reach a resolution, as far as the box has them."""
    return round(min(max(box_angstrom / resolution_angstrom, _LEAST_RADIUS), (box - 1) // 2))


def _map_box(box: int, box_angstrom: float, options: Options) -> int:
    """The voxels across the maps. They span the input's box, so a coarser pixel is rounded to fit it evenly."""
    pixel = options.map_pixel_angstrom
    if pixel is None or pixel <= box_angstrom / box:
        return box
    return min(max(2 * round(box_angstrom / pixel / 2), MIN_BOX), box)


@dataclass(frozen=True)
class _Footprint:
    """The memory that classifying takes in one process."""

    subset: int  # particles of this process: in which the states are sought,
    own: int  # and in all
    parts: int  # see `Executor.parts`

    def bytes(self, classes: int, radius: int) -> float:
        """Grids, volumes, per-particle numbers, and the subset's spectra at their widest."""
        pixels, voxels = 1.6 * radius**2, (2 * radius + 2) ** 3
        grids = (self.parts * math.ceil(classes / 4) + math.ceil((classes + 9) / 8) + self.parts / 2) * 110 * voxels
        spectra = self.subset * (pixels * 36 + 32 * (classes + 1) ** 2)
        return grids + 90 * classes * 4 * voxels + self.own * (400 + 70 * classes) + spectra

    def searching_all(self, classes: int, radius: int) -> float:
        """Besides `bytes`: the residuals of the graph, and the inner products of a few passes."""
        return self.own * (8 * radius**2 + 32 * (classes + 1) ** 2)


@dataclass(frozen=True)
class Plan:
    """K is only an upper limit, so a job is planned for a usual number of states, and asks before it takes more."""

    seconds: dict[str, float]  # for each stage, in order
    memory_bytes: float  # the peak of one process
    store_bytes: float  # how much of the cropped particles one process may keep in memory
    map_box: int
    map_padding: float
    map_bytes: float  # that the final maps may take
    radius: int  # `top_radius`, or less if memory is short
    finest: int  # to which the classes may be widened: `radius`, or more for a focus mask
    finest_for_cutting: int  # shells of the whole box, from which a window is cut
    _limit: int  # on the number of classes
    _room_bytes: float  # for classifying
    _footprint: _Footprint

    @property
    def total_seconds(self) -> float:
        return sum(self.seconds.values())

    def most_volumes(self, radius: int) -> int:
        """How many classes and factors together fit in memory at `radius` shells."""
        too_many = (
            count for count in range(_ANY_VOLUMES) if self._footprint.bytes(count + 1, radius) > self._room_bytes
        )
        return next(too_many, _ANY_VOLUMES)

    def most_classes(self, radius: int) -> int:
        """K, or as many classes as fit."""
        return min(self._limit, self.most_volumes(radius))

    def store_bytes_with(self, volumes: int, radius: int) -> float:
        """`store_bytes`, or less if the classes and factors that were found leave less, with room to seek one more."""
        return min(self.store_bytes, self._left_by_all(volumes + 1, radius))

    def most_volumes_on_all(self, volumes: int, radius: int) -> int:
        """`most_volumes` for a search in all particles, whose store was made for so many `volumes`."""
        kept = max(min(self.store_bytes_with(volumes, radius), self._footprint.own * 1.6 * radius**2 * 12), 0)
        too_many = (count for count in range(_ANY_VOLUMES) if self._left_by_all(count + 1, radius) < kept)
        return next(too_many, _ANY_VOLUMES)

    def _left_by_all(self, volumes: int, radius: int) -> float:
        footprint = self._footprint
        return self._room_bytes - footprint.bytes(volumes, radius) - footprint.searching_all(volumes, radius)


def plan(
    count: int,
    box: int,
    box_angstrom: float,
    options: Options,
    has_poses: bool,
    threads: int,
    ranks: int = 1,
    columns: int = 20,
    memory_bytes: int | None = None,
) -> Plan:
    """Refuses a job that is past a limit or cannot fit.

    `memory_bytes` is each rank's share of its machine; by default, all that this process may use.
    """
    _check_limits(count, box, options, ranks)
    classes, paper = min(options.most_classes, _USUAL_STATES), options.method == "paper"
    radius, subset, own = top_radius(box, box_angstrom, options), min(count, SUBSET), math.ceil(count / ranks)
    side, pixels = _map_box(box, box_angstrom, options), 1.6 * radius**2
    seconds = expected_seconds(Size(count, subset, box, side, pixels), options, has_poses, threads, ranks)

    limit = min(options.memory_gb * GB, _ANY_MEMORY) if options.memory_gb else 0.9 * (memory_bytes or machine_memory())
    reading = threads * max(_READING_BYTES * box**2 - _READING_IN_BASE, 0)
    fixed, parts = _BASE + reading + count * (columns * 20 + 250), max(2, threads)

    footprint = _Footprint(min(own, subset), own, parts)

    def classifying(radius: int) -> float:
        return footprint.bytes(classes, radius)

    # Less padding costs a little accuracy at the edge of the box, and saves its cube in time and memory.
    padding = 2.0 if side <= 128 else 2 * round(0.75 * side) / side
    padding = padding if fixed + _map_bytes(side, padding, parts) <= limit else 1.0
    pairs = paper * 13 * count**2
    while radius > _LEAST_CAPPED_RADIUS and fixed + classifying(radius) + pairs > limit:
        radius -= 1
    least = fixed + max(count * columns * 70, classifying(radius) + pairs, _map_bytes(side, padding, parts))
    if least > limit:
        allowed = "the limit of" if options.memory_gb else "what this machine or batch job can spare for each process,"
        advice = "Use the default method." if paper else _TO_SAVE_MEMORY
        raise InputError(
            f"This job needs about {math.ceil(least / GB * 10) / 10} GB of memory, more than {allowed} "
            f"{limit / GB:.3g} GB. {advice}"
        )
    store = limit - fixed - classifying(radius)
    store = store if options.memory_gb else min(store, _KEPT_IN_MEMORY)
    kept = min(store, own * pixels * 12) * (count > subset)
    peak = max(least, fixed + classifying(radius) + kept)
    finest = cutting = radius
    if options.has_focus:
        asked = options.resolution_angstrom
        room = int((max(limit - fixed - classifying(min(radius, USUAL_RADIUS)), 0) / _CUTTING_BYTES) ** (1 / 3))
        cutting = min(_shells_at(asked, box, box_angstrom) if asked else (box - 1) // 2, max(room, radius))
        finest = radius if asked else min(MOST_RADIUS, (box - 1) // 2)
    return Plan(
        seconds,
        peak,
        store,
        side,
        padding,
        _map_bytes(side, padding, parts),
        radius,
        finest,
        cutting,
        options.most_classes,
        limit - fixed,
        footprint,
    )


def _map_bytes(box: int, padding: float, parts: int) -> float:
    """Two halves' grids at 16 bytes a voxel, the transform of one, and the finished maps."""
    return 16 * (padding * box) ** 3 + (4 * padding**2 + 30) * box**3 + parts * 8e7


def _check_limits(count: int, box: int, options: Options, ranks: int) -> None:
    if count > MAX_PARTICLES:
        raise InputError(f"There are {count:,} particles, and the limit is {MAX_PARTICLES:,}.")
    if not MIN_BOX <= box <= MAX_BOX:
        raise InputError(f"The box is {box} pixels; it must be from {MIN_BOX} to {MAX_BOX}.")
    if count < max(ranks, 2 if options.classes == "auto" else int(options.classes)):
        raise InputError(
            f"There are only {count} particles: too few for K = {options.classes}"
            + (f" on {ranks} ranks." if ranks > 1 else ".")
        )
    if options.solver == "exact" and count > MAX_EXACT_PARTICLES:
        raise InputError(
            f"The exact solver takes at most {MAX_EXACT_PARTICLES} particles, and there are {count:,}. "
            "Use the low-rank solver."
        )
    if options.method == "paper" and count > MAX_PAPER_PARTICLES:
        raise InputError(
            f"The paper's method compares every pair of images, and takes at most {MAX_PAPER_PARTICLES:,}; "
            f"{count:,} would need {13 * count**2 / GB:.0f} GB. Use the default method (residual), "
            "whose cost is linear, or 2D class averages."
        )
    if options.method == "paper" and ranks > 1:
        raise InputError("The paper's method runs on one machine. Use threads instead of MPI, or the default method.")
