"""`cryomaxcut select`: some particles of a result, as its own rows or as those of another table."""

from __future__ import annotations

import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple, Sequence

import numpy as np

from .errors import InputError
from .io.atomic import replacing
from .io.cryosparc_columns import with_poses_of
from .io.folder import read_summary
from .io.matching import match_rows
from .io.optics import ANGLES, SHIFTS_ANGSTROM, SHIFTS_PIXELS, Columns
from .io.particles import optics_of
from .io.star import Table, write_star
from .io.table_file import TableFile, read_table_file
from .results.tables import OF_AN_EARLIER_RUN, blocks_with

_CARRIED = (*ANGLES, "rlnRandomSubset", "rlnClassNumber", "rlnMaxValueProbDistribution", "cmcJunk")
_LEAST_MATCHED = 0.5  # of the chosen particles: with fewer, the table is of others


class Selected(NamedTuple):
    """What was written."""

    path: Path
    particles: int
    notes: list[str]


@dataclass(frozen=True)
class Choice:
    """A particle is chosen if it meets all of these."""

    classes: Sequence[int] = ()  # all, if there are none
    motion: Sequence[float] | None = None  # its number, and the least and the greatest coordinate
    probability: Sequence[float] | None = None  # the least and the greatest, of its own class or of the chosen ones
    keep_junk: bool = False

    def of(self, table: Table, classes: int) -> np.ndarray:
        """Return booleans for the rows of a result's `table`, which has so many `classes`."""
        for unknown in set(self.classes) - set(range(1, classes + 1)):
            raise InputError(f"{table.source}: has no class {unknown}; its classes are 1 to {classes}.")
        chosen = np.isin(table.numbers("rlnClassNumber"), self.classes or range(1, classes + 1))
        chosen &= self.keep_junk | (table.numbers("cmcJunk") == 0)
        if self.motion is not None:
            number, *bounds = self.motion
            if f"cmcMotion{number:g}" not in table:
                raise InputError(f"{table.source}: has no motion {number:g}.")
            chosen &= _within(table.numbers(f"cmcMotion{number:g}"), bounds, "The motion's coordinate")
        if self.probability is not None:
            # Merged classes take each other's doubt away.
            names = [f"cmcProbability{number}" for number in set(self.classes)]
            names = names if names and all(name in table for name in names) else ["rlnMaxValueProbDistribution"]
            summed = np.sum([table.numbers(name) for name in names], 0).clip(0, 1)
            chosen &= _within(summed, self.probability, "The probability")
        return chosen


def _within(values: np.ndarray, bounds: Sequence[float], what: str) -> np.ndarray:
    if len(bounds) != 2 or not bounds[0] <= bounds[1]:
        raise InputError(f"{what} needs a least and a greatest value, in that order.")
    return (values >= bounds[0]) & (values <= bounds[1])


def write_selection(
    result: Path, output: Path, choice: Choice, onto: Path | None, passthrough: Sequence[Path], overwrite: bool
) -> Selected:
    """Write the chosen particles to a STAR or .cs file. With `onto`, they are that table's, with the result's poses."""
    summary = read_summary(result)
    notes: list[str] = []
    own = read_table_file(result / "particles.star", (), [])
    rows = np.flatnonzero(choice.of(own.particles, len(summary["classes"])))
    if not len(rows):
        raise InputError(f"{result}: none of its particles meets this choice.")
    wants_cs = output.suffix == ".cs"
    if output.suffix not in (".star", ".cs"):
        raise InputError(f"{output}: the name of the output must end in .star or .cs.")
    if onto:
        source = read_table_file(onto, passthrough, [])
        table, rows = _carried(own, rows, source, summary, notes)
    else:
        has_cs = wants_cs and "particles.cs" in summary["files"]
        source, table = read_table_file(result / "particles.cs", (), []) if has_cs else own, own.particles.take(rows)
    if wants_cs and source.dataset is None:
        raise InputError(
            f"{output}: a .cs file needs cryoSPARC's own fields. Give its table with --onto, or write STAR."
        )
    inputs = [*(result / name for name in summary["files"]), *(source.dataset.files if source.dataset else [onto])]
    _check_output([output, *[output.with_suffix(".csg")] * wants_cs], list(filter(None, inputs)), overwrite)
    if wants_cs:
        _write_cs(output, source, table, rows, onto is not None)
    else:
        _write_star(output, source, table, rows)
    return Selected(output, len(table), notes)


