"""From the tables of a result folder to selections of the input's particles."""

from __future__ import annotations

import json
from typing import Any

import numpy as np
from pwem.objects import SetOfClasses2D

from cryomaxcut.io.corrections import OF_MENDED
from cryomaxcut.io.optics import INVERTED, MAGNIFICATION, SCALE, SHIFTS_ANGSTROM, Columns
from cryomaxcut.io.star import Table

from .convert import CTF, table_matrices
from .sets import MATRIX, OF_ONE_RUN, Selection, read_columns

PROGRAM = "cryomaxcut"  # as Scipion's Flex sets name their maker
_ATTRIBUTES = {
    "_classId": ("rlnClassNumber", int),
    "_cmcProbability": ("rlnMaxValueProbDistribution", float),
    "_cmcJunk": ("cmcJunk", int),
    **{f"_cmcCoordinate{i}": (f"cmcCoordinate{i}", float) for i in (1, 2, 3)},
}


def corrections(table: Table, mended: list[str], has_new_optics: bool) -> dict[str, list]:
    """Return the new values of the attributes that a run has corrected, for the rows of one of its tables."""
    names = {CTF[name]: name for name in OF_MENDED["defocus"] if "defocus" in mended}
    names.update({f"_{SCALE}": SCALE} if SCALE in table else {})
    counts = [name for name in (INVERTED, *["rlnOpticsGroup"] * has_new_optics) if name in table]
    changes = {label: table.numbers(name).tolist() for label, name in names.items()}
    return {**changes, **{f"_{name}": table.numbers(name).astype(int).tolist() for name in counts}}


def use_one_pixel_size(optics: Table, table: Table, pixel_size: float) -> None:
    """Turn the groups' own pixel sizes into magnification matrices, since a set has only one sampling rate."""
    scales = optics.numbers("rlnImagePixelSize") / pixel_size
    for name, plain in zip(MAGNIFICATION, (1, 0, 0, 1)):
        optics.set(name, (optics.numbers(name) if name in optics else plain) / scales)
    optics.set("rlnImagePixelSize", [pixel_size] * len(optics))
    for name in filter(table.__contains__, SHIFTS_ANGSTROM):
        table.set(name, table.numbers(name) / scales[Columns(table, optics).optics_rows])


def selections(
    source: Any, table: Table, classified: bool, new_poses: bool, pixel_size: float, flex: bool = False
) -> list[Selection]:
    """The particles that the rows of `table` stand for. The members of a 2D class follow its average.

    With `flex` they have their coordinates as a `ParticleFlex` does.
    """
    ids = table.numbers("rlnImageId").astype(int).tolist()
    further = {f"_{name}": (name, float) for name in table.columns if OF_ONE_RUN.fullmatch(f"_{name}")}
    attributes = {**_ATTRIBUTES, **further} if classified else {}
    changes = {label: table.numbers(name).astype(kind).tolist() for label, (name, kind) in attributes.items()}
    if flex:
        motions = [label for label in further if label.startswith("_cmcMotion")]
        points = [",".join(map(str, point)) for point in zip(*(changes[label] for label in motions))]
        changes.update({"_zFlex": points, "_zRed": points, "_flexInfo._progName": [PROGRAM] * len(ids)})
    if not isinstance(source, SetOfClasses2D):
        if classified:  # or RELION would draw halves row by row, and part the copies of a particle
            changes["_rlnRandomSubset"] = table.numbers("rlnRandomSubset").astype(int).tolist()
        if new_poses:
            changes[MATRIX] = [json.dumps(matrix) for matrix in table_matrices(table, pixel_size).round(8).tolist()]
        return [Selection.of(source, ids, changes)]
    found, row_of = [], {identifier: row for row, identifier in enumerate(ids)}
    for item in source:
        members = read_columns(item)["id"] if item.getObjId() in row_of else []
        if members:
            row = row_of[item.getObjId()]
            found.append(
                Selection.of(item, members, {label: [values[row]] * len(members) for label, values in changes.items()})
            )
    return found


def by_class(table: Table) -> dict[int, Table]:
    numbers = table.numbers("rlnClassNumber").astype(int)
    return {number: table.take(numbers == number) for number in np.unique(numbers).tolist()}
