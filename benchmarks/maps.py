"""The filtered maps, the masked resolution, the populations and the differences, against RELION and the truth."""

from __future__ import annotations

import tempfile
from pathlib import Path
from typing import Any

import mrcfile
import numpy as np
from common import Bench, run_parts, table, timed
from scipy.spatial.transform import Rotation

import cryomaxcut
from cryomaxcut.io.star import read_star
from cryomaxcut.reconstruction.level import surface_level
from cryomaxcut.report.results import Results
from cryomaxcut.simulate import simulate
from cryomaxcut.simulation.phantom import phantom_states
from cryomaxcut.simulation.recipe import Recipe

_DRAWS = 100


def _result(bench: Bench, name: str, seed: int = 0, **options: Any) -> Results:
    """With `auto`. A finished run is not repeated."""
    case = bench.module("scoreboard").made(name, bench.work, seed)
    output = case / "-".join(["maps", *map(str, options.values())])
    return cryomaxcut.classify(case / "particles.star", "auto", output, threads=bench.threads, **options)


def filtered_maps(bench: Bench) -> None:
    truth, quality, rows = bench.module("make_ensemble_case").maps("ribosome"), bench.module("map_quality").quality, []
    for seed in range(3):
        results = _result(bench, "ribosome-five", seed)
        theirs = results.folder.parent / "relion_k5_t4_fixed_1"
        if not (theirs / "run_it025_data.star").exists():
            bench.relion(results.folder.parent, 5)
        maps = {key: [results.folder / entry[key] for entry in results.classes] for key in ("map", "filtered_map")}
        for name, paths in {**maps, "RELION": sorted(theirs.glob("run_it025_class*.mrc"))}.items():
            rows.append([seed, name, *quality([mrcfile.read(path) for path in paths], truth).values()])
    print(table(["Seed", "Maps", "FSC area", "Maps", "Differences"], rows))


def _postprocessed(bench: Bench, results: Results, entry: dict[str, Any], *flags: Any) -> tuple[float, float]:
    """The resolution and the B factor that relion_postprocess gives a class, with our mask."""
    files = ["--i", results.folder / entry["half_maps"][0], "--mask", results.folder / entry["mask"]]
    settings = ["--o", bench.work / "post", "--angpix", results.map_pixel_angstrom, "--auto_bfac"]
    timed(["relion_postprocess", *files, *settings, *flags])
    theirs = read_star(bench.work / "post.star")[0]
    return theirs.numbers("rlnFinalResolution")[0], theirs.numbers("rlnBfactorUsedForSharpening")[0]


def postprocessing(bench: Bench) -> None:
    cases, rows = (("real-one", {}), ("real-one", {"symmetry": "D2"}), ("motor-sites", {}), ("spike-hinge", {})), []
    for name, options in cases:
        results = _result(bench, name, **options)
        for entry in results.classes:
            resolution, b_factor = _postprocessed(bench, results, entry)
            in_our_range = np.nan
            if fitted := entry["b_factor_range_angstrom"]:
                _, in_our_range = _postprocessed(bench, results, entry, "--autob_highres", fitted[1] - 0.01)
            ours = [entry[key] for key in ("number", "resolution_angstrom", "masked_resolution_angstrom")]
            rows.append([name, *ours, resolution, entry["b_factor"], b_factor, in_our_range])
    print(table(["Case", "Class", "Unmasked", "Masked", "RELION", "B", "RELION", "In our range"], rows))


