"""Several tables of particles as one, in RELION 3.1's dialect, with a column that names each row's condition."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Sequence

import numpy as np

from ..errors import InputError
from ..options import Options
from .conditions import CONDITION, condition_tokens, conditions_of
from .cryosparc import Dataset
from .locating import Locator
from .optics import (
    ANGLES,
    GROUP,
    GROUP_NAME,
    INVERTED,
    MAGNIFICATION,
    PHASE_FLIPPED,
    PREMULTIPLIED,
    SHIFTS_ANGSTROM,
    SHIFTS_PIXELS,
    TILT,
    ZERNIKE,
    Columns,
    as_groups,
)
from .particles import ParticleSet, particle_set, read_particles
from .star import NO_TEXT, Table, quoted
from .table_file import TableFile

_OF_A_GROUP = (
    GROUP,
    GROUP_NAME,
    "rlnVoltage",
    "rlnSphericalAberration",
    "rlnAmplitudeContrast",
    *TILT,
    *MAGNIFICATION,
)
_REPLACED = (*SHIFTS_PIXELS, "rlnMagnification", "rlnDetectorPixelSize", "rlnPixelSize", "rlnImagePixelSize")
# What a table means by lacking a column.
_NEUTRAL = {
    **dict.fromkeys((*SHIFTS_ANGSTROM, *TILT, *MAGNIFICATION, INVERTED, "rlnPhaseShift", "rlnCtfBfactor"), b"0"),
    **dict.fromkeys(("rlnCtfScalefactor", MAGNIFICATION[0], MAGNIFICATION[3]), b"1"),
    **dict.fromkeys(ZERNIKE, b"[0]"),
    "rlnRandomSubset": b"0",
    "rlnImageOriginalName": NO_TEXT[0],
}


def read_together(paths: Sequence[Path], options: Options, memory_bytes: float) -> ParticleSet:
    """Read one table, or several as one. Each is then a condition, unless a column names those."""
    if len(paths) == 1:
        return read_particles(paths[0], options, memory_bytes)
    if options.passthrough:
        raise InputError("With several inputs, each passthrough file must lie beside its own, or be named in a .csg.")
    unconditioned = replace(options, condition=None)
    sets = [read_particles(path, unconditioned, memory_bytes / len(paths)) for path in paths]
    for one, name in zip(sets, _distinct_names(list(paths))):
        own = one.table.columns.get(CONDITION, np.full(len(one), NO_TEXT[0]))
        one.table.columns[CONDITION] = np.where(np.isin(own, NO_TEXT), quoted(name, CONDITION), own)
    # Each file's own values count: in the joined table, an optics group may have another number.
    tokens = [condition_tokens(Columns(one.table, one.optics), options.condition or CONDITION) for one in sets]
    warnings = [f"{one.path.name}: {warning}" for one in sets for warning in one.warnings]
    file, stacks = _join(sets, warnings)
    conditions = conditions_of(np.concatenate(tokens), file.particles.source)
    locator, inputs = Locator(paths[0], None, {}, stacks), np.repeat(np.arange(len(sets)), list(map(len, sets)))
    joined = particle_set(file, locator, replace(options, pixel_size_angstrom=None), [], conditions)
    return replace(
        joined,
        groups=np.unique(inputs + 1j * joined.groups, return_inverse=True)[1],
        optics_groups=np.concatenate([one.optics_groups for one in sets]),
        inputs=inputs,
        warnings=warnings + [new for new in joined.warnings if not any(new in one.warnings for one in sets)],
        mended=sorted({what for one in (joined, *sets) for what in one.mended}),
        files=[path for one in sets for path in one.files],
        further_paths=tuple(paths[1:]),
    )


def _join(sets: list[ParticleSet], warnings: list[str]) -> tuple[TableFile, dict[str, Path]]:
    """Return the joined tables, and the path of each stack that they name."""
    for lacks, what in (
        (lambda one: one.rotations is None, "3D angles"),
        (lambda one: one.ctf is None, "defocus values"),
    ):
        if 0 < sum(map(lacks, sets)) < len(sets):
            advice = "Refine them together, or give --ab-initio." if what == "3D angles" else "Estimate its CTF."
            raise InputError(f"{next(filter(lacks, sets)).path}: has no {what}, and another input has. {advice}")
    paths = {name: path for one in sets for name, path in one.stacks.paths.items()}
    names_clash = any(paths[name] != path for one in sets for name, path in one.stacks.paths.items())
    all_optics, tables = zip(*map(with_optics_table, sets))
    if names_clash:
        paths = {str(file.path): file.path for one in sets for file in one.stacks.files}
        for one, table in zip(sets, tables):
            stacks = [str(file.path) for file in one.stacks.files]
            places = zip(one.stacks.index.tolist(), one.stacks.file_of.tolist())
            table.set("rlnImageName", (f"{index + 1:06d}@{stacks[file]}" for index, file in places), "%s")
    firsts = np.cumsum([0, *map(len, all_optics)])
    optics_rows = [
        first + Columns(table, optics).optics_rows for first, table, optics in zip(firsts, tables, all_optics)
    ]
    optics, table = (_stacked(parts, warnings) for parts in (all_optics, tables))
    optics = as_groups(optics, np.concatenate(optics_rows), table)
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


def with_optics_table(particles: ParticleSet) -> tuple[Table, Table]:
    """Return a set's optics groups and its particles, as RELION 3.1 has them: with shifts in Å."""
    columns, source = Columns(particles.table, particles.optics), particles.table.source
    each = Table("optics", {}, source=source)  # with a row for each particle
    listed = [*(particles.optics.columns if particles.optics else ()), *filter(columns.__contains__, _OF_A_GROUP)]
    each.columns = {name: columns.tokens(name) for name in listed if name not in _REPLACED}
    each.set("rlnImagePixelSize", particles.pixel_sizes)
    counts = {PHASE_FLIPPED: particles.phase_flipped, PREMULTIPLIED: particles.premultiplied}
    counts.update(rlnImageSize=particles.stacks.boxes, rlnImageDimensionality=np.full(len(particles), 2))
    for name, values in counts.items():
        each.set(name, values, "%d")
    dropped = {*each.columns, *_REPLACED, *(ANGLES if particles.rotations is None else ())}
    kept = {name: tokens for name, tokens in particles.table.columns.items() if name not in dropped}
    table = Table("particles", kept, source=source)
    for in_angstrom, in_pixels in zip(SHIFTS_ANGSTROM, SHIFTS_PIXELS):
        if in_pixels in columns:
            own = columns.filled(in_angstrom)
            converted = np.nan_to_num(columns.filled(in_pixels)) * particles.pixel_sizes
            table.set(in_angstrom, np.where(np.isnan(own), converted, own))
    return as_groups(each, np.arange(len(table)), table), table


def _stacked(tables: Sequence[Table], warnings: list[str]) -> Table:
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
    return Dataset.joined(datasets) if len(datasets) == len(sets) else None
