"""A finished result of any release, as the input of another run."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..imaging.groups import Group, other_settings
from ..imaging.symmetry import operators
from .folder import read_summary
from .known_maps import KnownMap, read_known_map


@dataclass(frozen=True)
class KnownResult:
    """The classes of a result that have maps."""

    folder: Path
    summary: dict[str, Any]
    halves: list[list[KnownMap]]  # the two half maps of each

    @staticmethod
    def read(folder: Path, box: int, box_angstrom: float) -> KnownResult:
        """Raises `InputError` for a result whose classes cannot sort particles of this `box`."""
        summary = read_summary(folder)
        entries = [entry for entry in summary["classes"] if entry["map"]]
        if not entries or summary["verdict"].startswith("No verdict"):
            raise InputError(f"{folder}: has no classes to sort into. Its verdict is: {summary['verdict']}")
        if len(entries) > 1 and not summary["heterogeneous"]:
            raise InputError(f"{folder}: its classes are a split of noise, so nothing can be sorted into them.")
        halves = [[read_known_map(folder / name, box, box_angstrom) for name in one["half_maps"]] for one in entries]
        return KnownResult(folder, summary, halves)

    @property
    def entries(self) -> list[dict[str, Any]]:
        """Those of `classes` in summary.json that have maps."""
        return [entry for entry in self.summary["classes"] if entry["map"]]

    @property
    def counts(self) -> np.ndarray:
        """The particles in each map."""
        return np.array([max(entry["particles"] - entry["junk"], 1) for entry in self.entries])

    def symmetries(self, symmetry: np.ndarray) -> np.ndarray:
        """Return the (classes, order) booleans of each class's subgroup of the result's `symmetry`."""
        whole = list(range(len(symmetry)))
        return np.array([np.isin(whole, entry.get("symmetry_elements", whole)) for entry in self.entries])

    @property
    def group(self) -> Group:
        """The symmetry of its poses, with the axes that were found to fit them."""
        named = Group(operators(self.summary["options"]["symmetry"]))
        return other_settings(named).get(self.summary.get("symmetry_setting") or "", named)

    def fingerprint(self) -> list[Any]:
        """Return JSON values that change with the result."""
        return [half.fingerprint() for halves in self.halves for half in halves]
