"""The README's table, from this repository alone: our own simulator, beside RELION if that is installed."""

from __future__ import annotations

import argparse
import shutil
import statistics
import sys
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from common import as_installed, table, timed

from cryomaxcut.analysis.agreement import compare
from cryomaxcut.io.star import read_particle_table
from cryomaxcut.report.results import Results
from cryomaxcut.simulate import simulate
from cryomaxcut.simulation.phantom import phantom_states
from cryomaxcut.simulation.recipe import Recipe

BOX, PIXEL_ANGSTROM = 48, 5.0
_DIAMETER = 0.85  # of the box, for RELION's mask
_CLEAN = Recipe(4000, pixel_size_angstrom=PIXEL_ANGSTROM)
_DIRTY = replace(_CLEAN, snr=0.2, neighbours=2, ice=0.3, junk=0.15, misaligned=0.1, angle_error_degrees=2)


@dataclass(frozen=True)
class Case:
    title: str
    states: int
    recipe: Recipe


CASES = {
    "faint": Case("Two states at SNR 0.05", 2, replace(_CLEAN, snr=0.05)),
    "rare": Case("A state of 5% at SNR 0.1", 2, replace(_CLEAN, snr=0.1, shares=(19, 1))),
    "dirty": Case("Three states among junk, neighbours and wrong poses", 3, _DIRTY),
    "one": Case("One state, as dirty", 1, _DIRTY),
}


def _made(case: Case, folder: Path, particles: int) -> Path:
    if not (folder / "particles.star").exists():  # it is written last
        simulate(phantom_states(BOX, case.states), folder, replace(case.recipe, particles=particles), overwrite=True)
    return folder


def accuracy(folder: Path, star: Path) -> float:
    """The mean over the states of the share that is in its class. Junk does not count; a flagged particle is wrong."""
    truth, found = read_particle_table(folder / "truth.star"), read_particle_table(star)
    order = np.argsort([int(name.partition("@")[0]) for name in found.texts("rlnImageName")])
    states, labels = truth.numbers("rlnClassNumber").astype(int), found.numbers("rlnClassNumber")[order].astype(int)
    flagged = found.numbers("cmcJunk")[order] > 0 if "cmcJunk" in found else np.zeros(len(order), bool)
    matches = dict(compare(labels[states > 0], states[states > 0]).matches)
    right = (np.array([matches.get(label, -1) for label in labels]) == states) & ~flagged
    return float(np.mean([right[states == state].mean() for state in range(1, states.max() + 1)]))


def ours(folder: Path, threads: int, runs: int) -> tuple[int, float, float]:
    """The states that `-k auto` finds, its accuracy, and the median of its seconds."""
    command = [sys.executable, "-m", "cryomaxcut", "classify", "particles.star", "-k", "auto", "-o", "ours"]
    seconds = []
    for _ in range(runs):
        shutil.rmtree(folder / "ours", ignore_errors=True)
        seconds.append(timed([*command, "--threads", threads], folder)[0].seconds)
    states = Results.load(folder / "ours").summary["evidence"]["supported_classes"]
    return states, accuracy(folder, folder / "ours" / "particles.star"), statistics.median(seconds)


def relion(folder: Path, classes: int, threads: int, regularisation: float) -> tuple[float, float]:
    """The accuracy and the seconds of a classification with fixed poses, which starts from the consensus map."""
    (folder / "relion").mkdir(exist_ok=True)
    timed(["relion_reconstruct", "--i", "particles.star", "--ctf", "--o", "relion/start.mrc"], folder)
    settings = {
        "i": "particles.star",
        "o": "relion/run",
        "ref": "relion/start.mrc",
        "ini_high": 40,
        "K": classes,
        "tau2_fudge": regularisation,
        "iter": 25,
        "particle_diameter": _DIAMETER * BOX * PIXEL_ANGSTROM,
        "j": threads,
        "pool": 30,
        "random_seed": 1,
    }
    switches = "skip_align ctf ctf_corrected_ref flatten_solvent zero_mask norm scale preread_images"
    words = [word for name, value in settings.items() for word in (f"--{name}", value)]
    cost, _ = timed(["relion_refine", *words, *(f"--{name}" for name in switches.split())], folder)
    return accuracy(folder, folder / "relion" / "run_it025_data.star"), cost.seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--work", type=Path, default=Path("benchmark-work"), help="where cases and results are kept")
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--particles", type=int, default=_CLEAN.particles)
    parser.add_argument("--runs", type=int, default=3, help="of cryomaxcut; the first after installing compiles")
    parser.add_argument("--cases", nargs="+", choices=list(CASES), default=list(CASES))
    parser.add_argument("--regularisation", type=float, default=4, help="RELION's T (default 4)")
    arguments = parser.parse_args()
    as_installed()
    has_relion = all(map(shutil.which, ("relion_refine", "relion_reconstruct")))
    if not has_relion:
        print("RELION is not on the PATH, so its columns are left out.\n")
    header = ["Case", "States found", "Accuracy", "Seconds"]
    print(table(header + ["RELION's accuracy", "Its seconds", "Times faster"] * has_relion, []), flush=True)
    for name in arguments.cases:
        case = CASES[name]
        folder = _made(case, arguments.work.resolve() / f"headline-{name}-{arguments.particles}", arguments.particles)
        states, right, seconds = ours(folder, arguments.threads, arguments.runs)
        row = [case.title, states, right, f"{seconds:.1f}"]
        if has_relion and case.states > 1:
            theirs, their_seconds = relion(folder, case.states, arguments.threads, arguments.regularisation)
            row += [theirs, round(their_seconds), round(their_seconds / seconds)]
        print(table([], [row + [""] * 3 * (has_relion and case.states == 1)]).splitlines()[-1], flush=True)


if __name__ == "__main__":
    main()
