"""Small working volumes, and their passage to and from the padded grids of the slice kernels."""

from __future__ import annotations

from functools import cached_property
from itertools import product
from typing import Callable

import numpy as np
from scipy import fft

from ..kernels import slices
from ..kernels.axis_transform import AxisTransform
from ..kernels.lanes import aligned_empty, aligned_zeros
from ..kernels.slices import LANES, VOXEL
from ..runtime.executor import Executor
from .disc import disc

_SHELLS_FOR_EACH_BAND, _LEAST_BANDS = 8, 3  # more bands predicted no better
_SLICES, _POINTS = 512, 2048  # in a task
_LEAST_VOXELS = 12_000  # in a task: for fewer, its Python outweighs its arithmetic


def lattice_size(radius: int) -> int:
    """Voxels a side for so many shells."""
    return 2 * fft.next_fast_len(radius + 1, real=True)


class Lattice:
    """Real volumes (lanes, n, n, n) that span the reference box and hold `radius` Fourier shells.

    Only the corner of the padded transform that slices can reach is needed, and only a small cube of its input is not
    zero: see `AxisTransform`.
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
        waves /= np.sinc(self.axis / padding) ** 2 * np.sqrt(n)
        self._forth, self._back = AxisTransform.of(waves), AxisTransform.of(waves.conj().T)
        self._half = np.ascontiguousarray(waves[reach:].T, np.complex64).view(np.float32)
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

    def between(self, inner: float, outer: float) -> np.ndarray:
        """The flat indices of the voxels at such a `distance`, from the centre outward."""
        order, distances = self._outward
        return order[slice(*np.searchsorted(distances, np.array([inner, outer], distances.dtype)))]

    @cached_property
    def _outward(self) -> tuple[np.ndarray, np.ndarray]:
        order = np.argsort(self.distance.ravel(), kind="stable")
        return order, self.distance.ravel()[order]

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

    def shape_for(self, lanes: int) -> tuple[int, ...]:
        """The shape of a grid for so many volumes."""
        return (-(-lanes // LANES), *self.grid_shape, VOXEL)

    def grid_of(self, volumes: np.ndarray, executor: Executor) -> np.ndarray:
        """A grid with the padded transforms of `volumes` in its lanes."""
        n, (side, _, depth) = self.size, self.grid_shape
        grid = aligned_empty(self.shape_for(len(volumes)))
        planes = np.empty((len(grid), n, side, depth * LANES), np.complex64)

        def along_x_and_y(block: int, part: int, parts: int) -> None:
            z = slice(n * part // parts, n * (part + 1) // parts)
            rows = np.zeros((z.stop - z.start, n, depth, LANES), np.complex64)
            for lane, volume in enumerate(volumes[block * LANES : (block + 1) * LANES, z]):
                rows[..., lane] = (volume.reshape(-1, n) @ self._half).view(np.complex64).reshape(-1, n, depth)
            self._forth(rows.reshape(len(rows), n, -1), planes[block, z])

        def along_z(block: int, part: int, parts: int) -> None:
            out = grid[block].view(np.complex64).reshape(1, side, -1)
            self._forth(planes[block].reshape(1, n, -1), out, part, parts)

        self._in_parts(len(grid), executor, along_x_and_y, along_z)
        return grid

    def drain(self, grid: np.ndarray, lanes: int, executor: Executor) -> np.ndarray:
        """The adjoint of `grid_of`."""
        n, (side, _, depth) = self.size, self.grid_shape
        volumes = np.empty((lanes, n, n, n), np.float32)
        planes = np.empty((len(grid), n, side, depth * LANES), np.complex64)

        def along_z(block: int, part: int, parts: int) -> None:
            source = grid[block].view(np.complex64).reshape(1, side, -1)
            self._back(source, planes[block].reshape(1, n, -1), part, parts)

        def along_y_and_x(block: int, part: int, parts: int) -> None:
            z = slice(n * part // parts, n * (part + 1) // parts)
            rows = self._back(planes[block, z]).reshape(-1, depth, LANES)
            for lane, volume in enumerate(volumes[block * LANES : (block + 1) * LANES, z]):
                np.matmul(rows[..., lane].copy().view(np.float32), self._half.T, out=volume.reshape(-1, n))

        self._in_parts(len(grid), executor, along_z, along_y_and_x)
        return volumes

    def _in_parts(self, blocks: int, executor: Executor, *steps: Callable[[int, int, int], None]) -> None:
        """Take each step for all `blocks` of a grid, in as many parts of each as are worth a thread."""
        parts = max(min(executor.parts, self.size**3 // _LEAST_VOXELS, self.size), 1)
        for step in steps:
            executor.map(lambda task: step(*task, parts), product(range(blocks), range(parts)))  # noqa: B023

    def project(self, volumes: np.ndarray, rotations: np.ndarray, executor: Executor) -> np.ndarray:
        """(lanes, rotations, P) central slices."""
        return np.concatenate(
            executor.map(self.slicer(volumes, executor), np.array_split(rotations, executor.threads)), 1
        )

    def slicer(self, volumes: np.ndarray, executor: Executor) -> Callable[[np.ndarray], np.ndarray]:
        """`project` as a function of the rotations alone, which any thread may call."""
        grid = self.grid_of(volumes, executor)

        def slices_at(rotations: np.ndarray) -> np.ndarray:
            out = np.empty((len(volumes), len(rotations), len(self.disc)), np.complex64)
            for index, block in enumerate(grid):
                lanes = out[index * LANES : (index + 1) * LANES]
                slices.project(block, self.points, np.ascontiguousarray(rotations, np.float32), lanes)
            return out

        return slices_at

    def sampled_sums(
        self, fields: np.ndarray, amplitudes: np.ndarray, rotations: np.ndarray, executor: Executor
    ) -> np.ndarray:
        """(fields, slices): the sum of a slice's squared `amplitudes` times each of the real half-space `fields`."""
        wrap = np.arange(-self.radius - 1, self.radius + 2) % self.size
        out = np.empty((len(rotations), -(-len(fields) // VOXEL), VOXEL), np.float32)
        grid = aligned_zeros((len(wrap), len(wrap), self.radius + 2, out.shape[1] * VOXEL))
        grid[..., : len(fields)] = np.moveaxis(fields, 0, 3)[np.ix_(wrap, wrap, np.arange(self.radius + 2))]
        points, rotations = self.disc.points.astype(np.float32), np.ascontiguousarray(rotations, np.float32)

        def of_rows(rows: slice) -> None:
            slices.sampled_sums(grid, points, np.abs(amplitudes[rows]), rotations[rows], out[rows])

        executor.over_rows(of_rows, len(out), _SLICES)
        return out.reshape(len(out), grid.shape[3]).T[: len(fields)]

    def blur(self, width: float) -> np.ndarray:
        """The matrix for `separable` of a Gaussian whose deviation is `width` of the box."""
        return gaussian_matrix(self.axis, self.axis, width)

    def symmetrised(self, volumes: np.ndarray, executor: Executor) -> np.ndarray:
        """The *sum* of the copies of `volumes` under the point group."""
        return volumes if len(self.symmetry) == 1 else self.turned(volumes, self.symmetry, executor)

    @cached_property
    def without_symmetry(self) -> Lattice:
        """The same lattice, for volumes that have none."""
        return self if len(self.symmetry) == 1 else Lattice(self.radius, None, self.padding)

    def turned(self, volumes: np.ndarray, rotations: np.ndarray, executor: Executor) -> np.ndarray:
        """The sum of the copies of `volumes` whose slice at R is theirs at g R, for each g of the `rotations`."""
        inside, points = self._sphere_points
        grid = self.grid_of(volumes * self.sphere, executor)
        total = np.empty((len(grid), len(points), LANES), np.complex64)

        def of_points(some: slice) -> None:
            total[:, some] = slices.turned_sums(grid, points[some], rotations.astype(np.float32)).view(np.complex64)

        executor.over_rows(of_points, len(points), _POINTS)
        spectra = np.zeros((len(volumes), *self.shell.shape), np.complex64)
        spectra[:, inside] = total.transpose(0, 2, 1).reshape(-1, len(points))[: len(volumes)]
        return fft.fftshift(self.ifft(spectra), axes=(1, 2, 3))

    @cached_property
    def _sphere_points(self) -> tuple[np.ndarray, np.ndarray]:
        inside = self.passband > 0
        kz, ky, kx = (np.broadcast_to(axis, inside.shape)[inside] for axis in self.wavenumbers)
        return inside, np.stack([kx, ky, kz], 1) * np.float32(self.padding)

    def density(self, weights: np.ndarray) -> np.ndarray:
        """The Fourier diagonal of projection followed by back-projection, from summed squared CTFs.

        Their sums, `weights`, are laid out as the rfftn of a cube that is twice as wide as the lattice.
        It is the sampling density, blurred as a volume that fills the sphere sees it (T. Chan's
        circulant approximation), and so is a stable preconditioner also for sparse views.
        """
        side = 2 * self.size
        lags = fft.irfftn(weights, (side,) * 3) * self._overlap
        # Every second frequency is wanted, and those are the transform of the lags wrapped around the smaller cube.
        blurred = fft.rfftn(lags.reshape((2, self.size) * 3).sum((0, 2, 4))).real * 4
        return np.maximum(blurred, 1e-6 * blurred.max()).astype(np.float32)

    @cached_property
    def _overlap(self) -> np.ndarray:
        """Of the sphere with itself, at each lag of a cube that is twice as wide."""
        lag = np.abs(fft.fftfreq(2 * self.size, 0.5)).astype(np.float32)
        distance = np.minimum(np.sqrt(sum(axis**2 for axis in np.ix_(lag, lag, lag))), 1)
        return 1 - 1.5 * distance + 0.5 * distance**3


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