def local_resolution(bench: Bench) -> None:
    """The 5th, 50th and 95th percentiles inside the molecule, of the largest and the smallest class."""
    rows = []
    for name in ("real-one", "spike-hinge", "motor-sites", "lsu-four-dirty"):
        results = _result(bench, name)
        for entry in results.classes[:1] + results.classes[1:][-1:]:
            files = ["--i", results.folder / entry["half_maps"][0], "--o", bench.work / "local"]
            timed(["relion_postprocess", "--locres", *files, "--angpix", results.map_pixel_angstrom, "--adhoc_bfac", 0])
            shown = mrcfile.read(results.folder / entry["filtered_map"])
            maps = map(mrcfile.read, (results.folder / entry["local_resolution_map"], bench.work / "local_locres.mrc"))
            ours, theirs = (np.percentile(one[shown > surface_level(shown)], (5, 50, 95)) for one in maps)
            rows.append([name, entry["number"], *ours, *theirs])
    print(table(["Case", "Class", "5%", "Median", "95%", "RELION's 5%", "Median", "95%"], rows))


def coverage(bench: Bench) -> None:
    """Faint states of the built-in molecules, whose members are drawn from a population."""
    rng, rows = np.random.default_rng(0), []
    for seed in range(_DRAWS):
        population, count = rng.uniform(0.15, 0.5), 2000
        drawn = rng.binomial(count, population)
        recipe = Recipe(count, (count - drawn, drawn), rng.uniform(0.05, 0.08), 256 / 24, seed=seed)
        with tempfile.TemporaryDirectory(dir=bench.work) as folder:
            labels = simulate(phantom_states(24, 2, seed), folder, recipe).labels
            results = cryomaxcut.classify(Path(folder, "particles.star"), 2, Path(folder, "out"), threads=bench.threads)
            entry = max(results.classes, key=lambda one: labels[results.labels == one["number"]].mean())
            accuracy = np.mean((results.labels == entry["number"]) == labels)
        low, high = entry["population_interval"]
        errors = entry["population"] - population, entry["kept"] / count - population
        rows.append([results.heterogeneous, low <= population <= high, accuracy, high - low, *errors])
        print(seed, f"{population:.3f}", np.round(rows[-1], 3), flush=True)
    found = np.array([row[1:] for row in rows if row[0]], float)
    covered, accuracy, width = found[:, :3].mean(0)
    print(
        f"States were found in {len(found)} of {_DRAWS} draws, with a mean accuracy of {accuracy:.3f}. The intervals "
        f"cover {covered:.0%}, and are {width:.3f} wide. Bias of the estimates and of counting: {found[:, 3:].mean(0)}"
    )


def differences(bench: Bench) -> None:
    field, results = bench.module("make_field_case"), _result(bench, "motor-sites")
    atoms, labels = field.Atoms(field.MODELS / "7PBL.pdb.gz"), np.load(results.folder.parent / "truth.npz")["labels"]
    parts = [
        atoms.part("G", (0, 999)) | atoms.part("D", (258, 331)),
        *(atoms.part(chain, (182, 331)) for chain in "AE"),
    ]
    states = [np.bincount(labels[results.labels == entry["number"]]).argmax() - 1 for entry in results.classes]
    lost = [sum(part.mean() for site, part in enumerate(parts) if state >> site & 1) for state in states]
    rows = [[one["number"], one["mass_change_fraction"], lost[0] - own] for one, own in zip(results.classes, lost)]
    print(table(["Class of motor-sites", "Mass change", "True"], rows[1:]))

    atoms = field.Atoms(field.MODELS / "6VXX.pdb.gz")
    domain, hinge = atoms.part("A", (332, 527)), atoms.xyz[atoms.part("A", (328, 331), (528, 531))].mean(0)
    arm = atoms.xyz[domain].mean(0) - hinge
    axis = np.cross(arm, (0, 0, 1))
    swing = Rotation.from_rotvec(np.radians(50) * axis / np.linalg.norm(axis)).apply(arm) - arm
    print(f"spike-hinge: {domain.mean():.3f} of the mass swings by {np.linalg.norm(swing):.1f} Å. Found:")
    print(_result(bench, "spike-hinge").motions[0]["differences"])


if __name__ == "__main__":
    run_parts(__doc__, filtered_maps, postprocessing, local_resolution, coverage, differences)
