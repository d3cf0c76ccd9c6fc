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
from ..mixture.e_step import Fit
from ..mixture.whitening import Whitening
from ..reconstruction.fsc import shell_correlation
from ..reconstruction.half_sets import HalfSets
from .job import Job, Stream

_BLOCK_PIXELS = 1 << 23  # Fourier pixels that are read together
_CHUNK = 128  # images that stay in the cache
_FIRST_PARTICLES = 2500  # whose half maps foretell those of all
_PADDING = 1.5
_GENEROUS = 3  # times the envelope: weak density must be subtracted too
# Of signal to noise in the map of all particles. Below it, not even the consensus is known, let alone a difference.
_LEAST_RATIO = 1
_SMOOTHING_SHELLS = 7


def fine_whitening(job: Job, rows: np.ndarray, coarse: Whitening, radius: int) -> Whitening:
    """Return the `coarse` whitening, extended to `radius` shells on a sample of these `rows`."""
    pixels = disc(radius)
    some = rows[:: len(rows) * len(pixels) // _BLOCK_PIXELS + 1]
    spectra = job.reader.load(some, radius).spectra
    return coarse.extend(Whitening.of_total_power(spectra, pixels, job.optics_groups(some), job.executor))


@dataclass(frozen=True)
class FineMapper:
    """Makes fine maps of the particles of a `consensus`, with the poses and the weights that it gives them."""

    job: Job
    consensus: Fit
    whitening: Whitening  # to the finest shell
    at_hand: Spectra | None = None  # the same particles as they were read, if they have enough shells

    def read(self, chosen: np.ndarray, radius: int) -> Spectra:
        """Return the `chosen` particles with `radius` shells, before their whitening."""
        if self.at_hand:
            return self.at_hand.take(chosen, len(disc(radius)))
        return self.job.reader.load(self.consensus.sample.rows[chosen], radius).spectra

    def whiten(self, chosen: np.ndarray, spectra: Spectra) -> None:
        """Whiten the `spectra` of the `chosen` particles in place."""
        groups = self.job.particles.groups[self.consensus.sample.rows[chosen]]
        spectra.scale(self.whitening.image_gains, self.whitening.ctf_gains, groups)

    def supported_radius(self, most: int) -> int:
        """Return the last of `most` shells in which a map of all the job's particles has signal."""
        sample = self.consensus.sample
        some = sample.global_index % -(-sample.total // _FIRST_PARTICLES) == 0
        curve = shell_correlation(*self._half_maps(some, most, padding=1))[:most]
        curve = np.convolve(curve, np.full(_SMOOTHING_SHELLS, 1 / _SMOOTHING_SHELLS), "same")
        ratio = 2 * curve / np.maximum(1 - curve, 1e-3) * len(self.job.particles) / sample.count(some)
        weak = np.flatnonzero((ratio < _LEAST_RATIO) & (np.arange(len(ratio)) >= sample.lattice.radius))
        if not len(weak):
            return most
        # That is known to a few shells only, so the nearest is taken that leaves none of its lattice unused.
        full = (radius for radius in range(1, most + 1) if lattice_size(radius + 1) > lattice_size(radius))
        return min(full, key=lambda radius: abs(radius - weak[0]))

    def volume(self, lattice: Lattice) -> np.ndarray:
        """Return the consensus on a finer `lattice`, with the Wiener-filtered map beyond its own shells."""
        sample = self.consensus.sample
        first, second = self._half_maps(np.ones(len(sample), bool), lattice.radius, _PADDING)
        curve = np.r_[0, np.clip(shell_correlation(first, second)[: lattice.radius], 0, 1), 0]
        gain = (curve / (1 + curve))[lattice.shell] * (lattice.shell > sample.lattice.radius)
        return lattice.resampled(self.consensus.model.consensus[None])[0] + lattice.filtered(first + second, gain)

    def _half_maps(self, chosen: np.ndarray, radius: int, padding: float) -> list[np.ndarray]:
        """Return the half maps of the booleans `chosen`, within the molecule's envelope, in the units of a lattice."""
        job, fit, pixels, size = self.job, self.consensus, disc(radius), lattice_size(radius)
        halves = job.random_groups(Stream.WORKING_HALVES, 2)[fit.sample.rows]
        weights = np.sqrt(fit.state.weight / fit.state.noise_variance)[:, None].astype(np.float32)
        contrasts = weights * fit.expectations.contrast[:, None].astype(np.float32)
        sums, poses = HalfSets(radius, job.executor, padding), fit.poses

        def prepare(batch: np.ndarray, images: Spectra, few: slice) -> None:
            rows, (values, ctf) = batch[few], (images.values[few], images.ctf[few])
            self.whiten(rows, Spectra(values, ctf))
            np.multiply(centred(values, pixels, poses.shifts[rows]), weights[rows], out=values)
            ctf *= contrasts[rows]

        members, step = np.flatnonzero(chosen), _BLOCK_PIXELS // len(pixels)
        for start in range(0, len(members), step):
            batch = members[start : start + step]
            images = self.read(batch, radius)
            job.executor.over_rows(partial(prepare, batch, images), len(batch), _CHUNK)
            sums.insert(halves[batch], images.values, images.ctf, poses.rotations[batch])
            del images
        sums.sum_over_ranks()
        mask = resized(np.minimum(_GENEROUS * envelope(fit.sample.lattice, fit.model.consensus), 1), size)
        return [half.volume(size, job.executor) * mask * np.float32(size**0.5) for half in sums.complete(job.symmetry)]


@dataclass(frozen=True)
class FineImages:
    """The particles of a mapper's consensus with further shells, as `Blocks` that are read and whitened each time.

    The coarse shells are as its sample has them, less the volumes that it has learned as nuisances. Those hold no fine
    detail, and so need no place in the fine pass.
    """

    mapper: FineMapper
    radius: int

    def __len__(self) -> int:
        return len(self.mapper.consensus.sample)

    def blocks(self) -> Iterator[tuple[slice, Spectra]]:
        """Yield each block with its rows in the sample."""
        fit = self.mapper.consensus
        sample, nuisances, poses = fit.sample, fit.model.nuisances, fit.poses
        slices_at, pixels = sample.lattice.slicer(nuisances.learned, sample.executor), sample.lattice.disc
        end = len(nuisances.families)
        amounts = fit.expectations.steps[:, end - len(nuisances.learned) : end].astype(np.float32)

        def mend(fine: Spectra, coarse: Spectra, batch: np.ndarray, start: int) -> None:
            few = slice(start, start + _CHUNK)
            chosen = batch[few]
            self.mapper.whiten(chosen, Spectra(fine.values[few], fine.ctf[few]))
            nuisance = np.einsum("nq,qnp->np", amounts[chosen], slices_at(poses.rotations[chosen])) * coarse.ctf[few]
            fine.values[few, : len(pixels)] = coarse.values[few] - centred(nuisance, pixels, -poses.shifts[chosen])

        step = _BLOCK_PIXELS // len(disc(self.radius))
        for rows, block in sample.spectra.blocks():
            for start in range(0, len(block), step):
                few = slice(start, min(start + step, len(block)))
                batch = rows.start + np.arange(few.start, few.stop)
                fine, coarse = self.mapper.read(batch, self.radius), Spectra(block.values[few], block.ctf[few])
                sample.executor.map(partial(mend, fine, coarse, batch), range(0, len(batch), _CHUNK))
                yield slice(rows.start + few.start, rows.start + few.stop), fine
