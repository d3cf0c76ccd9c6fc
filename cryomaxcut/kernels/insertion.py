"""Kernels of direct Fourier reconstruction, on a half-space grid [z, y, x, (real, imaginary, weight, 0)]."""

from __future__ import annotations

import numpy as np

from .lanes import kernel, load8, load_quad, prefetch, store
from .slices import locate

# Pixels that are inserted for all images before the next ones. They lie in a few shells, whose voxels stay cached.
_TILE = 1024
_AHEAD = 24  # pixels whose voxels are fetched early


@kernel
def insert_slices(
    grid: np.ndarray,
    points: np.ndarray,
    first: int,
    end: int,
    values: np.ndarray,
    ctf: np.ndarray,
    rotations: np.ndarray,
    order: np.ndarray,
) -> None:
    """Add CTF × image and CTF² of the images in `order`, for their pixels from `first` up to `end`."""
    for start in range(first, end, _TILE):
        _insert_tile(grid, points[:, start : min(start + _TILE, end)].copy(), start, values, ctf, rotations, order)


@kernel
def _insert_tile(
    grid: np.ndarray,
    points: np.ndarray,
    start: int,
    values: np.ndarray,
    ctf: np.ndarray,
    rotations: np.ndarray,
    order: np.ndarray,
) -> None:
    count, dy = points.shape[1], grid.shape[2] * 4
    dz = grid.shape[1] * dy
    voxel, place = np.zeros(count + _AHEAD, np.int32), np.empty((4, count), np.float32)
    sample, sides = np.zeros((count, 4), np.float32), np.zeros(16, np.float32)
    sides[:4], sides[8:12], sides[12:] = 1, -1, 1
    near_side, slope = load8(sides, 0), load8(sides, 8)  # two voxels that are neighbours in x share a vector
    for i in order:
        locate(rotations[i], points, grid.shape[0], voxel, place)
        floats, weights = values[i, start : start + count].view(np.float32), ctf[i, start : start + count]
        for p in range(count):
            c = weights[p]
            sample[p, 0], sample[p, 1] = c * floats[2 * p], c * floats[2 * p + 1] * place[3, p]
            sample[p, 2], sample[p, 3] = c * c, 0
        for p in range(count):
            o, fy, later = voxel[p] * 4, place[1, p], voxel[p + _AHEAD] * 4
            for at in (later, later + dy, later + dz, later + dz + dy):
                prefetch(grid, at)
                prefetch(grid, at + 4)
            value = load_quad(sample, p * 4) * (near_side + slope * place[0, p])
            far = value * place[2, p]
            near = value - far
            b, d = near * fy, far * fy
            for at, v in ((o, near - b), (o + dy, b), (o + dz, far - d), (o + dz + dy, d)):
                store(grid, at, load8(grid, at) + v)


@kernel
def add_rotated(source: np.ndarray, rotation: np.ndarray, out: np.ndarray) -> None:
    c = source.shape[0] // 2
    for iz in range(-c, c + 1):
        for iy in range(-c, c + 1):
            for ix in range(c + 1):
                if ix * ix + iy * iy + iz * iz >= c * c:
                    break
                x = rotation[0, 0] * ix + rotation[0, 1] * iy + rotation[0, 2] * iz
                sign = -1.0 if x < 0 else 1.0
                y = sign * (rotation[1, 0] * ix + rotation[1, 1] * iy + rotation[1, 2] * iz) + c
                z = sign * (rotation[2, 0] * ix + rotation[2, 1] * iy + rotation[2, 2] * iz) + c
                x *= sign
                real = imaginary = weight = 0.0
                for corner in range(8):
                    jx, jy, jz = int(x) + (corner & 1), int(y) + (corner >> 1 & 1), int(z) + (corner >> 2)
                    share = (1 - abs(x - jx)) * (1 - abs(y - jy)) * (1 - abs(z - jz))
                    real += share * source[jz, jy, jx, 0]
                    imaginary += share * source[jz, jy, jx, 1]
                    weight += share * source[jz, jy, jx, 2]
                out[iz + c, iy + c, ix, 0] += real
                out[iz + c, iy + c, ix, 1] += sign * imaginary
                out[iz + c, iy + c, ix, 2] += weight


@kernel
def mean_weights(grid: np.ndarray) -> np.ndarray:
    c = len(grid) // 2
    total, count = np.zeros(2 * c + 1), np.full(2 * c + 1, 1e-9)
    for z in range(0, len(grid), 3):
        for y in range(len(grid)):
            for x in range(c + 1):
                shell = int(np.sqrt(np.float32((z - c) ** 2 + (y - c) ** 2 + x * x)))
                total[shell] += grid[z, y, x, 2]
                count[shell] += 1
    means = total / count
    for shell in range(c - 1, -1, -1):  # the innermost shells can fall between the planes that were visited
        means[shell] = means[shell] if count[shell] > 1 else means[shell + 1]
    return means


@kernel
def divide_plane(source: np.ndarray, z: int, floor: np.ndarray, plane: np.ndarray) -> None:
    c, reach = len(source) // 2, plane.shape[1] - 1
    for y in range(-reach, reach + 1):
        for x in range(reach + 1):
            weight = max(source[c + y, x, 2], floor[int(np.sqrt(np.float32(z * z + y * y + x * x)))])
            plane[y, x] = complex(source[c + y, x, 0] / weight, source[c + y, x, 1] / weight)
