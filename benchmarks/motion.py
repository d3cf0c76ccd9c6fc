"""Whether states, motions and disorder are told apart, and how well a motion's coordinate is found."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from common import Bench, run_parts, table
from scipy.stats import spearmanr

from cryomaxcut.io.star import read_star

HEADER = ["Case", "K", "States", "Motions", "Unsure", "Disorder", "Accuracy", "Correlations", "Seconds"]
SEEDS = range(3)
_SWING_DEGREES = 50


def ruvb(bench: Bench, name: str, seed: int) -> Path:
    """The RuvB hexamer, 7PBL. One subunit's outer domains swing evenly; those across the ring do too, or jump."""
    field, folder = bench.module("make_field_case"), bench.work / f"field-{name}-{seed}"
    moving = 2 if name == "two-motions" else 1

    def specimen(rng: np.random.Generator, count: int, box: int, pixel: float) -> Any:
        atoms = field.Atoms(field.MODELS / "7PBL.pdb.gz")
        parts = [atoms.part(chain, (182, 400)) for chain in "AD"]
        hinges = [atoms.xyz[atoms.part(chain, (178, 182))].mean(0) for chain in "AD"]
        axes = [np.cross(atoms.xyz[part].mean(0) - hinge, hinge) for part, hinge in zip(parts, hinges)]
        volumes = [field.density(atoms.xyz[part], box, pixel) for part in (*parts, ~np.any(parts, 0))]
        swings = rng.uniform(0, _SWING_DEGREES, (2, count))
        np.save(folder / "swings.npy", swings[:moving])

        def bodies(labels: np.ndarray) -> list[Any]:
            angles = [*swings[:moving], _SWING_DEGREES * labels]
            return [field.hinged(i, hinges[i], axes[i], angles[i], pixel) for i in range(2)] + [
                field.present(2, labels >= 0)
            ]

        return field.Specimen(volumes, bodies)

    if not (folder / "truth.npz").exists():
        shares = (1.0,) if moving == 2 else (0.6, 0.4)
        field.make(field.Case(specimen, shares, 0.06, 8000, pixel=3.5, diameter=130), folder, seed)
    return folder


def correlations(case: Path, result: Path) -> str:
    """Each true coordinate's rank correlation with the one found that is most like it."""
    truth, rows = np.load(case / "truth.npz"), read_star(result / "particles.star")[-1]
    true = np.load(case / "swings.npy") if (case / "swings.npy").exists() else [truth.get("coordinate")]
    found = [rows.numbers(name) for name in rows.columns if name.startswith("cmcMotion")]
    if true[0] is None or not found:
        return ""
    order = rows.numbers("rlnImageId").astype(int) - 1
    return ", ".join(f"{max(abs(spearmanr(one[order], other)[0]) for other in found):.3f}" for one in true)


def show(bench: Bench, case: Path, classes: int | str = "auto") -> None:
    found = bench.ours(case, classes, name=f"k-{classes}")
    summary = found["summary"]
    counts = [summary["evidence"]["supported_classes"], len(summary["motions"]), len(summary["unresolved_pairs"])]
    scores = [bool(summary["disorder"]), found["accuracy"], correlations(case, found["folder"])]
    print(table([], [[case.name, classes, *counts, *scores, round(found["seconds"])]]).splitlines()[-1], flush=True)


def spikes(bench: Bench) -> None:
    print(table(HEADER, []))
    for name in ("spike-hinge", "spike-open"):
        for seed in SEEDS:
            show(bench, bench.case(name, seed))


def hexamers(bench: Bench) -> None:
    print(table(HEADER, []))
    for name in ("two-motions", "states-and-motion"):
        for seed in SEEDS:
            show(bench, ruvb(bench, name, seed))


def micelles(bench: Bench) -> None:
    print(table(HEADER, []))
    for name in ("micelle-one", "micelle-elevator"):
        for seed in SEEDS:
            show(bench, bench.case(name, seed))


def still(bench: Bench) -> None:
    """Cases in which nothing moves."""
    print(table(HEADER, []))
    show(bench, bench.case("real-one"))
    for name in ("lsu-one", "real-domain", "ligand", "rare", "close-pair", "assembly"):
        for seed in SEEDS:
            show(bench, bench.case(name, seed))


if __name__ == "__main__":
    run_parts(__doc__, spikes, hexamers, micelles, still)
