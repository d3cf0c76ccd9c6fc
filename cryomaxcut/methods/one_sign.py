"""Sets that were merged from programs with opposite contrast. The inverted images would be a state, or junk."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..imaging.contrast_sign import Chain, inverted_probability, mixed_signs
from ..imaging.disc import centred, disc
from ..io.reader import Loaded, Reader
from ..resources import BLOCK
from .job import Job

_IMAGES = 2000  # which show a share of 1 in 200
_SHELLS = 8  # finer detail differs from view to view, and leaves no rings
# The mean of the inverted images is minus that of the others, at this correlation and relative size at least. Picks
# that lie between particles are dark in the middle too, but fainter and of another shape.
_SAME_SHAPE, _SAME_SIZE = 0.9, 0.6


class _Mixture(NamedTuple):
    gains: np.ndarray  # (shells,) that whiten the rings
    template: np.ndarray  # (shells,)
    chain: Chain


def with_one_sign(job: Job) -> Job:
    """The job in which any images of the rarer sign are read inverted. Subtracted images can have either."""
    mixture = None if job.particles.has_originals else job.team.from_root(lambda: _mixture(job))
    if mixture is None:
        return job
    job.progress.note("  the images have both signs of contrast; finding that of each")
    amplitudes = np.zeros(len(job.own_rows))
    for start in range(0, len(amplitudes), BLOCK):
        rows = job.own_rows[start : start + BLOCK]
        loaded = job.reader.load(rows, len(mixture.gains))
        places = start + np.flatnonzero(np.isin(rows, loaded.rows))
        amplitudes[places] = _rings(job, loaded, len(mixture.gains)) * mixture.gains @ mixture.template
    inverted = job.particles.inverted.copy()
    inverted[job.rows] ^= inverted_probability(mixture.chain, job.team.gather(amplitudes)) > 0.5
    particles = replace(job.particles, inverted=inverted ^ (inverted.mean() > 0.5))
    return replace(job, particles=particles, reader=Reader(particles, job.team))


def _rings(job: Job, loaded: Loaded, shells: int) -> np.ndarray:
    """(n, shells): the part of each centred image that a turn leaves alone, with the sign of its CTF taken out."""
    pixels, ctf = disc(shells), loaded.spectra.ctf
    values = centred(loaded.spectra.values, pixels, job.particles.known_shifts(loaded.rows))
    return pixels.shell_means(values.real * ctf) / np.sqrt(pixels.shell_means(ctf**2) + 1e-12)


def _mixture(job: Job) -> _Mixture | None:
    shells, rows = min(_SHELLS, job.plan.radius), job.rows[~job.particles.duplicates[job.rows]]
    loaded = job.reader.load(rows[np.sort(job.rng(14).permutation(len(rows))[:_IMAGES])], shells)
    if len(loaded.rows) <= shells:
        return None
    pixels = disc(shells)
    gains = np.sqrt(
        np.bincount(pixels.shell)[1:] / (pixels.shell_means(np.abs(loaded.spectra.values) ** 2).mean(0) + 1e-30)
    )
    rings = (_rings(job, loaded, shells) * gains).astype(float)
    template = np.linalg.eigh(rings.T @ rings)[1][:, -1]  # unlike the mean, this does not cancel
    template *= 1 if np.median(rings @ template) > 0 else -1
    chain = mixed_signs(rings @ template)
    if chain is None:
        return None
    probability = inverted_probability(chain, rings @ template)
    other, plain = (weights @ rings / (weights.sum() + 1e-9) for weights in (probability, 1 - probability))
    sizes = np.linalg.norm([other, plain], axis=1)
    is_negative = -other @ plain > _SAME_SHAPE * sizes.prod() and sizes.min() > _SAME_SIZE * sizes.max()
    return _Mixture(gains, template, chain) if is_negative else None
