"""MRC stacks and maps, read with tolerance for the headers that programs really write."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path

import mrcfile
import numpy as np
from mrcfile.dtypes import HEADER_DTYPE

from ..errors import InputError
from .encoding import compression, read_bytes

_MODES = {0: "i1", 1: "i2", 2: "f4", 6: "u2", 12: "f2"}


@dataclass(frozen=True)
class MrcFile:
    """Where the sections of a file lie. A stack and a volume differ only in the reader's eye."""

    path: Path
    count: int
    shape: tuple[int, int]
    dtype: np.dtype
    offset: int
    pixel_size_angstrom: float  # 0 when the header has none

    def read(self, indices: np.ndarray) -> np.ndarray:
        """The sections at 0-based `indices` as float32, with one read for each run of neighbours."""
        out = np.empty((len(indices), *self.shape), self.dtype)
        starts = np.flatnonzero(np.diff(indices, prepend=-2) != 1).tolist()
        try:
            with open(self.path, "rb") as file:
                for start, stop in zip(starts, [*starts[1:], len(indices)]):
                    file.seek(self.offset + int(indices[start]) * out[0].nbytes)
                    if file.readinto(out[start:stop].view(np.uint8).data) != out[start:stop].nbytes:
                        raise InputError(f"{self.path}: became shorter while it was being read.")
        except OSError as error:
            raise InputError(f"{self.path}: cannot be read ({error.strerror}).") from error
        return out.astype(np.float32, copy=False)


@dataclass(frozen=True)
class MrcMap:
    """A volume, with what its header says of its place. Arrays are in the order z, y, x."""

    values: np.ndarray
    voxel_angstrom: np.ndarray  # (3,), 0 when unknown
    corner_voxels: np.ndarray  # (3,): where the first voxel lies; from the origin or, if that is 0, from the start
    is_bytes: bool  # then `values` are signed, though they may not be meant so


def open_mrc(path: Path) -> MrcFile:
    """Check the header against the file's size. Only the fields that locate the data are trusted."""
    try:
        size = path.stat().st_size
        with open(path, "rb") as file:
            raw = file.read(HEADER_DTYPE.itemsize)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}).") from error
    try:
        found = _layout(path, _header(path, raw), size)
    except InputError:
        if name := compression(raw):
            raise InputError(f"{path}: is compressed ({name}). Unpack it: stacks are read in pieces.") from None
        raise
    if found.dtype.itemsize > 1:
        return found
    # Bytes are signed by the standard and unsigned by old habit; the wrong reading wraps around.
    sample = np.fromfile(path, np.int8, min(size - found.offset, 1 << 18), offset=found.offset)
    return replace(found, dtype=np.dtype("u1" if sample.view(np.uint8).std() < sample.std() else "i1"))


def _header(path: Path, raw: bytes) -> np.void:
    if len(raw) < HEADER_DTYPE.itemsize:
        raise InputError(f"{path}: is truncated: {len(raw)} bytes are too few for an MRC header.")
    # Machine stamps are often wrong; only one byte order gives a sane width.
    for order in "<>":
        header = np.frombuffer(raw, HEADER_DTYPE.newbyteorder(order), 1)[0]
        if 0 < header["nx"] < 65536 and 0 < header["ny"] < 65536 and header["nz"] > 0:
            return header
    raise InputError(f"{path}: is not an MRC file. Convert other formats to .mrcs, or import them into Scipion.")


def _layout(path: Path, header: np.void, size: int) -> MrcFile:
    """Of a file of `size` bytes."""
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
    return MrcFile(path, count, shape, dtype, HEADER_DTYPE.itemsize + extended, _spacing(header, "x"))


def _spacing(header: np.void, axis: str) -> float:
    """In Å; 0 when the header has none."""
    spacing = float(header["cella"][axis]) / int(header[f"m{axis}"]) if header[f"m{axis}"] > 0 else 0.0
    return spacing if 0 < spacing < np.inf else 0.0


def read_placed_map(path: Path) -> MrcMap:
    """Of a file that may be compressed, and may have its axes in any order."""
    raw = read_bytes(path)
    header = _header(path, raw)
    file = _layout(path, header, len(raw))
    if min(file.count, *file.shape) < 2:
        raise InputError(f"{path}: is a single image, where a 3D map is needed.")
    stored = np.frombuffer(raw, file.dtype, file.count * file.shape[0] * file.shape[1], file.offset)
    axes = [int(header[name]) for name in ("maps", "mapr", "mapc")]
    order = np.argsort(axes)[::-1] if sorted(axes) == [1, 2, 3] else np.arange(3)
    values = stored.reshape(file.count, *file.shape).transpose(order).astype(np.float32, order="C")
    if not np.isfinite(values).all():
        raise InputError(f"{path}: the map holds NaN or infinite values.")
    voxel = np.array([_spacing(header, axis) or file.pixel_size_angstrom for axis in "zyx"])
    origin = np.nan_to_num([float(header["origin"][axis]) for axis in "zyx"]) / np.where(voxel > 0, voxel, 1)
    start = np.array([float(header[f"n{axis}start"]) for axis in "zyx"])[order]  # which is in the file's order
    return MrcMap(values, voxel, origin if origin.any() else start, file.dtype.itemsize == 1)


def read_map(path: Path) -> tuple[np.ndarray, float]:
    """A volume [z, y, x] and its pixel size in Å (0 when unknown)."""
    found = read_placed_map(path)
    unsigned = found.values % 256 if found.is_bytes else found.values
    is_unsigned = found.is_bytes and unsigned.std() < found.values.std()
    return unsigned if is_unsigned else found.values, float(found.voxel_angstrom[2])


def write_map(
    path: Path, volume: np.ndarray, pixel_size_angstrom: float, corner_voxels: np.ndarray | None = None
) -> None:
    with mrcfile.new(path, volume.astype(np.float32, copy=False), overwrite=True) as file:
        file.voxel_size = pixel_size_angstrom
        if corner_voxels is not None:
            file.header.origin = tuple(corner_voxels[::-1] * pixel_size_angstrom)
