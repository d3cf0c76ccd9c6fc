"""The passes over images on a GPU: the gather and scatter of `slices.cu`, with matrix products between them.

Each particle's algebra stays on the cores, in `likelihood.weigh`. It is small, and needs double precision, in which
most GPUs are slow.
"""

from __future__ import annotations

import math
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..runtime.device import Device
from ..runtime.executor import Executor
from .cores import Cores, Held, RaySearch, by_sign, new_moments
from .likelihood import Expectations, Particles, Shared, new_mix, weigh_rows
from .matching import SIGNS, TILE
from .visit import Images, Volumes

_SOURCE = Path(__file__).with_name("slices.cu")


def processor_of(executor: Executor) -> Cores:
    """Return what takes the passes of an `executor`."""
    return Gpu(executor, executor.device) if executor.device else Cores(executor)


class Gpu(Cores):
    """See `Cores` for each pass. Threads add to a voxel in any order, so sums differ by rounding from run to run."""

    matched_together = 4096

    def __init__(self, executor: Executor, device: Device) -> None:
        super().__init__(executor)
        self._device, self._xp = device, device.xp

    def check(self) -> None:
        """Raise `InputError` unless the GPU compiles and runs a small pass, and agrees with the cores."""
        rng, (points, order) = np.random.default_rng(0), (np.mgrid[:3, -2:2].reshape(2, -1).astype("f4"), np.arange(9))
        rotations = np.linalg.qr(rng.normal(size=(9, 3, 3)))[0].astype(np.float32)
        images, amounts = rng.normal(size=(9, 24)).astype(np.float32).view(np.complex64), np.eye(9, 5, dtype="f4")
        products = np.empty((2, 9, 5), np.float32)
        try:
            for out, processor in zip(products, (Cores(self.executor), self)):
                grid = processor.back_project((2, 9, 9, 5, 8), points, images, rotations, order, amounts)
                processor.correlate(grid, points, images, rotations, order, out)
        except InputError:
            raise
        except (
            Exception
        ) as error:  # CuPy loads CUDA's libraries when they are first used, and each fails in its own way
            raise InputError(f"CuPy cannot compute on GPU {self._device.number}: {error}") from None
        if not np.allclose(products[0], products[1], atol=1e-2):
            raise InputError(f"GPU {self._device.number} fails a test: its sums differ from those of the cores.")

    def hold(self, array: np.ndarray) -> Held:
        """An array for which there is no room stays with the host, and goes to the GPU batch by batch in each pass."""
        with self._device.working():
            return self._xp.asarray(array) if self._device.has_room(array) else array

    def fetch(self, held: Held) -> np.ndarray:
        with self._device.working():
            return self._xp.asnumpy(held)

    def new_sums(self, shape: tuple[int, ...]) -> list[list[Held]]:
        with self._device.working():
            return [[self._xp.zeros(shape, np.float32)] for _ in range(2)]

    def total(self, sums: list[Held]) -> np.ndarray:
        return self.fetch(sums[0])

    def visit(
        self,
        volumes: Volumes,
        images: Images,
        shared: Shared,
        particles: Particles,
        order: np.ndarray,
        out: Expectations,
        sums: list[list[Held]],
    ) -> np.ndarray:
        xp, count, (blends, size) = self._xp, volumes.points.shape[1], new_mix(shared).shape
        moments = new_moments(shared, self.executor.tasks(len(order)))
        batches = [
            (half[batch], total)
            for half, (total,) in zip(by_sign(particles, order), sums)
            for batch in self._device.batches(len(half), 8 * count * (2 * size + blends + 4))
        ]
        with self._device.working():
            grid, points, pixels = map(xp.asarray, (volumes.grid, volumes.points, volumes.pixels.astype(np.float32)))
            for rows, total in batches:
                values, ctf = (self._rows(array, images.rows[rows], count) for array in (images.values, images.ctf))
                rotations, shifts = xp.asarray(particles.rotations[rows]), particles.shifts[rows].astype(np.float32)
                templates = xp.empty((len(rows), size, count), np.complex64)
                self._launch("gather", grid, points, rotations, ctf, templates, size - 1)
                templates[:, -1] = values * xp.exp(xp.asarray(shifts) @ pixels * np.complex64(-2j * np.pi))
                floats = templates.view(np.float32)
                grams = xp.asnumpy(floats @ floats.transpose(0, 2, 1))
                mixes = self._weigh(shared, particles, rows, grams, out, moments)
                if shared.lanes:
                    lanes = (xp.asarray(mixes[:, : shared.lanes]) @ floats).view(np.complex64)
                    self._launch("scatter", total, points, rotations, ctf, lanes, shared.lanes)
                if len(out.residuals):
                    out.residuals[rows] = xp.asnumpy(xp.asarray(mixes[:, -1:]) @ floats).view(np.complex64)[:, 0]
        return moments.sum(0)

    def _weigh(
        self,
        shared: Shared,
        particles: Particles,
        rows: np.ndarray,
        grams: np.ndarray,
        out: Expectations,
        moments: np.ndarray,
    ) -> np.ndarray:
        """Return the weights of `weigh` for some `rows`, which the threads share."""
        mixes = np.zeros((len(rows), *new_mix(shared).shape), np.float32)
        some, own_grams, own_mixes = (np.array_split(array, len(moments)) for array in (rows, grams, mixes))
        work = zip(some, own_grams, [out] * len(moments), moments, own_mixes)
        self.executor.map(lambda own: weigh_rows(shared, particles, *own), work)
        return mixes

    def back_project(
        self,
        shape: tuple[int, ...],
        points: np.ndarray,
        images: Held,
        rotations: np.ndarray,
        order: np.ndarray,
        coefficients: np.ndarray,
    ) -> np.ndarray:
        xp, count, lanes = self._xp, points.shape[1], coefficients.shape[1]
        with self._device.working():
            grid, held = xp.zeros(shape, np.float32), xp.asarray(points)
            for batch in self._device.batches(len(order), 8 * count * (lanes + 2)):
                rows = order[batch]
                values = xp.asarray(coefficients[rows])[:, :, None] * self._rows(images, rows, count)[:, None]
                ones = xp.ones((len(rows), count), np.float32)
                self._launch("scatter", grid, held, xp.asarray(rotations[rows]), ones, values, lanes)
            return xp.asnumpy(grid)

    def correlate(
        self,
        grid: np.ndarray,
        points: np.ndarray,
        images: Held,
        rotations: np.ndarray,
        order: np.ndarray,
        out: np.ndarray,
    ) -> None:
        xp, count, lanes = self._xp, points.shape[1], out.shape[1]
        with self._device.working():
            held = xp.asarray(grid), xp.asarray(points)
            for batch in self._device.batches(len(order), 8 * count * (lanes + 2)):
                rows = order[batch]
                slices, ones = xp.empty((len(rows), lanes, count), np.complex64), xp.ones((len(rows), count), "f4")
                self._launch("gather", *held, xp.asarray(rotations[rows]), ones, slices, lanes)
                floats = self._rows(images, rows, count).view(np.float32)
                out[rows] = xp.asnumpy(slices.view(np.float32) @ floats[:, :, None])[:, :, 0]

    def insert(
        self,
        grids: list[Held],
        orders: list[np.ndarray],
        points: np.ndarray,
        rings: list[slice],
        values: np.ndarray,
        ctf: np.ndarray,
        rotations: np.ndarray,
    ) -> None:
        """A voxel is two lanes: the images and their CTFs. The cores fill the grids for which the GPU has no room."""
        xp, count = self._xp, points.shape[1]
        for grid, order in zip(grids, orders):
            if isinstance(grid, np.ndarray):
                super().insert([grid], [order], points, rings, values, ctf, rotations)
        with self._device.working():
            for batch in self._device.batches(len(values), 64 * values.shape[1]):
                images, weights = xp.asarray(values[batch])[:, :count], xp.asarray(ctf[batch])[:, :count]
                lanes = xp.stack([images, weights.astype(np.complex64)], 1)
                for grid, order in zip(grids, orders):
                    rows = order[(order >= batch.start) & (order < batch.stop)]
                    if len(rows) and not isinstance(grid, np.ndarray):
                        own, views = xp.asarray(rows - batch.start), xp.asarray(rotations[rows])
                        self._launch("scatter", grid, xp.asarray(points), views, weights[own], lanes[own], 2)

    def best_scores(self, images: np.ndarray, tiles: Held, bounds: np.ndarray) -> np.ndarray:
        best = np.empty(len(images), np.float32)
        with self._device.working():
            for batch in self._device.batches(len(images), 4 * len(SIGNS) * TILE * len(tiles)):
                best[batch] = self._xp.asnumpy(self._scores(images[batch], tiles, bounds).max(1))
        return best

    def choose_poses(
        self,
        images: np.ndarray,
        tiles: Held,
        bounds: np.ndarray,
        shifts: int,
        seed: int,
        chosen: np.ndarray,
        log_sums: np.ndarray,
    ) -> None:
        xp, shape = self._xp, (shifts, len(SIGNS), TILE * len(tiles))
        luck = np.random.default_rng(max(seed, 0)).random((len(chosen), 1), np.float32)
        with self._device.working():
            for batch in self._device.batches(len(chosen), 16 * math.prod(shape)):
                scores = self._scores(images[batch.start * shifts : batch.stop * shifts], tiles, bounds)
                scores = scores.reshape(batch.stop - batch.start, -1)
                tops = scores.max(1)
                likelihoods = xp.exp(scores - tops[:, None])
                if seed >= 0:
                    running = likelihoods.cumsum(1)
                    scores = running >= running[:, -1:] * xp.asarray(luck[batch])
                chosen[batch] = np.transpose(np.unravel_index(xp.asnumpy(scores.argmax(1)), shape)[::-1])
                log_sums[batch] = xp.asnumpy(tops + xp.log(likelihoods.sum(1)))

    def _scores(self, images: np.ndarray, tiles: Held, bounds: np.ndarray) -> Held:
        """Return the (images, poses × templates) scores."""
        xp, signs = self._xp, np.repeat(SIGNS, np.diff(bounds), 1)
        features = xp.asarray(tiles).transpose(1, 0, 2).reshape(images.shape[1], -1)
        posed = xp.asarray(images)[:, None] * xp.asarray(signs)
        return (posed.reshape(-1, images.shape[1]) @ features).reshape(len(images), -1)

    def ray_search(self, others: np.ndarray) -> RaySearch:
        xp, held, (_, rays, width) = self._xp, self.hold(others), others.shape
        half = width // 2

        def best_rays(own: np.ndarray, offset: int) -> tuple[np.ndarray, np.ndarray]:
            scores, codes = np.zeros((2, len(own), len(others)), np.float32)
            first = max(offset + 1, 0)
            with self._device.working():
                here = xp.asarray(own).reshape(-1, width)
                for batch in self._device.batches(len(others) - first, 20 * len(own) * rays**2):
                    some = slice(first + batch.start, first + batch.stop)
                    there = xp.asarray(held[some]).reshape(-1, width).T
                    pairs = here[:, :half] @ there[:half] + xp.abs(here[:, half:-1] @ there[half:-1])
                    pairs = (pairs + here[:, -1:] + there[-1]).reshape(len(own), rays, -1, rays)
                    pairs = pairs.transpose(0, 2, 3, 1).reshape(len(own), -1, rays**2)
                    scores[:, some], codes[:, some] = xp.asnumpy(pairs.max(2)), xp.asnumpy(pairs.argmax(2))
            return scores, codes

        return best_rays

    def _rows(self, array: Held, rows: np.ndarray, pixels: int) -> Held:
        """Return the first `pixels` of some `rows` on the GPU, wherever the `array` is."""
        index = rows if isinstance(array, np.ndarray) else self._xp.asarray(rows)
        return self._xp.asarray(array[:, :pixels][index])

    def _launch(
        self, name: str, grid: Held, points: Held, rotations: Held, weights: Held, slices: Held, lanes: int
    ) -> None:
        """Run a kernel of `slices.cu`, which knows no strides. The array that it writes must be contiguous."""
        (_, rows, pixels), (side, _, _, width) = slices.shape, grid.shape[-4:]
        arrays = map(self._xp.ascontiguousarray, (grid, points, rotations, weights, slices))
        threads, sizes = len(slices) * pixels * width, map(np.int32, (pixels, lanes, rows, side, width))
        self._device.launch(_SOURCE, name, threads, *arrays, np.int64(threads), *sizes)