def _check_output(paths: list[Path], inputs: list[Path], overwrite: bool) -> None:
    for path in paths:
        if os.path.realpath(path) in map(os.path.realpath, inputs):
            raise InputError(f"{path}: is an input, or a file of the result. Choose another name.")
        if os.path.lexists(path) and not overwrite:
            raise InputError(f"{path}: exists. Choose another name, or pass --overwrite.")
    paths[0].parent.mkdir(parents=True, exist_ok=True)


def _carried(
    own: TableFile, rows: np.ndarray, other: TableFile, summary: dict, notes: list[str]
) -> tuple[Table, np.ndarray]:
    """Return the `other` table's rows for some `rows` of a result's, with its classes and poses; and their numbers."""
    columns, of_other = (Columns(file.particles, optics_of(file.tables)) for file in (own, other))
    pixel, pixels_of_other = summary["pixel_size_angstrom"], _pixel_sizes(of_other)
    shifts = np.stack([columns.filled(name) for name in SHIFTS_ANGSTROM], 1)
    in_pixels = np.stack(
        [columns.optional(name, 0) * np.nan_to_num(_pixel_sizes(columns), nan=pixel) for name in SHIFTS_PIXELS], 1
    )
    shifts = np.where(np.isnan(shifts), in_pixels, shifts)
    match = match_rows(columns, of_other, shifts, summary["box"] * pixel, np.nanmin([pixel, *pixels_of_other]))
    found = rows[match.rows[rows] >= 0]
    if len(found) < _LEAST_MATCHED * len(rows):
        raise InputError(
            f"{other.particles.source}: holds only {len(found):,} of the {len(rows):,} chosen particles. They are "
            "matched by their uid, their image's name, their micrograph and coordinates, or rlnImageId."
        )
    notes.append(f"They were matched by {match.key}.")
    notes += [f"{len(rows) - len(found):,} are not in {other.particles.source}."] * (len(found) < len(rows))
    found = found[np.argsort(match.rows[found])]
    table, chosen = other.particles.take(match.rows[found]), own.particles.take(found)
    table.columns = {name: tokens for name, tokens in table.columns.items() if not OF_AN_EARLIER_RUN.fullmatch(name)}
    carried = [name for name in chosen.columns if name in _CARRIED or OF_AN_EARLIER_RUN.fullmatch(name)]
    table.columns.update({name: chosen.columns[name] for name in carried})
    sizes, in_angstrom = pixels_of_other[match.rows[found]], bool(of_other.optics) or SHIFTS_ANGSTROM[0] in table
    for axis, values in enumerate((shifts + match.moved_angstrom)[found].T):
        if in_angstrom:
            table.set(SHIFTS_ANGSTROM[axis], values)
        if not in_angstrom or SHIFTS_PIXELS[axis] in table:
            table.set(SHIFTS_PIXELS[axis], values / _known(sizes, table.source))
    return table, match.rows[found]


def _pixel_sizes(columns: Columns) -> np.ndarray:
    """Return each row's, or NaN."""
    sizes = 1e4 * columns.filled("rlnDetectorPixelSize") / columns.filled("rlnMagnification")
    for name in ("rlnPixelSize", "rlnImagePixelSize"):
        sizes = np.where(np.isnan(columns.filled(name)), sizes, columns.filled(name))
    return sizes


def _known(pixel_sizes: np.ndarray, source: str) -> np.ndarray:
    if not np.all(pixel_sizes > 0):
        raise InputError(f"{source}: has its shifts in pixels but no pixel size, so none can be carried to it.")
    return pixel_sizes


def _write_star(output: Path, source: TableFile, table: Table, rows: np.ndarray) -> None:
    folder = output.resolve().parent
    places = [replace(place, relative=os.path.relpath(place.folder, folder)) for place in source.places.values()]
    with replacing(output) as partial, open(partial, "wb") as file:
        blocks = blocks_with(source.tables, len(source.particles), table, rows)
        write_star(file, blocks, [place.comment() for place in places])


def _write_cs(output: Path, source: TableFile, table: Table, rows: np.ndarray, has_new_poses: bool) -> None:
    assert source.dataset
    dataset = source.dataset.take(rows)
    if has_new_poses:
        sizes = _pixel_sizes(Columns(source.particles, optics_of(source.tables)))[rows]
        dataset = with_poses_of(dataset, table, _known(sizes, table.source))
    with replacing(output) as partial:
        dataset.write(partial)
    with replacing(output.with_suffix(".csg")) as partial:
        dataset.write_group(partial, output.name)
