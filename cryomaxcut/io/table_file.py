"""The file that lists the particles, of whichever program, as STAR tables."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Sequence

from ..errors import InputError
from .cryosparc import Dataset, is_cryosparc, read_dataset
from .cryosparc_columns import tables_of
from .optics import Columns, optics_of
from .other_formats import refuse_by_content, what_it_is
from .places_of_stacks import Place, recorded_places
from .star import Table, parse_star, plain_text
from .streams import read_start, read_table_bytes

OF_A_BODY = re.compile(r"images_body_\d+")  # RELION's multi-body refinement: such a block has a row for each particle


@dataclass(frozen=True)
class TableFile:
    tables: list[Table]
    particles: Table  # one of those
    places: dict[str, Place]  # of the stacks, if cryomaxcut wrote the file
    dataset: Dataset | None  # if it is cryoSPARC's

    @property
    def columns(self) -> Columns:
        """The values of each particle, from its row or its optics group."""
        return Columns(self.particles, optics_of(self.tables))


def read_table_file(
    path: Path, passthrough: Sequence[Path], warnings: list[str], memory_bytes: float = math.inf
) -> TableFile:
    """Read a STAR, .cs or .csg file, if it can be parsed within `memory_bytes`."""
    if is_cryosparc(path, read_start(path, 8)):
        dataset = read_dataset(path, passthrough, memory_bytes)
        tables = tables_of(dataset, warnings)
        return TableFile(tables, tables[-1], recorded_places(path, b""), dataset)
    text = plain_text(read_table_bytes(path, memory_bytes))
    refuse_by_content(path, text)
    if passthrough:
        raise InputError(f"{path}: is not a .cs file, and only those have a passthrough file.")
    tables = parse_star(text, str(path))
    if text[-1:] not in b"\n\t ":
        warnings.append(f"{path.name} does not end with a line break. Check that it is not truncated.")
    return TableFile(tables, _particle_table(tables, path), recorded_places(path, text), None)


def _particle_table(tables: list[Table], path: Path) -> Table:
    found = [table for table in tables if "rlnImageName" in table]
    if not found:
        raise InputError(f"{path}: {what_it_is(tables)}")
    if len(found) > 1:
        raise InputError(f"{path}: has {len(found)} blocks with particles. Join them, or keep one.")
    if not len(found[0]):
        raise InputError(f"{path}: the particle table has no rows.")
    return found[0]
