"""Kernels that read and write central slices of a padded half-space Fourier grid.

A grid is float32 [block, z, y, x, 8]: 4 complex volumes lie side by side in each voxel, so one vector instruction
serves them all. Only x >= 0 is kept; a sample with x < 0 is replaced by its Friedel mate, and `place[3]` is then -1.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from .lanes import folded, inlined, kernel, load8, load_pair, prefetch, splat, store

LANES = 4
VOXEL = 2 * LANES  # floats
ONE = np.float32(1)
_AHEAD = 12  # points whose voxels are fetched early. That halves the time in a grid that outgrows the cache
_CACHED = 1 << 20  # floats: adding to a smaller grid is faster without


@inlined
def _place(x: Any, y: Any, z: Any, side: int, p: int, voxel: np.ndarray, place: np.ndarray) -> None:
    centre, rows, columns = np.float32(side // 2), np.int32(side), np.int32(side // 2 + 1)
    sign = -ONE if x < 0 else ONE
    x, y, z = sign * x, sign * y + centre, sign * z + centre
    ix, iy, iz = np.int32(x), np.int32(y), np.int32(z)
    voxel[p] = np.int32(np.int32(iz * rows + iy) * columns + ix)
    place[0, p], place[1, p], place[2, p] = x - np.float32(ix), y - np.float32(iy), z - np.float32(iz)
    place[3, p] = sign


@kernel
def locate(rotation: np.ndarray, points: np.ndarray, side: int, voxel: np.ndarray, place: np.ndarray) -> None:
    """Fill the first `voxel` and the fractions `place[:3]` of `points` (2, P; grid units), rotated."""
    r = rotation
    xx, xy, yx, yy, zx, zy = r[0, 0], r[0, 1], r[1, 0], r[1, 1], r[2, 0], r[2, 1]
    for p in range(points.shape[1]):
        u, v = points[0, p], points[1, p]
        _place(xx * u + xy * v, yx * u + yy * v, zx * u + zy * v, side, p, voxel, place)


@inlined
def _fetch_cell(grid: np.ndarray, first: int, dy: int, dz: int) -> None:
    for at in (first, first + dy, first + dz, first + dz + dy):
        prefetch(grid, at)
        prefetch(grid, at + VOXEL)


@inlined
def _read_cell(grid: np.ndarray, o: int, dy: int, dz: int, fx: float, fy: float, fz: float) -> Any:
    """The trilinear value in the cell whose first voxel is at the offset `o`."""
    a, b, c, d = load8(grid, o), load8(grid, o + dy), load8(grid, o + dz), load8(grid, o + dz + dy)
    a += (load8(grid, o + VOXEL) - a) * fx
    b += (load8(grid, o + dy + VOXEL) - b) * fx
    c += (load8(grid, o + dz + VOXEL) - c) * fx
    d += (load8(grid, o + dz + dy + VOXEL) - d) * fx
    a += (b - a) * fy
    c += (d - c) * fy
    return a + (c - a) * fz


@inlined
def _add_to_cell(grid: np.ndarray, o: int, dy: int, dz: int, fx: float, fy: float, fz: float, value: Any) -> None:
    """The adjoint of `_read_cell`."""
    far, gx = value * fz, ONE - fx
    near = value - far
    b, d = near * fy, far * fy
    for at, v in ((o, near - b), (o + dy, b), (o + dz, far - d), (o + dz + dy, d)):
        store(grid, at, load8(grid, at) + v * gx)
        store(grid, at + VOXEL, load8(grid, at + VOXEL) + v * fx)


@kernel
def gather(grid: np.ndarray, voxel: np.ndarray, place: np.ndarray, weight: np.ndarray, out: np.ndarray) -> None:
    """out[p] = weight[p] times the trilinear value of one block [z, y, x, 8] at each located point."""
    dy, count = grid.shape[2] * VOXEL, len(voxel)
    dz = grid.shape[1] * dy
    for p in range(count):
        _fetch_cell(grid, voxel[min(p + _AHEAD, count - 1)] * VOXEL, dy, dz)
        value = _read_cell(grid, voxel[p] * VOXEL, dy, dz, place[0, p], place[1, p], place[2, p])
        store(out, p * VOXEL, value * weight[p])


@kernel
def spread(grid: np.ndarray, voxel: np.ndarray, place: np.ndarray, weight: np.ndarray, values: np.ndarray) -> None:
    """The adjoint of `gather`: add weight[p] * values[p] to one block."""
    dy, count, is_large = grid.shape[2] * VOXEL, len(voxel), grid.size > _CACHED
    dz = grid.shape[1] * dy
    for p in range(count):
        if is_large:
            _fetch_cell(grid, voxel[min(p + _AHEAD, count - 1)] * VOXEL, dy, dz)
        value = load8(values, p * VOXEL) * weight[p]
        _add_to_cell(grid, voxel[p] * VOXEL, dy, dz, place[0, p], place[1, p], place[2, p], value)


@kernel
def mirror(row: np.ndarray, place: np.ndarray, out: np.ndarray) -> None:
    """Copy a complex `row`, conjugated where `locate` took the Friedel mate, to the floats `out`."""
    floats = row.view(np.float32)
    for p in range(place.shape[1]):
        out[2 * p], out[2 * p + 1] = floats[2 * p], floats[2 * p + 1] * place[3, p]


@kernel
def back_project(
    grid: np.ndarray,
    points: np.ndarray,
    images: np.ndarray,
    rotations: np.ndarray,
    order: np.ndarray,
    coefficients: np.ndarray,
) -> None:
    """Add coefficients[i, l] * images[i] to lane l, for each i in `order`."""
    count, dy = points.shape[1], grid.shape[3] * VOXEL
    voxel, place, dz = np.empty(count, np.int32), np.empty((4, count), np.float32), grid.shape[2] * dy
    image, doubled = np.empty(2 * count, np.float32), np.zeros(len(grid) * VOXEL, np.float32)
    for i in order:
        locate(rotations[i], points, grid.shape[1], voxel, place)
        mirror(images[i], place, image)
        for lane in range(coefficients.shape[1]):
            doubled[2 * lane] = doubled[2 * lane + 1] = coefficients[i, lane]
        for block in range(len(grid)):
            scale, first = load8(doubled, block * VOXEL), block * grid.shape[1] * dz
            for p in range(count):
                value = scale * load_pair(image, p * 2)
                _add_to_cell(grid, first + voxel[p] * VOXEL, dy, dz, place[0, p], place[1, p], place[2, p], value)


@kernel
def correlate(
    grid: np.ndarray, points: np.ndarray, images: np.ndarray, rotations: np.ndarray, order: np.ndarray, out: np.ndarray
) -> None:
    """The adjoint of `back_project`: out[i, l] = <images[i], slice of lane l at rotations[i]>."""
    count, dy = points.shape[1], grid.shape[3] * VOXEL
    voxel, place, dz = np.empty(count, np.int32), np.empty((4, count), np.float32), grid.shape[2] * dy
    image, sums = np.empty(2 * count, np.float32), np.empty(len(grid) * VOXEL, np.float32)
    for i in order:
        locate(rotations[i], points, grid.shape[1], voxel, place)
        mirror(images[i], place, image)
        for block in range(len(grid)):
            total, first = folded(splat(0)), block * grid.shape[1] * dz
            for p in range(count):
                _fetch_cell(grid, first + voxel[min(p + _AHEAD, count - 1)] * VOXEL, dy, dz)
                value = _read_cell(grid, first + voxel[p] * VOXEL, dy, dz, place[0, p], place[1, p], place[2, p])
                total += value * load_pair(image, p * 2)
            store(sums, block * VOXEL, total)
        for lane in range(out.shape[1]):
            out[i, lane] = sums[2 * lane] + sums[2 * lane + 1]


@kernel
def project(grid: np.ndarray, points: np.ndarray, rotations: np.ndarray, out: np.ndarray) -> None:
    """out[l, i, p] = the complex slice of lane l of one block at rotations[i]."""
    count = points.shape[1]
    voxel, place = np.empty(count, np.int32), np.empty((4, count), np.float32)
    values, ones = np.empty((count, VOXEL), np.float32), np.ones(count, np.float32)
    for i in range(len(rotations)):
        locate(rotations[i], points, grid.shape[0], voxel, place)
        gather(grid, voxel, place, ones, values)
        for lane in range(len(out)):
            row = out[lane, i].view(np.float32)
            for p in range(count):
                row[2 * p], row[2 * p + 1] = values[p, 2 * lane], values[p, 2 * lane + 1] * place[3, p]


@kernel
def turned_sums(grid: np.ndarray, points: np.ndarray, rotations: np.ndarray) -> np.ndarray:
    """Return (blocks, P, 8): the summed values of a `grid` at (P, 3) `points`, turned by each of the `rotations`."""
    count = len(points)
    voxel, place = np.empty(count, np.int32), np.empty((4, count), np.float32)
    values, ones = np.empty((count, VOXEL), np.float32), np.ones(count, np.float32)
    total = np.zeros((len(grid), count, VOXEL), np.float32)
    for r in rotations:
        for p in range(count):
            u, v, w = points[p, 0], points[p, 1], points[p, 2]
            x, y = r[0, 0] * u + r[0, 1] * v + r[0, 2] * w, r[1, 0] * u + r[1, 1] * v + r[1, 2] * w
            _place(x, y, r[2, 0] * u + r[2, 1] * v + r[2, 2] * w, grid.shape[1], p, voxel, place)
        for block in range(len(grid)):
            gather(grid[block], voxel, place, ones, values)
            for p in range(count):
                for real in range(0, VOXEL, 2):
                    total[block, p, real] += values[p, real]
                    total[block, p, real + 1] += values[p, real + 1] * place[3, p]
    return total


@kernel
def sampled_sums(
    grid: np.ndarray, pixels: np.ndarray, amplitudes: np.ndarray, rotations: np.ndarray, out: np.ndarray
) -> None:
    """out[i] = Σ_p amplitudes[i, p]² × the nearest voxel of an unpadded real grid [z, y, x, a multiple of 8]."""
    count, (side, _, depth, width), half = pixels.shape[1], grid.shape, np.float32(0.5)
    voxel, place = np.empty(count, np.int32), np.empty((4, count), np.float32)
    for i in range(len(rotations)):
        locate(rotations[i], pixels, side, voxel, place)
        for p in range(count):
            voxel[p] += (place[0, p] > half) + ((place[1, p] > half) + (place[2, p] > half) * side) * depth
        for first in range(0, width, VOXEL):
            total = folded(splat(0))
            for p in range(count):
                total += load8(grid, voxel[p] * width + first) * (amplitudes[i, p] * amplitudes[i, p])
            store(out, i * width + first, total)
