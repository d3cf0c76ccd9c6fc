"""How long a classification would take on more cores than this machine has, and which functions would take that time.

The run is divided as for so many threads, but its tasks are timed one after another, and then dealt to the threads in
turn. That leaves out their contention for memory and for Python's lock, so it is a bound and not a measurement.
"""

from __future__ import annotations

import argparse
import heapq
import signal
import tempfile
import time
from collections import Counter
from pathlib import Path
from types import FrameType
from typing import Any, Callable, Iterable

from common import table

import cryomaxcut
import cryomaxcut.pipeline
from cryomaxcut.runtime.executor import Executor
from cryomaxcut.runtime.machine import keep_freed_memory

_PACKAGE = str(Path(cryomaxcut.__file__).parent)


class Timer:
    """Takes the place of `Executor.map`, and samples the stack."""

    def __init__(self) -> None:
        self.work: Counter[tuple[str, ...]] = Counter()  # seconds, by the stack
        self.path: Counter[tuple[str, ...]] = Counter()
        self._pending: Counter[tuple[str, ...]] = Counter()
        self._last, self._is_in_task = time.thread_time(), False

    def sample(self, _: int, frame: FrameType | None) -> None:
        stack, now = [], time.thread_time()
        while frame:
            if frame.f_code.co_filename.startswith(_PACKAGE):
                stack.append(f"{frame.f_code.co_filename[len(_PACKAGE) + 1 : -3]}.{frame.f_code.co_name}")
            frame = frame.f_back
        self._pending[tuple(stack)] += now - self._last
        self._last = now

    def settle(self, share: float) -> None:
        """Count the samples so far, of which this `share` is on the critical path."""
        pending, self._pending = self._pending, Counter()
        self.work.update(pending)
        self.path.update({stack: share * seconds for stack, seconds in pending.items()})

    def map(self, threads: int, function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
        if self._is_in_task or threads == 1:
            return list(map(function, items))
        self.settle(1)
        self._is_in_task, ends, results = True, [1e-9] * threads, []
        for item in items:
            start = time.thread_time()
            results.append(function(item))
            heapq.heapreplace(ends, ends[0] + time.thread_time() - start)
        self._is_in_task = False
        self.settle(max(ends) / sum(ends))
        return results


def timed(star: Path, threads: int, **options: Any) -> Timer:
    timer = Timer()
    Executor.map = lambda own, function, items, most_threads=None: timer.map(
        min(own.threads, most_threads or own.threads), function, items
    )
    signal.signal(signal.SIGALRM, timer.sample)
    signal.setitimer(signal.ITIMER_REAL, 0.002, 0.002)
    with tempfile.TemporaryDirectory() as folder:
        cryomaxcut.classify(star, "auto", Path(folder) / "out", threads=threads, log=print, **options)
    signal.setitimer(signal.ITIMER_REAL, 0)
    timer.settle(1)
    return timer


def by_function(seconds: Counter[tuple[str, ...]]) -> Counter[str]:
    """Return the seconds of each function, with those of all that it calls."""
    totals: Counter[str] = Counter()
    for stack, own in seconds.items():
        totals.update(dict.fromkeys(stack, own))
    return totals


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("particles", type=Path)
    parser.add_argument("--threads", type=int, default=16)
    parser.add_argument("--functions", type=int, default=40, help="how many are listed")
    arguments = parser.parse_args()
    keep_freed_memory()
    timer = timed(arguments.particles, arguments.threads)
    work, path = by_function(timer.work), by_function(timer.path)
    rows = [[name, f"{work[name]:.1f}", f"{own:.1f}"] for name, own in path.most_common(arguments.functions)]
    print(table(["Function, with its callees", "Seconds of work", f"On {arguments.threads} threads"], rows))
