"""MRC stacks and maps, read with tolerance for the headers that programs really write."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import mrcfile
import numpy as np
from mrcfile.dtypes import HEADER_DTYPE

from ..errors import InputError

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


def open_mrc(path: Path) -> MrcFile:
    """Check the header against the file's size. Only the fields that locate the data are trusted."""
    try:
        size = path.stat().st_size
        with open(path, "rb") as file:
            raw = file.read(HEADER_DTYPE.itemsize)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}).") from error
    if len(raw) < HEADER_DTYPE.itemsize:
        raise InputError(f"{path}: is truncated: {size} bytes are too few for an MRC header.")
    # Machine stamps are often wrong; only one byte order gives a sane width.
    for order in "<>":
        header = np.frombuffer(raw, HEADER_DTYPE.newbyteorder(order))[0]
        if 0 < header["nx"] < 65536 and 0 < header["ny"] < 65536 and header["nz"] > 0:
            break
    else:
        raise InputError(f"{path}: is not an MRC file. Convert other formats to .mrcs, or import them into Scipion.")
    if header["mode"] not in _MODES:
        raise InputError(f"{path}: has MRC mode {header['mode']}; modes 0, 1, 2, 6 and 12 are read.")
    dtype, shape = np.dtype(order + _MODES[header["mode"]]), (int(header["ny"]), int(header["nx"]))
    count, extended = int(header["nz"]), int(header["nsymbt"])
    data_bytes = count * shape[0] * shape[1] * dtype.itemsize
    if size == len(raw) + data_bytes:
        extended = 0
    if extended < 0 or size < len(raw) + extended + data_bytes:
        raise InputError(
            f"{path}: is truncated, or its header is wrong: it claims {count} images of {shape[1]} x "
            f"{shape[0]} pixels ({len(raw) + extended + data_bytes} bytes), and the file has {size}."
        )
    if header["mode"] == 0:
        # Bytes are signed by the standard and unsigned by old habit; the wrong reading wraps around.
        sample = np.fromfile(path, np.int8, min(data_bytes, 1 << 18), offset=len(raw) + extended)
        dtype = np.dtype("u1" if sample.view(np.uint8).std() < sample.std() else "i1")
    pixel = float(header["cella"]["x"]) / int(header["mx"]) if header["mx"] > 0 else 0.0
    return MrcFile(path, count, shape, dtype, len(raw) + extended, pixel if 0 < pixel < np.inf else 0.0)


def read_map(path: Path) -> tuple[np.ndarray, float]:
    """A volume [z, y, x] and its pixel size in Å (0 when unknown)."""
    file = open_mrc(path)
    if min(file.count, *file.shape) < 2:
        raise InputError(f"{path}: is a single image, where a 3D map is needed.")
    volume = file.read(np.arange(file.count))
    if not np.isfinite(volume).all():
        raise InputError(f"{path}: the map holds NaN or infinite values.")
    return volume, file.pixel_size_angstrom


def write_map(path: Path, volume: np.ndarray, pixel_size_angstrom: float) -> None:
    with mrcfile.new(path, volume.astype(np.float32, copy=False), overwrite=True) as file:
        file.voxel_size = pixel_size_angstrom
