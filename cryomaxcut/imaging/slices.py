"""Kernels that read and write central slices of a padded half-space Fourier grid.

A grid is float32 [block, z, y, x, 16]: 8 complex volumes lie side by side in each voxel, so one
cache line and one vector instruction serve 8 volumes. Only x >= 0 is kept; a sample with x < 0
is replaced by its Friedel mate, and `place[3]` holds -1 for it.
"""

from __future__ import annotations

import numpy as np

from .lanes import kernel, load16, load_pair, prefetch, splat, store

LANES = 8
ONE = np.float32(1)
AHEAD = 12  # points whose voxels are fetched early. That halves the time in a grid that outgrows the cache
_CACHED = 1 << 20  # floats: in a smaller grid it only costs time


@kernel
def locate(rotation: np.ndarray, points: np.ndarray, side: int, voxel: np.ndarray, place: np.ndarray) -> None:
    """Fill the first `voxel` and the fractions `place[:3]` of `points` (2, P; grid units), rotated."""
    r = rotation
    xx, xy, yx, yy, zx, zy = r[0, 0], r[0, 1], r[1, 0], r[1, 1], r[2, 0], r[2, 1]
    centre, rows, columns = np.float32(side // 2), np.int32(side), np.int32(side // 2 + 1)
    for p in range(points.shape[1]):
        u, v = points[0, p], points[1, p]
        x = xx * u + xy * v
        sign = -ONE if x < 0 else ONE
        x, y, z = sign * x, sign * (yx * u + yy * v) + centre, sign * (zx * u + zy * v) + centre
        ix, iy, iz = np.int32(x), np.int32(y), np.int32(z)
        voxel[p] = np.int32(np.int32(iz * rows + iy) * columns + ix)
        place[0, p], place[1, p], place[2, p] = x - np.float32(ix), y - np.float32(iy), z - np.float32(iz)
        place[3, p] = sign


@kernel
def _fetch_cell(grid: np.ndarray, first: int, dy: int, dz: int) -> None:
    if grid.size > _CACHED:
        for at in (first, first + dy, first + dz, first + dz + dy):
            prefetch(grid, at)
            prefetch(grid, at + 16)


@kernel
def gather(grid: np.ndarray, voxel: np.ndarray, place: np.ndarray, weight: np.ndarray, out: np.ndarray) -> None:
    """out[p] = weight[p] times the trilinear value of one block [z, y, x, 16] at each located point."""
    dy = grid.shape[2] * 16
    dz = grid.shape[1] * dy
    for p in range(len(voxel)):
        _fetch_cell(grid, voxel[min(p + AHEAD, len(voxel) - 1)] * 16, dy, dz)
        o, fx, fy, fz = voxel[p] * 16, splat(place[0, p]), splat(place[1, p]), splat(place[2, p])
        a, b, c, d = load16(grid, o), load16(grid, o + dy), load16(grid, o + dz), load16(grid, o + dz + dy)
        a += (load16(grid, o + 16) - a) * fx
        b += (load16(grid, o + dy + 16) - b) * fx
        c += (load16(grid, o + dz + 16) - c) * fx
        d += (load16(grid, o + dz + dy + 16) - d) * fx
        a += (b - a) * fy
        c += (d - c) * fy
        store(out, p * 16, (a + (c - a) * fz) * weight[p])


@kernel
def spread(grid: np.ndarray, voxel: np.ndarray, place: np.ndarray, weight: np.ndarray, values: np.ndarray) -> None:
    """The adjoint of `gather`: add weight[p] * values[p] to one block."""
    dy = grid.shape[2] * 16
    dz = grid.shape[1] * dy
    for p in range(len(voxel)):
        _fetch_cell(grid, voxel[min(p + AHEAD, len(voxel) - 1)] * 16, dy, dz)
        o, fx, fy = voxel[p] * 16, splat(place[0, p]), splat(place[1, p])
        gx = splat(ONE) - fx
        value = load16(values, p * 16) * weight[p]
        far = value * place[2, p]
        near = value - far
        b, d = near * fy, far * fy
        for at, v in ((o, near - b), (o + dy, b), (o + dz, far - d), (o + dz + dy, d)):
            store(grid, at, load16(grid, at) + v * gx)
            store(grid, at + 16, load16(grid, at + 16) + v * fx)


@kernel
def mirror(row: np.ndarray, place: np.ndarray, out: np.ndarray) -> None:
    """Copy a complex `row`, conjugated where `locate` took the Friedel mate, to the floats `out`."""
    floats = row.view(np.float32)
    for p in range(place.shape[1]):
        out[2 * p], out[2 * p + 1] = floats[2 * p], floats[2 * p + 1] * place[3, p]


@kernel
def lane_products(block: np.ndarray, image: np.ndarray, out: np.ndarray) -> None:
    """out[l] = the real inner product of lane l of `block` (P, 16) with `image` (2 P,)."""
    total = other = splat(0)
    for p in range(0, len(block), 2):  # a disc has an even number of pixels
        total += load16(block, p * 16) * load_pair(image, p * 2)
        other += load16(block, p * 16 + 16) * load_pair(image, p * 2 + 2)
    total += other
    sums = np.empty(16, np.float32)
    store(sums, 0, total)
    for lane in range(LANES):
        out[lane] = sums[2 * lane] + sums[2 * lane + 1]


@kernel
def back_project(
    grid: np.ndarray,
    points: np.ndarray,
    images: np.ndarray,
    rotations: np.ndarray,
    order: np.ndarray,
    coefficients: np.ndarray,
) -> None:
    """Add coefficients[i, l] * images[i] to lane l of one block, for each i in `order`."""
    count = points.shape[1]
    voxel, place = np.empty(count, np.int32), np.empty((4, count), np.float32)
    image, values = np.empty(2 * count, np.float32), np.empty((count, 16), np.float32)
    ones, doubled = np.ones(count, np.float32), np.empty(16, np.float32)
    for i in order:
        locate(rotations[i], points, grid.shape[0], voxel, place)
        mirror(images[i], place, image)
        for lane in range(16):
            doubled[lane] = coefficients[i, lane // 2]
        scale = load16(doubled, 0)
        for p in range(count):
            store(values, p * 16, scale * load_pair(image, p * 2))
        spread(grid, voxel, place, ones, values)


@kernel
def correlate(
    grid: np.ndarray, points: np.ndarray, images: np.ndarray, rotations: np.ndarray, order: np.ndarray, out: np.ndarray
) -> None:
    """The adjoint of `back_project`: out[i, l] = <images[i], slice of lane l at rotations[i]>."""
    count = points.shape[1]
    voxel, place = np.empty(count, np.int32), np.empty((4, count), np.float32)
    image, values = np.empty(2 * count, np.float32), np.empty((count, 16), np.float32)
    ones = np.ones(count, np.float32)
    for i in order:
        locate(rotations[i], points, grid.shape[0], voxel, place)
        mirror(images[i], place, image)
        gather(grid, voxel, place, ones, values)
        lane_products(values, image, out[i])


@kernel
def project(grid: np.ndarray, points: np.ndarray, rotations: np.ndarray, out: np.ndarray) -> None:
    """out[l, i, p] = the complex slice of lane l of one block at rotations[i]."""
    count = points.shape[1]
    voxel, place = np.empty(count, np.int32), np.empty((4, count), np.float32)
    values, ones = np.empty((count, 16), np.float32), np.ones(count, np.float32)
    for i in range(len(rotations)):
        locate(rotations[i], points, grid.shape[0], voxel, place)
        gather(grid, voxel, place, ones, values)
        for lane in range(len(out)):
            for p in range(count):
                out[lane, i, p] = complex(values[p, 2 * lane], values[p, 2 * lane + 1] * place[3, p])


@kernel
def sampled_sums(
    field: np.ndarray, pixels: np.ndarray, amplitudes: np.ndarray, rotations: np.ndarray, out: np.ndarray
) -> None:
    """out[i] = Σ_p amplitudes[i, p]² × the nearest voxel of `field`, an unpadded scalar grid [z, y, x]."""
    count, side = pixels.shape[1], len(field)
    voxel, place = np.empty(count, np.int32), np.empty((4, count), np.float32)
    flat, half = field.reshape(-1), np.float32(0.5)
    for i in range(len(rotations)):
        locate(rotations[i], pixels, side, voxel, place)
        total = np.float32(0)
        for p in range(count):
            step = (place[0, p] > half) + ((place[1, p] > half) + (place[2, p] > half) * side) * field.shape[2]
            total += amplitudes[i, p] ** 2 * flat[np.uint32(voxel[p] + step)]
        out[i] = total
