"""One rank's GPU, through CuPy: which it is, how much of its memory may be used, and what to say when it fails."""

from __future__ import annotations

import importlib
import os
from contextlib import contextmanager
from pathlib import Path
from threading import RLock
from typing import Any, Iterator

import numpy as np

from ..errors import InputError
from .launch import GPU_HINT
from .resources import GB

_LEAST_BYTES = GB
_HELD_SHARE = 0.6  # of the memory: the rest is for grids and for one batch
_BATCH_SHARE, _MOST_BATCH_BYTES = 0.1, GB  # larger batches are no faster
_BLOCK_THREADS = 256
_WITHOUT = "Leave out --gpu to run on the cores alone."


class Device:
    """A GPU. Threads take turns on it, within `working`."""

    def __init__(self, number: int, ranks: int = 1) -> None:
        """Open the GPU with this `number` among the visible ones, which so many `ranks` share."""
        self.xp, self.number, self._lock = _cupy(), number, RLock()
        self._device = self.xp.cuda.Device(number)
        self._modules: dict[Path, Any] = {}
        self._pool = self.xp.cuda.MemoryPool()  # our own, so that a calling program's arrays are not counted
        with self.working():
            self.name = self.xp.cuda.runtime.getDeviceProperties(number)["name"].decode()
            self.memory_bytes = self.xp.cuda.runtime.memGetInfo()[0] // ranks
        if self.memory_bytes < _LEAST_BYTES:
            raise InputError(
                f"GPU {number} ({self.name}) has {self.memory_bytes / GB:.1f} GB free for each process, and "
                f"{_LEAST_BYTES / GB:.0f} GB is needed. Choose another with --gpu. {_WITHOUT}"
            )

    @staticmethod
    def of_rank(numbers: tuple[int, ...], hosts: list[str], rank: int) -> Device:
        """Open the GPU of a `rank`, given the `hosts` of all. Those of a host take the `numbers`, or all, in turn."""
        host, count = hosts[rank], _count()
        if max(numbers, default=0) >= count:
            raise InputError(f"There is no GPU {max(numbers)}: {host} shows {count}, which are numbered from 0.")
        choices = numbers or range(count)
        taken = [choices[turn % len(choices)] for turn in range(hosts.count(host))]
        number = taken[hosts[:rank].count(host)]
        return Device(number, taken.count(number))

    @contextmanager
    def working(self) -> Iterator[None]:
        """Give the calling thread the GPU."""
        cuda = self.xp.cuda
        try:
            with self._lock, self._device, cuda.using_allocator(self._pool.malloc):
                yield
        except cuda.memory.OutOfMemoryError as error:
            raise InputError(
                f"GPU {self.number} has run out of memory ({error}). Another program may be using it: choose another "
                f"with --gpu, or give a coarser --resolution. {_WITHOUT}"
            ) from None
        except (cuda.runtime.CUDARuntimeError, cuda.driver.CUDADriverError) as error:
            raise InputError(f"GPU {self.number} has failed: {error}. {_WITHOUT}") from None

    def has_room(self, array: np.ndarray) -> bool:
        """Return whether an `array` may stay on the GPU between passes."""
        return bool(self._pool.used_bytes() + array.nbytes <= _HELD_SHARE * self.memory_bytes)

    def batches(self, count: int, bytes_each: float) -> list[slice]:
        """Return the batches in which so many rows are worked on, if each needs so many bytes."""
        step = max(int(min(_BATCH_SHARE * self.memory_bytes, _MOST_BATCH_BYTES) // bytes_each), 1)
        return [slice(start, min(start + step, count)) for start in range(0, count, step)]

    def launch(self, source: Path, name: str, threads: int, *arguments: Any) -> None:
        """Run a kernel of a CUDA `source` file on at least so many `threads`."""
        if source not in self._modules:
            self._modules[source] = self.xp.RawModule(code=source.read_text("utf-8"))
        self._modules[source].get_function(name)((-(-threads // _BLOCK_THREADS),), (_BLOCK_THREADS,), arguments)

    def close(self) -> None:
        """Give back the memory that is no longer used."""
        with self._device:
            self._pool.free_all_blocks()


def _cupy() -> Any:
    try:
        return importlib.import_module("cupy")
    except ImportError as error:
        raise InputError(f"{GPU_HINT} ({str(error).strip().splitlines()[0]})") from None


def _count() -> int:
    """Return the number of visible GPUs, which is at least 1."""
    runtime = _cupy().cuda.runtime
    try:
        return int(runtime.getDeviceCount())
    except runtime.CUDARuntimeError as error:
        raise InputError(
            f"No GPU can be used on {os.uname().nodename}: {error}. It needs an NVIDIA GPU whose driver is at least as "
            f"new as CuPy's CUDA, which nvidia-smi shows. {_WITHOUT}"
        ) from None
