"""The paper's three simulation tables, from images alone, and its experiments with given angles and unknown shifts."""

from __future__ import annotations

import shutil
from pathlib import Path

import mrcfile
import numpy as np
from common import Bench, parser, table

from cryomaxcut.alignment.lines import CommonLines
from cryomaxcut.analysis.agreement import compare
from cryomaxcut.imaging.poses import from_euler
from cryomaxcut.report.results import Results
from cryomaxcut.runtime.executor import Executor

# SNR: the published precision, and percent of common lines within 10 degrees.
PUBLISHED = {
    "balanced": {
        1: (1, 91.48),
        0.5: (1, 76.15),
        0.15: (0.960, 38.07),
        0.1: (0.861, 23.46),
        0.05: (0.846, 15.86),
        0.02: (0.636, 3.11),
    },
    "unbalanced": {
        1: (0.98, 90.48),
        0.5: (0.66, 73.71),
        0.15: (0.43, 39.15),
        0.1: (0.41, 29.40),
        0.05: (0.39, 16.65),
        0.02: (0.33, 4.79),
    },
    "three": {1: (0.963, 72.11), 0.5: (0.935, 63.61), 0.15: (0.888, 38.14), 0.1: (0.33, 12.15)},
}


def run(bench: Bench, case: Path, classes: int, *flags: str, star: str = "no_poses.star") -> dict:
    return bench.ours(case, classes, "--method", "paper", *flags, star=star, name="paper")


def simulation_table(bench: Bench, kind: str, snrs: list[float] | None) -> None:
    print(
        f"\n{kind}\n\n"
        + table(
            [
                "SNR",
                "Confusion matrix",
                "Precision",
                "Published",
                "Without the pull",
                "Lines within 10°, all pairs",
                "Within classes",
                "Published",
            ],
            [],
        ),
        flush=True,
    )
    for snr, (precision, share) in PUBLISHED[kind].items():
        if snrs and snr not in snrs:
            continue
        case = bench.case(f"{kind}-{snr}")
        shutil.rmtree(case / "paper", ignore_errors=True)  # it may hold common lines
        truth = np.load(case / "truth.npz")
        found = run(bench, case, int(truth["labels"].max()))
        agreement = compare(Results.load(found["folder"]).labels, truth["labels"])
        confusion = agreement.confusion[[row - 1 for row, _ in sorted(agreement.matches, key=lambda match: match[1])]]
        lines = CommonLines(np.load(found["folder"] / ".work" / "common_lines.npz")["angles"], Executor())
        shares = [
            f"{lines.share_within(from_euler(truth['angles']), labels=labels):.1%}"
            for labels in (None, truth["labels"])
        ]
        neutral = run(bench, case, 2, "--unequal-classes")["precision"] if kind == "unbalanced" and snr >= 0.15 else ""
        row = [
            str(snr),
            " / ".join(" ".join(map(str, counts)) for counts in confusion),
            agreement.precision,
            str(precision),
            neutral,
            *shares,
            f"{share:.1f}%",
        ]
        print(table([], [row]).splitlines()[-1], flush=True)


def with_angles(bench: Bench) -> None:
    for count in (4000, 6000, 10000):
        found = run(bench, bench.case("balanced-0.5", particles=count), 2, star="particles.star")
        print(
            f"balanced-0.5 from given angles, {count} images: precision {found['precision']}, "
            f"{found['seconds']:.0f} s, "
            f"{found['peak_gb']:.1f} GB",
            flush=True,
        )


def with_unknown_shifts(bench: Bench) -> None:
    source, case = bench.case("balanced-0.5"), bench.work / "balanced-0.5-shifted"
    case.mkdir(exist_ok=True)
    images = mrcfile.read(source / "particles.mrcs")
    dx, dy = np.random.default_rng(0).uniform(-3, 3, (2, len(images), 1, 1))
    ramp = np.exp(2j * np.pi * (np.fft.rfftfreq(64) * dx + np.fft.fftfreq(64)[:, None] * dy))
    mrcfile.write(case / "particles.mrcs", np.fft.irfft2(np.fft.rfft2(images) * ramp).astype("f4"), overwrite=True)
    for name in ("no_poses.star", "truth.npz"):
        shutil.copy(source / name, case)
    found = run(bench, case, 2)
    print(
        f"balanced-0.5 with unknown shifts of up to 3 px: precision {found['precision']}, {found['seconds']:.0f} s",
        flush=True,
    )


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument(
        "--parts", nargs="+", default=[*PUBLISHED, "angles", "shifts"], choices=[*PUBLISHED, "angles", "shifts"]
    )
    arguments.add_argument("--snr", nargs="+", type=float, help="only these rows")
    chosen = arguments.parse_args()
    for part in chosen.parts:
        if part in PUBLISHED:
            simulation_table(Bench(chosen), part, chosen.snr)
        else:
            (with_angles if part == "angles" else with_unknown_shifts)(Bench(chosen))
