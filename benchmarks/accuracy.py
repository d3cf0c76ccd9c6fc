"""Accuracy and honesty of the default method, with default options, on the cases of make_case.py."""

from __future__ import annotations

import shutil
from pathlib import Path

import mrcfile
import numpy as np
from common import Bench, run_parts, table, timed

from cryomaxcut.analysis.agreement import compare
from cryomaxcut.io.mrc import write_map
from cryomaxcut.io.star import read_star
from cryomaxcut.report.results import Results

CLASSES = {
    "balanced-0.02": 2,
    "unbalanced-0.02": 2,
    "three-0.1": 3,
    "ligand": 2,
    "rare": 2,
    "close-pair": 2,
    "assembly": 4,
}
SEEDS = (0, 1, 2)


def labels(found: dict) -> np.ndarray:
    return Results.load(found["folder"]).labels


def column(found: dict, name: str) -> np.ndarray:
    return read_star(found["folder"] / "particles.star")[-1].numbers(name)


def with_angles(bench: Bench) -> None:
    print(
        table(
            ["Case", "Accuracy by seed", "Mean", "Ceiling", "Precision", "Right at p = 0.85 to 0.95", "Heterogeneous"],
            [],
        )
    )
    for name, classes in CLASSES.items():
        runs, near = [bench.ours(bench.case(name, seed), classes) for seed in SEEDS], []
        for found in runs:
            truth = np.load(found["folder"].parent / "truth.npz")["labels"]
            matches = dict(compare(labels(found), truth).matches)
            right = np.array([matches[label] for label in labels(found)]) == truth
            near += right[np.abs(column(found, "rlnMaxValueProbDistribution") - 0.9) < 0.05].tolist()
        means = (float(np.mean([found[key] for found in runs])) for key in ("accuracy", "ceiling", "precision"))
        row = [
            name,
            " ".join(f"{found['accuracy']:.3f}" for found in runs),
            *means,
            f"{np.mean(near):.1%} of {len(near)}" if near else "",
            all(found["summary"]["heterogeneous"] for found in runs),
        ]
        print(table([], [row]).splitlines()[-1], flush=True)


def without_angles(bench: Bench) -> None:
    for name, classes, snr in (
        ("balanced-0.1", 2, None),
        ("three-0.15", 3, None),
        ("balanced-0.05", 2, None),
        ("balanced-0.02", 2, None),
        ("ligand", 2, 0.15),
    ):
        runs = [
            bench.ours(bench.case(name, seed, snr), classes, star="no_poses.star", name="ab-initio") for seed in SEEDS
        ]
        print(
            f"{name} {snr or ''} from no angles:",
            *(f"{key} {[found[key] for found in runs]}" for key in ("accuracy", "precision", "ceiling")),
            flush=True,
        )


def evidence(bench: Bench) -> None:
    runs = [bench.ours(bench.case("homogeneous", seed), 2)["summary"] for seed in range(20)]
    print(
        f"homogeneous: heterogeneous on {sum(run['heterogeneous'] for run in runs)} of 20 seeds; "
        f"largest z {max(run['evidence']['z'] for run in runs)}",
        flush=True,
    )
    for name in ("homogeneous", "balanced-0.05", "unbalanced-0.05", "three-0.1"):
        print(
            f"{name}: -k auto gives",
            [len(bench.ours(bench.case(name, seed), "auto", name="auto")["summary"]["classes"]) for seed in SEEDS],
            flush=True,
        )
    found = bench.ours(bench.case("balanced-0.05"), 5, name="five")
    print(
        "balanced-0.05 with K = 5: accuracy",
        found["accuracy"],
        [entry["particles"] for entry in found["summary"]["classes"]],
        flush=True,
    )


def seeds(bench: Bench) -> None:
    for name in ("balanced-0.02", "assembly"):
        first, second = (
            labels(bench.ours(bench.case(name), CLASSES[name], "--seed", seed, name=f"seed-{seed}")) for seed in (0, 1)
        )
        print(f"{name}: two seeds agree on {compare(first, second).accuracy:.1%}", flush=True)


def junk(bench: Bench) -> None:
    """A tenth of the images: blank, or a blob of ice, or the mirror image of another particle."""
    source, case, rng = bench.case("balanced-0.05"), bench.work / "junk", np.random.default_rng(0)
    case.mkdir(exist_ok=True)
    images, truth = mrcfile.read(source / "particles.mrcs").copy(), np.load(source / "truth.npz")["labels"]
    bad, (y, x) = np.arange(len(images)) % 10 == 0, np.indices((64, 64))
    for count, row in enumerate(np.flatnonzero(bad)):
        blob = 2 * (np.hypot(x - rng.uniform(16, 48), y - rng.uniform(16, 48)) < rng.uniform(4, 12))
        images[row] = images[row + 1, ::-1] if count % 3 == 2 else rng.normal(size=(64, 64)) + blob * (count % 3)
    mrcfile.write(case / "particles.mrcs", images, overwrite=True)
    shutil.copy(source / "particles.star", case)
    clean, spoiled = bench.ours(source, 2), bench.ours(case, 2)
    before, after = (compare(labels(found)[~bad], truth[~bad]).accuracy for found in (clean, spoiled))
    flagged = column(spoiled, "cmcJunk")
    print(
        f"10% junk: accuracy on the rest {before:.3f} -> {after:.3f}; flagged, by kind: "
        f"{[round(flagged[bad][kind::3].mean(), 2) for kind in range(3)]}, and {flagged[~bad].mean():.2%} of the rest",
        flush=True,
    )


