"""The sums of two half sets of particles, from which every pair of half maps is made."""

from __future__ import annotations

from threading import Lock

import numpy as np

from ..runtime.executor import Executor
from .accumulator import Accumulator


class HalfSets:
    """An accumulator for each half. Two threads can insert at once, and each rank inserts its own particles."""

    def __init__(self, radius: int, executor: Executor, padding: float = 2) -> None:
        self._executor = executor
        self._halves = [Accumulator(radius, padding) for _ in range(2)]
        self._locks = [Lock(), Lock()]

    def clear(self) -> None:
        """Empty the sums for another map: fresh memory would cost as much as a thousand large images."""
        self._executor.map(lambda half: half.grid.fill(0), self._halves)

    def insert(self, half: int, values: np.ndarray, ctf: np.ndarray, rotations: np.ndarray) -> None:
        """Add centred images and their CTFs, both (n, >= P), to the `half` 0 or 1."""
        with self._locks[half]:
            self._halves[half].insert(values, ctf, rotations)

    def sum_over_ranks(self) -> None:
        """Give every rank the sums of all. Each rank must call this, once."""
        for half in self._halves:
            self._executor.sum(half.grid)

    def complete(self, symmetry: np.ndarray) -> list[Accumulator]:
        """Add the Friedel mates and the symmetry mates, once, and return the sums of each half."""
        return self._executor.map(lambda half: half.complete(symmetry), self._halves)

    def merge(self) -> Accumulator:
        """Return the sums of both halves together, which take the place of the first."""
        self._halves[0].grid += self._halves[1].grid
        return self._halves[0]

    def pool(self) -> Accumulator:
        """Return the sums of both halves on all ranks, with half the traffic of `sum_over_ranks`."""
        whole = self.merge()
        self._executor.sum(whole.grid)
        return whole
