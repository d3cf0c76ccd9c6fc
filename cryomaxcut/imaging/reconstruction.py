"""Direct Fourier reconstruction with CTF correction, at any box size."""
from __future__ import annotations

import numpy as np
from scipy import fft

from .disc import disc
from .lanes import aligned_zeros, kernel, load8, load_quad, store
from .poses import view_order
from .slices import ONE, locate


@kernel
def _insert(grid: np.ndarray, points: np.ndarray, values: np.ndarray, ctf: np.ndarray, rotations: np.ndarray,
            order: np.ndarray) -> None:
    count, dy = points.shape[1], grid.shape[2] * 4
    dz = grid.shape[1] * dy
    voxel, place = np.empty(count, np.int32), np.empty((4, count), np.float32)
    sample, sides = np.zeros((count, 4), np.float32), np.zeros(16, np.float32)
    sides[:4], sides[8:12], sides[12:] = 1, -1, 1
    near_side, slope = load8(sides, 0), load8(sides, 8)  # two voxels that are neighbours in x share a vector
    for i in order:
        locate(rotations[i], points, grid.shape[0], voxel, place)
        for p in range(count):
            c = ctf[i, p]
            sample[p, 0], sample[p, 1], sample[p, 2] = c * values[i, p].real, c * values[i, p].imag * place[3, p], c * c
        for p in range(count):
            o, fy = voxel[p] * 4, place[1, p]
            value = load_quad(sample, p * 4) * (near_side + slope * place[0, p])
            far = value * place[2, p]
            near = value - far
            for at, v in ((o, near * (ONE - fy)), (o + dy, near * fy), (o + dz, far * (ONE - fy)), (o + dz + dy, far * fy)):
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


def grid_shape(radius: int, padding: int) -> tuple[int, int, int, int]:
    reach = int(padding * (radius + 0.5)) + 1
    return 2 * reach + 1, 2 * reach + 1, reach + 1, 4


class Accumulator:
    """Sums of CTF × image and of CTF² on a half-space grid [z, y, x, (real, imaginary, weight, 0)]."""

    def __init__(self, radius: int, padding: int = 2) -> None:
        self.radius, self.padding = radius, padding
        self.grid = aligned_zeros(grid_shape(radius, padding))
        self._points = (disc(radius).points * padding).astype(np.float32)

    def insert(self, values: np.ndarray, ctf: np.ndarray, rotations: np.ndarray) -> None:
        """Add centred images and their CTFs, both (n, >= P)."""
        _insert(self.grid, self._points, values, ctf, np.ascontiguousarray(rotations, np.float32), view_order(rotations))

    def complete(self, symmetry: np.ndarray) -> Accumulator:
        """Add the Friedel mates on the plane x = 0, and the symmetry mates. Call it once, last."""
        self.grid[:, :, 0] += self.grid[::-1, ::-1, 0] * np.array([1, -1, 1, 0], np.float32)
        if len(symmetry) > 1:
            source = self.grid.copy()
            for rotation in symmetry[1:]:
                _add_rotated(source, rotation, self.grid)
        return self

    def wrapped(self, size: int) -> tuple[np.ndarray, np.ndarray]:
        """The complex sums and the weights, laid out as the rfftn of a cube of `size`."""
        centre = len(self.grid) // 2
        reach = min(centre, (size - 1) // 2)
        sums = np.zeros((size, size, size // 2 + 1), np.complex64)
        weights = np.zeros(sums.shape, np.float32)
        sides = ((slice(0, reach + 1), slice(centre, centre + reach + 1)),
                 (slice(size - reach, size), slice(centre - reach, centre)))
        for to_z, from_z in sides:
            for to_y, from_y in sides:
                piece = self.grid[from_z, from_y, :reach + 1]
                sums[to_z, to_y, :reach + 1] = piece.view(np.complex64)[..., 0]
                weights[to_z, to_y, :reach + 1] = piece[..., 2]
        return sums, weights

    def volume(self, box: int) -> np.ndarray:
        """The map, in units where its projections are the images divided by their CTFs."""
        size = box * self.padding
        sums, weights = self.wrapped(size)
        k = fft.fftfreq(size, 1 / size).astype(np.float32)
        plane = k[:, None] ** 2 + k[:size // 2 + 1] ** 2
        total, count = np.zeros(size), np.zeros(size)
        for z in range(0, size, 2):
            shell = np.sqrt(plane + k[z] ** 2).astype(np.intp).ravel()
            total += np.bincount(shell, weights[z].ravel(), size)
            count += np.bincount(shell, minlength=size)
        # A thousandth of a shell's mean weight keeps voxels that were barely sampled from blowing up.
        floor = (1e-3 * total / np.maximum(count, 1) + 1e-20).astype(np.float32)
        for z in range(size):
            sums[z] *= 1 / np.maximum(weights[z], floor[np.sqrt(plane + k[z] ** 2).astype(np.intp)])
        del weights
        kept = (np.arange(box) - box // 2) % size
        sums = fft.ifft(sums, axis=0, overwrite_x=True)[kept]
        sums = fft.ifft(sums, axis=1, overwrite_x=True)[:, kept]
        volume = fft.irfft(sums, size, axis=2)[:, :, kept]
        position = np.arange(box) - box // 2
        taper = (np.sinc(position / size) ** 2).astype(np.float32)
        volume *= np.float32(box) / (taper[:, None, None] * taper[:, None] * taper)
        # Images carry no usable mean, so the solvent in the corners sets the zero level.
        square = position.astype(np.float32) ** 2
        distance = np.sqrt(square[:, None, None] + square[:, None] + square)
        volume -= volume[(distance > box / 2 - 2) & (distance < box / 2 + 1)].mean()
        return np.ascontiguousarray(volume * np.clip((box / 2 + 1 - distance) / 3, 0, 1))
