"""A finished result of any release, as the input of another run."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Sequence

import numpy as np

from ..errors import InputError
from ..imaging.groups import Group, Setting
from .cryosparc import Dataset
from .cs_file import read_fields
from .folder import read_verdict
from .known_maps import KnownMap, read_known_map
from .listing import Listing, first_rows
from .matching import Matcher
from .optics import DUPLICATE, Columns
from .places_of_stacks import Place
from .star import Table, read_star
from .table_file import OF_A_BODY, TableFile


@dataclass(frozen=True)
class KnownResult:
    """The classes of a result that have maps."""

    folder: Path
    summary: dict[str, Any]
    halves: list[list[KnownMap]]  # the two half maps of each

    @staticmethod
    def read(folder: Path, box: int, box_angstrom: float) -> KnownResult:
        """Raises `InputError` for a result whose classes cannot sort particles of this `box`."""
        summary = read_verdict(folder)
        entries = [entry for entry in summary["classes"] if entry["map"]]
        if not entries:
            raise InputError(f"{folder}: has no classes to sort into, since no particle reached its least probability.")
        require_states(folder, summary)
        halves = [[read_known_map(folder / name, box, box_angstrom) for name in one["half_maps"]] for one in entries]
        return KnownResult(folder, summary, halves)

    @property
    def entries(self) -> list[dict[str, Any]]:
        """Those of `classes` in summary.json that have maps."""
        return [entry for entry in self.summary["classes"] if entry["map"]]

    @property
    def counts(self) -> np.ndarray:
        """The particles in each map."""
        return np.array([max(entry["kept"], 1) for entry in self.entries])

    def symmetries(self, symmetry: np.ndarray) -> np.ndarray:
        """Return the (classes, order) booleans of each class's subgroup of the result's `symmetry`."""
        whole = list(range(len(symmetry)))
        return np.array([np.isin(whole, entry["symmetry_elements"] or whole) for entry in self.entries])

    def setting(self, box_angstrom: float) -> Setting:
        """Return the symmetry of its poses, in a box of this width."""
        entry = self.summary["symmetry"]
        centre = np.array(entry["offset_angstrom"]) / box_angstrom
        return Setting(Group(np.array(entry["rotations"])), centre, self.summary["symmetry_setting"])

    def memberships(self, particles: Columns) -> np.ndarray:
        """Return (2, n): the map that each row of `particles` is a part of, from 0 or else -1; and its half, 0 or 1."""
        summary, found = self.summary, np.full((2, len(particles.table)), -1)
        with suppress(InputError):  # then they are other particles
            own = read_classified(self.folder, summary).columns
            pixel = summary["pixel_size_angstrom"]
            match = Matcher(Listing(own, pixel), Listing(particles), summary["box"] * pixel).match()
            is_used = (own.get("cmcJunk") == 0) & (own.optional(DUPLICATE, 0) == 0)
            is_used[summary["particles"]["classified"] :] = False
            rows = first_rows(np.where(is_used, match.own, -1), match.other.max() + 1)[match.other]
            has_twin = is_used & (match.twins >= 0)
            rows[match.twins[has_twin]] = np.flatnonzero(has_twin)
            labels = np.searchsorted([entry["number"] for entry in self.entries], own.get("rlnClassNumber"))
            found[:, rows >= 0] = np.array([labels, own.get("rlnRandomSubset") - 1], int)[:, rows[rows >= 0]]
        return found

    def fingerprint(self) -> list[Any]:
        """Return JSON values that change with the result."""
        return [half.fingerprint() for halves in self.halves for half in halves]


def require_states(folder: Path, summary: dict[str, Any]) -> None:
    """Raise `InputError` for a result whose classes only divide noise, as those of releases before 0.3 may."""
    if sum(bool(entry["map"]) for entry in summary["classes"]) > 1 and not summary["heterogeneous"]:
        raise InputError(f"{folder}: its classes are a split of noise, so none of them is a state to go on with.")


def read_classified(
    folder: Path, summary: dict[str, Any], with_dataset: bool = False, subunits: bool = False
) -> TableFile:
    """Return all rows of a result that have a class: those of particles.star, and then those of unsure.star.

    With `subunits`, they are those of subunits.star. Raises `InputError` if there is none.
    """
    if subunits and "subunits.star" not in summary["files"]:
        raise InputError(f"{folder}: has no subunits to choose from, since nothing was found to break a symmetry.")
    stems = ["subunits"] if subunits else ["particles", *["unsure"] * ("unsure.star" in summary["files"])]
    files = [read_star(folder / f"{stem}.star") for stem in stems]
    tables = [_stacked(blocks) if _has_a_row_each(blocks[0]) else blocks[0] for blocks in zip(*files)]
    dataset = None
    if with_dataset and f"{stems[0]}.cs" in summary["files"]:
        dataset = Dataset.joined([Dataset(read_fields(folder / f"{stem}.cs", math.inf), []) for stem in stems])
    places = {words[0]: Place(*words) for words in summary["stacks"]}
    return TableFile(tables, next(table for table in tables if "rlnImageName" in table), places, dataset)


def _has_a_row_each(block: Table) -> bool:
    return "rlnImageName" in block or bool(OF_A_BODY.fullmatch(block.name))


def _stacked(blocks: Sequence[Table]) -> Table:
    columns = {name: np.concatenate([block.columns[name] for block in blocks]) for name in blocks[0].columns}
    return Table(blocks[0].name, columns, source=blocks[0].source)
