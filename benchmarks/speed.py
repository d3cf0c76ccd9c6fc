"""The whole command beside RELION's fixed-pose classification, and the table that compares the methods."""

from __future__ import annotations

import shutil
import tempfile

from accuracy import CLASSES
from common import Bench, parser, table


def against_relion(bench: Bench, again: list[str]) -> None:
    rows, stages = [], {}
    with tempfile.TemporaryDirectory() as cache:
        cold, warm = (bench.ours(bench.case("ligand"), 2, env={"NUMBA_CACHE_DIR": cache})["seconds"] for _ in range(2))
    print(f"The first run spends {cold - warm:.0f} s compiling.\n")
    for name in ("balanced-0.02", "ligand", "assembly"):
        case, classes = bench.case(name), CLASSES[name]
        before = [bench.ours(case, classes) for _ in range(2)]
        relion = bench.relion(case, classes, again=name in again)["seconds"]
        ours = sorted([*before, bench.ours(case, classes)], key=lambda found: found["seconds"])[1]
        rows.append(
            [name, f"{ours['seconds']:.1f}", f"{ours['peak_gb']:.2f}", round(relion), f"{relion / ours['seconds']:.0f}"]
        )
        seconds = ours["summary"]["seconds"]
        stages[name] = {
            stage: value / ours["seconds"]
            for stage, value in {"Start-up": ours["seconds"] - sum(seconds.values()), **seconds}.items()
        }
    print(table(["Case", "Seconds (median of 3)", "GB", "RELION, seconds", "Ratio"], rows), end="\n\n")
    print(
        table(
            ["Stage", *stages],
            [[stage, *(f"{shares[stage]:.0%}" for shares in stages.values())] for stage in stages["ligand"]],
        )
    )


def paper_time(bench: Bench, _: list[str]) -> None:
    case = bench.case("balanced-0.02")
    shutil.rmtree(case / "timed", ignore_errors=True)
    found = bench.ours(case, 2, "--method", "paper", "--max-shift", 0, star="no_poses.star", name="timed")
    print(
        f"The paper's method without the shift search: {found['seconds']:.0f} s, {found['peak_gb']:.2f} GB, "
        f"{found['seconds'] / bench.relion(case, 2)['seconds']:.2f} of RELION's time"
    )
    found = bench.ours(case, 2, star="no_poses.star", name="ab-initio")
    print(f"The default method from no angles: {found['seconds']:.0f} s, {found['peak_gb']:.2f} GB", flush=True)


def comparison(bench: Bench, _: list[str], with_relion: bool = True) -> None:
    print(table(["Case", "Default method", "Paper's Algorithm 1", "RELION", "Ceiling"], []))
    for name, classes in CLASSES.items():
        case = bench.case(name)
        shutil.rmtree(case / "algorithm-1", ignore_errors=True)
        runs = [
            bench.ours(case, classes),
            bench.ours(case, classes, "--method", "paper", "--no-refine-poses", name="algorithm-1"),
        ]
        if with_relion:
            runs.append(max((bench.relion(case, classes, t) for t in (4, 20)), key=lambda found: found["accuracy"]))
        cells = [f"{found['accuracy']:.3f} ({found['seconds']:.0f} s)" for found in runs] + [""] * (not with_relion)
        print(table([], [[name, *cells, runs[0]["ceiling"]]]).splitlines()[-1], flush=True)


PARTS = {part.__name__: part for part in (against_relion, paper_time, comparison)}

if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("--parts", nargs="+", default=list(PARTS), choices=list(PARTS))
    arguments.add_argument(
        "--again", nargs="*", default=list(CLASSES), help="cases on which RELION is timed anew (default: all)"
    )
    arguments.add_argument("--without-relion", action="store_true", help="leave its column of the comparison empty")
    chosen = arguments.parse_args()
    for part in chosen.parts:
        if part == "comparison":
            comparison(Bench(chosen), chosen.again, not chosen.without_relion)
        else:
            PARTS[part](Bench(chosen), chosen.again)
