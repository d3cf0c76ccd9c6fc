"""STAR files as tables of text tokens, so that whatever is not touched is written back as it came."""

from __future__ import annotations

import io
import re
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Iterable

import numpy as np

from ..errors import InputError
from .limits import MAX_CELL_BYTES
from .star_syntax import EMPTY, blocks_of, tokens_of
from .streams import read_table_bytes

NO_TEXT = (EMPTY, b"''", b"<NA>")
_BLANKS = (*NO_TEXT, b"NA", b"N/A", b"#N/A", b"nan", b"NaN", b"-nan", b"None", b"null", b"?", b".")
_UNWRITABLE = re.compile("[\0\n\r]")
_NEEDS_CARE = re.compile(rf"""\s|{_UNWRITABLE.pattern}|^$|^[_#'"]|^(data|save|loop|global|stop)_""", re.IGNORECASE)
_ROWS_WRITTEN_TOGETHER = 2000  # which stay in the cache


@dataclass
class Table:
    """One block. Column names have no leading underscore; values are bytes, quotes included."""

    name: str
    columns: dict[str, np.ndarray]
    is_loop: bool = True
    source: str = ""

    def __len__(self) -> int:
        return len(next(iter(self.columns.values()), ()))

    def __contains__(self, column: str) -> bool:
        return column in self.columns

    def numbers(self, column: str, blank: float | None = None) -> np.ndarray:
        """A column as finite floats. A blank cell is an error, unless there is a value for it."""
        tokens = self.columns[column]
        try:
            values = tokens.astype(float)
        except ValueError:
            distinct, which = np.unique(tokens, return_inverse=True)
            values = np.array([_number(token) for token in distinct])[which]
        bad = np.flatnonzero(~np.isfinite(values))
        if blank is not None:
            values[bad], bad = blank, bad[~is_blank(tokens[bad])]
        if len(bad):
            text = unquoted(tokens[bad[0]])
            raise InputError(
                f"{self.source}: {column} is {repr(text) if text else 'empty'} in row {bad[0] + 1} of "
                f"data_{self.name}, where a finite number is needed ({len(bad)} such rows)."
            )
        return values

    def texts(self, column: str) -> list[str]:
        tokens = self.columns[column]
        if len(tokens) and not np.isin(tokens.astype("S1"), (b"'", b'"')).any():
            return b"\n".join(tokens.tolist()).decode("utf-8", "surrogateescape").split("\n")
        return [unquoted(token) for token in tokens]

    def set(self, column: str, values: Iterable, form: str = "%.6f") -> None:
        """Add or replace a column. With form "%s", values are text and are quoted where needed."""
        items = values.tolist() if isinstance(values, np.ndarray) else values
        if form == "%s":
            self.columns[column] = np.array([quoted(value, column) for value in items], "S")
            return
        numbers = tuple(items)  # formatted at once, which takes half the time
        self.columns[column] = np.array((f"{form} ".encode() * len(numbers) % numbers).split(), "S")

    def take(self, rows: np.ndarray | slice) -> Table:
        return Table(
            self.name, {name: tokens[rows] for name, tokens in self.columns.items()}, self.is_loop, self.source
        )


def is_blank(tokens: np.ndarray) -> np.ndarray:
    """Booleans: in a column of numbers or of files, the cells that hold what programs write for a missing value."""
    return np.isin(tokens, _BLANKS)


def unquoted(token: bytes) -> str:
    if token[:1] in (b"'", b'"') and token[-1:] == token[:1]:
        token = token[1:-1]
    return token.decode("utf-8", "surrogateescape")


def quoted(text: str, column: str) -> bytes:
    """Return the token that is read back as `text`, in that `column`. Raises `InputError` if there is none."""
    raw = text.encode("utf-8", "surrogateescape")
    if len(raw) + 2 > MAX_CELL_BYTES:
        raise InputError(f"A value of {column} has {len(raw):,} characters, and the limit is {MAX_CELL_BYTES:,}.")
    if not _NEEDS_CARE.search(text):
        return raw
    for mark in sorted((b'"', b"'"), key=raw.count):
        token = mark + raw + mark
        if not _UNWRITABLE.search(text) and tokens_of(token + b" " + token) == [token, token]:
            return token
    raise InputError(
        f"{column} is {text!r}, which a STAR file cannot hold: it has a line break, a control character, or both "
        "kinds of quotes before a space. Rename that file."
    )


def _number(token: bytes) -> float:
    try:
        return float(unquoted(token))
    except ValueError:
        return np.nan


def plain_text(raw: bytes) -> bytes:
    """Return UTF-8 text with line feeds, and without a byte order mark. Other bytes stay as they are, as in RELION."""
    return io.TextIOWrapper(io.BytesIO(raw), "utf-8-sig", "surrogateescape").read().encode("utf-8", "surrogateescape")


def read_star(path: Path) -> list[Table]:
    return parse_star(plain_text(read_table_bytes(path)), str(path))


def read_particle_table(path: Path) -> Table:
    """The particles of a file that cryomaxcut wrote."""
    return next(table for table in read_star(path) if "rlnImageName" in table)


def parse_star(text: bytes, source: str) -> list[Table]:
    """Of a `plain_text`."""
    if b"\0" in text or not re.search(rb"^[ \t]*data_", text, re.MULTILINE | re.IGNORECASE):
        raise InputError(f"{source}: is not a STAR file: it is empty, binary or UTF-16, or has no data_ block.")
    return [
        Table(unquoted(name), {unquoted(column): tokens for column, tokens in columns.items()}, is_loop, source)
        for name, columns, is_loop in blocks_of(text, source)
    ]


def write_star(file: IO[bytes], tables: Iterable[Table], comments: Iterable[str] = ()) -> None:
    """The `comments` come first, a line each."""
    tables = list(tables)
    file.writelines(f"# {comment}\n".encode() for comment in comments)
    # RELION takes a file without this line for version 3.0, and one with it to have an optics table.
    version = b"# version 30001\n\n" if any(table.name == "optics" for table in tables) else b""
    for table in tables:
        file.write(b"\n" + version + b"data_" + table.name.encode("utf-8", "surrogateescape") + b"\n\n")
        names = [name.encode("utf-8", "surrogateescape") for name in table.columns]
        if not table.is_loop:
            file.writelines(b"_%s %s\n" % (name, tokens[0]) for name, tokens in zip(names, table.columns.values()))
            continue
        file.write(b"loop_\n" + b"".join(b"_%s #%d\n" % (name, i) for i, name in enumerate(names, 1)))
        write_rows(file, table)


def write_rows(file: IO[bytes], table: Table) -> None:
    """Add the rows of a `table` to a file whose last block has the same columns."""
    for start in range(0, len(table), _ROWS_WRITTEN_TOGETHER):
        file.write(_lines(table.take(slice(start, start + _ROWS_WRITTEN_TOGETHER))))


def _lines(table: Table) -> bytes:
    """The rows side by side as numpy keeps their tokens, and then without the zero bytes that pad those."""
    spaces = np.full((len(table), 1), ord(" "), np.uint8)
    cells = (np.ascontiguousarray(tokens).view(np.uint8).reshape(len(table), -1) for tokens in table.columns.values())
    text = np.hstack([part for cell in cells for part in (cell, spaces)])
    text[:, -1] = ord("\n")
    return text.tobytes().translate(None, b"\0")
