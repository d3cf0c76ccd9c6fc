"""3D classification of cryo-EM particles by a maximum cut of the common-lines graph."""

from __future__ import annotations

import os
from contextlib import closing
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any, Callable, Sequence

from .errors import InputError, SearchError
from .options import Options
from .report.worker import ReportWorker
from .runtime.machine import available_cores
from .version import __version__ as __version__

if TYPE_CHECKING:
    from .report.results import Results
    from .subsets import Selected

__all__ = ["InputError", "Options", "SearchError", "apply", "classify", "select"]

_PATHS = ("mask", "scratch", "datadir", "focus_result", "applied_result")
# What belongs to a search, and so to the result that is applied.
_OF_A_SEARCH = ("classes", "method", "mask", "sphere", "focus_result", "references", "symmetry", "impose_symmetry")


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

    A list of files is classified together, and each is a condition.
    `options` are the fields of `Options`. `log` gets lines of progress, and `communicator` is an
    mpi4py communicator whose ranks all make this call. Raises `InputError` for bad input, and
    `SearchError` for a numerical fault.
    """
    paths = {name: Path(options[name]) for name in _PATHS if options.get(name) is not None}
    lists = {name: _paths(options.get(name) or ()) for name in ("references", "passthrough")}
    sphere = {"sphere": tuple(map(float, options["sphere"]))} if options.get("sphere") is not None else {}
    checked, inputs = Options(classes=classes, **{**options, **paths, **lists, **sphere}), _paths(particles)
    if not inputs:
        raise InputError("No file of particles was given.")
    rank, ranks = (communicator.rank, communicator.size) if communicator else (0, 1)
    cores = min(checked.threads or available_cores(), available_cores()) * ranks
    if ranks > 1:  # every core is importing, so the report's helper waits until rank 0 alone reads the table
        import_module(f"{__name__}.pipeline")
    with closing(ReportWorker(1 if rank else cores)) as reporter:
        from .pipeline import run  # Scipion imports this package in every process, and must not load numba

        return run(inputs, Path(output), checked, reporter, log, communicator)


def apply(result: str | os.PathLike, particles: Any, output: str | os.PathLike, **options: Any) -> Results:
    """Sort `particles` into the classes of the finished `result`, without a search. All else is as for `classify`."""
    from .io.folder import read_verdict

    for name in filter(options.__contains__, _OF_A_SEARCH):
        raise InputError(f"The option {name} is that of the result, and cannot be given when it is applied.")
    summary = read_verdict(Path(result))
    classes, symmetry = len(summary["classes"]), summary["symmetry"]["group"]
    options.setdefault("resolution_angstrom", summary["working_resolution_angstrom"])
    options.setdefault("ab_initio", summary["molecules"] > 1)  # no one refinement has the frames of all
    options["impose_symmetry"] = summary["options"]["impose_symmetry"]
    count: int | str = classes if classes > 1 else "auto"
    return classify(particles, count, output, symmetry=symmetry, applied_result=result, **options)


def select(
    result: str | os.PathLike,
    output: str | os.PathLike,
    *,
    classes: Sequence[int] = (),
    parts: Sequence[int] = (),
    without_parts: Sequence[int] = (),
    subunits: bool = False,
    changes: Sequence[int] = (),
    without_changes: Sequence[int] = (),
    motion: Sequence[float] | None = None,
    probability: Sequence[float] | None = None,
    keep_junk: bool = False,
    onto: str | os.PathLike | None = None,
    passthrough: Any = (),
    overwrite: bool = False,
) -> Selected:
    """Write some particles of a `result` to the STAR or .cs file `output`. See docs/parameters.md."""
    from .subsets import Choice, write_selection

    of_subunits = subunits or bool(len(changes) + len(without_changes)), tuple(changes), tuple(without_changes)
    choice = Choice(tuple(classes), tuple(parts), tuple(without_parts), motion, probability, keep_junk, *of_subunits)
    other = None if onto is None else Path(onto)
    return write_selection(Path(result), Path(output), choice, other, _paths(passthrough), overwrite)
