"""Sets that were merged from programs with opposite contrast. The inverted images would be a state, or junk."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..imaging.contrast_sign import Chain, has_negatives, inverted_probability, mixed_signs
from ..imaging.disc import centred, disc
from ..imaging.lattice import Lattice
from ..imaging.spectra import Spectra
from ..io.reader import Loaded, Reader
from ..reconstruction.working_map import reconstruct
from ..runtime.resources import BLOCK
from .job import Job

_IMAGES = 2000  # which show a share of 1 in 200
_SHELLS = 12  # hold most of what an image shares with the consensus
_MAP_ROUNDS = 3  # of one half each. The first map has the signs that the rings gave, of which a fifth can be wrong
# The mean of the inverted images is minus that of the others, at this correlation and relative size at least. Picks
# that lie between particles are dark in the middle too, but fainter and of another shape.
_SAME_SHAPE, _SAME_SIZE = 0.9, 0.6


@dataclass(frozen=True)
class _Template:
    """What images of the usual sign hold: the rings of their mean, or else the slices of a map."""

    gains: np.ndarray  # (shells,) that whiten the images
    rings: np.ndarray  # (shells,)
    volume: np.ndarray | None = None

    def whitened(self, spectra: Spectra) -> Spectra:
        gains = self.gains[disc(len(self.gains)).shell - 1].astype(np.float32)
        return Spectra(spectra.values * gains, spectra.ctf * gains)

    def rings_of(self, job: Job, loaded: Loaded) -> np.ndarray:
        """(n, shells): the part of each centred image that a turn leaves alone, without the sign of its CTF."""
        pixels, spectra = disc(len(self.gains)), self.whitened(loaded.spectra)
        values = centred(spectra.values, pixels, job.particles.known_shifts(loaded.rows))
        sizes = np.sqrt(np.bincount(pixels.shell)[1:] / (pixels.shell_means(spectra.ctf**2) + 1e-12))
        return pixels.shell_means(values.real * spectra.ctf) * sizes

    def amplitudes(self, job: Job, loaded: Loaded) -> np.ndarray:
        if self.volume is None or not len(loaded.rows):
            return self.rings_of(job, loaded) @ self.rings
        lattice, poses, spectra = (
            Lattice(len(self.gains)),
            job.particles.poses(loaded.rows),
            self.whitened(loaded.spectra),
        )
        slices = lattice.project(self.volume[None], poses.rotations, job.executor.alone())[0] * spectra.ctf
        overlaps = np.sum((slices.conj() * centred(spectra.values, lattice.disc, poses.shifts)).real, 1, dtype=float)
        return overlaps / (np.sum(np.abs(slices) ** 2, 1) + 1e-30)


def with_one_sign(job: Job) -> Job:
    """The job in which any images of the rarer sign are read inverted. Subtracted images can have either."""
    found = None if job.particles.has_originals else job.executor.from_root(lambda: _two_signs(job))
    if found is None:
        return job
    job.progress.note("  the images have both signs of contrast; finding that of each")
    (template, chain), amplitudes = found, np.zeros(len(job.local_rows))
    for start in range(0, len(amplitudes), BLOCK):
        rows = job.local_rows[start : start + BLOCK]
        loaded = job.reader.load(rows, len(template.gains))
        amplitudes[start + np.flatnonzero(np.isin(rows, loaded.rows))] = template.amplitudes(job, loaded)
    inverted = job.particles.inverted.copy()
    inverted[job.rows] ^= inverted_probability(chain, job.executor.gather(amplitudes)) > 0.5
    particles = replace(job.particles, inverted=inverted ^ (inverted.mean() > 0.5))
    return replace(job, particles=particles, reader=Reader(particles, job.executor))


def _two_signs(job: Job) -> tuple[_Template, Chain] | None:
    """A map tells them more surely than rings do, unless the inverted images were given wrong poses for their sign."""
    shells, rows = min(_SHELLS, job.plan.radius), job.rows[~job.particles.duplicates[job.rows]]
    loaded = job.reader.load(rows[np.sort(job.rng(14).permutation(len(rows))[:_IMAGES])], shells)
    if len(loaded.rows) <= shells:
        return None
    gains = 1 / np.sqrt(disc(shells).shell_means(np.abs(loaded.spectra.values) ** 2).mean(0) / 2 + 1e-30)
    rings = _Template(gains, np.zeros(shells)).rings_of(job, loaded)
    strongest = np.linalg.eigh(rings.T @ rings)[1][:, -1]  # unlike the mean, this does not cancel
    template = _Template(gains, strongest * (1 if np.median(rings @ strongest) > 0 else -1))
    trials, found = [(template, rings @ template.rings)], []
    if job.particles.rotations is not None and has_negatives(trials[0][1]):
        trials.append(_with_map(job, loaded, *trials[0]))
    for template, amplitudes in trials:
        chain = mixed_signs(amplitudes)
        if chain and _are_opposite(rings, inverted_probability(chain, amplitudes)):
            found.append((template, chain))
    return max(found, key=lambda one: one[1].nats, default=None)


def _with_map(job: Job, loaded: Loaded, template: _Template, amplitudes: np.ndarray) -> tuple[_Template, np.ndarray]:
    """A map of the images with the signs of their `amplitudes`, and new ones, each from the other half's map."""
    lattice, amplitudes, volumes = Lattice(len(template.gains)), amplitudes.copy(), []
    order = np.unique(job.particles.image_ids[loaded.rows], return_inverse=True)[1]  # copies stay in one half
    for turn in range(_MAP_ROUNDS if order.any() else 0):
        own = order % 2 == turn % 2
        spectra = template.whitened(loaded.spectra.take(own))
        spectra.values[amplitudes[own] < 0] *= -1
        volumes.append(reconstruct(lattice, spectra, job.particles.poses(loaded.rows[own]), job.executor.alone()))
        others = Loaded(loaded.rows[~own], loaded.spectra.take(~own), loaded.deviations[~own])
        amplitudes[~own] = replace(template, volume=volumes[-1]).amplitudes(job, others)
    return replace(template, volume=np.mean(volumes[-2:], 0) if volumes else None), amplitudes


def _are_opposite(rings: np.ndarray, probability: np.ndarray) -> bool:
    """Whether the mean `rings` of the images that have this `probability` are minus those of the others."""
    other, plain = (weights @ rings / (weights.sum() + 1e-9) for weights in (probability, 1 - probability))
    sizes = np.linalg.norm([other, plain], axis=1)
    return bool(-other @ plain > _SAME_SHAPE * sizes.prod() and sizes.min() > _SAME_SIZE * sizes.max())
