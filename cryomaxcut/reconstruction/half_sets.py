"""The sums of two half sets of particles, from which every pair of half maps is made."""

from __future__ import annotations

import numpy as np

from ..imaging.disc import Disc, disc
from ..imaging.poses import view_order
from ..kernels.gpu import processor_of
from ..runtime.executor import Executor
from .accumulator import Accumulator

_REACH = 3.5  # voxels: twice the diagonal of a cell, beyond which two pixels share no voxel
_LEAST_PIXELS = 96  # in a ring, which is worth a task


class HalfSets:
    """An accumulator for each half. Each rank inserts its own particles, and then calls `sum_over_ranks` or `pool`."""

    def __init__(self, radius: int, executor: Executor, padding: float = 2) -> None:
        self._executor, self._processor = executor, processor_of(executor)
        self._halves = [Accumulator(radius, padding) for _ in range(2)]
        self._points, self._rings = (disc(radius).points * padding).astype(np.float32), rings(disc(radius), padding)
        self._held: list[np.ndarray] = []

    def clear(self) -> None:
        """Empty the sums for another map: fresh memory would cost as much as a thousand large images."""
        self._executor.map(lambda planes: planes.fill(0), self._slabs(0) + self._slabs(1))

    def insert(self, halves: np.ndarray, values: np.ndarray, ctf: np.ndarray, rotations: np.ndarray) -> None:
        """Add centred images and their CTFs, both (n, >= P), each to its one of the (n,) `halves` 0 and 1."""
        self._held = self._held or [self._processor.hold(half.grid) for half in self._halves]
        order, arrays = view_order(rotations), map(np.ascontiguousarray, (values, ctf, rotations.astype(np.float32)))
        orders = [order[halves[order] == half] for half in range(2)]
        self._processor.insert(self._held, orders, self._points, self._rings, *arrays)

    def sum_over_ranks(self) -> None:
        """Give every rank the sums of all. Each rank must call this, once."""
        self._fetch()
        for half in self._halves:
            self._executor.sum(half.grid)

    def complete(self, symmetry: np.ndarray) -> list[Accumulator]:
        """Add the Friedel mates and the symmetry mates, once, and return the sums of each half."""
        return self._executor.map(lambda half: half.complete(symmetry), self._halves)

    def merge(self) -> Accumulator:
        """Return the sums of both halves together, which take the place of the first."""
        self._executor.map(lambda pair: np.add(*pair, out=pair[0]), zip(self._slabs(0), self._slabs(1)))
        return self._halves[0]

    def pool(self) -> Accumulator:
        """Return the sums of both halves on all ranks, with half the traffic of `sum_over_ranks`."""
        self._fetch()
        whole = self.merge()
        self._executor.sum(whole.grid)
        return whole

    def _fetch(self) -> None:
        for half in self._halves[: len(self._held)]:
            half.grid = self._processor.fetch(self._held.pop(0))

    def _slabs(self, half: int) -> list[np.ndarray]:
        return np.array_split(self._halves[half].grid, self._executor.parts)


def rings(pixels: Disc, padding: float) -> list[slice]:
    """Return ranges of the `pixels`, from the centre outward, of which only neighbours can meet a voxel of a grid."""
    starts, shells = [0], int(np.ceil(_REACH / padding))
    while starts[-1] < len(pixels):
        filled = pixels.shell[min(starts[-1] + _LEAST_PIXELS, len(pixels)) - 1]
        starts.append(int(np.searchsorted(pixels.shell, max(pixels.shell[starts[-1]] + shells, filled + 1))))
    return [slice(*ends) for ends in zip(starts, starts[1:])]
