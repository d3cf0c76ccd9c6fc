"""The options of a classification, and the limits on them. Scipion's form imports this: keep it light."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from numbers import Integral
from pathlib import Path
from typing import Sequence

from .errors import InputError

METHODS = ("residual", "paper")
SOLVERS = ("low-rank", "exact")

MAX_CLASSES = 32
MAX_PARTICLES = 20_000_000
MIN_BOX, MAX_BOX = 16, 4096
MAX_PAPER_PARTICLES = 30_000
MAX_EXACT_PARTICLES = 200
MAX_THREADS = 4096
MAX_CONDITIONS = 64
PIXEL_SIZES = (0.05, 1000)  # Å: the least and the greatest that can be meant


@dataclass(frozen=True)
class Options:
    """See docs/parameters.md. `classes` is a number, or "auto"."""

    # What to classify.
    classes: int | str = "auto"
    method: str = "residual"
    condition: str | None = None  # the column that names each particle's
    references: tuple[Path, ...] = ()
    keep_reference_order: bool = False
    applied_result: Path | None = None  # into whose classes the particles are sorted; `cryomaxcut.apply` sets it
    symmetry: str = "auto"
    impose_symmetry: bool = False
    resolution_angstrom: float | None = None
    min_probability: float = 0.0
    solver: str = "low-rank"
    seed: int = 0
    # The focus: a mask; or x, y, z and a radius in Å; or a result's folder, and what of it.
    mask: Path | None = None
    sphere: tuple[float, ...] | None = None
    focus_result: Path | None = None
    focus_on: str = "difference"
    # The poses.
    ab_initio: bool = False
    refine_poses: bool = True
    max_shift_angstrom: float | None = None
    # The maps.
    map_pixel_angstrom: float | None = None
    molecular_mass_kda: float | None = None
    b_factor: float | None = None
    # The paper's method.
    iterations: int = 10
    tolerance: float = 1e-3
    equal_pull: bool = True
    # Where the input is, and what it leaves out.
    datadir: Path | None = None
    passthrough: tuple[Path, ...] = ()
    pixel_size_angstrom: float | None = None
    voltage_kv: float | None = None
    cs_mm: float | None = None
    amplitude_contrast: float | None = None
    phase_flipped: bool = False
    premultiplied: bool = False
    # How the job runs.
    threads: int | None = None
    gpu: bool | int | str | Sequence[int] = False  # True for any, or their numbers; see `gpu_numbers`
    memory_gb: float | None = None
    scratch: Path | None = None
    overwrite: bool = False

    def __post_init__(self) -> None:
        for problem in self._problems():
            raise InputError(problem)
        _ = self.gpu_numbers

    @property
    def most_classes(self) -> int:
        """The upper limit on the number of states."""
        return MAX_CLASSES if self.classes == "auto" else int(self.classes)

    @property
    def named_symmetry(self) -> str | None:
        """The name of the point group, or None if that is to be found from the data. The paper's method knows none."""
        name = self.symmetry.strip().upper()
        return name if name != "AUTO" else "C1" if self.method == "paper" else None

    @property
    def gpu_numbers(self) -> tuple[int, ...] | None:
        """The GPUs that the ranks of a machine take in turn: an empty tuple for all, and None if none is to be used."""
        if self.gpu is None or isinstance(self.gpu, bool):
            return () if self.gpu else None
        text = self.gpu if isinstance(self.gpu, (str, Integral, int)) else " ".join(map(str, self.gpu))
        words = re.findall(r"[^\s,:]+", str(text))
        if not all(word.isdecimal() for word in words):
            raise InputError(f"The GPUs are '{text}'; they must be numbers from 0, such as 0 or 0,1.")
        return tuple(map(int, words))

    @property
    def has_focus(self) -> bool:
        """Whether the classes may differ only in a part of the box."""
        return bool(self.mask or self.sphere or self.focus_result)

    def _problems(self) -> list[str]:
        paper = self.method == "paper"
        positive = {
            "The resolution": self.resolution_angstrom,
            "The pixel size": self.pixel_size_angstrom,
            "The maps' pixel size": self.map_pixel_angstrom,
            "The molecular mass": self.molecular_mass_kda,
            "The memory limit": self.memory_gb,
            "The number of threads": self.threads,
            "The number of iterations": self.iterations,
        }
        rules = [
            (
                self.classes == "auto"
                or (isinstance(self.classes, Integral) and 2 <= int(self.classes) <= MAX_CLASSES),
                f"The number of classes K is {self.classes}; it must be from 2 to {MAX_CLASSES}, or 'auto'.",
            ),
            (self.method in METHODS, f"The method is '{self.method}'; it must be one of {', '.join(METHODS)}."),
            (self.solver in SOLVERS, f"The solver is '{self.solver}'; it must be one of {', '.join(SOLVERS)}."),
            (isinstance(self.seed, Integral) and self.seed >= 0, "The seed must be a whole number, 0 or more."),
            ((self.threads or 1) <= MAX_THREADS, f"The number of threads must be at most {MAX_THREADS:,}."),
            (0 <= self.min_probability < 1, "The probability threshold must be at least 0 and below 1."),
            (0 <= self.tolerance < math.inf, "The tolerance must be 0 or more."),
            (-math.inf < (self.b_factor or 0) <= 0, "The B factor must be 0 or negative, as in RELION: -100 sharpens."),
            (0 <= (self.max_shift_angstrom or 0) < math.inf, "The largest shift must be 0 or more."),
            *((value is None or 0 < value < math.inf, f"{name} must be above 0.") for name, value in positive.items()),
            (
                not paper or self.named_symmetry == "C1",
                f"The paper's method assumes no symmetry, and {self.symmetry} was asked for. Use the default method.",
            ),
            (not paper or not self.has_focus, "The paper's method takes no focus mask. Use the default method."),
            (
                sum(map(bool, (self.mask, self.sphere, self.focus_result))) <= 1,
                "Give one focus: a mask, a sphere or an earlier result.",
            ),
            (
                not self.sphere
                or (len(self.sphere) == 4 and all(map(math.isfinite, self.sphere)) and self.sphere[3] > 0),
                "The sphere needs four numbers in Å: x, y and z of its centre, and a radius above 0.",
            ),
            (bool(self.focus_result) or self.focus_on == "difference", "What to focus on needs an earlier result."),
            (not self.keep_reference_order or bool(self.references), "Keeping the references' order needs references."),
            (not paper or not self.references, "The paper's method takes no references. Use the default method."),
            (
                len(self.references) <= MAX_CLASSES,
                f"There are {len(self.references)} references, and the limit is {MAX_CLASSES}.",
            ),
            (not paper or self.classes != "auto", "The paper's method needs K. Only the default method chooses it."),
        ]
        return [message for holds, message in rules if not holds]
