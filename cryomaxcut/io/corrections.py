"""How what a run has corrected goes into a table, so that RELION acts on it."""

from __future__ import annotations

import re

import numpy as np

from ..errors import InputError
from ..imaging.poses import to_euler
from .optics import ANGLES, INVERTED, SCALE, SHIFTS_ANGSTROM, SHIFTS_PIXELS, Columns
from .star import Table

PRIOR = re.compile(r"rln(Angle(Rot|Tilt|Psi)Prior|Origin[XYZ]Prior(Angst)?)")
# The columns of the quantities in `mended` of summary.json that are copied as they are.
OF_MENDED = {
    "defocus": ("rlnDefocusU", "rlnDefocusV"),
    "CTF scale": (SCALE,),
}
_MRC_STACK = re.compile(rb"""^(["']?\d+@.*\.mrc)(["']?)$""", re.MULTILINE)


def put_poses(columns: Columns, rotations: np.ndarray, shifts_angstrom: np.ndarray, pixel_sizes: np.ndarray) -> None:
    """Give each row a pose, in the table's own dialect. Its priors go, since RELION would search around those."""
    table = columns.table
    table.columns = {name: tokens for name, tokens in table.columns.items() if not PRIOR.fullmatch(name)}
    for name, angles in zip(ANGLES, to_euler(rotations).T):
        table.set(name, angles)
    in_angstrom = SHIFTS_ANGSTROM[0] in table or (SHIFTS_PIXELS[0] not in table and columns.optics)
    for axis, shifts in enumerate(shifts_angstrom.T):
        if in_angstrom:
            table.set(SHIFTS_ANGSTROM[axis], shifts)
        if not in_angstrom or SHIFTS_PIXELS[axis] in table:
            table.set(SHIFTS_PIXELS[axis], shifts / known_sizes(pixel_sizes, table.source))


def known_sizes(pixel_sizes: np.ndarray, source: str) -> np.ndarray:
    """Return the `pixel_sizes` of a table whose shifts are in pixels. Raises `InputError` if any is missing."""
    if not np.all(pixel_sizes > 0):
        raise InputError(f"{source}: has its shifts in pixels but no pixel size, so none can be carried to it.")
    return pixel_sizes


def mark_inverted(columns: Columns, inverted: np.ndarray) -> None:
    """Mark the images of the other sign of contrast. RELION inverts an image whose CTF has a negative scale."""
    if not (inverted.any() or INVERTED in columns):
        return
    if "rlnDefocusU" in columns:
        columns.table.set(SCALE, np.where(inverted, -1, 1) * columns.ctf_scales())
    columns.table.set(INVERTED, inverted, "%d")


def with_stack_hints(table: Table) -> Table:
    """Return the table with :mrcs after each stack that ends in .mrc, which RELION would take for a volume."""
    text, count = _MRC_STACK.subn(rb"\1:mrcs\2", b"\n".join(table.columns["rlnImageName"].tolist()))
    if not count:
        return table
    return Table(table.name, {**table.columns, "rlnImageName": np.array(text.split(b"\n"))}, source=table.source)
