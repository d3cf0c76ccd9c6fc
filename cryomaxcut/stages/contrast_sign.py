"""Sets that were merged from programs with opposite contrast. The inverted images would be a state, or junk."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..imaging.disc import centred, disc
from ..imaging.lattice import Lattice
from ..imaging.spectra import Spectra
from ..io.reader import Loaded
from ..mixture.contrast_signs import Chain, inverted_probability
from ..reconstruction.working_map import reconstruct
from ..selection.conventions import has_negatives, two_signs
from .job import Job, Stream

_IMAGES = 2000  # which show a share of 1 in 200
_SHELLS = 12  # hold most of what an image shares with the consensus
_MAP_ROUNDS = 3  # of one half each. The first map has the signs that the rings gave, of which a fifth can be wrong


@dataclass(frozen=True)
class _Template:
    """What images of the usual sign hold: the rings of their mean, or else the slices of a map."""

    gains: np.ndarray  # (shells,) that whiten the images
    rings: np.ndarray  # (shells,)
    volume: np.ndarray | None = None

    def whiten(self, spectra: Spectra) -> Spectra:
        gains = self.gains[disc(len(self.gains)).shell - 1].astype(np.float32)
        return Spectra(spectra.values * gains, spectra.ctf * gains)

    def rings_of(self, job: Job, loaded: Loaded) -> np.ndarray:
        """Return (n, shells): the part of each centred image that a turn leaves alone, without the sign of its CTF."""
        pixels, spectra = disc(len(self.gains)), self.whiten(loaded.spectra)
        values = centred(spectra.values, pixels, job.particles.known_shifts(loaded.rows))
        sizes = np.sqrt(np.bincount(pixels.shell)[1:] / (pixels.shell_means(spectra.ctf**2) + 1e-12))
        return pixels.shell_means(values.real * spectra.ctf) * sizes

    def amplitudes(self, job: Job, loaded: Loaded) -> np.ndarray:
        """Return how much of the template each image holds."""
        if self.volume is None or not len(loaded.rows):
            return self.rings_of(job, loaded) @ self.rings
        lattice, poses = Lattice(len(self.gains)), job.particles.poses(loaded.rows)
        spectra = self.whiten(loaded.spectra)
        slices = lattice.project(self.volume[None], poses.rotations, job.executor.alone())[0] * spectra.ctf
        overlaps = np.sum((slices.conj() * centred(spectra.values, lattice.disc, poses.shifts)).real, 1, dtype=float)
        return overlaps / (np.sum(np.abs(slices) ** 2, 1) + 1e-30)


def with_one_sign(job: Job) -> Job:
    """Return the job in which any images of the rarer sign are read inverted. Subtracted images can have either."""
    found = None if job.particles.has_originals else job.executor.from_root(lambda: _find_two_signs(job))
    if found is None:
        return job
    job.progress.note("  the images have both signs of contrast; finding that of each")
    (template, chain), amplitudes = found, np.zeros(len(job.local_rows))
    for places, loaded in job.load_blocks(job.local_rows, len(template.gains)):
        amplitudes[places] = template.amplitudes(job, loaded)
    inverted = job.particles.inverted.copy()
    inverted[job.rows] ^= inverted_probability(chain, job.executor.gather(amplitudes)) > 0.5
    return job.with_particles(replace(job.particles, inverted=inverted ^ (inverted.mean() > 0.5)))


def _find_two_signs(job: Job) -> tuple[_Template, Chain] | None:
    """Return what tells the signs of a sample best, or None if it has one sign.

    A map tells them more surely than rings do, unless the inverted images were given wrong poses for their sign.
    """
    shells, rows = min(_SHELLS, job.plan.radius), job.rows[~job.particles.duplicates[job.rows]]
    chosen = np.sort(job.rng(Stream.CONTRAST_SIGN).permutation(len(rows))[:_IMAGES])
    loaded = job.reader.load(rows[chosen], shells)
    if len(loaded.rows) <= shells:
        return None
    gains = 1 / np.sqrt(disc(shells).shell_means(np.abs(loaded.spectra.values) ** 2).mean(0) / 2 + 1e-30)
    rings = _Template(gains, np.zeros(shells)).rings_of(job, loaded)
    strongest = np.linalg.eigh(rings.T @ rings)[1][:, -1]  # unlike the mean, this does not cancel
    by_rings = _Template(gains, strongest * (1 if np.median(rings @ strongest) > 0 else -1))
    amplitudes = rings @ by_rings.rings
    trials = [(by_rings, amplitudes)]
    if job.has_poses and has_negatives(amplitudes):
        trials.append(_with_map(job, loaded, by_rings, amplitudes))
    chains = [(template, two_signs(amplitudes, rings)) for template, amplitudes in trials]
    return max(((template, chain) for template, chain in chains if chain), key=lambda one: one[1].nats, default=None)


def _with_map(job: Job, loaded: Loaded, template: _Template, amplitudes: np.ndarray) -> tuple[_Template, np.ndarray]:
    """Return a map of the images with the signs of their `amplitudes`, and new ones, each from the other half's map."""
    lattice, amplitudes, volumes = Lattice(len(template.gains)), amplitudes.copy(), []
    order = np.unique(job.particles.image_ids[loaded.rows], return_inverse=True)[1]  # copies stay in one half
    for turn in range(_MAP_ROUNDS if order.any() else 0):
        half = order % 2 == turn % 2
        spectra = template.whiten(loaded.spectra.take(half))
        spectra.values[amplitudes[half] < 0] *= -1
        volumes.append(reconstruct(lattice, spectra, job.particles.poses(loaded.rows[half]), job.executor.alone()))
        others = Loaded(loaded.rows[~half], loaded.spectra.take(~half), loaded.deviations[~half])
        amplitudes[~half] = replace(template, volume=volumes[-1]).amplitudes(job, others)
    return replace(template, volume=np.mean(volumes[-2:], 0) if volumes else None), amplitudes
