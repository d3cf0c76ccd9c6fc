"""The consensus map at the finest resolution that the particles support, from images that are read and let go."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Iterator

import numpy as np

from ..imaging.disc import centred, disc
from ..imaging.fsc import shell_correlation
from ..imaging.lattice import Lattice, lattice_size, resized
from ..imaging.molecule import envelope
from ..imaging.reconstruction import Accumulator
from ..imaging.spectra import Spectra
from ..states.assessment import Pass
from ..states.consensus import Whitening, total_whitening
from .job import Job

_BLOCK_PIXELS = 1 << 22  # Fourier pixels that are read together
_MEASURING_PIXELS = 1 << 23  # from which the noise is measured
_FIRST_PARTICLES = 4000  # whose half maps foretell those of all
_PADDING = 1.5
_GENEROUS = 3  # times the envelope: weak density must be subtracted too
# Of signal to noise in the consensus, within its envelope. A state has a part of the particles, and differs by less
# than the map holds, so shells with less teach nothing of it.
_LEAST_RATIO = 4
_SMOOTHING_SHELLS = 5


@dataclass(frozen=True)
class FromDisk:
    """Usable `rows` of the input, as `Blocks` that are read and whitened each time."""

    job: Job
    rows: np.ndarray
    radius: int
    whitening: Whitening
    found: Pass  # of these rows, for their poses

    def __len__(self) -> int:
        return len(self.rows)

    def blocks(self) -> Iterator[tuple[slice, Spectra]]:
        """Each with its place among the rows."""
        job, poses, step = self.job, self.found.poses, _BLOCK_PIXELS // len(disc(self.radius))
        for start in range(0, len(self), step):
            part = slice(start, min(start + step, len(self)))
            spectra = job.reader.load(self.rows[part], self.radius).spectra
            self.whitening.apply(spectra, job.particles.groups[self.rows[part]], poses[part], job.team)
            yield part, spectra


def fine_whitening(job: Job, rows: np.ndarray, coarse: Whitening, radius: int) -> Whitening:
    """The `coarse` one, continued to `radius` shells."""
    some, groups = rows[:: len(rows) * len(disc(radius)) // _MEASURING_PIXELS + 1], job.particles.groups
    spectra = job.reader.load(some, radius).spectra
    return coarse.continued(total_whitening(spectra, disc(radius), groups[some], groups.max() + 1, job.team))


def supported_radius(job: Job, rows: np.ndarray, consensus: Pass, whitening: Whitening, most: int) -> int:
    """The last of `most` shells in which a map of all the job's particles has signal to spare."""
    sample = consensus.sample
    some = np.arange(sample.total)[sample.own] % -(-sample.total // _FIRST_PARTICLES) == 0
    halves = _half_maps(job, rows, consensus, whitening, most, some, padding=1)
    curve = np.convolve(shell_correlation(*halves), np.full(_SMOOTHING_SHELLS, 1 / _SMOOTHING_SHELLS), "same")[:most]
    ratio = 2 * curve / np.maximum(1 - curve, 1e-3) * len(job.particles) / job.team.sum(some.sum())
    weak = np.flatnonzero((ratio < _LEAST_RATIO) & (np.arange(len(ratio)) >= sample.lattice.radius))
    return int(weak[0]) if len(weak) else most


def fine_map(job: Job, rows: np.ndarray, consensus: Pass, whitening: Whitening, lattice: Lattice) -> np.ndarray:
    """On the `lattice`: the `consensus` pass's own map, and beyond its shells the Wiener-filtered map of the `rows`."""
    first, second = _half_maps(job, rows, consensus, whitening, lattice.radius, np.ones(len(rows), bool), _PADDING)
    curve = np.r_[0, np.clip(shell_correlation(first, second)[: lattice.radius], 0, 1), 0]
    gain = (curve / (1 + curve))[lattice.shell] * (lattice.shell > consensus.sample.lattice.radius)
    return lattice.resampled(consensus.model.consensus[None])[0] + lattice.filtered(first + second, gain)


def _half_maps(
    job: Job, rows: np.ndarray, found: Pass, whitening: Whitening, radius: int, chosen: np.ndarray, padding: float
) -> list[np.ndarray]:
    """Of the booleans `chosen`, within the molecule's envelope, in the units of a lattice."""
    team, pixels, size, model = job.team, disc(radius), lattice_size(radius), found.model
    sums, halves, poses = [Accumulator(radius, padding) for _ in range(2)], job.for_each_image(9, 2)[rows], found.poses
    weights = np.sqrt(model.reliance / model.noise).astype(np.float32)
    places, step = np.flatnonzero(chosen), _BLOCK_PIXELS // len(pixels)

    def insert(half: int, part: np.ndarray, spectra: Spectra) -> None:
        mine = halves[part] == half
        own, scale = part[mine], weights[part[mine], None]
        ctf = spectra.ctf[mine] * (scale * found.findings.contrast[own, None].astype(np.float32))
        sums[half].insert(centred(spectra.values[mine], pixels, poses.shifts[own]) * scale, ctf, poses.rotations[own])

    for start in range(0, len(places), step):
        part = places[start : start + step]
        spectra = job.reader.load(rows[part], radius).spectra
        spectra.scale(whitening.image_gains, whitening.ctf_gains, job.particles.groups[rows[part]])
        team.map(lambda arguments: insert(*arguments), [(half, part, spectra) for half in range(2)])
    mask = resized(np.minimum(_GENEROUS * envelope(found.sample.lattice, model.consensus), 1), size)
    for half in sums:
        team.sum(half.grid)
    return [half.complete(job.symmetry).volume(size, team) * mask * np.float32(size**0.5) for half in sums]
