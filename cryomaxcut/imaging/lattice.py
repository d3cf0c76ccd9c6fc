"""Small working volumes, and their passage to and from the padded grids of the slice kernels."""

from __future__ import annotations

from functools import cached_property
from typing import Callable

import numpy as np
from scipy import fft

from ..parallel import Team
from . import slices
from .disc import disc
from .lanes import aligned_zeros
from .reconstruction import Accumulator
from .slices import LANES

_SHELLS_FOR_EACH_BAND, _LEAST_BANDS = 8, 3  # more bands predicted no better


def lattice_size(radius: int) -> int:
    """Voxels a side for so many shells."""
    return 2 * fft.next_fast_len(radius + 1, real=True)


class Lattice:
    """Real volumes (lanes, n, n, n) that span the reference box and hold `radius` Fourier shells.

    Only the corner of the padded transform that slices can reach is needed, and only a small cube
    of its input is not zero, so three matrix products are several times faster than an FFT.
    """

    def __init__(self, radius: int, symmetry: np.ndarray | None = None, padding: float = 1.5) -> None:
        self.radius, self.disc, self.padding = radius, disc(radius), padding
        self.symmetry = np.eye(3)[None] if symmetry is None else symmetry
        self.size = n = lattice_size(radius)
        self.points = (self.disc.points * padding).astype(np.float32)
        reach = int(padding * (radius + 0.5)) + 1
        self.grid_shape = (2 * reach + 1, 2 * reach + 1, reach + 1)
        self.axis = ((np.arange(n) - n // 2) / n).astype(np.float32)  # fractions of the box
        # Trilinear interpolation multiplies the volume by sinc², which the waves divide out beforehand.
        waves = np.exp(-2j * np.pi * np.outer(np.arange(-reach, reach + 1), self.axis) / padding)
        self._waves = (waves / np.sinc(self.axis / padding) ** 2 / np.sqrt(n)).astype(np.complex64)
        self._adjoint = np.ascontiguousarray(self._waves.conj().T)
        self.distance = np.sqrt(sum(np.square(np.ix_(self.axis, self.axis, self.axis)[i]) for i in range(3)))
        self.sphere = np.clip((0.5 - self.distance) * n / 1.5 + 0.5, 0, 1).astype(np.float32)
        k = fft.fftfreq(n, 1 / n).astype(np.float32)
        self.wavenumbers = np.ix_(k, k, np.abs(k[: n // 2 + 1]))  # z, y, x
        self.frequency = np.sqrt(sum(axis**2 for axis in self.wavenumbers))
        self.shell = np.minimum(np.rint(self.frequency).astype(int), radius + 1)
        self.passband = (self.shell <= radius).astype(np.float32)

    @cached_property
    def bands(self) -> np.ndarray:
        """(bands, half space): overlapping ranges of frequency that sum to `passband`."""
        return self._band_weights(self.frequency) * self.passband

    @cached_property
    def disc_bands(self) -> np.ndarray:
        """(bands, P): the same for the pixels of an image."""
        return self._band_weights(np.hypot(*self.disc.points))

    def _band_weights(self, frequency: np.ndarray) -> np.ndarray:
        count = _LEAST_BANDS + self.radius // _SHELLS_FOR_EACH_BAND
        centres = 2 * (self.radius / 2) ** (np.linspace(0, 1, count) ** 0.75)  # between octaves and even steps
        return np.array([np.interp(frequency, centres, row) for row in np.eye(count)], np.float32)

    def fft(self, volumes: np.ndarray) -> np.ndarray:
        return fft.rfftn(volumes, axes=(-3, -2, -1), norm="ortho")

    def ifft(self, spectra: np.ndarray) -> np.ndarray:
        return fft.irfftn(spectra, (self.size,) * 3, axes=(-3, -2, -1), norm="ortho")

    def filtered(self, volumes: np.ndarray, gain: np.ndarray) -> np.ndarray:
        return self.ifft(self.fft(volumes) * gain.astype(np.float32))

    def shell_means(self, values: np.ndarray) -> np.ndarray:
        """Means of a half-space array over shells 0 to radius + 1; index the result with `shell`."""
        return np.bincount(self.shell.ravel(), values.ravel()) / np.bincount(self.shell.ravel())

    def resampled(self, volumes: np.ndarray) -> np.ndarray:
        """(lanes, m, m, m) volumes of another lattice on this one, with the same slices."""
        m, shared = volumes.shape[-1], min(volumes.shape[-1], self.size) // 2 - 1
        offsets = self.axis[:, None] - (np.arange(m) - m // 2) / m
        matrix = np.cos(2 * np.pi * offsets[..., None] * np.arange(-shared, shared + 1)).sum(2)
        return separable(volumes, (matrix / np.sqrt(m * self.size)).astype(np.float32))

    def new_grid(self, lanes: int = LANES) -> np.ndarray:
        return aligned_zeros((-(-lanes // LANES), *self.grid_shape, 2 * LANES))

    def fill(self, grid: np.ndarray, volumes: np.ndarray, team: Team) -> np.ndarray:
        """Write the padded transforms of `volumes` into the lanes of `grid`."""
        n, (side, _, depth) = self.size, self.grid_shape
        half = np.ascontiguousarray(self._waves[side // 2 :].T).view(np.float32)
        planes = np.zeros((n, side, depth * LANES), np.complex64)
        for block, start in zip(grid, range(0, len(volumes), LANES)):
            lanes = volumes[start : start + LANES]
            rows = np.zeros((n, n, depth, LANES), np.complex64)
            along_x = (lanes.reshape(-1, n) @ half).view(np.complex64).reshape(len(lanes), n, n, depth)
            rows[..., : len(lanes)] = along_x.transpose(1, 2, 3, 0)
            _halved_product(self._waves, rows.reshape(n, n, -1), planes, team)
            _halved_product(self._waves, planes.reshape(n, -1), block.view(np.complex64).reshape(side, -1), team)
        return grid

    def drain(self, grid: np.ndarray, lanes: int) -> np.ndarray:
        """The adjoint of `fill`. The grid is left empty, for the next sum."""
        n, (side, _, depth) = self.size, self.grid_shape
        half = np.ascontiguousarray(self._waves[side // 2 :].T).view(np.float32).T
        volumes = np.empty((lanes, n, n, n), np.float32)
        for block, start in zip(grid, range(0, lanes, LANES)):
            used = min(LANES, lanes - start)
            planes = (self._adjoint @ block.view(np.complex64).reshape(side, -1)).reshape(n, side, -1)
            rows = (self._adjoint @ planes).reshape(n, n, depth, LANES)[..., :used].transpose(3, 0, 1, 2)
            along_x = np.ascontiguousarray(rows).view(np.float32).reshape(-1, 2 * depth) @ half
            volumes[start : start + used] = along_x.reshape(used, n, n, n)
            block.fill(0)
        return volumes

    def project(self, volumes: np.ndarray, rotations: np.ndarray, team: Team) -> np.ndarray:
        """(lanes, rotations, P) central slices."""
        return self.slicer(volumes, team)(rotations)

    def slicer(self, volumes: np.ndarray, team: Team) -> Callable[[np.ndarray], np.ndarray]:
        """`project` as a function of the rotations alone, which any thread may call."""
        grid = self.fill(self.new_grid(len(volumes)), volumes, team)

        def slices_at(rotations: np.ndarray) -> np.ndarray:
            out = np.empty((len(volumes), len(rotations), len(self.disc)), np.complex64)
            for index, block in enumerate(grid):
                lanes = out[index * LANES : (index + 1) * LANES]
                slices.project(block, self.points, np.ascontiguousarray(rotations, np.float32), lanes)
            return out

        return slices_at

    def sampled_sums(self, field: np.ndarray, amplitudes: np.ndarray, rotations: np.ndarray) -> np.ndarray:
        """For each slice, the sum of its squared `amplitudes` times a real half-space `field`."""
        wrap = np.arange(-self.radius - 1, self.radius + 2) % self.size
        out = np.empty(len(rotations), np.float32)
        slices.sampled_sums(
            np.ascontiguousarray(field[np.ix_(wrap, wrap, np.arange(self.radius + 2))], np.float32),
            self.disc.points.astype(np.float32),
            amplitudes,
            np.ascontiguousarray(rotations, np.float32),
            out,
        )
        return out

    def blur(self, width: float) -> np.ndarray:
        """The matrix for `separable` of a Gaussian whose deviation is `width` of the box."""
        return gaussian_matrix(self.axis, self.axis, width)

    def symmetrised(self, volumes: np.ndarray, team: Team) -> np.ndarray:
        """The *sum* of the copies of `volumes` under the point group."""
        if len(self.symmetry) == 1:
            return volumes
        inside, points = self._sphere_points
        grid = self.fill(self.new_grid(len(volumes)), volumes * self.sphere, team)
        total = np.zeros((len(grid), len(points), LANES), np.complex64)
        values, ones = np.empty(total.shape[1:], np.complex64), np.ones(len(points), np.float32)
        for rotation in self.symmetry.astype(np.float32):
            turned = points @ rotation.T
            mate = turned[:, 0] < 0
            turned[mate] *= -1
            turned[:, 1:] += self.grid_shape[0] // 2
            corner = turned.astype(np.int32)
            voxel = np.ravel_multi_index(tuple(corner.T[::-1]), self.grid_shape).astype(np.int32)
            place = np.ascontiguousarray((turned - corner).T, np.float32)
            for block, sums in zip(grid, total):
                slices.gather(block, voxel, place, ones, values.view(np.float32))
                sums += np.conjugate(values, out=values, where=mate[:, None])
        spectra = np.zeros((len(volumes), *self.shell.shape), np.complex64)
        spectra[:, inside] = total.transpose(0, 2, 1).reshape(-1, len(points))[: len(volumes)]
        return fft.fftshift(self.ifft(spectra), axes=(1, 2, 3))

    @cached_property
    def _sphere_points(self) -> tuple[np.ndarray, np.ndarray]:
        inside = self.passband > 0
        kz, ky, kx = (np.broadcast_to(axis, inside.shape)[inside] for axis in self.wavenumbers)
        return inside, np.stack([kx, ky, kz], 1) * np.float32(self.padding)

    def density(self, weights: Accumulator) -> np.ndarray:
        """The Fourier diagonal of projection followed by back-projection, from summed squared CTFs.

        It is the sampling density, blurred as a volume that fills the sphere sees it (T. Chan's
        circulant approximation), and so is a stable preconditioner also for sparse views.
        """
        n = self.size
        lag = np.abs(fft.fftfreq(2 * n, 0.5)).astype(np.float32)
        distance = np.minimum(np.sqrt(sum(axis**2 for axis in np.ix_(lag, lag, lag))), 1)
        overlap = 1 - 1.5 * distance + 0.5 * distance**3
        blurred = fft.rfftn(fft.irfftn(weights.wrapped_weights(2 * n), (2 * n,) * 3) * overlap).real[::2, ::2, ::2] * 4
        return np.maximum(blurred, 1e-6 * blurred.max()).astype(np.float32)


def gaussian_matrix(target: np.ndarray, source: np.ndarray, width: float) -> np.ndarray:
    """Resamples from the points `source` to `target` with a Gaussian. Its tails are cut: denormals are slow."""
    matrix = np.exp(-0.5 * ((target[:, None] - source) / width) ** 2)
    return np.where(matrix > 1e-4, matrix / matrix.sum(1, keepdims=True), 0).astype(np.float32)


def resized(volume: np.ndarray, size: int, width: float = 0) -> np.ndarray:
    """The same box with `size` voxels a side, blurred by a Gaussian of `width`, which is a fraction of the box."""
    target, source = ((np.arange(n) - n // 2) / n for n in (size, len(volume)))
    return separable(volume, gaussian_matrix(target, source, max(width, 0.5 / len(volume))))


def separable(volumes: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Apply the (m, n) `matrix` along each axis of (..., n, n, n) `volumes`."""
    m, n = matrix.shape
    along_x = (volumes.reshape(-1, n) @ matrix.T).reshape(-1, n, m)
    return (matrix @ (matrix @ along_x).reshape(-1, n, m * m)).reshape(*volumes.shape[:-3], m, m, m)


def _halved_product(matrix: np.ndarray, source: np.ndarray, out: np.ndarray, team: Team) -> None:
    middle = source.shape[-1] // 2
    team.map(
        lambda part: np.matmul(matrix, source[..., part], out=out[..., part]), (slice(0, middle), slice(middle, None))
    )
