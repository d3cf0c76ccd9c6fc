"""The arguments of the commands."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

from .options import METHODS, SOLVERS
from .version import __version__


def _classes(text: str) -> int | str:
    try:
        return "auto" if text.lower() == "auto" else int(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"'{text}' is neither a whole number nor 'auto'") from None


def _add_shared(parser: argparse.ArgumentParser) -> None:
    """Add what `classify` and `apply` both take."""
    add = parser.add_argument
    add(
        "particles",
        type=Path,
        nargs="+",
        metavar="PARTICLES",
        help="a RELION STAR file, or cryoSPARC's .cs or .csg; several are one condition each",
    )
    add("-o", "--output", type=Path, default=Path("classes"), metavar="DIR", help="for the results (default: classes)")
    add("--condition", metavar="COLUMN", help="compare the populations between the values of this column")
    add("--ab-initio", action="store_true", help="ignore the file's angles, and find them from the images")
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
    add("--b-factor", type=float, metavar="Å²", help="sharpen with this, such as -100 (default: fitted beyond 10 Å)")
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
    add("--gpu", nargs="?", const=True, metavar="IDS", help="use a GPU for each process: any, or these, such as 0,1")
    add("--memory", dest="memory_gb", type=float, metavar="GB", help="limit for each process")
    add(
        "--scratch",
        metavar="DIR",
        help="where cropped particles spill when memory is short (default: the output folder)",
    )
    add("--overwrite", action="store_true", help="replace the results of another run")
    add("--quiet", action="store_true", help="print no progress")


def _add_apply(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("result", type=Path, metavar="RESULT", help="the folder of a finished classification")
    _add_shared(parser)


def _add_select(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("result", type=Path, metavar="RESULT", help="the folder of a finished classification")
    add("-o", "--output", type=Path, required=True, metavar="FILE", help="ending in .star or .cs")
    numbers: dict[str, Any] = dict(type=int, nargs="+", action="extend", metavar="N")
    add("--classes", **numbers, help="which are merged (default: all)")
    add("--part", dest="parts", **numbers, help="which a particle probably has, all of them")
    add("--without-part", dest="without_parts", **numbers, help="which it probably lacks")
    add("--subunits", action="store_true", help="write a row for each subunit of a symmetric particle")
    add("--change", dest="changes", **numbers, help="only the subunits that probably have these")
    add("--without-change", dest="without_changes", **numbers, help="only those that probably lack these")
    add("--motion", type=float, nargs=3, metavar=("N", "FROM", "TO"), help="a range of its coordinate, in deviations")
    add(
        "--probability",
        type=float,
        nargs=2,
        metavar=("FROM", "TO"),
        help="a range of that of the chosen classes, parts or changes",
    )
    add("--keep-junk", action="store_true", help="also those that are flagged")
    add("--onto", metavar="TABLE", help="write the rows of this table of the same particles, with the refined poses")
    add("--passthrough", nargs="+", action="extend", metavar="FILE.cs", help="further fields of that table")
    add("--overwrite", action="store_true", help="replace the output")


def _add_classify(parser: argparse.ArgumentParser) -> None:
    _add_shared(parser)
    add = parser.add_argument_group("the search").add_argument
    add(
        "-k",
        "--classes",
        type=_classes,
        default="auto",
        metavar="K",
        help="the most classes (default: auto, which finds it)",
    )
    add("--method", choices=METHODS, help="the residual graph (default), or the published method")
    add("--mask", metavar="MAP", help="classify by what differs inside this mask")
    add(
        "--sphere", type=float, nargs=4, metavar=("X", "Y", "Z", "R"), help="or inside this, in Å from the map's corner"
    )
    add("--focus-from", dest="focus_result", metavar="RESULT", help="or where this earlier result found something")
    add("--focus-on", metavar="WHAT", help="of that result: difference (default), disorder, motion1, motion2, ...")
    add(
        "--reference",
        dest="references",
        nargs="+",
        action="extend",
        metavar="MAP",
        help="start the classes from these maps, of any box and pixel size",
    )
    add("--keep-reference-order", action="store_true", help="class k is the state of reference k, or is empty")
    add("--sym", dest="symmetry", metavar="GROUP", help="Cn, Dn, T, O or I; C1 for none (default: found from the data)")
    add("--impose-symmetry", action="store_true", help="give every class that symmetry, not only what it supports")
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
        ("apply", "sort new particles into the classes of a result", _add_apply),
        ("select", "write some particles of a result", _add_select),
        ("simulate", "make particles whose states are known", _add_simulate),
    ):
        # Defaults live in Options and Recipe alone.
        add(command := commands.add_parser(name, help=text, description=text, argument_default=argparse.SUPPRESS))
        command.add_argument("--error-file", type=Path, metavar="FILE", help="if it fails, write the cause here too")
    return parser
