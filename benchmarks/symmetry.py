"""How often the point group is found, and a joined data set's frame and scale, in random draws."""

from __future__ import annotations

import argparse
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

from geometry_cases import random_symmetric, two_data_sets
from helpers import job_of

from cryomaxcut.imaging.poses import angles_between, random_rotations
from cryomaxcut.imaging.similarity import Similarity
from cryomaxcut.stages.geometry import with_geometry

GROUPS = ("C1", "C2", "C3", "C4", "C5", "C6", "C7", "C8", "C1", "D2", "D3", "D4", "D5", "D6", "D7", "T", "O", "I")
FAULTS = dict(neighbours=1, ice=0.5, junk=0.15, misaligned=0.05, angle_error_degrees=4, contrast_spread=0.2)


def recipe(rng: np.random.Generator) -> dict[str, float]:
    """500 to 4,000 particles at an SNR of 0.02 to 0.5, with each fault half of the time."""
    particles, snr = np.exp(rng.uniform(np.log([500, 0.02]), np.log([4000, 0.5])))
    faults = {name: round(rng.uniform(0, value) * rng.integers(2), 2) for name, value in FAULTS.items()}
    return dict(particles=int(particles), snr=round(snr, 3), seed=int(rng.integers(10**6)), **faults)


def group(draw: int) -> tuple[bool, bool]:
    """Return whether the group is right, and whether it has an element that the true one lacks."""
    rng, name = np.random.default_rng([30, draw]), GROUPS[draw % len(GROUPS)]
    case, frame = recipe(rng), Similarity(random_rotations(1, rng)[0], rng.normal(0, 0.015, 3))
    with tempfile.TemporaryDirectory() as folder:
        data, true = random_symmetric(Path(folder), name, frame, **case)
        found = with_geometry(job_of(data.star)).symmetry
    degrees = np.array([angles_between(true, np.broadcast_to(one, true.shape)).min() for one in found])
    is_right, is_larger = len(found) == len(true) and degrees.max() < 5, degrees.max() >= 5
    print(f"Draw {draw}: {name}, found order {len(found)}, {degrees.max():.1f}° off; {case}", flush=True)
    return is_right, is_larger


def frame(draw: int) -> tuple[bool, bool]:
    """Return whether a second data set is put right, and whether one that needs nothing is changed."""
    rng, kind = np.random.default_rng([31, draw]), ("same", "turned", "mirrored", "scaled", "all")[draw % 5]
    matrix = random_rotations(1, rng)[0] * (-1 if kind == "mirrored" else 1)
    scale = np.exp(rng.choice([-1, 1]) * rng.uniform(0.03, 0.1)) if kind in ("scaled", "all") else 1
    change = Similarity() if kind in ("same", "scaled") else Similarity(matrix, rng.normal(0, 0.015, 3))
    case, motion = recipe(rng), ("binding", "hinge")[rng.integers(2)]
    with tempfile.TemporaryDirectory() as folder:
        sets = two_data_sets(Path(folder), change._replace(scale=scale), rng.uniform(0, 1, 2), motion, **case)
        job = with_geometry(job_of([one.star for one in sets], symmetry="C1"))
    second, sound = job.particles.inputs == 1, ~sets[1].simulation.junk & ~sets[1].simulation.misaligned
    degrees = np.median(
        angles_between(job.particles.rotations[second], sets[1].simulation.given_poses.rotations)[sound]
    )
    error = job.particles.pixel_sizes[-1] / job.particles.pixel_sizes[0] / scale - 1
    print(
        f"Draw {draw}: {kind}, {motion}, {degrees:.1f}° off, scale {scale:.3f} off by {error:.3f}; {case}", flush=True
    )
    return degrees < 3 and abs(error) < 0.015, kind == "same" and bool(job.frame_changes)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kind", choices=["group", "frame"])
    parser.add_argument("--draws", type=int, default=100)
    parser.add_argument("--first", type=int, default=0, help="the number of the first draw")
    parser.add_argument("--jobs", type=int, default=2)
    arguments = parser.parse_args()
    with ProcessPoolExecutor(arguments.jobs) as pool:
        draws = range(arguments.first, arguments.first + arguments.draws)
        right, false = np.sum(list(pool.map(globals()[arguments.kind], draws)), 0)
    print(f"Of {arguments.draws}, {right} are right, and {false} have a symmetry or a change that is false.")
