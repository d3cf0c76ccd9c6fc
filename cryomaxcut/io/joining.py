"""Several tables of particles as one, in RELION 3.1's dialect, with a column that says which each row came from."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..errors import InputError
from .cryosparc import Dataset
from .optics import (
    ANGLES,
    INVERTED,
    MAGNIFICATION,
    PHASE_FLIPPED,
    PREMULTIPLIED,
    SHIFTS_ANGSTROM,
    SHIFTS_PIXELS,
    TILT,
    ZERNIKE,
    Columns,
)
from .star import Table
from .table_file import TableFile

if TYPE_CHECKING:
    from .particles import ParticleSet

CONDITION = "cmcCondition"
_INSTRUMENT = ("rlnVoltage", "rlnSphericalAberration", "rlnAmplitudeContrast", *TILT, *MAGNIFICATION)
_REPLACED = (*SHIFTS_PIXELS, "rlnMagnification", "rlnDetectorPixelSize", "rlnPixelSize", "rlnImagePixelSize")
# What a table means by lacking a column.
_NEUTRAL = {
    **dict.fromkeys((*SHIFTS_ANGSTROM, *TILT, *MAGNIFICATION, INVERTED, "rlnPhaseShift", "rlnCtfBfactor"), b"0"),
    **dict.fromkeys(("rlnCtfScalefactor", MAGNIFICATION[0], MAGNIFICATION[3]), b"1"),
    **dict.fromkeys(ZERNIKE, b"[0]"),
}


def join(sets: list[ParticleSet], warnings: list[str]) -> tuple[TableFile, dict[str, Path]]:
    """Return the joined tables, and the path of each stack that they name. Each set keeps its own optics groups."""
    for lacks, what in (
        (lambda one: one.rotations is None, "3D angles"),
        (lambda one: one.ctf is None, "defocus values"),
    ):
        if 0 < sum(map(lacks, sets)) < len(sets):
            advice = "Refine them together, or give --ab-initio." if what == "3D angles" else "Estimate its CTF."
            raise InputError(f"{next(filter(lacks, sets)).path}: has no {what}, and another input has. {advice}")
    paths = {name: path for one in sets for name, path in one.stacks.paths.items()}
    names_clash = any(paths[name] != path for one in sets for name, path in one.stacks.paths.items())
    all_optics: list[Table] = []
    tables: list[Table] = []
    for one, name in zip(sets, _distinct_names([one.path for one in sets])):
        optics, table = _in_one_dialect(one, sum(map(len, all_optics)))
        table.set(CONDITION, [name] * len(table), "%s")
        if names_clash:
            stacks = [str(file.path) for file in one.stacks.files]
            places = zip(one.stacks.index.tolist(), one.stacks.file_of.tolist())
            table.set("rlnImageName", (f"{index + 1:06d}@{stacks[file]}" for index, file in places), "%s")
        all_optics.append(optics)
        tables.append(table)
    if names_clash:
        paths = {str(file.path): file.path for one in sets for file in one.stacks.files}
    optics, table = (_stacked(parts, warnings) for parts in (all_optics, tables))
    return TableFile([optics, table], table, {}, _joined_dataset(sets)), paths


def _distinct_names(paths: list[Path]) -> list[str]:
    """Return the files' stems or, if these are equal, the nearest folders that differ."""
    parts = [path.absolute().with_suffix("").parts[::-1] for path in paths]
    for depth in range(min(map(len, parts))):
        if len({own[depth] for own in parts}) == len(paths):
            return [own[depth] for own in parts]
    if len(set(paths)) < len(paths):
        raise InputError(f"{max(paths, key=paths.count)}: is given twice.")
    return [str(path) for path in paths]


def _in_one_dialect(particles: ParticleSet, groups_before: int) -> tuple[Table, Table]:
    """Return a set's optics, numbered on from `groups_before`, and its particles, with shifts in Å."""
    columns, source = Columns(particles.table, particles.optics), particles.table.source
    each = Table("optics", {}, source=source)  # with a row for each particle
    listed = [*(particles.optics.columns if particles.optics else ()), *filter(columns.__contains__, _INSTRUMENT)]
    each.columns = {name: columns.tokens(name) for name in listed if name not in _REPLACED}
    each.set("rlnImagePixelSize", particles.pixel_sizes)
    counts = {PHASE_FLIPPED: particles.phase_flipped, PREMULTIPLIED: particles.premultiplied}
    counts.update(rlnImageSize=particles.stacks.boxes, rlnImageDimensionality=np.full(len(particles), 2))
    for name, values in counts.items():
        each.set(name, values, "%d")
    codes = np.stack([np.unique(tokens, return_inverse=True)[1] for tokens in each.columns.values()], 1)
    _, first, group_of = np.unique(codes, return_index=True, return_inverse=True, axis=0)
    optics, numbers = each.take(first), groups_before + 1 + np.arange(len(first))
    optics.set("rlnOpticsGroup", numbers, "%d")
    optics.set("rlnOpticsGroupName", numbers, "opticsGroup%d")

    dropped = {*each.columns, *_REPLACED, *(ANGLES if particles.rotations is None else ())}
    kept = {name: tokens for name, tokens in particles.table.columns.items() if name not in dropped}
    table = Table("particles", kept, source=source)
    table.set("rlnOpticsGroup", numbers[group_of.ravel()], "%d")
    for in_angstrom, in_pixels in zip(SHIFTS_ANGSTROM, SHIFTS_PIXELS):
        if in_pixels in columns:
            own = columns.filled(in_angstrom)
            converted = np.nan_to_num(columns.filled(in_pixels)) * particles.pixel_sizes
            table.set(in_angstrom, np.where(np.isnan(own), converted, own))
    return optics, table


def _stacked(tables: list[Table], warnings: list[str]) -> Table:
    """Return the rows of all `tables`, with the columns that all have or mean."""
    names = dict.fromkeys(name for table in tables for name in table.columns)
    kept = [name for name in names if name in _NEUTRAL or all(name in table for table in tables)]
    if left_out := [name for name in names if name not in kept]:
        warnings.append(f"These columns are not in every input, and were left out: {', '.join(left_out)}.")

    def tokens(table: Table, name: str) -> np.ndarray:
        return table.columns[name] if name in table else np.full(len(table), _NEUTRAL[name])

    columns = {name: np.concatenate([tokens(table, name) for table in tables]) for name in kept}
    return Table(tables[0].name, columns, source=" and ".join(table.source for table in tables))


def _joined_dataset(sets: list[ParticleSet]) -> Dataset | None:
    """Return the fields that all have, if all are cryoSPARC's."""
    datasets = [one.dataset for one in sets if one.dataset is not None]
    if len(datasets) < len(sets):
        return None
    shapes = [{(name, values.shape[1:]) for name, values in one.fields.items()} for one in datasets]
    shared = {name for name, _ in set.intersection(*shapes)}
    names = [name for name in datasets[0].fields if name in shared]
    fields = {name: np.concatenate([one.fields[name] for one in datasets]) for name in names}
    return Dataset(fields, [file for one in datasets for file in one.files])
