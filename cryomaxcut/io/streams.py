"""The content of input files, which may be compressed, within the limits on their size."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import math
import zlib
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, Iterator

from ..errors import InputError
from .limits import HARMLESS_BYTES, MAX_EXPANSION, MAX_TABLE_BYTES, MEGABYTE

OPENERS: dict[str, Any] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
_PIECE_BYTES = 8 * MEGABYTE
_COPIES_IN_PARSING = 3  # of a table: its bytes, its plain text and its cells


@contextmanager
def unpacked(path: Path) -> Iterator[IO[bytes]]:
    """Open a file for reading. One whose name ends in .gz, .bz2 or .xz is unpacked on the way."""
    try:
        with OPENERS.get(path.suffix, open)(path, "rb") as stream:
            yield stream
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        cause = getattr(error, "strerror", None) or f"it is damaged or truncated, or not {path.suffix} data: {error}"
        raise InputError(f"{path}: cannot be read ({cause}).") from error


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