def mask(bench: Bench) -> None:
    """Balls of radius 8 and 5 come and go independently."""
    cases, case, sites = (
        bench.module("make_case"),
        bench.work / "two-differences",
        {"strong": (8, (8, -14, 10)), "weak": (5, (-10, 12, -8))},
    )
    base = cases.ribosome()
    strong, weak = (cases.with_ball(*site) - base for site in sites.values())
    if not (case / "truth.npz").exists():
        cases.make(
            cases.Case(
                lambda: [base, base + strong, base + weak, base + strong + weak], (0.25,) * 4, 0.1, ctf=True, shift=1.5
            ),
            case,
        )
    truth = np.load(case / "truth.npz")["labels"] - 1
    for (name, (radius, centre)), wanted in zip(sites.items(), (truth % 2, truth // 2)):
        ball = cases.with_ball(radius + 3, centre) - base
        write_map(case / f"{name}.mrc", ball / ball.max(), 5.0)
        found = bench.ours(case, 2, "--mask", case / f"{name}.mrc", name=name)
        print(f"mask on the {name} difference: accuracy {compare(labels(found), wanted).accuracy:.3f}", flush=True)


def maps(bench: Bench) -> None:
    case = bench.case("balanced-0.1")
    folder, k = bench.ours(case, 2)["folder"], np.sqrt(sum(axis**2 for axis in np.ix_(*[np.fft.fftfreq(64)] * 3)))
    for number in (1, 2):
        timed(
            ["relion_reconstruct", "--i", folder / "particles.star", "--class", number, "--o", "relion.mrc"], cwd=case
        )
        pair = [
            np.fft.ifftn(np.fft.fftn(mrcfile.read(path)) * (k <= 0.25)).real.ravel()
            for path in (case / "relion.mrc", folder / f"class{number:03d}.mrc")
        ]
        print(f"class {number}: correlation with relion_reconstruct {np.corrcoef(*pair)[0, 1]:.4f}", flush=True)


def refined(bench: Bench) -> None:
    """Poses from relion_refine's own consensus refinement of 1,500 particles, binned to 32 pixels."""
    source, case = bench.case("ligand", snr=0.15), bench.work / "refined"
    case.mkdir(exist_ok=True)
    star: Path = case / "local_it002_data.star"
    if not star.exists():

        def binned(array: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
            spectrum = np.fft.fftn(array, axes=axes)
            for axis in axes:
                spectrum = spectrum.take(np.r_[:16, -16:0], axis)
            return np.fft.ifftn(spectrum, axes=axes).real.astype("f4")

        images = binned(mrcfile.read(source / "particles.mrcs")[:1500], (1, 2))
        with mrcfile.new(case / "particles.mrcs", images / images.std(), overwrite=True) as file:
            file.set_image_stack()
        write_map(case / "reference.mrc", binned(mrcfile.read(source / "true_map_1.mrc"), (0, 1, 2)), 10.0)
        lines = (source / "no_poses.star").read_text().replace(" 5.0 64 2", " 10.0 32 2").splitlines()
        (case / "no_poses.star").write_text("\n".join(lines[:-3500]) + "\n")
        shared = (
            "relion_refine --K 1 --ctf --ctf_corrected_ref --tau2_fudge 4 --particle_diameter 270 --flatten_solvent "
            "--zero_mask --norm --scale --oversampling 1 --offset_step 2 --j 2 --pool 30 --preread_images "
            "--random_seed 1 "
        )
        stages = {  # a global search, then local ones
            "run_it001_data.star": "--i no_poses.star --o ./run --ref reference.mrc --firstiter_cc --ini_high 50 "
            "--iter 1 --healpix_order 2 --offset_range 2",
            star.name: "--i run_it001_data.star --o ./local --ref run_it001_class001.mrc --ini_high 30 --iter 2 "
            "--healpix_order 3 --sigma_ang 4 --offset_range 1",
        }
        for result, stage in stages.items():
            if not (case / result).exists():
                timed((shared + stage).split(), cwd=case)
    truth = np.load(source / "truth.npz")
    for flags in ((), ("--no-refine-poses",)):
        found = bench.ours(case, 2, *flags, star=star.name)
        rows = [
            int(name.split("@")[0]) - 1
            for name in read_star(found["folder"] / "particles.star")[-1].texts("rlnImageName")
        ]
        print(
            f"relion_refine's poses {' '.join(flags)}: accuracy "
            f"{compare(labels(found), truth['labels'][rows]).accuracy:.3f}, "
            f"ceiling {truth['ceiling']:.3f}, pose error seen {found['summary']['pose_error']}",
            flush=True,
        )


if __name__ == "__main__":
    run_parts(__doc__, with_angles, without_angles, evidence, seeds, junk, mask, maps, refined)
