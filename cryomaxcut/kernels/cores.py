"""The passes over images, divided among the threads of one rank. `gpu.Gpu` has the same ones for a GPU."""

from __future__ import annotations

from functools import partial
from typing import Any, Callable

import numpy as np

from ..runtime.executor import Executor
from . import matching, rays, slices
from .insertion import insert_slices
from .lanes import aligned_zeros
from .likelihood import Expectations, Particles, Shared
from .visit import Images, Volumes, visit_rows

Held = Any  # an array in the memory of the processor that made it
RaySearch = Callable[[np.ndarray, int], "tuple[np.ndarray, np.ndarray]"]


class Cores:
    """Every result is the same from run to run, since no sum depends on which thread took a task, or when."""

    matched_together = 192  # shifted images, which stay in the cache while the templates pass

    def __init__(self, executor: Executor) -> None:
        self.executor = executor

    def hold(self, array: np.ndarray) -> Held:
        """Return an array where later passes reach it fastest."""
        return array

    def fetch(self, held: Held) -> np.ndarray:
        """Return what `hold` gave, as it is now, in the host's memory."""
        return held

    def new_sums(self, shape: tuple[int, ...]) -> list[list[Held]]:
        """Return grids of zeros for each sign of the particles. Each thread needs its own, since slices cross."""
        parts = self.executor.parts
        each = parts if parts % 2 else parts // 2
        grids = self.executor.map(aligned_zeros, [shape] * 2 * each)
        return [grids[:each], grids[each:]]

    def total(self, sums: list[Held]) -> np.ndarray:
        """Return the sum of some grids, which uses them up."""
        first, *others = (grid.reshape(-1) for grid in sums)

        def add(part: slice) -> None:
            for other in others:
                first[part] += other[part]

        self.executor.over_rows(add, len(first), 1 << 17)
        return sums[0]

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
        """Take an E step of the particles in `order`: fill `out`, add to `sums`, and return the moments of `weigh`."""
        if shared.lanes:
            orders = [part for half in by_sign(particles, order) for part in np.array_split(half, len(sums[0]))]
            grids = sums[0] + sums[1]
        else:
            orders = np.array_split(order, self.executor.tasks(len(order)))
            grids = sums[0][:1] * len(orders)
        moments = new_moments(shared, len(grids))
        work = zip(orders, [out] * len(grids), moments, grids)
        self.executor.map(lambda own: visit_rows(volumes, images, shared, particles, *own), work)
        return moments.sum(0)

    def back_project(
        self,
        shape: tuple[int, ...],
        points: np.ndarray,
        images: Held,
        rotations: np.ndarray,
        order: np.ndarray,
        coefficients: np.ndarray,
    ) -> np.ndarray:
        """Return a grid of this `shape`: see `slices.back_project`."""

        def of_part(rows: np.ndarray) -> np.ndarray:
            grid = aligned_zeros(shape)
            slices.back_project(grid, points, images, rotations, rows, coefficients)
            return grid

        return self.total(self.executor.map(of_part, np.array_split(order, self.executor.parts)))

    def correlate(
        self,
        grid: np.ndarray,
        points: np.ndarray,
        images: Held,
        rotations: np.ndarray,
        order: np.ndarray,
        out: np.ndarray,
    ) -> None:
        """Fill the rows `order` of `out`: see `slices.correlate`."""
        parts = np.array_split(order, self.executor.tasks(len(order)))
        self.executor.map(lambda rows: slices.correlate(grid, points, images, rotations, rows, out), parts)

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
        """Add the images of each of the `orders` to its grid: see `insertion`.

        Threads share a grid. The `rings` of pixels are so wide that only neighbours meet the same voxel, so every
        second one is inserted at the same time.
        """

        def insert_ring(work: tuple[slice, np.ndarray, np.ndarray]) -> None:
            ring, grid, order = work
            insert_slices(grid, points, ring.start, ring.stop, values, ctf, rotations, order)

        for apart in (rings[::-2], rings[-2::-2]):  # the largest first
            self.executor.map(insert_ring, [(ring, *own) for ring in apart for own in zip(grids, orders)])

    def best_scores(self, images: np.ndarray, tiles: Held, bounds: np.ndarray) -> np.ndarray:
        """See `matching.best_scores`. Any thread may call this."""
        return matching.best_scores(images, tiles, bounds)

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
        """See `matching.choose_poses`. Any thread may call this."""
        matching.choose_poses(images, tiles, bounds, shifts, seed, chosen, log_sums)

    def ray_search(self, others: np.ndarray) -> RaySearch:
        """Return `rays.best_rays` against the images `others`, which any thread may call."""
        return partial(_best_rays, rays.abreast(others))


def by_sign(particles: Particles, order: np.ndarray) -> list[np.ndarray]:
    """Return those in `order` whose sign is positive, and the others."""
    is_positive = particles.signs[order] > 0
    return [order[is_positive], order[~is_positive]]


def new_moments(shared: Shared, tasks: int) -> np.ndarray:
    """Return the zeros to which each of so many `tasks` of a pass adds: see `weigh`."""
    fixed = len(shared.precision) - shared.factors
    return np.zeros((tasks, 2, fixed, fixed))


def _best_rays(blocks: np.ndarray, own: np.ndarray, offset: int) -> tuple[np.ndarray, np.ndarray]:
    return rays.best_rays(own, blocks, offset)
