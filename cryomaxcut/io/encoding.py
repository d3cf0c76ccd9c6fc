"""Files as people save them: compressed, in any Unicode encoding, with any line ends."""

from __future__ import annotations

import codecs
import importlib
import io
import math
import zlib
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Iterator

from ..errors import InputError
from .limits import HARMLESS_BYTES, MAX_EXPANSION, MAX_TABLE_BYTES, MEGABYTE

_COMPRESSIONS = {b"\x1f\x8b\x08": "gzip", b"BZh": "bz2", b"\xfd7zXZ\0": "lzma"}
# The marks of UTF-32 come first, since one of them begins as UTF-16's does.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_UNMARKED = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be")
_PIECE_BYTES = 8 * MEGABYTE
_COPIES_IN_PARSING = 3  # of a table: its bytes, its plain text and its cells


def compression(start: bytes) -> str | None:
    """The module that unpacks a file with these first bytes."""
    return next((name for magic, name in _COMPRESSIONS.items() if start.startswith(magic)), None)


@contextmanager
def unpacked(path: Path) -> Iterator[IO[bytes]]:
    """Open a file for reading, and unpack it on the way if it is compressed, whatever its name."""
    try:
        with open(path, "rb") as file:
            name = compression(file.peek(8))
            if name is None:
                yield file
                return
            module = importlib.import_module(name)
            try:
                yield module.open(file)
            except (OSError, EOFError, zlib.error, getattr(module, "LZMAError", OSError)) as error:
                raise InputError(f"{path}: is compressed ({name}), and is damaged or truncated ({error}).") from error
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}).") from error


def unpacked_size(path: Path, most: int) -> int:
    """Return the bytes that a file holds, counting no further than `most`."""
    with unpacked(path) as stream:
        return min(most, path.stat().st_size) if isinstance(stream, io.BufferedReader) else stream.seek(most)


def read_start(path: Path, count: int) -> bytes:
    """Return the first `count` bytes of a file's content."""
    with unpacked(path) as stream:
        return stream.read(count)


def read_table_bytes(path: Path, memory_bytes: float = math.inf) -> bytes:
    """Return a table's content, unless that is past a limit or cannot be parsed within `memory_bytes`."""
    with unpacked(path) as stream:
        size = path.stat().st_size
        expanded = max(MAX_EXPANSION * size, HARMLESS_BYTES)
        most, reason = min(
            (MAX_TABLE_BYTES, "which is the limit for a table."),
            (expanded, f"which is over {MAX_EXPANSION} times its size on disk. If it is a table, unpack it first."),
            (memory_bytes / _COPIES_IN_PARSING, "and would not fit in the memory that is allowed."),
        )
        pieces, total = [], 0
        while max(size, total) <= most and (piece := stream.read(_PIECE_BYTES)):
            pieces.append(piece)
            total += len(piece)
    if max(size, total) > most:
        raise InputError(f"{path}: holds more than {most / MEGABYTE:,.0f} MB, {reason}")
    return b"".join(pieces)


def plain_text(raw: bytes) -> bytes:
    """With line feeds, and in UTF-8 if it was in wider units. A legacy code page stays as it is."""
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if encoding is None and b"\0" in raw[:4]:
        encoding = next((name for name in _UNMARKED if "data_".encode(name) in raw and _starts_as(raw, name)), None)
    if encoding:
        raw = raw.decode(encoding, "replace").encode()
    return raw.replace(codecs.BOM_UTF8, b"").replace(b"\r\n", b"\n").replace(b"\r", b"\n").rstrip(b"\x1a")


def _starts_as(raw: bytes, encoding: str) -> bool:
    """A STAR file's first character is ASCII."""
    return "\0" < raw[:4].decode(encoding, "replace")[:1] < "\x7f"
