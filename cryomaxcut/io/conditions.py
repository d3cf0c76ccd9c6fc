"""The conditions that are compared: the values of one column."""

from __future__ import annotations

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..options import MAX_CONDITIONS
from .optics import Columns
from .star import NO_TEXT, unquoted

CONDITION = "cmcCondition"


class Conditions(NamedTuple):
    """Without a column there are no names, and all rows have 0."""

    names: list[str]
    of_rows: np.ndarray  # (n,) from 0


def condition_tokens(columns: Columns, column: str) -> np.ndarray:
    """Return each row's name in a `column`. Any UTF-8 text is a name, also None or NA."""
    column = column.lstrip("_")
    if column not in columns:
        known = ", ".join([*columns.table.columns, *(columns.optics.columns if columns.optics else ())])
        raise InputError(f"{columns.source}: has no column {column} to take the conditions from. It has {known}.")
    tokens = columns.tokens(column)
    for row in np.flatnonzero(np.isin(tokens, NO_TEXT))[:1]:
        raise InputError(f"{columns.source}: {column} is empty in row {row + 1}, and each particle needs a condition.")
    for token, row in zip(*np.unique(tokens, return_index=True)):
        if "\ufffd" in (shown := token.decode(errors="replace")):
            raise InputError(
                f"{columns.source}: the condition of row {row + 1}, {shown}, is not UTF-8 text. Save the file as "
                "UTF-8, or rename the condition."
            )
    return tokens


def conditions_of(tokens: np.ndarray, source: str) -> Conditions:
    """Return the conditions in the order of their numbers, if all are numbers, and else as they first appear."""
    distinct, first, which = np.unique(tokens, return_index=True, return_inverse=True)
    texts = [unquoted(token) for token in distinct]
    names = list(dict.fromkeys(texts[index] for index in np.argsort(first)))
    if len(names) > MAX_CONDITIONS:
        raise InputError(f"{source}: has {len(names):,} conditions, and at most {MAX_CONDITIONS} can be compared.")
    with suppress(ValueError):
        names = sorted(names, key=float)
    return Conditions(names, np.array(list(map(names.index, texts)))[which])
