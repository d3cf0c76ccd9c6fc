"""From the text of a STAR file to tokens.

It is read line by line, as RELION reads it. A CIF parser would take values such as Data_2021/a.mrc for keywords,
and let a row that lacks a value borrow from the next.
"""

from __future__ import annotations

import io
import re
from dataclasses import dataclass, field
from itertools import islice
from typing import Iterator, NamedTuple, NoReturn

import numpy as np

from ..errors import InputError
from ..options import MAX_PARTICLES
from .limits import HARMLESS_BYTES, MAX_CELL_BYTES, MAX_COLUMNS, MAX_HEADER_LINES, MAX_LINE_BYTES

EMPTY = b'""'  # as RELION writes it
# For the kinds of quotes that may still be closed. One that is not takes the rest of the line: see `_split`.
_TOKENS = {
    quotes: re.compile(b"".join(rb"%c(?:.*?%c(?=\s|$)|.*)|" % (mark, mark) for mark in quotes) + rb"#(?!N/A).*|\S+")
    for quotes in (b"'\"", b"'", b'"', b"")
}
_KEYWORD_LINE = re.compile(rb"\n[ \t]*((?:data_|loop_|stop_|_)[^\n]*)", re.IGNORECASE)
_CONTENT = re.compile(rb"\n[ \t]*(?:[^\s#]|#N/A)")
_CHUNK_BYTES = 1 << 20  # of rows that are Python objects at one time
_MOST_PADDING = 10  # times the text: cells are kept as wide as the widest of their column


class Block(NamedTuple):
    """A loop, or the pairs of a block."""

    name: bytes
    columns: dict[bytes, np.ndarray]
    is_loop: bool


def tokens_of(line: bytes) -> list[bytes]:
    """With their quotes, and without a comment."""
    if not (b"#" in line or b'"' in line or b"'" in line):
        return line.split()
    return [token for token in _split(line, b"'\"") if token[:1] != b"#" or token == b"#N/A"]


def _split(line: bytes, quotes: bytes) -> list[bytes]:
    """Split a line in linear time: once a quote is found unclosed, no later one of its kind can be closed."""
    tokens = _TOKENS[quotes].findall(line)
    last = tokens[-1] if tokens else b" "
    if last[0] not in quotes or (len(last) > 1 and last[-1] == last[0]):
        return tokens
    return tokens[:-1] + _split(last, quotes.replace(last[:1], b""))


@dataclass
class _Loop:
    """The rows under one header. Places are offsets in `text`."""

    text: bytes
    source: str
    names: list[bytes] = field(default_factory=list)
    _rows: int = 0  # that have been read,
    _widths: list[int] = field(default_factory=list)  # and their longest cell in each column

    def columns(self, start: int, stop: int) -> dict[bytes, np.ndarray]:
        """Of the rows between two places."""
        width, parts = len(self.names), []
        if width > MAX_COLUMNS:
            raise InputError(f"{self.source}: has a table of {width:,} columns, and the limit is {MAX_COLUMNS:,}.")
        if (length := self.text.count(b"\n", start, stop)) > MAX_PARTICLES + MAX_HEADER_LINES:
            raise InputError(
                f"{self.source}: has a table of {length:,} lines, and the limit is {MAX_PARTICLES:,} rows."
            )
        if len(set(self.names)) < width:
            twice = next(name for name in self.names if self.names.count(name) > 1)
            raise InputError(f"{self.source}: has the column {twice.decode(errors='replace')} twice.")
        for place, chunk in self._chunks(start, stop):
            lines = chunk.split(b"\n")
            is_plain = not any(mark in chunk for mark in (b"#", b'"', b"'"))
            rows = list(map(bytes.split if is_plain else tokens_of, lines))
            if not set(map(len, rows)) <= {0, width}:
                self._refuse_row(rows, place)
            if any(rows):
                parts.append(self._packed(list(zip(*filter(None, rows)))))
        columns = map(np.concatenate, zip(*parts)) if parts else [np.zeros(0, "S1")] * width
        return dict(zip(self.names, columns))

    def _packed(self, columns: list[tuple[bytes, ...]]) -> list[np.ndarray]:
        """Turn the cells of some more rows into arrays, unless one is so long that they would take all memory."""
        widths = [max(map(len, column)) for column in columns]
        self._widths = list(map(max, widths, self._widths or widths))
        self._rows += len(columns[0])
        widest = max(self._widths)
        if widest > MAX_CELL_BYTES:
            fault = f"the limit is {MAX_CELL_BYTES:,}"
        elif self._rows * sum(self._widths) > max(HARMLESS_BYTES, _MOST_PADDING * len(self.text)):
            fault = f"that is over {_MOST_PADDING} times as long as most rows, which is the limit in a large table"
        else:
            return [np.array(column, f"S{width}") for column, width in zip(columns, widths)]
        name = self.names[self._widths.index(widest)].decode(errors="replace")
        raise InputError(f"{self.source}: a cell of {name} has {widest:,} characters, and {fault}.")

    def _chunks(self, start: int, stop: int) -> Iterator[tuple[int, bytes]]:
        while start < stop:
            end = self.text.find(b"\n", start + _CHUNK_BYTES, stop)
            end = stop if end < 0 else end
            yield start, self.text[start:end]
            start = end

    def _refuse_row(self, rows: list[list[bytes]], place: int) -> NoReturn:
        """Name the first of the `rows` that has too few or too many values. They are the lines from that `place`."""
        index, row = next((index, row) for index, row in enumerate(rows) if len(row) not in (0, len(self.names)))
        number = self.text.count(b"\n", 0, place) + index
        if len(row) > len(self.names):
            cause = "A path with spaces needs quotes."
        elif number == self.text.count(b"\n"):
            cause = "Is the file truncated?"
        else:
            cause = 'If a cell is empty, write "" or <NA> there (in pandas, na_rep="<NA>"), or drop its column.'
        raise InputError(f"{self.source}: line {number} has {len(row)} values for {len(self.names)} columns. {cause}")


