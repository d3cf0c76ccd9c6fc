"""Whether junk, neighbours, wrong poses and copies are called states, and how well they are sorted out."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from common import Bench, run_parts, table

from cryomaxcut.io.star import read_star

SCORES = ("accuracy", "recall", "purity", "junk", "lost", "realigned")
HEADER = ["Case", "K", "States", "z", "Expected accuracy", *map(str.capitalize, SCORES), "Seconds"]
FORMS = (
    "duplicate_picks_one_state",
    "subtracted_present_or_absent",
    "images_flipped_in_y",
    "shifts_scaled_by_binning",
    "symmetric_one_state",
    "expanded_and_restacked",
    "magnification_matrix",
)


def show(bench: Bench, case: Path, classes: int | str = "auto", *flags: str) -> None:
    found = bench.ours(case, classes, *flags, name=f"k-{classes}{''.join(flags)}")
    summary, scores = found["summary"], [found.get(key, "") for key in SCORES]
    facts = [summary["evidence"]["supported_classes"], summary["evidence"]["z"], summary["expected_accuracy"]]
    row = [" ".join([case.name, *flags]), classes, *facts, *scores, round(found["seconds"])]
    print(table([], [row]).splitlines()[-1], flush=True)


def one_state(bench: Bench) -> None:
    print(table(HEADER, []))
    show(bench, bench.case("real-one"))
    show(bench, bench.case("real-one"), "auto", "--sym", "D2")
    for name in ("lsu-one", "lsu-one-dirty"):
        for seed in range(10):
            show(bench, bench.case(name, seed))


def states(bench: Bench) -> None:
    print(table(HEADER, []))
    show(bench, bench.case("real-dirty"))
    show(bench, bench.case("two-molecules"), 2)
    for seed in range(3):
        for classes in (4, "auto"):
            show(bench, bench.case("lsu-four-dirty", seed), classes)


def variations(bench: Bench) -> None:
    """One state in harder conditions, and of other molecules; and two molecules among junk."""
    field = bench.module("make_field_case")
    clean, dirty = field.CASES["lsu-one"], field.CASES["lsu-one-dirty"]

    def of_model(name: str, pixel: float, diameter: float) -> Any:
        volume = field.density(field.Atoms(field.MODELS / f"{name}.pdb.gz").xyz, 64, pixel)
        return replace(dirty, specimen=field.whole_maps(lambda: [volume]), pixel=pixel, diameter=diameter, snr=0.05)

    def crowded(case: Any) -> Any:
        return replace(
            case, snr=2 * case.snr, particles=2 * case.particles, effects=replace(case.effects, neighbours=3)
        )

    ribosome = field.whole_maps(lambda: [bench.module("make_case").ribosome()])
    cases = {
        "crowded": crowded(clean),
        "crowded-dirty": crowded(dirty),
        "70S": replace(dirty, specimen=ribosome, pixel=5.0, diameter=240),
        "7PBL": of_model("7PBL", 3.5, 130),
        "6VXX": of_model("6VXX", 4.5, 170),
        "2NWL": of_model("2NWL", 3.0, 100),
        "much-junk": replace(dirty, particles=6000, effects=replace(dirty.effects, junk=0.4)),
        "faint": replace(dirty, snr=0.02),
    }
    unlike = replace(field.CASES["two-molecules"], shares=(0.9, 0.1), effects=dirty.effects)
    seeded = [(name, case, 0) for name, case in cases.items()]
    seeded += [(f"two-molecules-dirty-{seed}", unlike, seed) for seed in range(5)]
    print(table(HEADER, []))
    for name, case, seed in seeded:
        folder = bench.work / f"field-{name}"
        if not (folder / "truth.npz").exists():
            field.make(case, folder, seed)
        show(bench, folder)


def symmetric(bench: Bench) -> None:
    """Five molecules of each point group, made as input_forms.py makes its D7. Its I is RELION's I1."""
    forms, source = bench.module("input_forms"), bench.case("ligand", snr=0.5, particles=600)
    for group in ("C2", "C7", "D2", "D7", "O", "I"):
        runs = []
        for seed in range(5):
            folder = bench.work / f"symmetric-{group}-{seed}"
            forms._finish(folder, *forms._symmetric(source, folder, group, seed))
            runs.append(bench.ours(folder, "auto", "--sym", group.replace("I", "I1"))["summary"]["evidence"])
        print(group, *(f"{key} {[run[key] for run in runs]}" for key in ("supported_classes", "z")), flush=True)


def input_forms(bench: Bench) -> None:
    forms, source = bench.module("input_forms"), bench.case("ligand", snr=0.5, particles=600)
    for name in FORMS:
        folder = bench.work / name
        _, _, classes, *flags = forms.FORMS[name](source, folder)
        found = bench.ours(folder, classes, *flags)
        summary, rows = found["summary"], read_star(found["folder"] / "particles.star")[-1]
        same = np.mean(rows.numbers("rlnClassNumber") == rows.numbers("testTrueClass"))
        print(
            f"{name}: {summary['verdict'].split(':')[0]}; agreement with the truth {max(same, 1 - same):.3f}, "
            f"{summary['particles']['junk']} junk, class 1 at {summary['classes'][0]['resolution_angstrom']} Å",
            *summary["warnings"],
            sep="\n    ",
            flush=True,
        )


if __name__ == "__main__":
    run_parts(__doc__, one_state, states, variations, symmetric, input_forms)
