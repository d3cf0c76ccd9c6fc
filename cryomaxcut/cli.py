"""The command line: arguments and exit status only."""

from __future__ import annotations

import argparse
import errno
import gc
import os
import sys
import time
import traceback
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any, Sequence, TextIO

from . import __version__, classify
from .errors import InputError, SearchError
from .options import METHODS, SOLVERS
from .runtime.launch import world
from .runtime.machine import keep_freed_memory


def _classes(text: str) -> int | str:
    try:
        return "auto" if text.lower() == "auto" else int(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"'{text}' is neither a whole number nor 'auto'") from None


def _add_classify(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("particles", type=Path, metavar="PARTICLES", help="a RELION STAR file, or cryoSPARC's .cs or .csg")
    add("-k", "--classes", type=_classes, required=True, metavar="K", help="number of classes, or 'auto'")
    add("-o", "--output", type=Path, default=Path("classes"), metavar="DIR", help="for the results (default: classes)")
    add("--method", choices=METHODS, help="the residual graph (default), or the published method")
    add("--ab-initio", action="store_true", help="ignore the file's angles, and find them from the images")
    add("--mask", metavar="MAP", help="classify by what differs inside this mask")
    add(
        "--reference",
        dest="references",
        nargs="+",
        action="extend",
        metavar="MAP",
        help="start the classes from these maps, of any box and pixel size",
    )
    add("--sym", dest="symmetry", metavar="GROUP", help="of the refinement: Cn, Dn, T, O or I (default C1)")
    add("--impose-symmetry", action="store_true", help="give every class that symmetry, not only what it supports")
    add("--min-probability", type=float, metavar="P", help="send particles less sure than this to unsure.star")
    add("--seed", type=int, metavar="S", help="default 0")
    add(
        "--no-refine-poses",
        dest="refine_poses",
        action="store_false",
        help="keep the given poses: none is refined, realigned or corrected (the paper's Algorithm 1)",
    )
    add(
        "--resolution",
        dest="resolution_angstrom",
        type=float,
        metavar="Å",
        help="classify at this resolution (default: learned)",
    )
    add(
        "--max-shift",
        dest="max_shift_angstrom",
        type=float,
        metavar="Å",
        help="search for shifts this far (default: a quarter of the box if the file has none, else 0)",
    )
    add(
        "--map-pixel",
        dest="map_pixel_angstrom",
        type=float,
        metavar="Å",
        help="make the maps at about this pixel size, for a quick look (default: the input's)",
    )
    add(
        "--mass",
        dest="molecular_mass_kda",
        type=float,
        metavar="KDA",
        help="of the whole complex, to give differences in kDa",
    )
    add("--solver", choices=SOLVERS, help="'exact' solves the semidefinite programs with cvxpy, for small sets")
    add = parser.add_argument_group("the paper's method").add_argument
    add("--iterations", type=int, metavar="N", help="at most this many rounds of LUD and the cut (default 10)")
    add("--tolerance", type=float, metavar="DELTA", help="stop when F falls by less than this fraction (default 0.001)")
    add(
        "--unequal-classes",
        dest="equal_pull",
        action="store_false",
        help="remove the pull toward classes of equal size",
    )
    add = parser.add_argument_group("where the input is").add_argument
    add("--datadir", metavar="DIR", help="look for the stacks here first, with or without the folders in their names")
    add(
        "--passthrough",
        nargs="+",
        action="extend",
        metavar="FILE.cs",
        help="further fields of cryoSPARC's particles (default: the job's passthrough file, if it lies beside them)",
    )
    add = parser.add_argument_group("what the STAR file leaves out").add_argument
    add("--pixel-size", dest="pixel_size_angstrom", type=float, metavar="Å")
    add("--voltage", dest="voltage_kv", type=float, metavar="KV")
    add("--cs", dest="cs_mm", type=float, metavar="MM", help="spherical aberration")
    add("--amplitude-contrast", type=float, metavar="FRACTION")
    add("--phase-flipped", action="store_true", help="the images are phase-flipped")
    add("--premultiplied", action="store_true", help="the images are multiplied by their CTF")
    add = parser.add_argument_group("running").add_argument
    add("--threads", type=int, metavar="N", help="for each process (default: all cores, or 1 under MPI)")
    add("--memory", dest="memory_gb", type=float, metavar="GB", help="limit for each process")
    add(
        "--scratch",
        metavar="DIR",
        help="where cropped particles spill when memory is short (default: the output folder)",
    )
    add("--overwrite", action="store_true", help="replace the results of another run")
    add("--quiet", action="store_true", help="print no progress")


def _add_simulate(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "maps",
        nargs="*",
        type=Path,
        default=[],
        metavar="STATE",
        help="a map, or an atomic model (.pdb, .cif), for each state (default: a built-in phantom)",
    )
    add("-o", "--output", type=Path, required=True, metavar="DIR")
    add("-n", "--particles", type=int, help="default 2000")
    add("--states", type=int, default=2, help="of the phantom (default 2)")
    add("--box", type=int, default=48, help="of the phantom or the models (default 48)")
    add("--shares", type=float, nargs="+", help="default: equal")
    add("--snr", type=float, help="variance of the signal over that of the noise (default 0.1)")
    add(
        "--pixel-size",
        dest="pixel_size_angstrom",
        type=float,
        metavar="Å",
        help="default: the first map's, one that fits the models, or 5",
    )
    add("--no-ctf", dest="ctf", action="store_false")
    add("--shift", dest="shift_pixels", type=float, metavar="PIXELS", help="standard deviation (default 1)")
    add(
        "--angle-error",
        dest="angle_error_degrees",
        type=float,
        metavar="DEGREES",
        help="RMS error of the written poses",
    )
    add("--contrast-spread", type=float, metavar="FRACTION")
    add("--seed", type=int)
    add("--overwrite", action="store_true", default=False)
    add = parser.add_argument_group("the faults of experimental data (default: none)").add_argument
    add("--neighbours", type=float, metavar="N", help="mean number of other particles that reach into the box")
    add("--layer", type=float, metavar="SHARE", help="of the six places in contact that are taken; poses are refined")
    add("--ice", type=float, metavar="SHARE", help="of the noise; its thickness differs between micrographs")
    add("--junk", type=float, metavar="SHARE", help="of the picks: no particle, at the pose that fits best")
    add("--misaligned", type=float, metavar="SHARE", help="of the picks: at the best pose that is over 30 degrees off")
    add(
        "--motion",
        dest="motion_degrees",
        type=float,
        nargs="+",
        metavar="DEGREES",
        help="the swing of each moving domain",
    )
    add("--belt", type=float, metavar="MASS", help="a disordered belt around the z axis, relative to the molecule")


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="cryomaxcut", description="3D classification of cryo-EM particles by a maximum cut."
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    for name, text, add in (
        ("classify", "sort particles into structural states", _add_classify),
        ("simulate", "make particles whose states are known", _add_simulate),
    ):
        # Defaults live in Options and Recipe alone.
        add(command := commands.add_parser(name, help=text, description=text, argument_default=argparse.SUPPRESS))
        command.add_argument("--error-file", type=Path, metavar="FILE", help="if it fails, write the cause here too")
    return parser


def _say(text: str, stream: TextIO | None = None) -> None:
    """A log that nobody reads any more, as after `| head` or a lost terminal, is no reason to end the job."""
    stream = stream or sys.stdout
    try:
        print(text, file=stream, flush=True)
    except OSError:
        with open(os.devnull, "w") as nowhere:  # or the interpreter would fail at its last flush
            os.dup2(nowhere.fileno(), stream.fileno())


def _classify(quiet: bool = False, **arguments: Any) -> None:
    if arguments["communicator"]:
        arguments.setdefault("threads", 1)
    results = classify(log=None if quiet else _say, **arguments)
    if not arguments["communicator"] or arguments["communicator"].rank == 0:
        _say("\n".join(results.lines()))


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
            if arguments.pop("command") == "simulate":
                _simulate(**arguments)
            else:
                communicator = world()
                _classify(communicator=communicator, **arguments)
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
