"""Draws the report in processes of its own.

Importing matplotlib and drawing are pure Python, and take a third of a small job. A helper that
starts with the job has done the import by the time there is something to draw, and then forks.
"""

from __future__ import annotations

import gc
import json
import multiprocessing
import os
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any


class ReportWorker:
    def __init__(self, processes: int) -> None:
        """With one process, or if the helper fails, the report is drawn in the caller's."""
        self._helper = None
        if processes > 1 and "matplotlib.figure" not in sys.modules:
            start = f"import sys; sys.path[:] = {sys.path!r}; from {__name__} import serve; serve({min(processes, 5)})"
            self._helper = subprocess.Popen(
                [sys.executable, "-c", start], stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
            )

    def start(self, folder: Path, summary: dict[str, Any]) -> None:
        """Set the helper drawing, while the caller does something else."""
        if self._helper and self._helper.stdin:
            with suppress(BrokenPipeError):
                self._helper.stdin.write(json.dumps([str(folder.absolute()), summary]).encode() + b"\n")
                self._helper.stdin.flush()

    def html(self, folder: Path, summary: dict[str, Any]) -> bytes:
        if self._helper:
            page = self._helper.communicate()[0]
            if self._helper.returncode == 0:
                return page
        return _page(folder, summary, map)

    def close(self) -> None:
        if self._helper and self._helper.returncode is None:
            self._helper.kill()
            self._helper.communicate()


def _page(folder: Path, summary: dict[str, Any], mapper: Any) -> bytes:
    from .html import report_html
    from .results import Results

    return report_html(Results(folder, summary), mapper).encode("utf-8", "replace")


def serve(processes: int) -> None:
    gc.disable()  # in a forked process, a collection would copy every page that holds an object
    from .html import warm_up

    warm_up()
    folder, summary = json.loads(sys.stdin.readline())
    with multiprocessing.get_context("fork").Pool(processes) as pool:
        sys.stdout.buffer.write(_page(Path(folder), summary, pool.imap))
    sys.stdout.buffer.flush()
    os._exit(0)  # the job is waiting, and nothing here needs tearing down
