"""Images that were phase-flipped or premultiplied by their CTF, although no column or option says so."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Iterator

import numpy as np

from ..imaging.ctf import Ctf
from ..imaging.ctf_traces import power_at_zeros, sign_scores
from ..imaging.disc import Disc, centred, disc, nyquist_radius
from ..imaging.poses import Poses
from ..imaging.spectra import Spectra
from ..io.particles import ParticleSet
from ..io.reader import Reader
from ..states.evidence import SIGNIFICANT
from .job import Job

_UNKNOWN, _PLAIN, _FLIPPED, _PREMULTIPLIED, _EMPTY_ZEROS = range(5)  # the last: premultiplied, or free of noise
_FIRST_IMAGES, _GROWTH = 500, 4  # more are read while the signs are in doubt
_MOST_PIXELS = 1 << 22  # of all images together
_PAST_FIRST_ZERO, _MOST_SHELLS = 1.4, 64  # the second zero lies at 1.41 times the first
_LEAST_IMAGES = 50  # of an optics group or a stack, for a finding of its own
_EMPTY = 0.2  # of the power at the CTF's peaks. Experimental images have 0.5 or more at its zeros


@dataclass(frozen=True)
class _Sample:
    """Centred images, read as if nothing had been done to them."""

    rows: np.ndarray
    spectra: Spectra
    pixels: Disc
    scores: np.ndarray  # see `sign_scores`

    def z(self, chosen: np.ndarray | slice = slice(None)) -> float:
        """Return the standard errors by which the `chosen` images have the signs of their CTFs."""
        scores = self.scores[chosen]
        return float(scores.mean() * np.sqrt(len(scores)) / (scores.std() + 1e-30))

    def finding(self, chosen: np.ndarray, least_z: float) -> int:
        """Return what was done to the `chosen` images."""
        z = self.z(chosen)
        if z > least_z:
            return _PLAIN
        power = power_at_zeros(self.spectra.take(chosen), self.pixels)
        has_empty_zeros = power is not None and power < _EMPTY
        if z < -least_z:
            return _PREMULTIPLIED if has_empty_zeros else _FLIPPED
        return _EMPTY_ZEROS if has_empty_zeros else _UNKNOWN


def with_checked_ctf(job: Job, rows: np.ndarray, poses: Poses) -> Job:
    """Return the job in which such images are read as what they are, by the `poses` of some `rows`."""
    particles = job.particles
    if particles.ctf is None:
        return job
    found = job.executor.from_root(lambda: _findings(job, rows, poses))
    is_marked = particles.phase_flipped | particles.premultiplied
    flipped, premultiplied = (found == _FLIPPED) & ~is_marked, (found == _PREMULTIPLIED) & ~particles.premultiplied
    particles = replace(
        particles,
        phase_flipped=particles.phase_flipped | flipped,
        premultiplied=particles.premultiplied | premultiplied,
        mended=particles.mended
        + ["phase flipping"] * bool(flipped.any())
        + ["premultiplication"] * bool(premultiplied.any()),
        warnings=particles.warnings + list(_warnings(particles, found, flipped, premultiplied)),
    )
    return replace(job, particles=particles, reader=Reader(particles, job.executor))


def _warnings(
    particles: ParticleSet, found: np.ndarray, flipped: np.ndarray, premultiplied: np.ndarray
) -> Iterator[str]:
    fate = "The maps allow for it, and the output tables say so."
    if particles.rotations is None:
        fate += " The poses and the classes were found without it, and may be better with that option."
    if flipped.any():
        yield (
            f"{flipped.sum():,} images are phase-flipped, as their signs past the CTF's first zero show, but neither "
            f"the table nor --phase-flipped said so. {fate} RELION needs --ctf_phase_flipped."
        )
    if premultiplied.any():
        yield (
            f"{premultiplied.sum():,} images are premultiplied by their CTF, as their signs and power spectra show, "
            f"but neither the table nor --premultiplied said so. {fate}"
        )
    if (doubtful := (found == _EMPTY_ZEROS) & ~particles.premultiplied).any():
        yield (
            f"{doubtful.sum():,} images have no noise at the zeros of their CTF. If they were multiplied by it, the "
            "maps are wrong: give --premultiplied."
        )
    if (plain := (found == _PLAIN) & (particles.phase_flipped | particles.premultiplied)).any():
        yield (
            f"{plain.sum():,} images are said to be phase-flipped or premultiplied, and were read so, but they still "
            "have the signs of their CTF. If they were neither, the maps are wrong past its first zero."
        )


def _findings(job: Job, rows: np.ndarray, poses: Poses) -> np.ndarray:
    """Return a finding for every particle: that of all, unless its optics group or its stack has a clear one."""
    particles, found = job.particles, np.full(len(job.particles), _UNKNOWN, np.int8)
    sample = _sample(job, rows, poses)
    if sample is None:
        return found
    found[:] = sample.finding(np.ones(len(sample.rows), bool), SIGNIFICANT)
    for parts in (particles.groups, particles.stacks.file_of):
        counts = np.bincount(parts[sample.rows])
        for part in np.flatnonzero((counts >= _LEAST_IMAGES) & (counts < len(sample.rows))):
            own = sample.finding(parts[sample.rows] == part, SIGNIFICANT + 1)  # more, since there may be many parts
            if own in (_PLAIN, _FLIPPED, _PREMULTIPLIED):
                found[parts == part] = own
    return found


def _sample(job: Job, rows: np.ndarray, poses: Poses) -> _Sample | None:
    """Read ever more images until their signs are clear. Returns None if too few reach a zero of the CTF."""
    particles = job.particles
    assert particles.ctf
    # One row for each molecule, in an order that does not depend on the table's.
    order = job.rng(15).permutation(np.unique(particles.image_ids[rows], return_index=True)[1])
    radius = _radius(particles, particles.ctf, rows[order[:_FIRST_IMAGES]])
    if radius is None:
        return None
    unmarked = np.zeros(len(particles), bool)
    reader = Reader(replace(particles, phase_flipped=unmarked, premultiplied=unmarked), job.executor)
    pixels, count = disc(radius), _FIRST_IMAGES
    most = min(len(order), _MOST_PIXELS // len(pixels))
    while True:
        chosen = order[: min(count, most)]
        chosen = chosen[np.argsort(particles.image_ids[rows[chosen]])]
        loaded = reader.load(rows[chosen], radius)
        if len(loaded.rows) < _LEAST_IMAGES:
            return None
        own = poses[chosen[np.isin(rows[chosen], loaded.rows)]]
        spectra = Spectra(centred(loaded.spectra.values, pixels, own.shifts), loaded.spectra.ctf)
        scores = sign_scores(spectra, pixels, own.rotations, np.arange(len(spectra)) % 2)
        sample = _Sample(loaded.rows, spectra, pixels, scores)
        if abs(sample.z()) > SIGNIFICANT or count >= most:
            return sample
        count *= _GROWTH


def _radius(particles: ParticleSet, ctf: Ctf, rows: np.ndarray) -> int | None:
    """Return the shells that reach the second zero of most of these CTFs, or None if none has a zero."""
    shells = np.arange(1, min(nyquist_radius(particles.box), _MOST_SHELLS) + 1)
    is_negative = ctf.evaluate(rows, np.array([shells, 0 * shells]) / particles.box_angstrom) < 0
    if not is_negative.any():
        return None
    first_zeros = np.where(is_negative.any(1), is_negative.argmax(1) + 1, len(shells))
    return int(np.clip(_PAST_FIRST_ZERO * np.median(first_zeros), len(shells) // 4 + 1, len(shells)))
