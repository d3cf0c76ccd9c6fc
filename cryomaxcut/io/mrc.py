"""MRC files, read with tolerance for the headers that programs really write."""

from __future__ import annotations

import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import mrcfile
import numpy as np
from mrcfile.dtypes import HEADER_DTYPE

from ..errors import InputError
from .streams import OPENERS

_MODES = {0: "i1", 1: "i2", 2: "f4", 6: "u2", 12: "f2"}
_SPACINGS = (1e-3, 1e5)  # Å: others are left by programs that write no cell


class Stamp(NamedTuple):
    """What changes when a file is written to or replaced."""

    size: int
    modified_ns: int
    inode: int

    @staticmethod
    def of(path: Path) -> Stamp:
        """Return the stamp that the file has now."""
        try:
            status = os.stat(path)
        except OSError as error:
            raise InputError(f"{path}: cannot be read ({error.strerror}).") from error
        return Stamp(status.st_size, status.st_mtime_ns, status.st_ino)


@dataclass(frozen=True)
class MrcFile:
    """Where the sections of a file lie. A stack and a volume differ only in the reader's eye."""

    path: Path
    count: int
    shape: tuple[int, int]
    dtype: np.dtype
    offset: int
    pixel_size_angstrom: float  # 0 when the header has none
    stamp: Stamp  # of the file when it was opened

    def check_unchanged(self) -> None:
        """Raise `InputError` if the file is no longer the one that was opened."""
        if Stamp.of(self.path) != self.stamp:
            raise InputError(
                f"{self.path}: was rewritten during the run, so the result would mix old and new images. None was "
                "written. Run again once no other program writes to it."
            )

    def read(self, indices: np.ndarray) -> np.ndarray:
        """The sections at 0-based `indices` as float32, with one read for each run of neighbours."""
        out = np.empty((len(indices), *self.shape), self.dtype)
        starts = np.flatnonzero(np.diff(indices, prepend=-2) != 1).tolist()
        try:
            with open(self.path, "rb") as file:
                for start, stop in zip(starts, [*starts[1:], len(indices)]):
                    file.seek(self.offset + int(indices[start]) * out[0].nbytes)
                    if file.readinto(out[start:stop].view(np.uint8).data) != out[start:stop].nbytes:
                        raise InputError(f"{self.path}: became shorter during the run. Is another program writing it?")
        except OSError as error:
            raise InputError(f"{self.path}: cannot be read ({error.strerror}).") from error
        self.check_unchanged()
        return out.astype(np.float32, copy=False)


def open_mrc(path: Path) -> MrcFile:
    """Check the header against the file's size. Only the fields that locate the data are trusted."""
    try:
        size = path.stat().st_size
        with open(path, "rb") as file:
            raw = file.read(HEADER_DTYPE.itemsize)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}).") from error
    try:
        found = layout_of(path, parse_header(path, raw), size)
    except InputError:
        if path.suffix in OPENERS:
            raise InputError(f"{path}: is compressed. Unpack it: stacks are read in pieces.") from None
        raise
    if found.dtype.itemsize > 1:
        return found
    # Bytes are signed by the standard and unsigned by old habit; the wrong reading wraps around.
    sample = np.fromfile(path, np.int8, min(size - found.offset, 1 << 18), offset=found.offset)
    return replace(found, dtype=np.dtype("u1" if sample.view(np.uint8).std() < sample.std() else "i1"))


def parse_header(path: Path, raw: bytes) -> np.void:
    """Return the header with which the `raw` bytes of a file begin."""
    if len(raw) < HEADER_DTYPE.itemsize:
        raise InputError(f"{path}: is truncated: {len(raw)} bytes are too few for an MRC header.")
    # Machine stamps are often wrong; only one byte order gives a sane width.
    for order in "<>":
        header = np.frombuffer(raw, HEADER_DTYPE.newbyteorder(order), 1)[0]
        if 0 < header["nx"] < 65536 and 0 < header["ny"] < 65536 and header["nz"] > 0:
            return header
    raise InputError(f"{path}: is not an MRC file. Convert other formats to .mrcs, or import them into Scipion.")


def layout_of(path: Path, header: np.void, size: int) -> MrcFile:
    """Return where the sections lie in a file of `size` bytes."""
    if header["mode"] not in _MODES:
        raise InputError(f"{path}: has MRC mode {header['mode']}; modes 0, 1, 2, 6 and 12 are read.")
    dtype = np.dtype(header.dtype["nx"].byteorder + _MODES[header["mode"]])
    count, shape = int(header["nz"]), (int(header["ny"]), int(header["nx"]))
    plain_size = HEADER_DTYPE.itemsize + count * shape[0] * shape[1] * dtype.itemsize
    extended = 0 if size == plain_size else int(header["nsymbt"])
    if extended < 0 or size < plain_size + extended:
        raise InputError(
            f"{path}: is truncated, or its header is wrong: it claims {count} images of {shape[1]} x "
            f"{shape[0]} pixels ({plain_size + extended} bytes), and the file has {size}."
        )
    offset = HEADER_DTYPE.itemsize + extended
    return MrcFile(path, count, shape, dtype, offset, spacing_angstrom(header, "x"), Stamp.of(path))


def spacing_angstrom(header: np.void, axis: str) -> float:
    """Return the voxel size along an axis, or 0 when the header has none that can be meant."""
    spacing = float(header["cella"][axis]) / int(header[f"m{axis}"]) if header[f"m{axis}"] > 0 else 0.0
    return spacing if _SPACINGS[0] < spacing < _SPACINGS[1] else 0.0


def write_map(
    path: Path, volume: np.ndarray, pixel_size_angstrom: float, corner_voxels: np.ndarray | None = None
) -> None:
    with mrcfile.new(path, volume.astype(np.float32, copy=False), overwrite=True) as file:
        file.voxel_size = pixel_size_angstrom
        if corner_voxels is not None:
            file.header.origin = tuple(corner_voxels[::-1] * pixel_size_angstrom)
