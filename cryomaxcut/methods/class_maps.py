"""Maps of some of the particles, at the input's box and pixel size."""

from __future__ import annotations

from threading import Lock

import numpy as np

from ..imaging.disc import centred, disc, nyquist_radius
from ..imaging.lattice import resized
from ..imaging.poses import Poses
from ..imaging.reconstruction import Accumulator
from ..report.results import SHOWN_BLUR
from .job import Job, Outcome

_SHOWN_PIXELS = 128
_BATCH_PIXELS = 1 << 22  # Fourier pixels that are inserted together, in the order of their views


def usable(job: Job, outcome: Outcome, members: np.ndarray) -> np.ndarray:
    """The booleans `members` without junk and duplicates, unless that leaves none."""
    sound = members & ~outcome.junk & ~job.particles.duplicates[outcome.rows]
    return sound if sound.any() else members


def reconstruct(job: Job, outcome: Outcome, members: np.ndarray, with_halves: bool) -> list[np.ndarray] | None:
    """The map of the booleans `members`, and then its two half maps if asked for. Only rank 0 gets them."""
    own = np.flatnonzero(members & np.isin(outcome.rows, job.own_rows))
    return reconstruct_class(job, outcome.rows[own], outcome.poses[own], job.halves[outcome.rows[own]], with_halves)


def shown_side(job: Job) -> int:
    """The voxels across a map for pictures."""
    return min(job.particles.box, _SHOWN_PIXELS)


def shown(job: Job, outcome: Outcome, volume: np.ndarray) -> np.ndarray:
    """A map for pictures, which is filtered to the resolution at which the particles were told apart."""
    width = SHOWN_BLUR * outcome.facts["working_resolution_angstrom"] / job.particles.box_angstrom
    return resized(volume, shown_side(job), width)


def reconstruct_class(
    job: Job, rows: np.ndarray, poses: Poses, halves: np.ndarray, with_halves: bool = True
) -> list[np.ndarray] | None:
    """As `reconstruct`, from this rank's `rows` of the input."""
    team, reader, box = job.team, job.reader, job.particles.box
    pixels = disc(nyquist_radius(box))
    sums = [Accumulator(pixels.radius, job.plan.map_padding) for _ in range(2)]
    locks, step = [Lock(), Lock()], max(reader.chunk, _BATCH_PIXELS // len(pixels) // reader.chunk * reader.chunk)
    deviations = np.empty(len(rows), np.float32)

    def insert(batch: np.ndarray) -> None:
        values, ctf = np.empty((len(batch), len(pixels)), np.complex64), np.empty((len(batch), len(pixels)), np.float32)
        for start in range(0, len(batch), reader.chunk):
            part = slice(start, start + reader.chunk)
            deviations[batch[part]] = reader.read_into(rows[batch[part]], pixels, values[part], ctf[part])
            values[part] = centred(values[part], pixels, poses.shifts[batch[part]])
        with locks[halves[batch[0]]]:
            sums[halves[batch[0]]].insert(values, ctf, poses.rotations[batch])

    # Halves alternate, so that two threads insert at once while any others read ahead.
    members = [np.flatnonzero(halves == half) for half in range(2)]
    batches = [
        some[start : start + step] for start in range(0, len(rows), step) for some in members if start < len(some)
    ]
    team.map(insert, batches)
    for half in sums:
        team.sum(half.grid)
    # Images were normalised one by one; their usual deviation restores the input's units.
    scale = np.median(team.gather(deviations))
    if not team.is_root:
        return None
    team.map(lambda half: half.complete(job.symmetry), sums)
    half_maps = [half.volume(box, team) for half in sums if with_halves]
    other = sums.pop().grid
    sums[0].grid += other
    del other
    return [np.multiply(volume, scale, out=volume) for volume in (sums[0].volume(box, team), *half_maps)]
