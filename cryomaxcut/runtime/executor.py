"""Threads within a process, and MPI ranks between processes, behind one small interface."""

from __future__ import annotations

import pickle
import time
from collections import deque
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any, Callable, Iterable, TypeVar

import numpy as np

from ..errors import InputError
from .device import Device

T = TypeVar("T")
R = TypeVar("R")

_TASKS_EACH = 4  # for each thread, so that a slow one holds up the others little
_LEAST_ROWS = 128  # particles in a task: for fewer, starting it takes a noticeable share
_NAP_SECONDS = 1e-3
_MESSAGE_BYTES = 1 << 28  # MPI counts are 32-bit, and large reductions allocate a second copy


def _pieces(flat: np.ndarray) -> list[np.ndarray]:
    """Views of a vector, each small enough for one message."""
    step = _MESSAGE_BYTES // flat.itemsize
    return [flat[start : start + step] for start in range(0, len(flat), step)]


class Executor:
    """The workers of one job. Each rank holds its own particles; every rank makes the same calls."""

    def __init__(self, threads: int = 1, communicator: Any = None) -> None:
        self.threads = threads
        self._comm = communicator
        self.rank: int = communicator.rank if communicator else 0
        self.size: int = communicator.size if communicator else 1
        self.bytes_exchanged = 0
        self.device: Device | None = None  # this rank's GPU
        self._pool = ThreadPoolExecutor(threads - 1) if threads > 1 else None

    @property
    def is_root(self) -> bool:
        return self.rank == 0

    @property
    def parts(self) -> int:
        """Pieces that a sum is cut into: on one machine never 1, so that 1 and 2 threads round alike."""
        return max(2 if self.size == 1 else 1, self.threads)

    def tasks(self, rows: int) -> int:
        """Return the number of pieces into which a pass over so many particles is cut, if they share no sum."""
        return max(min(_TASKS_EACH * self.parts, rows // _LEAST_ROWS), 1)

    def alone(self) -> Executor:
        """This rank's threads, for work in which the other ranks take no part."""
        executor = Executor()
        executor.threads, executor._pool, executor.device = self.threads, self._pool, self.device
        return executor

    def close(self) -> None:
        if self._pool:
            self._pool.shutdown()
        if self.device:
            self.device.close()

    def map(self, function: Callable[[T], R], items: Iterable[T], most_threads: int | None = None) -> list[R]:
        """`function` over `items` on this rank's threads. Of several errors, that of the first item is raised.

        The caller is one of the threads: to wake a sleeping core takes as long as many of these jobs do.
        """
        pending = deque(enumerate(items))
        results: dict[int, R] = {}
        errors: dict[int, Exception] = {}

        def work() -> None:
            with suppress(IndexError):  # none is left
                while not errors:
                    index, item = pending.popleft()
                    try:
                        results[index] = function(item)
                    except Exception as error:
                        errors[index] = error

        threads = min(self.threads, len(pending), most_threads or self.threads)
        helpers = [self._pool.submit(work) for _ in range(threads - 1)] if self._pool else []
        try:
            work()
        finally:
            pending.clear()
            for helper in helpers:
                if not helper.cancel():
                    helper.result()
        if errors:
            raise errors[min(errors)]
        return [results[index] for index in range(len(results))]

    def over_rows(self, function: Callable[[slice], R], count: int, step: int) -> list[R]:
        """`map` over the slices of `step` rows that make up `count`."""
        return self.map(function, [slice(start, start + step) for start in range(0, count, step)])

    def split_map(self, function: Callable[[np.ndarray], np.ndarray], array: np.ndarray) -> np.ndarray:
        """`function` of an array whose rows it treats independently, in pieces on this rank's threads."""
        return np.concatenate(self.map(function, np.array_split(array, max(1, min(self.parts, len(array))))))

    def share(self, count: int) -> slice:
        """This rank's contiguous share of `count` rows."""
        return slice(count * self.rank // self.size, count * (self.rank + 1) // self.size)

    def sum(self, values: Any) -> np.ndarray:
        """The element-wise sum over ranks. A contiguous array is summed in place."""
        array = np.asarray(values, order="C")
        if self._comm:
            from mpi4py import MPI

            for piece in _pieces(array.reshape(-1)):
                self._comm.Allreduce(MPI.IN_PLACE, piece)
            self.bytes_exchanged += array.nbytes
        return array

    def gather(self, rows: np.ndarray) -> np.ndarray:
        """Every rank's rows, joined in rank order."""
        if not self._comm:
            return rows
        # What all ranks send is one message to MPI. A rank with more than its share of that sends afterwards.
        parts = self._comm.allgather(rows if rows.nbytes * self.size < _MESSAGE_BYTES else None)
        joined = np.concatenate([self._from(rank, rows) if part is None else part for rank, part in enumerate(parts)])
        self.bytes_exchanged += joined.nbytes
        return joined

    def each(self, value: T) -> list[T]:
        """Every rank's small `value`."""
        return self._comm.allgather(value) if self._comm else [value]

    def local_slice(self, count: int) -> slice:
        """Where this rank's `count` rows lie in what `gather` returns."""
        start = int(self.gather(np.array([count]))[: self.rank].sum())
        return slice(start, start + count)

    def from_root(self, compute: Callable[[], T]) -> T:
        """Run `compute` on rank 0 alone and give every rank its result, or its `InputError`."""
        if not self._comm:
            return compute()
        try:
            outcome: Any = compute() if self.is_root else None
        except InputError as error:
            outcome = error
        self._meet()
        outcome = self._from(0, outcome)
        if isinstance(outcome, InputError):
            raise outcome
        return outcome

    def _meet(self) -> None:
        """Wait for all ranks, asleep. MPI's own waiting keeps a core busy, which rank 0's helpers may need."""
        request = self._comm.Ibarrier()
        while not request.Test():
            time.sleep(_NAP_SECONDS)

    def _from(self, rank: int, value: T) -> T:
        """That `rank`'s value, of any size."""
        packed = bytearray(pickle.dumps(value, pickle.HIGHEST_PROTOCOL) if rank == self.rank else b"")
        size = self._comm.bcast(len(packed), rank)
        packed = packed or bytearray(size)
        for piece in _pieces(np.frombuffer(packed, np.uint8)):
            self._comm.Bcast(piece, rank)
        return value if rank == self.rank else pickle.loads(packed)
