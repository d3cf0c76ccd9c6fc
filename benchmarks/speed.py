"""The whole command beside RELION's fixed-pose classification, and the table that compares the methods."""

from __future__ import annotations

import statistics
import tempfile
from pathlib import Path

from accuracy import CLASSES
from common import Bench, run_parts, table

TIMED = {"balanced-0.02": 2, "ligand": 2, "spike-open": 2, "lsu-four-dirty": 4}
AT_BOTH_T = ("balanced-0.02", "ligand", "lsu-four-dirty")  # RELION's T: 4, and for these 20 too


def against_relion(bench: Bench) -> None:
    """Each case runs twice with the true K and with `auto`, then in RELION, then twice again. Ours is the median."""
    header = ["Case", "K", "Seconds", "Range", "Expected", "GB", "RELION's seconds", "Times faster"]
    print(table([*header, "Start-up", "Reading", "Consensus", "Classes", "Maps", "Writing"], []))
    for name, classes in TIMED.items():
        case, limits = bench.case(name), (classes, "auto")
        before = [[bench.ours(case, limit)["seconds"] for _ in range(2)] for limit in limits]
        relion = bench.relion(case, classes, again=True)["seconds"]
        for limit, earlier in zip(limits, before):
            first, last = (bench.ours(case, limit) for _ in range(2))
            times, (_, *stages) = [*earlier, first["seconds"], last["seconds"]], last["summary"]["seconds"].values()
            seconds = statistics.median(times)
            shares = [f"{part / last['seconds']:.0%}" for part in (last["seconds"] - sum(stages), *stages)]
            ours = [
                f"{seconds:.1f}",
                f"{min(times):.1f} to {max(times):.1f}",
                last["expected"],
                f"{last['peak_gb']:.2f}",
            ]
            row = [name, limit, *ours, round(relion), f"{relion / seconds:.1f}", *shares]
            print(table([], [row]).splitlines()[-1], flush=True)


def compiling(bench: Bench) -> None:
    with tempfile.TemporaryDirectory() as cache:
        cold, warm = (bench.ours(bench.case("ligand"), 2, env={"NUMBA_CACHE_DIR": cache})["seconds"] for _ in range(2))
    print(f"The first run spends {cold - warm:.0f} s compiling.\n")


def comparison(bench: Bench) -> None:
    print(table(["Case", "Default", "From a random start", "Paper's Algorithm 1", "RELION", "Ceiling"], []))
    for name, classes in {**CLASSES, **TIMED}.items():
        case = bench.case(name)
        runs = [
            bench.ours(case, classes),
            bench.ours(case, classes, name="random", program=[Path(__file__).resolve().with_name("random_start.py")]),
            bench.ours(case, classes, "--method", "paper", "--no-refine-poses", name="algorithm-1"),
        ]
        relion = max(bench.relion(case, classes, t)["accuracy"] for t in (4, 20)[: 1 + (name in AT_BOTH_T)])
        row = [name, *(found["accuracy"] for found in runs), relion, runs[0]["ceiling"]]
        print(table([], [row]).splitlines()[-1], flush=True)


if __name__ == "__main__":
    run_parts(__doc__, against_relion, compiling, comparison)
