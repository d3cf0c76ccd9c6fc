"""3D classification of cryo-EM particles by a maximum cut of the common-lines graph."""

from __future__ import annotations

import os
from contextlib import closing
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any, Callable

from .errors import InputError, SearchError
from .options import Options
from .report.worker import ReportWorker
from .runtime.machine import available_cores
from .version import __version__ as __version__

if TYPE_CHECKING:
    from .report.results import Results

__all__ = ["InputError", "Options", "SearchError", "classify"]


def _paths(given: Any) -> tuple[Path, ...]:
    return tuple(map(Path, [given] if isinstance(given, (str, os.PathLike)) else given))


def classify(
    particles: str | os.PathLike,
    classes: int | str,
    output: str | os.PathLike,
    *,
    log: Callable[[str], None] | None = None,
    communicator: Any = None,
    **options: Any,
) -> Results:
    """Sort the particles of a STAR or .cs file into `classes` states (or "auto"), and write the folder `output`.

    `options` are the fields of `Options`. `log` gets lines of progress, and `communicator` is an
    mpi4py communicator whose ranks all make this call. Raises `InputError` for bad input, and
    `SearchError` for a numerical fault.
    """
    paths = {name: Path(options[name]) for name in ("mask", "scratch", "datadir") if options.get(name) is not None}
    lists = {name: _paths(options.get(name) or ()) for name in ("references", "passthrough")}
    checked = Options(classes=classes, **{**options, **paths, **lists})
    rank, ranks = (communicator.rank, communicator.size) if communicator else (0, 1)
    cores = min(checked.threads or available_cores(), available_cores()) * ranks
    if ranks > 1:  # every core is importing, so the report's helper waits until rank 0 alone reads the table
        import_module(f"{__name__}.pipeline")
    with closing(ReportWorker(1 if rank else cores)) as reporter:
        from .pipeline import run  # Scipion imports this package in every process, and must not load numba

        return run(Path(particles), Path(output), checked, reporter, log, communicator)