def _keyword_lines(text: bytes) -> Iterator[tuple[list[bytes], int, int]]:
    """The tokens, start and end of each line that is no row, and last an end mark."""
    for match in _KEYWORD_LINE.finditer(text):
        tokens = tokens_of(match[1])
        first = tokens[0].lower()
        is_block = first.startswith(b"data_") and len(tokens) == 1 and b"/" not in first
        is_header = all(token[:1] == b"_" or token.lower() in (b"loop_", b"stop_") for token in tokens)
        if is_block or is_header or (first[:1] == b"_" and len(tokens) == 2):
            yield tokens, match.start(), match.end()
    yield [b"stop_"], len(text), len(text)


def blocks_of(text: bytes, source: str) -> list[Block]:
    """Of a text with line feeds."""
    text, name, end = b"\n" + text, b"", 0
    found: list[Block] = []
    loop: _Loop | None = None
    pairs: Block | None = None
    _check_lines(text, source)
    for count, (tokens, start, stop) in enumerate(_keyword_lines(text)):
        if count > MAX_HEADER_LINES:
            raise InputError(f"{source}: has more than {MAX_HEADER_LINES:,} lines of headers, which is the limit.")
        content, first = _CONTENT.search(text, end, start), tokens[0].lower()
        is_column = first[:1] == b"_" and (tokens[-1][:1] == b"_" or tokens[-1].isdigit())
        if loop and (content or not is_column):
            found += [Block(name, loop.columns(end, start), True)] * bool(loop.names)
            loop = None
        elif content and not _add_late_value(pairs, text[end:start]):
            line = text.count(b"\n", 0, content.end())
            raise InputError(f"{source}: is not valid STAR: line {line} is in no table, and is no comment (#).")
        loop, end = _Loop(text, source) if first == b"loop_" else loop, stop
        if loop:
            loop.names += [token[1:] for token in tokens if token[:1] == b"_"]
        elif first.startswith(b"data_"):
            name, pairs = tokens[0][5:], None
        elif first[:1] == b"_":
            if pairs is None:
                found.append(pairs := Block(name, {}, False))
            pairs.columns[tokens[0][1:]] = np.array(tokens[1:2] or [EMPTY], "S")
    return found


def _check_lines(text: bytes, source: str) -> None:
    """Refuse a line that is past the limit. The `text` starts with a line feed."""
    end = 0
    while end + MAX_LINE_BYTES + 1 < len(text):
        later = text.rfind(b"\n", end + 1, end + MAX_LINE_BYTES + 2)
        if later < 0:
            line = text.count(b"\n", 0, end + 1)
            raise InputError(f"{source}: line {line} is longer than {MAX_LINE_BYTES:,} characters, which is the limit.")
        end = later


def _add_late_value(pairs: Block | None, text: bytes) -> bool:
    """Text outside a loop can only be the value of the name on the line before. Returns whether it is."""
    tokens = list(islice((token for line in io.BytesIO(text) for token in tokens_of(line.rstrip())), 2))
    name = next(reversed(pairs.columns)) if pairs else b""
    if pairs is None or len(tokens) != 1 or pairs.columns[name][0] != EMPTY:
        return False
    pairs.columns[name] = np.array(tokens, "S")
    return True
