"""Maps of some of the particles, in the input's box, with `Plan.map_box` voxels across it."""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy import fft
from scipy.ndimage import fourier_shift

from ..imaging.disc import centred, disc, nyquist_radius
from ..imaging.lattice import resized
from ..imaging.poses import view_order
from ..reconstruction.half_sets import HalfSets
from ..runtime.resources import BLOCK
from ..stages.classification import Classification
from ..stages.job import Job
from .format import SHOWN_BLUR
from .symmetry import group_of

_SHOWN_PIXELS = 128
_SLAB = 0.04  # of the box: the deviation of a picture's depth, which is about half a domain
_BATCH_PIXELS = 1 << 22  # for each thread: Fourier pixels that are inserted together, in the order of their views


def usable(job: Job, classification: Classification, members: np.ndarray) -> np.ndarray:
    """Return the booleans `members` without junk and duplicates, unless that leaves none."""
    sound = members & ~classification.junk & ~job.particles.duplicates[classification.rows]
    return sound if sound.any() else members


def shown_side(job: Job) -> int:
    """Return the voxels across a map for pictures."""
    return min(job.plan.map_box, _SHOWN_PIXELS)


def shown(job: Job, classification: Classification, volume: np.ndarray) -> np.ndarray:
    """Return a map for pictures, which is filtered to the resolution at which the particles were told apart."""
    width = SHOWN_BLUR * classification.findings.search.resolution_angstrom / job.particles.box_angstrom
    return resized(volume, shown_side(job), width)


def slabs(volume: np.ndarray, place: list[float]) -> np.ndarray:
    """Return (3, n, n) soft slabs through `place`, seen along z, y and x."""
    depths = np.exp(-0.5 * ((np.arange(len(volume)) / len(volume) - np.c_[place]) / _SLAB) ** 2, dtype=np.float32)
    return np.array([np.tensordot(depth, volume, (0, axis)) for axis, depth in enumerate(depths)])


class MapMaker:
    """Makes one map after another in the same memory."""

    def __init__(self, job: Job, classification: Classification) -> None:
        self.job, self.classification, self._pixels = job, classification, disc(nyquist_radius(job.plan.map_box))
        self._sums = HalfSets(self._pixels.radius, job.executor, job.plan.map_padding)
        self._is_local = np.isin(classification.rows, job.local_rows)
        batch = job.executor.parts * max(job.reader.chunk, _BATCH_PIXELS // len(self._pixels))
        self._values, self._ctf = (np.empty((batch, len(self._pixels)), kind) for kind in (np.complex64, np.float32))

    def maps(self, members: np.ndarray, label: int, with_halves: bool) -> list[np.ndarray] | None:
        """Return the map of the booleans `members`, and then its two half maps if asked for. Only rank 0 gets them.

        They have the symmetry of the class with this `label`.
        """
        job, executor, box = self.job, self.job.executor, self.job.plan.map_box
        self._sums.clear()
        # Images were normalised one by one; their usual deviation restores the input's units. Any pixel size gives
        # the same density.
        scale = np.median(executor.gather(self._insert(members))) * np.float32(box / job.particles.box) ** 2
        self._sums.sum_over_ranks()
        if not executor.is_root:
            return None
        halves = self._sums.complete(group_of(job, self.classification, label).rotations)
        half_maps = [half.volume(box, executor) for half in halves if with_halves]
        whole = self._sums.merge().volume(box, executor)
        return [_shifted(np.multiply(volume, scale, out=volume), job.setting.centre) for volume in (whole, *half_maps)]

    def _insert(self, members: np.ndarray) -> np.ndarray:
        """Add this rank's `members` to the sums of their halves. Returns their deviations."""
        job, chosen = self.job, np.flatnonzero(members & self._is_local)
        rows, poses = self.classification.rows[chosen], job.setting.centring.of(self.classification.poses[chosen])
        halves, deviations = job.halves[rows], np.empty(len(rows), np.float32)

        def read(batch: np.ndarray, few: slice) -> None:
            own, values, ctf = batch[few], self._values[: len(batch)][few], self._ctf[: len(batch)][few]
            deviations[own] = job.reader.read_into(rows[own], self._pixels, values, ctf)
            values[:] = centred(values, self._pixels, poses.shifts[own])

        for batch in _batches(poses.rotations, len(self._values)):
            job.executor.over_rows(partial(read, batch), len(batch), job.reader.chunk)
            self._sums.insert(
                halves[batch], self._values[: len(batch)], self._ctf[: len(batch)], poses.rotations[batch]
            )
        return deviations


def _shifted(volume: np.ndarray, offset: np.ndarray) -> np.ndarray:
    """Return a map whose content has moved by (x, y, z) fractions of the box."""
    if not offset.any():
        return volume
    spectrum = fft.rfftn(volume)
    return fft.irfftn(fourier_shift(spectrum, offset[::-1] * len(volume), len(volume), output=spectrum), volume.shape)


def _batches(rotations: np.ndarray, size: int) -> list[np.ndarray]:
    """Return batches of like views, which meet the same voxels. Each is from a part of the stacks, in their order."""
    parts = np.array_split(np.arange(len(rotations)), len(rotations) // max(BLOCK, size) + 1)
    ordered = (part[view_order(rotations[part], size)] for part in parts)
    return [np.sort(part[start : start + size]) for part in ordered for start in range(0, len(part), size)]
