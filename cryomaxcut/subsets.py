"""`cryomaxcut select`: some particles of a result, as its own rows or as those of another table."""

from __future__ import annotations

import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple, Sequence

import numpy as np

from .errors import InputError
from .io.atomic import replacing
from .io.carrying import carry
from .io.corrections import known_sizes
from .io.cryosparc import Dataset
from .io.cryosparc_columns import SIGN, with_corrections, with_poses_of
from .io.folder import read_verdict
from .io.known_result import read_classified, require_states
from .io.listing import Listing
from .io.optics import DUPLICATE
from .io.star import Table, write_star
from .io.table_file import TableFile, read_table_file
from .results.tables import blocks_with


class Selected(NamedTuple):
    """What was written."""

    path: Path
    particles: int
    notes: list[str]


@dataclass(frozen=True)
class Choice:
    """A particle is chosen if it meets all of these."""

    classes: Sequence[int] = ()  # all, if there are none
    parts: Sequence[int] = ()  # that it probably has
    without_parts: Sequence[int] = ()
    motion: Sequence[float] | None = None  # its number, and the least and the greatest coordinate
    probability: Sequence[float] | None = None  # the least and the greatest, of the least sure choice or else its class
    keep_junk: bool = False
    subunits: bool = False  # whether the rows are subunits, and not particles
    changes: Sequence[int] = ()  # that a subunit probably has
    without_changes: Sequence[int] = ()

    def of(self, table: Table, classes: int) -> np.ndarray:
        """Return booleans for the rows of a result's `table`, which has so many `classes`."""
        for unknown in set(self.classes) - set(range(1, classes + 1)):
            raise InputError(f"{table.source}: has no class {unknown}; its classes are 1 to {classes}.")
        chosen = np.isin(table.numbers("rlnClassNumber"), self.classes or range(1, classes + 1))
        chosen &= self.keep_junk | (table.numbers("cmcJunk") == 0)
        if DUPLICATE in table:
            chosen &= table.numbers(DUPLICATE) == 0
        if self.motion is not None:
            number, *bounds = self.motion
            if f"cmcMotion{number:g}" not in table:
                raise InputError(f"{table.source}: has no motion {number:g}.")
            chosen &= _within(table.numbers(f"cmcMotion{number:g}"), bounds, "The motion's coordinate")
        sureness = [_has(table, "part", number) for number in self.parts]
        sureness += [1 - _has(table, "part", number) for number in self.without_parts]
        sureness += [_has(table, "change", number) for number in self.changes]
        sureness += [1 - _has(table, "change", number) for number in self.without_changes]
        if self.probability is None:
            chosen &= np.all(np.array(sureness) > 0.5, 0)
        else:
            # Merged classes take each other's doubt away.
            names = [f"cmcProbability{number}" for number in set(self.classes)]
            names = names if names and all(name in table for name in names) else ["rlnMaxValueProbDistribution"]
            if self.classes or not sureness:
                sureness.append(np.sum([table.numbers(name) for name in names], 0).clip(0, 1))
            chosen &= _within(np.min(sureness, 0), self.probability, "The probability")
        return chosen


def _has(table: Table, what: str, number: int) -> np.ndarray:
    """Return each row's probability of having the part, or the change of a subunit, with this `number`."""
    name = {"part": "cmcPart", "change": "cmcSubunitProbability"}[what] + str(number)
    if name not in table:
        raise InputError(f"{table.source}: has no {what} {number} that is either present or absent.")
    return table.numbers(name)


def _within(values: np.ndarray, bounds: Sequence[float], what: str) -> np.ndarray:
    if len(bounds) != 2 or not bounds[0] <= bounds[1]:
        raise InputError(f"{what} needs a least and a greatest value, in that order.")
    return (values >= bounds[0]) & (values <= bounds[1])


def write_selection(
    result: Path, output: Path, choice: Choice, onto: Path | None, passthrough: Sequence[Path], overwrite: bool
) -> Selected:
    """Write the chosen particles to a STAR or .cs file. With `onto`, they are that table's, with the result's poses."""
    summary, wants_cs = read_verdict(result), output.suffix == ".cs"
    if output.suffix not in (".star", ".cs"):
        raise InputError(f"{output}: the name of the output must end in .star or .cs.")
    if choice.classes:
        require_states(result, summary)
    own = read_classified(result, summary, wants_cs, choice.subunits)
    chosen = choice.of(own.particles, len(summary["classes"]))
    if not chosen.any():
        raise InputError(f"{result}: none of its particles meets this choice.")
    source = read_table_file(onto, passthrough, []) if onto else own
    if wants_cs and source.dataset is None:
        raise InputError(
            f"{output}: a .cs file needs cryoSPARC's own fields. Give its table with --onto, or write STAR."
        )
    inputs = [*(result / name for name in summary["files"]), *(source.dataset.files if source.dataset else [onto])]
    _check_output([output, *[output.with_suffix(".csg")] * wants_cs], list(filter(None, inputs)), overwrite)
    if onto:
        carried = carry(Listing(own.columns, summary["pixel_size_angstrom"]), chosen, Listing(source.columns), summary)
        rows, table, notes = carried.rows, carried.columns.table, carried.notes
    else:
        rows, table, notes = np.flatnonzero(chosen), own.particles.take(chosen), []
    dataset = source.dataset.take(rows) if wants_cs and source.dataset else None
    if dataset and source.dataset and onto:
        sizes = known_sizes(Listing(carried.columns).pixel_sizes, table.source)
        dataset = with_corrections(source.dataset, rows, carried.columns, sizes)
        if carried.same_images is not None and own.dataset and SIGN in own.dataset.fields:
            dataset.fields[SIGN] = own.dataset.fields[SIGN][carried.same_images]  # one input may be inverted as a whole
        dataset = with_poses_of(dataset, table, sizes) if carried.has_new_poses else dataset
    output.parent.mkdir(parents=True, exist_ok=True)
    if dataset:
        _write_cs(output, dataset)
    else:
        _write_star(output, source, table, rows)
    return Selected(output, len(table), notes)


def _check_output(paths: list[Path], inputs: list[Path], overwrite: bool) -> None:
    for path in paths:
        if os.path.realpath(path) in map(os.path.realpath, inputs):
            raise InputError(f"{path}: is an input, or a file of the result. Choose another name.")
        if os.path.lexists(path) and not overwrite:
            raise InputError(f"{path}: exists. Choose another name, or pass --overwrite.")


def _write_star(output: Path, source: TableFile, table: Table, rows: np.ndarray) -> None:
    folder = output.resolve().parent
    places = [replace(place, relative=os.path.relpath(place.folder, folder)) for place in source.places.values()]
    with replacing(output) as partial, open(partial, "wb") as file:
        blocks = blocks_with(source.tables, len(source.particles), table, rows)
        write_star(file, blocks, [place.comment() for place in places])


def _write_cs(output: Path, dataset: Dataset) -> None:
    with replacing(output) as partial:
        dataset.write(partial)
    with replacing(output.with_suffix(".csg")) as partial:
        dataset.write_group(partial, output.name)
