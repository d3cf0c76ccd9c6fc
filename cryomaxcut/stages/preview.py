"""A first look at some particles, on rank 0 alone: small maps that show their frame and their symmetry."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..alignment.half_maps import HalfMaps
from ..imaging.lattice import Lattice
from ..io.known_result import KnownResult
from ..mixture.sample import Sample
from ..mixture.whitening import Whitening
from ..reconstruction.working_map import reconstruct
from .job import Job, Stream

_RADIUS = 16  # shells
LEAST_PARTICLES = 100  # half of fewer make no map
_PARTICLES, _SHARE = (2000, 20_000), 0.1  # so many are read: that share of a large set, which may be fainter


@dataclass(frozen=True)
class Preview:
    """Whitened particles in memory, in two halves."""

    sample: Sample
    halves: np.ndarray  # booleans

    @staticmethod
    def of(job: Job, members: np.ndarray, symmetry: np.ndarray | None = None) -> Preview | None:
        """Read some of the rows that the booleans `members` mark. Returns None if they are too few."""
        rows, alone = job.rows[(members & ~job.particles.duplicates)[job.rows]], job.executor.alone()
        count = int(np.clip(_SHARE * len(rows), *_PARTICLES))
        lattice = Lattice(min(_RADIUS, job.plan.radius), symmetry)
        loaded = job.reader.load(rows[np.sort(job.rng(Stream.PREVIEW).permutation(len(rows))[:count])], lattice.radius)
        molecules = np.unique(job.particles.image_ids[loaded.rows], return_inverse=True)[1]
        if molecules.max(initial=0) + 1 < LEAST_PARTICLES:
            return None
        poses, groups = job.poses(loaded.rows), job.optics_groups(loaded.rows)
        Whitening.of_total_power(loaded.spectra, lattice.disc, groups, alone).apply(
            loaded.spectra, groups, poses, alone
        )
        return Preview(
            Sample(loaded.spectra, poses, loaded.rows, np.ones(len(molecules)), lattice, alone), molecules % 2 == 0
        )

    @cached_property
    def maps(self) -> HalfMaps:
        """The maps of the halves."""
        sample = self.sample

        def of_half(half: np.ndarray) -> np.ndarray:
            return reconstruct(sample.lattice, sample.in_memory.take(half), sample.poses[half], sample.executor)

        return HalfMaps.of(sample.lattice, np.array([of_half(self.halves), of_half(~self.halves)]))


def maps_of_result(job: Job, result: KnownResult) -> HalfMaps | None:
    """Return the half maps of all classes of a `result` together, with its whole symmetry, and about its centre."""
    if result.summary["molecules"] > 1:
        return None
    lattice, box = Lattice(min(_RADIUS, job.plan.radius), job.symmetry), job.in_input()
    of_classes = np.array([[half.on(lattice, box) * half.spread for half in pair] for pair in result.halves])
    halves = np.tensordot(result.counts, of_classes / np.abs(of_classes).max(), 1).astype(np.float32)
    return HalfMaps.of(lattice, lattice.symmetrised(halves, job.executor.alone()))
