"""The whole command beside RELION's fixed-pose classification, and the table that compares the methods."""

from __future__ import annotations

import statistics
import tempfile
from pathlib import Path

import accuracy
from common import Bench, run_parts, table

from cryomaxcut.runtime.durations import CLASSES, CONSENSUS, FILTERING, MAPS, WRITING

TIMED = {"lsu-four-dirty": 4, "ribosome-five": 5, "spike-open": 2, "hsp90-three": 3}
COMPARED = {**accuracy.CLASSES, "spike-open": 2, "lsu-four-dirty": 4}
AT_BOTH_T = ("balanced-0.02", "ligand", "lsu-four-dirty")  # RELION's T: 4, and for these 20 too


def against_relion(bench: Bench) -> None:
    """Each case runs twice with `auto`, then in RELION with the true K, then twice again. Ours is the median."""
    header = ["Case", "States", "Seconds", "Range", "Expected", "GB", "RELION's seconds", "Times faster"]
    print(table([*header, "Start-up", "Consensus", "Classes", "Maps and report"], []))
    for name, classes in TIMED.items():
        case = bench.case(name)
        runs = [bench.ours(case, "auto") for _ in range(2)]
        relion = bench.relion(case, classes, again=True)["seconds"]
        runs += [bench.ours(case, "auto") for _ in range(2)]
        times, last = [run["seconds"] for run in runs], runs[-1]
        seconds, stages = statistics.median(times), last["summary"]["seconds"]
        parts = [stages[CONSENSUS], stages[CLASSES], sum(stages[stage] for stage in (MAPS, FILTERING, WRITING))]
        shares = [f"{part / last['seconds']:.0%}" for part in (last["seconds"] - sum(parts), *parts)]
        ours = [f"{seconds:.1f}", f"{min(times):.1f} to {max(times):.1f}", last["expected"], f"{last['peak_gb']:.2f}"]
        row = [name, last["classes"], *ours, round(relion), f"{relion / seconds:.1f}", *shares]
        print(table([], [row]).splitlines()[-1], flush=True)


def without_angles(bench: Bench) -> None:
    picks = bench.work / "picks"
    picks.mkdir(exist_ok=True)
    for case, star in (
        (picks, bench.shared / "betagal" / "picks.star"),
        (bench.case("five-molecules"), "no_poses.star"),
    ):
        found = bench.ours(case, "auto", star=str(star))
        states = found["summary"]["evidence"]["supported_classes"]
        print(f"{case.name}: {found['seconds']:.0f} s, {states} states, accuracy {found.get('accuracy')}", flush=True)


def compiling(bench: Bench) -> None:
    with tempfile.TemporaryDirectory() as cache:
        cold, warm = (bench.ours(bench.case("ligand"), 2, env={"NUMBA_CACHE_DIR": cache})["seconds"] for _ in range(2))
    print(f"The first run spends {cold - warm:.0f} s compiling.\n")


def comparison(bench: Bench) -> None:
    print(table(["Case", "Default", "From a random start", "Paper's Algorithm 1", "RELION", "Ceiling"], []))
    for name, classes in COMPARED.items():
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
    run_parts(__doc__, against_relion, without_angles, compiling, comparison)
