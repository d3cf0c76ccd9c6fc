"""Files as people save them: compressed, in any Unicode encoding, with any line ends."""

from __future__ import annotations

import codecs
import importlib
import zlib
from pathlib import Path

from ..errors import InputError

_COMPRESSIONS = {b"\x1f\x8b\x08": "gzip", b"BZh": "bz2", b"\xfd7zXZ\0": "lzma"}
# The marks of UTF-32 come first, since one of them begins as UTF-16's does.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_UNMARKED = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be")


def compression(start: bytes) -> str | None:
    """The module that unpacks a file with these first bytes."""
    return next((name for magic, name in _COMPRESSIONS.items() if start.startswith(magic)), None)


def read_bytes(path: Path, most: int = -1) -> bytes:
    """The file's content, or its first `most` bytes; unpacked if it is compressed, whatever its name."""
    try:
        with open(path, "rb") as file:
            name = compression(file.peek(8))
            if name is None:
                return file.read(most)
            module = importlib.import_module(name)
            try:
                return module.open(file).read(most)
            except (OSError, EOFError, zlib.error, getattr(module, "LZMAError", OSError)) as error:
                raise InputError(f"{path}: is compressed ({name}), and is damaged or truncated ({error}).") from error
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}).") from error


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
