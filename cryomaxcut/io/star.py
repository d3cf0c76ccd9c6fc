"""STAR files as tables of text tokens, so that whatever is not touched is written back as it came."""

from __future__ import annotations

import codecs
import re
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, Iterable
from urllib.parse import unquote_to_bytes

import numpy as np
from gemmi import cif

from ..errors import InputError

# gemmi reads CIF, which is ASCII and gives $ and ; meanings that RELION does not.
_FOREIGN = re.compile(rb"[\x80-\xff%$;]")
_ORDINARY = bytes(b for b in range(128) if b not in b"%$;")
_TOKEN = re.compile(rb"""'.*?'(?=\s|$)|".*?"(?=\s|$)|#.*|\S+""")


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

    def numbers(self, column: str) -> np.ndarray:
        """A column as finite floats."""
        tokens = self.columns[column]
        try:
            values = tokens.astype(float)
        except ValueError:
            values = np.array([_number(token) for token in tokens])
        bad = np.flatnonzero(~np.isfinite(values))
        if len(bad):
            raise InputError(
                f"{self.source}: {column} is '{unquoted(tokens[bad[0]])}' in row {bad[0] + 1} of "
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
        tokens = [quoted(value) for value in items] if form == "%s" else [form % value for value in items]
        self.columns[column] = np.array(tokens, "S")

    def take(self, rows: np.ndarray | slice) -> Table:
        return Table(
            self.name, {name: tokens[rows] for name, tokens in self.columns.items()}, self.is_loop, self.source
        )


def unquoted(token: bytes) -> str:
    if token[:1] in (b"'", b'"') and token[-1:] == token[:1]:
        token = token[1:-1]
    return token.decode("utf-8", "surrogateescape")


def quoted(text: str) -> bytes:
    if not text or re.search(r"""\s|^[_#'"]|^(data|save|loop|global|stop)_""", text, re.IGNORECASE):
        mark = "'" if re.search(r'"(\s|$)', text) else '"'
        text = mark + text + mark
    return text.encode("utf-8", "surrogateescape")


def _number(token: bytes) -> float:
    try:
        return float(unquoted(token))
    except ValueError:
        return np.nan


def read_star(path: Path) -> list[Table]:
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}).") from error
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        raw = raw.decode("utf-32" if raw.startswith(codecs.BOM_UTF32_LE) else "utf-16", "replace").encode()
    return parse_star(raw, str(path))


def read_particle_table(path: Path) -> Table:
    """The particles of a file that cryomaxcut wrote."""
    return next(table for table in read_star(path) if "rlnImageName" in table)


def parse_star(raw: bytes, source: str) -> list[Table]:
    raw = raw.replace(codecs.BOM_UTF8, b"").replace(b"\r\n", b"\n").replace(b"\r", b"\n").rstrip(b"\x1a")
    if b"\0" in raw or not re.search(rb"^\s*data_", raw, re.MULTILINE | re.IGNORECASE):
        raise InputError(f"{source}: is not a STAR file: it is binary, or has no data_ block.")
    escaped = bool(raw.translate(None, _ORDINARY))
    if escaped:
        raw = _FOREIGN.sub(lambda match: b"%%%02X" % match[0][0], raw)
    # Any block name goes, also none or a repeated one, which CIF forbids.
    names: list[str] = []

    def number_block(match: re.Match) -> bytes:
        names.append(unquoted(unquote_to_bytes(match[1])))
        return b"\ndata_%d " % len(names)

    text = re.sub(rb"\n[ \t]*data_(\S*)(?=[ \t]*(?:#[^\n]*)?\n)", number_block, b"\n" + raw + b"\n")[1:]
    try:
        document = cif.read_string(text.decode())
    except (ValueError, RuntimeError) as error:
        raise InputError(f"{source}: {_uneven_row(raw) or f'is not valid STAR ({error}).'}") from error
    if len(document) != len(names):
        raise InputError(f"{source}: a data_ block does not start on a line of its own.")
    tables = [table for block, name in zip(document, names) for table in _tables(block, name, source)]
    # Rows that are too long and too short can add up to a whole number of rows, which gemmi accepts.
    lines = len(re.findall(rb"\n[ \t]*(?!loop_|data_)[^\s_#]", text))
    if lines != sum(len(table) for table in tables if table.is_loop) and (problem := _uneven_row(raw)):
        raise InputError(f"{source}: {problem}")
    if escaped:
        for table in tables:
            table.columns = {
                unquoted(unquote_to_bytes(name)): _unescaped(tokens) for name, tokens in table.columns.items()
            }
    return tables


def _unescaped(tokens: np.ndarray) -> np.ndarray:
    if b"%" not in tokens.tobytes():
        return tokens
    return np.array([unquote_to_bytes(token) for token in tokens.tolist()], "S")


def _tables(block: Any, name: str, source: str) -> list[Table]:
    pairs = {item.pair[0][1:]: np.array([item.pair[1]], "S") for item in block if item.pair}
    loops = [
        Table(name, {tag[1:]: np.array(list(block.find_loop(tag)), "S") for tag in item.loop.tags}, True, source)
        for item in block
        if item.loop
    ]
    return [Table(name, pairs, False, source)] * bool(pairs) + loops


def _uneven_row(raw: bytes) -> str | None:
    """Words for the first row that has not one value for each column."""
    width, in_loop = 0, False
    for number, line in enumerate(raw.split(b"\n"), 1):
        tokens = [token for token in _TOKEN.findall(line) if not token.startswith(b"#")]
        if not tokens:
            continue
        if tokens[0].startswith((b"data_", b"loop_")):
            width, in_loop = 0, tokens[0].startswith(b"loop_")
        elif tokens[0].startswith(b"_"):
            width += 1
        elif in_loop and len(tokens) != width:
            cause = "Is the file truncated?" if len(tokens) < width else "A path with spaces needs quotes."
            return f"line {number} has {len(tokens)} values for {width} columns. {cause}"
    return None


def write_star(file: IO[bytes], tables: Iterable[Table]) -> None:
    tables = list(tables)
    # RELION takes a file without this line for version 3.0, and one with it to have an optics table.
    version = b"# version 30001\n\n" if any(table.name == "optics" for table in tables) else b""
    for table in tables:
        file.write(b"\n" + version + b"data_" + table.name.encode("utf-8", "surrogateescape") + b"\n\n")
        names = [name.encode("utf-8", "surrogateescape") for name in table.columns]
        if not table.is_loop:
            file.writelines(b"_%s %s\n" % (name, tokens[0]) for name, tokens in zip(names, table.columns.values()))
            continue
        file.write(b"loop_\n" + b"".join(b"_%s #%d\n" % (name, i) for i, name in enumerate(names, 1)))
        for start in range(0, len(table), 50_000):
            rows = zip(*(tokens[start : start + 50_000].tolist() for tokens in table.columns.values()))
            file.write(b"\n".join(map(b" ".join, rows)) + b"\n")
