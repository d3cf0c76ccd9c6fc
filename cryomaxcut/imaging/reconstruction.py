"""Direct Fourier reconstruction with CTF correction, at any box size."""

from __future__ import annotations

import numpy as np
from scipy import fft

from ..parallel import Team
from .disc import disc
from .lanes import aligned_zeros, kernel, load8, load_quad, prefetch, store
from .poses import view_order
from .slices import locate

# Pixels that are inserted for all images before the next ones. They lie in a few shells, whose voxels stay cached.
_TILE = 1024
_SLAB = 1 << 17  # voxels of the padded planes that are transformed together
_AHEAD = 24  # pixels whose voxels are fetched early


@kernel
def _insert(
    grid: np.ndarray, points: np.ndarray, values: np.ndarray, ctf: np.ndarray, rotations: np.ndarray, order: np.ndarray
) -> None:
    for start in range(0, points.shape[1], _TILE):
        _insert_tile(grid, points[:, start : start + _TILE].copy(), start, values, ctf, rotations, order)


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
def _add_rotated(source: np.ndarray, rotation: np.ndarray, out: np.ndarray) -> None:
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
def _mean_weights(grid: np.ndarray) -> np.ndarray:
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
def _divide(source: np.ndarray, z: int, floor: np.ndarray, plane: np.ndarray) -> None:
    c, reach = len(source) // 2, plane.shape[1] - 1
    for y in range(-reach, reach + 1):
        for x in range(reach + 1):
            weight = max(source[c + y, x, 2], floor[int(np.sqrt(np.float32(z * z + y * y + x * x)))])
            plane[y, x] = complex(source[c + y, x, 0] / weight, source[c + y, x, 1] / weight)


def grid_shape(radius: int, padding: float) -> tuple[int, int, int, int]:
    reach = int(padding * (radius + 0.5)) + 1
    return 2 * reach + 1, 2 * reach + 1, reach + 1, 4


class Accumulator:
    """Sums of CTF × image and of CTF² on a half-space grid [z, y, x, (real, imaginary, weight, 0)]."""

    def __init__(self, radius: int, padding: float = 2) -> None:
        self.radius, self.padding = radius, padding
        self.grid = aligned_zeros(grid_shape(radius, padding))
        self._points = (disc(radius).points * padding).astype(np.float32)

    def insert(self, values: np.ndarray, ctf: np.ndarray, rotations: np.ndarray) -> None:
        """Add centred images and their CTFs, both (n, >= P)."""
        values, ctf = np.ascontiguousarray(values), np.ascontiguousarray(ctf)
        _insert(
            self.grid, self._points, values, ctf, np.ascontiguousarray(rotations, np.float32), view_order(rotations)
        )

    def complete(self, symmetry: np.ndarray) -> Accumulator:
        """Add the Friedel mates on the plane x = 0, and the symmetry mates. Call it once, last."""
        self.grid[:, :, 0] += self.grid[::-1, ::-1, 0] * np.array([1, -1, 1, 0], np.float32)
        if len(symmetry) > 1:
            source = self.grid.copy()
            for rotation in symmetry[1:]:
                _add_rotated(source, rotation, self.grid)
        return self

    def wrapped_weights(self, size: int) -> np.ndarray:
        """The weights, laid out as the rfftn of a cube of `size`."""
        centre = len(self.grid) // 2
        span = np.arange(-min(centre, (size - 1) // 2), min(centre, (size - 1) // 2) + 1)
        weights = np.zeros((size, size, size // 2 + 1), np.float32)
        weights[np.ix_(span, span, span[span >= 0])] = self.grid[..., 2][
            np.ix_(span + centre, span + centre, span[span >= 0])
        ]
        return weights

    def volume(self, box: int, team: Team) -> np.ndarray:
        """The map, in units where its projections are the images divided by their CTFs.

        The padded transform is inverted a few planes at a time, and cropped after each axis.
        """
        size, centre = round(box * self.padding), len(self.grid) // 2
        reach, position = min(centre, (size - 1) // 2), np.arange(box) - box // 2
        # A thousandth of a shell's mean weight keeps voxels that were barely sampled from blowing up.
        floor, kept = (1e-3 * _mean_weights(self.grid) + 1e-20).astype(np.float32), position % size
        partial, volume = np.zeros((box, size, reach + 1), np.complex64), np.empty((box,) * 3, np.float32)
        taper, square = (np.sinc(position / size) ** 2).astype(np.float32), position.astype(np.float32) ** 2
        flat_gain, flat_square = 1 / np.outer(taper, taper), np.add.outer(square, square)

        def slabs(first: int, end: int) -> list[slice]:
            step = max(1, _SLAB // size**2)
            return [slice(start, min(start + step, end)) for start in range(first, end, step)]

        def along_y(slab: slice) -> None:
            heights = np.r_[slab]
            width = min(int(np.sqrt((centre + 2) ** 2 - np.min(heights**2))) + 1, reach + 1)  # the rest is empty
            planes = np.zeros((len(heights), size, reach + 1), np.complex64)
            for z, plane in zip(heights, planes):
                _divide(self.grid[centre + z], z, floor, plane)
            planes = fft.ifft(planes[:, :, :width], axis=1, overwrite_x=True)
            partial[:, heights, :width] = planes.transpose(1, 0, 2)[kept]

        def along_z_and_x(y: slice) -> np.ndarray:
            sheets = fft.irfft(fft.ifft(partial[y], axis=1, overwrite_x=True).take(kept, 1), size, axis=2).take(kept, 2)
            sheets *= flat_gain * (box / taper[y, None, None])
            volume[:, y] = sheets.transpose(1, 0, 2)
            return sheets[np.abs(np.sqrt(square[y, None, None] + flat_square) - (box / 2 - 0.5)) < 1.5]

        def masked(z: slice) -> None:
            volume[z] -= level
            volume[z] *= np.clip((box / 2 + 1 - np.sqrt(square[z, None, None] + flat_square)) / 3, 0, 1)

        team.map(along_y, slabs(-reach, reach + 1))
        # Images carry no usable mean, so the solvent at the edge of the sphere sets the zero level.
        level = np.concatenate(team.map(along_z_and_x, slabs(0, box))).mean()
        team.map(masked, slabs(0, box))
        return volume
