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
STREAMS.update({"minority": 20, "pseudo-symmetric": 21, "tenfold": 22})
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


def minority(rng: np.random.Generator) -> dict[str, Any]:
    """Arguments of `make_data`: a molecule, of which 5 to 30% of the particles lack a third of the mass."""
    whole, share = helpers.phantom_states(32, 1, int(rng.integers(10**6)))[0], rng.uniform(0.05, 0.3)
    maps = [whole, helpers.without_a_third(whole)]
    return dict(maps=maps, states=2, shares=(1 - share, share), **_size_and_noise(rng), **_faults(rng))


def pseudo_symmetric(rng: np.random.Generator) -> dict[str, Any]:
    """Arguments of `make_data`: a ring with one extra domain, without or with a second state, to be run in C1."""
    group, states = f"C{rng.integers(2, 6)}", int(rng.integers(1, 3))
    core = helpers.symmetric_molecule(group, int(rng.integers(10**6)))
    extra, other = (0.5 * core.max() * helpers.ball(32, at, 0.08) for at in [(0.15, 0.2, -0.1), (0, 0, 0.26)])
    maps = [core + extra, core + extra + other][:states]
    return dict(maps=maps, states=states, turned=(group, rng.uniform(0, 0.3)), **_size_and_noise(rng), **_faults(rng))


def wobbling(rng: np.random.Generator) -> dict[str, Any]:
    """Arguments of `make_data`: 1 to 3 states, in which one or two domains swing, of 500 to 10,000 particles."""
    states, swings = int(rng.integers(1, 4)), rng.uniform(5, 30, rng.integers(1, 3)).tolist()
    case = dict(molecule=int(rng.integers(10**6)), box=24, states=states, motion_degrees=swings)
    return {**case, **_size_and_noise(rng, 10_000), **_faults(rng)}


def _size_and_noise(rng: np.random.Generator, most: int = 4000) -> dict[str, Any]:
    particles, snr = np.exp(rng.uniform(np.log([500, 0.2]), np.log([most, 1.5])))
    return dict(particles=int(particles), snr=float(snr), seed=int(rng.integers(10**6)))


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
    if kind == "tenfold":  # each odd draw is the one before it, with ten times the particles
        case = wobbling(np.random.default_rng([STREAMS[kind], draw // 2]))
        case["particles"] *= 10 ** (draw % 2)
        return case, case["states"], dict(classes="auto")
    kinds = {"states": drawn_case, "one-state": one_state, "faint": faint_states, "minority": minority}
    case = {**kinds, "pseudo-symmetric": pseudo_symmetric}[kind](rng)
    return case, case["states"], dict(classes="auto")


def make(folder: Path, turned: tuple[str, float] | None = None, **case: Any) -> helpers.Data:
    """Return the data of a case. A share of the particles may be `turned` by an element of a group."""
    data = helpers.make_data(folder, **case)
    if turned:
        (optics, table), elements, rng = data.tables(), helpers.operators(turned[0]), np.random.default_rng(0)
        turns = rng.integers(1, len(elements), len(table)) * (rng.random(len(table)) < turned[1])
        helpers.set_rotations(table, elements[turns] @ helpers.rotations_of(table))
        helpers.save_star(data.star, [optics, table])
    return data


def outcome(kind: str, draw: int) -> tuple[bool, bool]:
    """Return whether the count is right, and whether the expected accuracy is. A wrong draw is printed."""
    if kind in ("independent", "cooperative"):
        return coupling(kind, draw)
    case, states, options = drawn(kind, draw)
    with tempfile.TemporaryDirectory() as folder:
        data = make(Path(folder), **case)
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
    parser.add_argument("--first", type=int, default=0, help="the number of the first draw")
    parser.add_argument("--jobs", type=int, default=2)
    arguments = parser.parse_args()
    with ProcessPoolExecutor(arguments.jobs) as pool:
        draws = range(arguments.first, arguments.first + arguments.draws)
        counts, claims = np.sum(list(pool.map(outcome, [arguments.kind] * len(draws), draws)), 0)
    print(f"Of {arguments.draws}, the verdict is right in {counts}, and its accuracy or occupancy in {claims}.")
