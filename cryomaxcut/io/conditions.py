"""The conditions that are compared: the values of one column."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..options import MAX_CONDITIONS
from .optics import Columns
from .star import is_blank, unquoted


class Conditions(NamedTuple):
    """Without a column there are no names, and all rows have 0."""

    names: list[str]
    of_rows: np.ndarray  # (n,) from 0


def read_conditions(columns: Columns, column: str | None) -> Conditions:
    """Return the conditions in the order of their numbers, if all are numbers, and else as they first appear."""
    if column is None:
        return Conditions([], np.zeros(len(columns.table), int))
    column = column.lstrip("_")
    if column not in columns:
        known = ", ".join([*columns.table.columns, *(columns.optics.columns if columns.optics else ())])
        raise InputError(f"{columns.source}: has no column {column} to take the conditions from. It has {known}.")
    tokens = columns.tokens(column)
    for row in np.flatnonzero(is_blank(tokens))[:1]:
        raise InputError(f"{columns.source}: {column} is empty in row {row + 1}, and each particle needs a condition.")
    distinct, first, which = np.unique(tokens, return_index=True, return_inverse=True)
    if len(distinct) > MAX_CONDITIONS:
        raise InputError(
            f"{columns.source}: {column} has {len(distinct):,} values, and at most {MAX_CONDITIONS} conditions can be "
            "compared."
        )
    try:
        order = np.argsort(distinct.astype(float), kind="stable")
    except ValueError:
        order = np.argsort(first)
    return Conditions([unquoted(token) for token in distinct[order]], np.argsort(order)[which])
