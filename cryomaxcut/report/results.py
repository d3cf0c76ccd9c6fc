"""A result folder, opened for reading. Scipion's plugin imports this: keep it light."""

from __future__ import annotations

import os
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..io.folder import read_summary
from ..io.star import read_particle_table
from ..io.upgrade import ADDED_ARRAYS
from . import wording


@dataclass
class Results:
    folder: Path
    summary: dict[str, Any]  # summary.json

    @staticmethod
    def load(folder: str | os.PathLike) -> Results:
        return Results(Path(folder), read_summary(Path(folder)))

    @property
    def heterogeneous(self) -> bool:
        return self.summary["heterogeneous"]

    @property
    def warnings(self) -> list[str]:
        return self.summary["warnings"]

    @property
    def map_pixel_angstrom(self) -> float:
        return self.summary["map_pixel_angstrom"]

    @property
    def classes(self) -> list[dict[str, Any]]:
        """The entries of summary.json for the classes that have particles."""
        return [entry for entry in self.summary["classes"] if entry["particles"]]

    @property
    def has_finished_maps(self) -> bool:
        """Whether the classes have filtered and sharpened maps, masks and local resolutions."""
        return any(entry["filtered_map"] for entry in self.classes)

    @property
    def borrows_detail(self) -> bool:
        """Whether several classes were filtered together."""
        return self.has_finished_maps and len(self.classes) > 1 and self.summary["molecules"] == 1

    @property
    def motions(self) -> list[dict[str, Any]]:
        """The entries of summary.json for the motions, strongest first."""
        return self.summary["motions"]

    @property
    def parts(self) -> list[dict[str, Any]]:
        """The entries of summary.json for the parts, heaviest first."""
        return self.summary["parts"]

    @property
    def has_symmetry(self) -> bool:
        """Whether a symmetry was given or found, and the classes say how much of it they have."""
        return self.summary["symmetry"]["group"] != "C1" and any(one["symmetry"] for one in self.classes)

    @property
    def subunits(self) -> dict[str, Any] | None:
        """The entry of summary.json for what breaks the symmetry, if anything does."""
        return self.summary["subunits"]

    @property
    def conditions(self) -> list[dict[str, Any]]:
        """The entries of summary.json for the conditions, if any were compared."""
        return self.summary["conditions"]

    @cached_property
    def labels(self) -> np.ndarray:
        """rlnClassNumber of each row of particles.star."""
        table = read_particle_table(self.folder / "particles.star")
        return table.numbers("rlnClassNumber").astype(int)

    @cached_property
    def probabilities(self) -> np.ndarray:
        """(rows of particles.star, classes): each particle's probability for class 1, 2, ... A row sums to 1."""
        table, count = read_particle_table(self.folder / "particles.star"), len(self.summary["classes"])
        if f"cmcProbability{count}" in table:
            return np.stack([table.numbers(f"cmcProbability{number}") for number in range(1, count + 1)], 1)
        if count > 2:
            raise InputError(f"{self.folder}: an older release kept only each particle's own class's probability.")
        own = table.numbers("rlnMaxValueProbDistribution")[:, None]
        return np.where(self.labels[:, None] == np.arange(1, count + 1), own, 1 - own)

    @cached_property
    def diagnostics(self) -> dict[str, np.ndarray]:
        with np.load(self.folder / "diagnostics.npz") as file:
            return {**dict.fromkeys(ADDED_ARRAYS, np.zeros(0)), **file}

    def notes_on_maps(self) -> list[str]:
        """Return what a reader must know of the maps and their resolutions."""
        box_angstrom = self.summary["box"] * self.summary["pixel_size_angstrom"]
        curves = [(entry, entry["masked_fsc"]) for entry in self.classes if self.has_finished_maps]
        # The last shell is only half measured, so the one before it is the limit.
        at_limit = any(round(box_angstrom / wording.resolution(entry)) >= len(curve) - 1 for entry, curve in curves)
        limit = f"The finest resolution is at the limit of the maps' pixel, {self.map_pixel_angstrom:.3g} Å."
        return [wording.BORROWING] * self.borrows_detail + [limit] * at_limit

    def lines(self) -> list[str]:
        """The result in a few lines of words."""
        summary, counts = self.summary, self.summary["particles"]
        lines = [summary["verdict"]]
        for entry in summary["classes"]:
            share = wording.population(entry) * (len(summary["classes"]) > 1)
            size = f"{entry['kept']:,} particles" + f", population {share}" * bool(share)
            words = f"{size}, {wording.resolution(entry):.1f} Å" if entry["map"] else "empty"
            words += f", symmetry {wording.symmetry(entry)}" if self.has_symmetry and entry["map"] else ""
            lines.append(f"Class {entry['number']}: {words}")
        lines += wording.symmetry_lines(summary)
        lines += wording.condition_lines(summary)
        if self.subunits and self.subunits["star"]:
            lines.append(f"Each subunit has a row in {self.subunits['star']}, for a local refinement.")
        lines += map(wording.part_line, self.parts)
        for motion in self.motions:
            number, state = motion["number"], f" of class {motion['class']}" * bool(motion["class"])
            lines.append(f"Motion {number}: the coordinate cmcMotion{number}, and {len(motion['steps'])} maps{state}")
        lines += wording.difference_lines(summary)
        for entry in summary["references"]:
            like = f"class {entry['class']}" if entry["class"] else "the one state"
            lines.append(f"{Path(entry['file']).name} is most like {like} (correlation {entry['correlation']:.2f})")
        others = [
            f"{counts[key]:,} {words}"
            for key, words in (
                ("junk", "flagged as junk"),
                ("duplicates", "duplicates"),
                ("unsure", "below the probability threshold"),
                ("set_aside", "set aside"),
            )
            if counts[key]
        ]
        if others:
            lines.append(f"Of {counts['input']:,} particles: {', '.join(others)}.")
        if summary["poses_changed"] and not summary["ab_initio"]:
            lines.append("The poses were refined, and the outputs carry the new ones.")
        if summary["realigned"]:
            lines.append(
                f"{summary['realigned']:,} particles fitted clearly better at another pose, and were realigned."
            )
        return lines + self.notes_on_maps() + [f"WARNING: {warning}" for warning in self.warnings]
