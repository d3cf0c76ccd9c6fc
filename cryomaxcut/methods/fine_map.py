"""The consensus map at the finest resolution that the particles support, from images that are read and let go."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Iterator

import numpy as np

from ..imaging.disc import centred, disc
from ..imaging.lattice import Lattice, lattice_size, resized
from ..imaging.molecule import envelope
from ..imaging.spectra import Spectra
from ..reconstruction.accumulator import Accumulator
from ..reconstruction.fsc import shell_correlation
from ..states.assessment import Pass
from ..states.consensus import Whitening, total_whitening
from .job import Job

_BLOCK_PIXELS = 1 << 23  # Fourier pixels that are read together
_CHUNK = 128  # images that stay in the cache
_FIRST_PARTICLES = 2500  # whose half maps foretell those of all
_PADDING = 1.5
_GENEROUS = 3  # times the envelope: weak density must be subtracted too
# Of signal to noise in the map of all particles. Below it, not even the consensus is known, let alone a difference.
_LEAST_RATIO = 1
_SMOOTHING_SHELLS = 7


@dataclass(frozen=True)
class Finer:
    """The particles of a pass with further shells, as `Blocks` that are read and whitened each time.

    The pass's own shells are as it has them, less the volumes that it has learned as nuisances. Those hold no fine
    detail, and so need no place in the fine pass.
    """

    job: Job
    rows: np.ndarray  # of the input
    found: Pass
    whitening: Whitening
    radius: int
    at_hand: Spectra | None = None  # the same rows as they were read, if they have enough shells

    def __len__(self) -> int:
        return len(self.rows)

    def blocks(self) -> Iterator[tuple[slice, Spectra]]:
        """Each with its place among the rows."""
        sample, learned, step = self.found.sample, self.found.model.nuisances.learned, _BLOCK_PIXELS // self._pixels
        slices, pixels = sample.lattice.slicer(learned, sample.executor), sample.lattice.disc
        poses, end = self.found.poses, len(self.found.model.nuisances.families)
        amounts = self.found.findings.steps[:, end - len(learned) : end].astype(np.float32)

        def mend(spectra: Spectra, coarse: Spectra, rows: np.ndarray, start: int) -> None:
            few = slice(start, start + _CHUNK)
            own, gains = rows[few], (self.whitening.image_gains, self.whitening.ctf_gains)
            Spectra(spectra.values[few], spectra.ctf[few]).scale(*gains, self.job.particles.groups[self.rows[own]])
            nuisance = np.einsum("nq,qnp->np", amounts[own], slices(poses.rotations[own])) * coarse.ctf[few]
            spectra.values[few, : len(pixels)] = coarse.values[few] - centred(nuisance, pixels, -poses.shifts[own])

        for rows, block in sample.spectra.blocks():
            for start in range(0, len(block), step):
                few = slice(start, min(start + step, len(block)))
                part = slice(rows.start + few.start, rows.start + few.stop)
                spectra, coarse = self._read(part), Spectra(block.values[few], block.ctf[few])
                own = np.arange(part.start, part.stop)
                sample.executor.map(partial(mend, spectra, coarse, own), range(0, len(own), _CHUNK))
                yield part, spectra

    @property
    def _pixels(self) -> int:
        return len(disc(self.radius))

    def _read(self, part: slice) -> Spectra:
        if self.at_hand:
            return self.at_hand.take(part, self._pixels)
        return self.job.reader.load(self.rows[part], self.radius).spectra


def fine_whitening(job: Job, rows: np.ndarray, coarse: Whitening, radius: int) -> Whitening:
    """The `coarse` one, continued to `radius` shells."""
    some, groups = rows[:: len(rows) * len(disc(radius)) // _BLOCK_PIXELS + 1], job.particles.groups
    spectra = job.reader.load(some, radius).spectra
    return coarse.continued(total_whitening(spectra, disc(radius), groups[some], groups.max() + 1, job.executor))


@dataclass(frozen=True)
class FineMapper:
    """Maps of `rows` of the input, with the poses and the weights that the pass of their `consensus` gives them."""

    job: Job
    rows: np.ndarray
    consensus: Pass
    whitening: Whitening

    def supported_radius(self, most: int) -> int:
        """The last of `most` shells in which a map of all the job's particles has signal."""
        sample = self.consensus.sample
        some = np.arange(sample.total)[sample.own] % -(-sample.total // _FIRST_PARTICLES) == 0
        curve = shell_correlation(*self._half_maps(some, most, padding=1))[:most]
        curve = np.convolve(curve, np.full(_SMOOTHING_SHELLS, 1 / _SMOOTHING_SHELLS), "same")
        ratio = 2 * curve / np.maximum(1 - curve, 1e-3) * len(self.job.particles) / sample.executor.sum(some.sum())
        weak = np.flatnonzero((ratio < _LEAST_RATIO) & (np.arange(len(ratio)) >= sample.lattice.radius))
        if not len(weak):
            return most
        # That is known to a few shells only, so the nearest is taken that leaves none of its lattice unused.
        full = (radius for radius in range(1, most + 1) if lattice_size(radius + 1) > lattice_size(radius))
        return min(full, key=lambda radius: abs(radius - weak[0]))

    def volume(self, lattice: Lattice, at_hand: Spectra | None = None) -> np.ndarray:
        """The consensus, and beyond its shells the Wiener-filtered map. See `Finer.at_hand`."""
        everyone, coarse = np.ones(len(self.rows), bool), self.consensus.sample.lattice
        first, second = self._half_maps(everyone, lattice.radius, _PADDING, at_hand)
        curve = np.r_[0, np.clip(shell_correlation(first, second)[: lattice.radius], 0, 1), 0]
        gain = (curve / (1 + curve))[lattice.shell] * (lattice.shell > coarse.radius)
        return lattice.resampled(self.consensus.model.consensus[None])[0] + lattice.filtered(first + second, gain)

    def _half_maps(
        self, chosen: np.ndarray, radius: int, padding: float, at_hand: Spectra | None = None
    ) -> list[np.ndarray]:
        """Of the booleans `chosen`, within the molecule's envelope, in the units of a lattice."""
        job, found, pixels, size = self.job, self.consensus, disc(radius), lattice_size(radius)
        halves, poses, step = job.for_each_image(9, 2)[self.rows], found.poses, _BLOCK_PIXELS // len(pixels) // 2
        weights = np.sqrt(found.model.reliance / found.model.noise)[:, None].astype(np.float32)
        contrasts = weights * found.findings.contrast[:, None].astype(np.float32)
        sums = [Accumulator(radius, padding) for _ in range(2)]

        def insert(half: int, own: np.ndarray, images: Spectra) -> None:
            images.scale(self.whitening.image_gains, self.whitening.ctf_gains, job.particles.groups[self.rows[own]])
            values = centred(images.values, pixels, poses.shifts[own])
            values *= weights[own]
            sums[half].insert(values, images.ctf * contrasts[own], poses.rotations[own])

        def read(own: np.ndarray) -> Spectra:
            return at_hand.take(own, len(pixels)) if at_hand else job.reader.load(self.rows[own], radius).spectra

        members = [np.flatnonzero(chosen & (halves == half)) for half in range(2)]
        for start in range(0, max(map(len, members)), step):
            parts = [some[start : start + step] for some in members]
            job.executor.map(lambda work: insert(*work), [(half, own, read(own)) for half, own in enumerate(parts)])
        mask = resized(np.minimum(_GENEROUS * envelope(found.sample.lattice, found.model.consensus), 1), size)
        for half in sums:
            job.executor.sum(half.grid)
        return [half.complete(job.symmetry).volume(size, job.executor) * mask * np.float32(size**0.5) for half in sums]
