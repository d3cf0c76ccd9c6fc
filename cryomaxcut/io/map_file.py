"""3D maps on disk. They are read a slab at a time, so that a large mask or reference takes no memory."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Callable, Iterator, Sequence

import numpy as np
from mrcfile.dtypes import HEADER_DTYPE

from ..errors import InputError
from ..options import MAX_BOX
from .mrc import MrcFile, layout_of, parse_header, spacing_angstrom
from .streams import unpacked, unpacked_size

_SLAB_VOXELS = 1 << 21
_UNSIGNED = np.arange(256, dtype=np.float32)
_SIGNED = _UNSIGNED.astype(np.uint8).view(np.int8).astype(np.float32)


@dataclass(frozen=True)
class MapFile:
    """A volume, with what its header says of its place. Arrays are in the order z, y, x, whatever the file's."""

    file: MrcFile
    order: np.ndarray  # (3,): which of the file's axes z, y and x are
    voxel_angstrom: np.ndarray  # (3,), 0 when unknown
    corner_voxels: np.ndarray  # (3,): where the first voxel lies; from the origin or, if that is 0, from the start
    byte_values: np.ndarray | None  # (256,) what each byte means, in a file of bytes

    @property
    def shape(self) -> np.ndarray:
        """The voxels along z, y and x."""
        return np.array([self.file.count, *self.file.shape])[self.order]

    def slabs(self) -> Iterator[tuple[tuple[slice, ...], np.ndarray]]:
        """Yield the place of each slab in the volume, and its values as float32."""
        file = self.file
        step = max(1, _SLAB_VOXELS // (file.shape[0] * file.shape[1]))
        with unpacked(file.path) as stream:
            stream.seek(file.offset)
            for start in range(0, file.count, step):
                shape = (min(step, file.count - start), *file.shape)
                raw = stream.read(int(np.prod(shape)) * file.dtype.itemsize)
                file.check_unchanged()
                stored = np.frombuffer(raw, file.dtype).reshape(shape)
                values = stored if self.byte_values is None else self.byte_values[stored.view(np.uint8)]
                if not np.isfinite(values).all():
                    raise InputError(f"{file.path}: the map holds NaN or infinite values.")
                place = (slice(start, start + shape[0]), slice(0, shape[1]), slice(0, shape[2]))
                yield tuple(place[axis] for axis in self.order), values.transpose(self.order).astype(np.float32)

    def whole(self) -> np.ndarray:
        """Return the volume [z, y, x]."""
        volume = np.empty(self.shape, np.float32)
        for place, values in self.slabs():
            volume[place] = values
        return volume

    def extremes(self) -> tuple[float, float]:
        """Return the least and the greatest value."""
        ranges = np.array([(values.min(), values.max()) for _, values in self.slabs()])
        return float(ranges.min()), float(ranges.max())

    def resampled(self, weights: Sequence[np.ndarray], convert: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Return the weighted sums of the `convert`ed values. `weights` has a (voxels, points) matrix for each axis."""
        total = np.zeros([matrix.shape[1] for matrix in weights], np.float32)
        for place, values in self.slabs():
            values = convert(values)
            for axis in np.argsort(self.order)[::-1]:  # the slab's thin axis grows, so it comes last
                matrix = weights[axis][place[axis]].astype(np.float32)
                values = np.moveaxis(np.tensordot(values, matrix, (axis, 0)), -1, axis)
            total += values
        return total

    def digest(self) -> str:
        """Return a hash of the values."""
        digest = hashlib.sha256(repr(self.shape.tolist()).encode())
        for _, values in self.slabs():
            digest.update(values.tobytes())
        return digest.hexdigest()


def open_map(path: Path) -> MapFile:
    """Open a map, which may be compressed. Bytes are signed by the standard and unsigned by old habit."""
    found = _open(path)
    if found.byte_values is None:
        return found
    counts = sum(np.bincount(values.astype(np.uint8).ravel(), minlength=256) for _, values in found.slabs())
    # The wrong reading wraps around, and so has the greater variance.
    signed, unsigned = (np.cov(reading, aweights=counts, ddof=0) for reading in (_SIGNED, _UNSIGNED))
    return replace(found, byte_values=_UNSIGNED if unsigned < signed else _SIGNED)


def open_mask(path: Path) -> MapFile:
    """Open a mask. Its bytes run from 0 to 255, or from -128 to 127 as IMOD stores them."""
    found = _open(path)
    if found.byte_values is None:
        return found
    _, first_slab = next(found.slabs())
    return replace(found, byte_values=_SIGNED + 128 if first_slab.flat[0] == 128 else _UNSIGNED)


def read_map(path: Path) -> tuple[np.ndarray, float]:
    """Return a volume [z, y, x] and its pixel size in Å, which is 0 when unknown."""
    found = open_map(path)
    return found.whole(), float(found.voxel_angstrom[2])


def _open(path: Path) -> MapFile:
    with unpacked(path) as stream:
        header = parse_header(path, stream.read(HEADER_DTYPE.itemsize))
    sides = [int(header[name]) for name in ("nx", "ny", "nz")]
    if min(sides) < 2:
        raise InputError(f"{path}: is a single image, where a 3D map is needed.")
    if max(sides) > MAX_BOX:
        raise InputError(f"{path}: has {' x '.join(map(str, sides))} voxels, and the limit is {MAX_BOX:,} a side.")
    claimed = HEADER_DTYPE.itemsize + abs(int(header["nsymbt"])) + 4 * int(np.prod(sides))
    file = layout_of(path, header, unpacked_size(path, claimed + 1))
    axes = [int(header[name]) for name in ("maps", "mapr", "mapc")]
    order = np.argsort(axes)[::-1] if sorted(axes) == [1, 2, 3] else np.arange(3)
    voxel = np.array([spacing_angstrom(header, axis) or file.pixel_size_angstrom for axis in "zyx"])
    origin = np.array([float(header["origin"][axis]) for axis in "zyx"])
    origin = np.where(np.isfinite(origin), origin, 0) / np.where(voxel > 0, voxel, 1)
    start = np.array([float(header[f"n{axis}start"]) for axis in "zyx"])[order]  # which is in the file's order
    return MapFile(
        file, order, voxel, origin if origin.any() else start, _UNSIGNED if file.dtype.itemsize == 1 else None
    )
