"""The command line: arguments and exit status only."""

from __future__ import annotations

import errno
import gc
import os
import sys
import time
import traceback
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any, Callable, Sequence, TextIO

from . import __version__, apply, classify, select
from .arguments import build_parser as build_parser
from .errors import InputError, SearchError
from .runtime.launch import world
from .runtime.machine import keep_freed_memory


def _say(text: str, stream: TextIO | None = None) -> None:
    """A log that nobody reads any more, as after `| head` or a lost terminal, is no reason to end the job."""
    stream = stream or sys.stdout
    try:
        print(text, file=stream, flush=True)
    except OSError:
        with open(os.devnull, "w") as nowhere:  # or the interpreter would fail at its last flush
            os.dup2(nowhere.fileno(), stream.fileno())


def _classify(run: Callable, quiet: bool = False, **arguments: Any) -> None:
    if arguments["communicator"]:
        arguments.setdefault("threads", 1)
    results = run(log=None if quiet else _say, **arguments)
    if not arguments["communicator"] or arguments["communicator"].rank == 0:
        _say("\n".join(results.lines()))


def _select(**arguments: Any) -> None:
    selected = select(**arguments)
    _say(" ".join([f"{selected.particles:,} particles are in {selected.path}.", *selected.notes]))


def _simulate(maps: list[Path], output: Path, states: int, box: int, overwrite: bool, **recipe: Any) -> None:
    from .simulate import simulate_files

    simulate_files(maps, output, states, box, overwrite, **recipe)
    _say(f"The particles are in {output / 'particles.star'}, and their true classes in truth.star.")


def _on_own_fault(error: Exception) -> str:
    """Return the message for an error that nobody foresaw. Python's development mode adds the traceback."""
    frames = traceback.extract_tb(error.__traceback__)
    place = [frame for frame in frames if Path(__file__).parent in Path(frame.filename).parents][-1]
    message = (
        f"An internal fault of cryomaxcut {__version__} ended the job, and no result was written: "
        f"{type(error).__name__}: {' '.join(str(error).split())} ({Path(place.filename).name}, line {place.lineno}). "
        "Please report it. With PYTHONDEVMODE=1 it is shown in full."
    )
    return traceback.format_exc() + message if sys.flags.dev_mode else message


def main(argv: Sequence[str] | None = None) -> int:
    """Exit status: 0 for success, 2 for bad input, 1 for a fault of the machine or of the numerics."""
    arguments, communicator = vars(build_parser().parse_args(argv)), None
    error_file = arguments.pop("error_file", None)
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # before numpy loads: idle BLAS threads spin
    gc.set_threshold(50_000)  # the libraries make a great many objects on import, and none of them is garbage
    keep_freed_memory()
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="replace")
    try:
        with warnings.catch_warnings():
            if not sys.warnoptions:  # those of libraries say nothing that a user could act on
                warnings.simplefilter("ignore")
            command = arguments.pop("command")
            if command == "simulate":
                _simulate(**arguments)
            elif command == "select":
                _select(**arguments)
            else:
                communicator = world()
                _classify(apply if command == "apply" else classify, communicator=communicator, **arguments)
        gc.freeze()  # spares the interpreter a last collection
        return 0
    except InputError as error:
        status, message = 2, str(error)
    except SearchError as error:
        status, message = 1, str(error)
    except OSError as error:
        cause = f"{error.strerror or error}" + " (see ulimit -f)" * (error.errno == errno.EFBIG)
        outcome = "No result was finished; once that is mended, the same command resumes."
        status, message = 1, f"{error.filename or arguments['output']}: {cause}. {outcome}"
    except MemoryError:
        status, message = 1, "Out of memory. Give a limit with --memory, so that the job plans within it."
    except KeyboardInterrupt:
        status, message = 130, "Interrupted. The same command resumes."
    except Exception as error:
        status, message = 1, _on_own_fault(error)
    if communicator and communicator.rank:
        time.sleep(1)  # when every rank meets the same error, rank 0 ends the job first and it is said once
    _say(f"cryomaxcut: error: {message}", sys.stderr)
    if error_file:
        with suppress(OSError):
            error_file.write_text(message.strip().splitlines()[-1] + "\n", "utf-8", "replace")
    if communicator:
        communicator.Abort(status)  # the other ranks may be waiting for this one
    return status
