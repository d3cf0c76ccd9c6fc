"""Maps of some of the particles, in the input's box, with `Plan.map_box` voxels across it."""

from __future__ import annotations

from itertools import zip_longest
from threading import Lock, local

import numpy as np

from ..imaging.disc import centred, disc, nyquist_radius
from ..imaging.lattice import resized
from ..imaging.poses import view_order
from ..reconstruction.accumulator import Accumulator
from ..report.results import SHOWN_BLUR
from ..runtime.resources import BLOCK
from .job import Job, Outcome

_SHOWN_PIXELS = 128
_BATCH_PIXELS = 1 << 22  # Fourier pixels that are inserted together, in the order of their views


def usable(job: Job, outcome: Outcome, members: np.ndarray) -> np.ndarray:
    """The booleans `members` without junk and duplicates, unless that leaves none."""
    sound = members & ~outcome.junk & ~job.particles.duplicates[outcome.rows]
    return sound if sound.any() else members


def shown_side(job: Job) -> int:
    """The voxels across a map for pictures."""
    return min(job.plan.map_box, _SHOWN_PIXELS)


def shown(job: Job, outcome: Outcome, volume: np.ndarray) -> np.ndarray:
    """A map for pictures, which is filtered to the resolution at which the particles were told apart."""
    width = SHOWN_BLUR * outcome.facts["working_resolution_angstrom"] / job.particles.box_angstrom
    return resized(volume, shown_side(job), width)


class MapMaker:
    """Makes one map after another in the same memory: fresh memory would cost as much as a thousand large images."""

    def __init__(self, job: Job, outcome: Outcome) -> None:
        self.job, self.outcome, self._pixels = job, outcome, disc(nyquist_radius(job.plan.map_box))
        self._sums = [Accumulator(self._pixels.radius, job.plan.map_padding) for _ in range(2)]
        self._batch = max(job.reader.chunk, _BATCH_PIXELS // len(self._pixels))
        self._is_own, self._thread = np.isin(outcome.rows, job.local_rows), local()

    def maps(self, members: np.ndarray, with_halves: bool) -> list[np.ndarray] | None:
        """The map of the booleans `members`, and then its two half maps if asked for. Only rank 0 gets them."""
        job, executor, box, sums = self.job, self.job.executor, self.job.plan.map_box, self._sums
        executor.map(lambda half: half.grid.fill(0), sums)
        # Images were normalised one by one; their usual deviation restores the input's units. Any pixel size gives
        # the same density.
        scale = np.median(executor.gather(self._inserted(members))) * np.float32(box / job.particles.box) ** 2
        for half in sums:
            executor.sum(half.grid)
        if not executor.is_root:
            return None
        executor.map(lambda half: half.complete(job.symmetry), sums)
        half_maps = [half.volume(box, executor) for half in sums if with_halves]
        sums[0].grid += sums[1].grid
        return [np.multiply(volume, scale, out=volume) for volume in (sums[0].volume(box, executor), *half_maps)]

    def _inserted(self, members: np.ndarray) -> np.ndarray:
        """Add this rank's `members` to the sums of their halves. Returns their deviations."""
        job, own, locks = self.job, np.flatnonzero(members & self._is_own), [Lock(), Lock()]
        rows, poses, deviations = self.outcome.rows[own], self.outcome.poses[own], np.empty(len(own), np.float32)
        halves = job.halves[rows]

        def insert(batch: np.ndarray) -> None:
            values, ctf = (array[: len(batch)] for array in self._buffers())
            for start in range(0, len(batch), job.reader.chunk):
                part = slice(start, start + job.reader.chunk)
                deviations[batch[part]] = job.reader.read_into(rows[batch[part]], self._pixels, values[part], ctf[part])
                values[part] = centred(values[part], self._pixels, poses.shifts[batch[part]])
            with locks[halves[batch[0]]]:
                self._sums[halves[batch[0]]].insert(values, ctf, poses.rotations[batch])

        # Halves alternate, so that two threads insert at once while any others read ahead.
        each = [_batches(np.flatnonzero(halves == half), poses.rotations, self._batch) for half in range(2)]
        job.executor.map(insert, [batch for pair in zip_longest(*each) for batch in pair if batch is not None])
        return deviations

    def _buffers(self) -> list[np.ndarray]:
        """For the values and the CTFs of the calling thread's batch."""
        if not hasattr(self._thread, "buffers"):
            shape = (self._batch, len(self._pixels))
            self._thread.buffers = [np.empty(shape, kind) for kind in (np.complex64, np.float32)]
        return self._thread.buffers


def _batches(members: np.ndarray, rotations: np.ndarray, size: int) -> list[np.ndarray]:
    """Of like views, which meet the same voxels. Each is in the order of the stacks, and comes from a part of them."""
    parts = np.array_split(members, len(members) // BLOCK + 1)
    ordered = (part[view_order(rotations[part], size)] for part in parts)
    return [np.sort(part[start : start + size]) for part in ordered for start in range(0, len(part), size)]
