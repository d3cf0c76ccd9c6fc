"""Progress as plain lines, which read alike in a terminal and in Scipion's log."""

from __future__ import annotations

import time
from contextlib import suppress
from typing import Callable

_QUIET_SECONDS = 10


def duration(seconds: float) -> str:
    if seconds < 90:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"


class Progress:
    """Announces stages, times them, and estimates the time left from their expected costs."""

    def __init__(self, write: Callable[[str], None] | None = None) -> None:
        self._write = write
        self._start = self._stage_start = self._last_line = time.monotonic()
        self._expected: dict[str, float] = {}
        self._stage = ""
        self.seconds: dict[str, float] = {}

    def plan(self, expected_seconds: dict[str, float]) -> None:
        """The stages to come, in order."""
        self._expected = expected_seconds

    def stage(self, name: str) -> None:
        self.finish()
        self._stage = name
        self.note(f"{name} (about {duration(self._left(0))} left)" if name in self._expected else name)

    def advance(self, fraction: float) -> None:
        if time.monotonic() - self._last_line > _QUIET_SECONDS:
            self.note(f"{self._stage}: {min(fraction, 0.99):.0%} (about {duration(self._left(fraction))} left)")

    def note(self, text: str) -> None:
        self._last_line = time.monotonic()
        if self._write:
            minutes, seconds = divmod(int(self._last_line - self._start), 60)
            with suppress(BrokenPipeError):  # the job is worth more than its log
                self._write(f"[{minutes:02d}:{seconds:02d}] {text}")

    def finish(self) -> None:
        now = time.monotonic()
        if self._stage:
            self.seconds[self._stage] = self.seconds.get(self._stage, 0) + now - self._stage_start
        self._stage, self._stage_start = "", now

    def _left(self, fraction: float) -> float:
        names = list(self._expected)
        if self._stage not in names:
            return 0.0
        current = self._expected[self._stage]
        done = [name for name in self.seconds if name in self._expected]
        spent = sum(self.seconds[name] for name in done) + time.monotonic() - self._stage_start
        # The 10 s on both sides keep a short first stage from setting the pace of a long job.
        pace = (spent + 10) / (sum(self._expected[name] for name in done) + fraction * current + 10)
        later = sum(self._expected[name] for name in names[names.index(self._stage) + 1 :])
        return pace * ((1 - fraction) * current + later)
