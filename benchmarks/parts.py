"""How often the parts of a molecule are found, and no others, in random draws from our own simulator."""

from __future__ import annotations

import argparse
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

from helpers import output_table
from parts_cases import independent, make_parts


def outcome(draw: int) -> dict[str, list[float]]:
    """Return a value of each measure for each part of one draw. It has 0 to 4, and each fault half of the time."""
    rng = np.random.default_rng([19, draw])
    occupancies, count = rng.uniform(0.1, 0.9, draw % 5), round(1000 * 10 ** rng.random())
    faults = dict(
        belt=0.2, junk=0.1, misaligned=0.05, neighbours=0.5, ice=0.3, angle_error_degrees=3, contrast_spread=0.1
    )
    recipe = {
        name: value for name, value in {**faults, "motion_degrees": [rng.uniform(10, 60)]}.items() if rng.random() < 0.5
    }
    recipe.update(snr=round(0.08 * 5 ** rng.random(), 3), particles=count, molecule=draw, seed=draw)
    patterns, shares = independent(occupancies)
    drawn = rng.multinomial(count, shares)  # the simulator gives each state its exact share
    with tempfile.TemporaryDirectory() as folder:
        radii = rng.uniform(0.045, 0.075, len(occupancies))
        case = make_parts(Path(folder), patterns[drawn > 0], drawn[drawn > 0], radii, **recipe)
        results = case.data.classify("auto", Path(folder) / "out", threads=1)
        table, matches = output_table(results), case.matches(results)
    found = [(part, true) for part, true in zip(results.parts, matches) if true >= 0]
    sound = (table.numbers("cmcJunk") == 0) & (case.data.simulation.junk_kinds == "")
    measures = {
        "found": [true in matches for true in range(len(occupancies))],
        "false": [len(matches) - len(set(matches) - {-1})],
        "related": [bool(part["needs"] or part["excludes"]) for part, _ in found],
        "covered": [
            low <= occupancies[true] <= high for one, true in found for low, high in [one["occupancy_interval"]]
        ],
        "error": [part["occupancy"] - occupancies[true] for part, true in found],
        "mass": [part["mass_fraction"] / case.masses[true] for part, true in found],
        "overclaim": [
            part["expected_accuracy"]
            - np.mean((table.numbers(f"cmcPart{part['number']}") > 0.5) == case.has[:, true], where=sound)
            for part, true in found
        ],
    }
    print(
        f"Draw {draw}: {recipe}",
        {name: np.array(values, float).round(3).tolist() for name, values in measures.items()},
        flush=True,
    )
    return measures


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=100)
    parser.add_argument("--first", type=int, default=0, help="the number of the first draw")
    parser.add_argument("--jobs", type=int, default=2)
    arguments = parser.parse_args()
    with ProcessPoolExecutor(arguments.jobs) as pool:
        rows = list(pool.map(outcome, range(arguments.first, arguments.first + arguments.draws)))
    print(
        f"The parts are right in {sum(all(row['found']) and not row['false'][0] for row in rows)} of {len(rows)} draws."
    )
    for name in rows[0]:
        values = np.concatenate([row[name] for row in rows]).astype(float)
        print(
            f"{name}: sum {values.sum():.4g} of {len(values)}; 5%, 50%, 95%:",
            np.percentile(values, (5, 50, 95)).round(3),
        )
