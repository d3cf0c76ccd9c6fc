"""How often the intervals of two conditions hold the truth, and how often equal conditions are said to differ."""

from __future__ import annotations

import argparse
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

import cryomaxcut
from cryomaxcut.analysis.agreement import compare

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

from helpers import two_conditions

_PARTICLES = 1000  # in each condition


def outcome(draw: int, are_equal: bool) -> list[float]:
    """Return whether states were found, the share of intervals that cover, whether they differ, and the accuracy."""
    rng = np.random.default_rng([are_equal, draw])
    shares = np.repeat(rng.uniform(0.25, 0.6), 2) if are_equal else rng.uniform([0.1, 0.5], [0.4, 0.8])
    drawn = rng.binomial(_PARTICLES, shares) / _PARTICLES  # the simulator gives each state its exact share
    with tempfile.TemporaryDirectory() as folder:
        sets = two_conditions(Path(folder), drawn, _PARTICLES, rng.uniform(0.03, 0.06), draw, draw)
        results = cryomaxcut.classify([one.star for one in sets], 2, Path(folder) / "out", threads=1)
        agreement = compare(results.labels, np.concatenate([one.labels for one in sets]))
    if len(results.classes) == 1:
        return [False, 0, False, agreement.accuracy]
    number = next(number for number, state in agreement.matches if state == 1)
    intervals = np.array([one["intervals"][number - 1] for one in results.conditions])
    covered = np.mean((intervals[:, 0] < shares) & (shares < intervals[:, 1]))
    found = [results.heterogeneous, covered, results.summary["comparison"]["differ"], agreement.accuracy]
    print(f"Draw {draw}: shares {shares.round(3)}, intervals {intervals.tolist()}, {np.round(found, 2)}", flush=True)
    return found


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--equal", action="store_true", help="the two conditions have the same populations")
    parser.add_argument("--draws", type=int, default=100)
    parser.add_argument("--first", type=int, default=0, help="the number of the first draw")
    parser.add_argument("--jobs", type=int, default=2)
    arguments = parser.parse_args()
    draws = range(arguments.first, arguments.first + arguments.draws)
    with ProcessPoolExecutor(arguments.jobs) as pool:
        rows = np.array(list(pool.map(outcome, draws, [arguments.equal] * len(draws))))
    _, covered, differ, accuracy = rows[rows[:, 0] > 0].mean(0)
    print(
        f"States were found in {rows[:, 0].sum():.0f} of {len(rows)}, at an accuracy of {accuracy:.2f}. There, "
        f"{covered:.1%} of the intervals cover, and {differ:.0%} are said to differ."
    )
