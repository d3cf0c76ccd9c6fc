"""How often the count of states is right, in random draws from our own simulator."""

from __future__ import annotations

import argparse
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from cryomaxcut.analysis.agreement import compare

TESTS = Path(__file__).resolve().parents[1] / "tests"
sys.path[:0] = [str(TESTS), str(TESTS / "methods")]

import helpers  # noqa: E402
from test_any_k import FAULTS, drawn_case  # noqa: E402

STREAMS = {"states": 10, "one-state": 11, "crowded": 12, "crowded-two": 13, "paper": 14, "paper-no-poses": 14}
STREAMS.update({"symmetric": 15, "independent": 16, "cooperative": 17, "faint": 18})
_GROUPS = ("C2", "C7", "D2", "D7", "O", "I")
_CLOSE = 0.05  # between the expected and the measured accuracy


def one_state(rng: np.random.Generator) -> dict[str, Any]:
    """Arguments of `make_data`: one state, which moves in 7 of 10 draws, and each fault half of the time."""
    return dict(
        molecule=int(rng.integers(10**6)),
        box=int(rng.choice([24, 28, 32, 40])),
        states=1,
        particles=int(np.exp(rng.uniform(np.log(500), np.log(4000)))),
        snr=float(np.exp(rng.uniform(np.log(0.05), np.log(2)))),
        motion_degrees=[rng.uniform(5, 60)][: int(rng.random() < 0.7)],
        seed=int(rng.integers(10**6)),
        **_faults(rng),
    )


def faint_states(rng: np.random.Generator) -> dict[str, Any]:
    """Arguments of `make_data`: many particles of three or four states, which no single image tells apart."""
    states = int(rng.integers(3, 5))
    return dict(
        molecule=int(rng.integers(10**6)),
        box=int(rng.choice([24, 28])),
        states=states,
        shares=rng.uniform(1, 2, states),
        particles=3000 * states,
        snr=float(np.exp(rng.uniform(np.log(0.05), np.log(0.15)))),
        pixel_size_angstrom=5,
        seed=int(rng.integers(10**6)),
        **_faults(rng),
    )


def _faults(rng: np.random.Generator) -> dict[str, float]:
    return {name: rng.uniform(0, value) * rng.integers(2) for name, value in FAULTS.items()}


def coupling(kind: str, draw: int) -> tuple[bool, bool]:
    """Return whether a ring's sites are rightly called cooperative or not, and whether their occupancy is right."""
    rng, group = np.random.default_rng([STREAMS[kind], draw]), f"C{3 + draw % 4}"
    patterns, shares = helpers.binding_case(group, rng.uniform(0.3, 0.6), 0.7 * (kind == "cooperative"), rng)
    maps = helpers.ligand_maps(group, patterns, draw, rng.uniform(0.35, 0.7))
    recipe = dict(particles=2000, snr=rng.uniform(0.15, 0.4), shares=shares, seed=draw, angle_error_degrees=2, ice=0.3)
    with tempfile.TemporaryDirectory() as folder:
        data = helpers.refined_in(group, Path(folder), maps, **recipe)
        subunits = data.classify("auto", Path(folder) / "out", symmetry=group, threads=1).subunits
    change, occupancy = subunits["changes"][0] if subunits else {}, float(shares @ patterns.mean(1))
    print(f"Draw {draw}: {group}, occupancy {occupancy:.3f}; {change}", flush=True)
    is_right = (change.get("coupling") == "cooperative") == (kind == "cooperative")
    return is_right, abs((change.get("occupancy") or np.inf) - occupancy) <= _CLOSE


def drawn(kind: str, draw: int) -> tuple[dict[str, Any], int, dict[str, Any]]:
    """Return the arguments of `make_data`, the number of states, and the options of the classification."""
    rng = np.random.default_rng([STREAMS[kind], draw])
    if kind in ("crowded", "crowded-two"):
        states = 1 + (kind == "crowded-two")
        case, symmetry = helpers.crowded_case(rng, draw, states)
        return case, states, dict(classes="auto", symmetry=symmetry)
    if kind in ("paper", "paper-no-poses"):
        case = dict(states=1, particles=400, snr=0.1, pixel_size_angstrom=5, molecule=draw, seed=draw)
        return case, 1, dict(classes=2, method="paper", ab_initio=kind == "paper-no-poses")
    if kind == "symmetric":
        group, seed = _GROUPS[draw % len(_GROUPS)], int(rng.integers(10**6))
        case = dict(particles=int(rng.integers(600, 2000)), snr=rng.uniform(0.05, 0.6), seed=seed, **_faults(rng))
        maps = [helpers.symmetric_molecule(group, seed)]
        return dict(maps=maps, pixel_size_angstrom=6, **case), 1, dict(classes="auto", symmetry=group)
    case = {"states": drawn_case, "one-state": one_state, "faint": faint_states}[kind](rng)
    return case, case["states"], dict(classes="auto")


def outcome(kind: str, draw: int) -> tuple[bool, bool]:
    """Return whether the count is right, and whether the expected accuracy is. A wrong draw is printed."""
    if kind in ("independent", "cooperative"):
        return coupling(kind, draw)
    case, states, options = drawn(kind, draw)
    with tempfile.TemporaryDirectory() as folder:
        data = helpers.make_data(Path(folder), **case)
        results = data.classify(output=Path(folder) / "out", threads=1, **options)
        sound = ~data.simulation.junk & ~data.simulation.misaligned
        kept = sound & (helpers.output_table(results).numbers("cmcJunk") == 0)
        accuracy = compare(results.labels[kept], data.labels[kept]).accuracy * kept.sum() / sound.sum()
    found, expected = results.summary["evidence"]["supported_classes"], results.summary["expected_accuracy"]
    found += any(entry["symmetry"] != options.get("symmetry", "C1") for entry in results.classes)  # which is wrong too
    if found != states:
        case.pop("maps", None)
        print(f"Draw {draw}: {found} states, accuracy {accuracy:.2f}, expected {expected:.2f}; {case}")
        print(f"  {results.summary['verdict']}", flush=True)
    return found == states, abs(expected - accuracy) <= _CLOSE


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kind", choices=list(STREAMS))
    parser.add_argument("--draws", type=int, default=200)
    parser.add_argument("--jobs", type=int, default=2)
    arguments = parser.parse_args()
    with ProcessPoolExecutor(arguments.jobs) as pool:
        counts, claims = np.sum(list(pool.map(outcome, [arguments.kind] * arguments.draws, range(arguments.draws))), 0)
    print(f"Of {arguments.draws}, the verdict is right in {counts}, and its accuracy or occupancy in {claims}.")
