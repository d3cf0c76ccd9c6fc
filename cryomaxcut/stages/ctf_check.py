"""Images that were phase-flipped or premultiplied by their CTF, although no column or option says so."""

from __future__ import annotations

from dataclasses import replace
from typing import Iterator

import numpy as np

from ..imaging.ctf import Ctf
from ..imaging.ctf_traces import sign_scores
from ..imaging.disc import Disc, centred, disc, nyquist_radius
from ..imaging.poses import Poses
from ..imaging.spectra import Spectra
from ..io.particles import ParticleSet
from ..io.reader import Loaded, Reader
from ..selection.conventions import CtfTreatment, ctf_treatment
from ..selection.evidence import SIGNIFICANT, z_of_mean
from .job import Job, Stream

_FIRST_IMAGES, _GROWTH = 500, 4  # more are read while the signs are in doubt
_MOST_PIXELS = 1 << 22  # of all images together
_PAST_FIRST_ZERO, _MOST_SHELLS = 1.4, 64  # the second zero lies at 1.41 times the first
_LEAST_IMAGES = 50  # of an optics group or a stack, for a finding of its own


def with_checked_ctf(job: Job, rows: np.ndarray, poses: Poses) -> Job:
    """Return the job in which such images are read as what they are, by the `poses` of some `rows`."""
    particles = job.particles
    if particles.ctf is None:
        return job
    found = job.executor.from_root(lambda: _treatments(job, rows, poses))
    is_marked = particles.phase_flipped | particles.premultiplied
    flipped = (found == CtfTreatment.FLIPPED) & ~is_marked
    premultiplied = (found == CtfTreatment.PREMULTIPLIED) & ~particles.premultiplied
    plain = (found == CtfTreatment.PLAIN) & is_marked
    changes = {
        "phase flipping": flipped | plain & particles.phase_flipped,
        "premultiplication": premultiplied | plain & particles.premultiplied,
    }
    doubtful = (found == CtfTreatment.EMPTY_ZEROS) & ~particles.premultiplied
    particles = replace(
        particles,
        phase_flipped=particles.phase_flipped ^ changes["phase flipping"],
        premultiplied=particles.premultiplied ^ changes["premultiplication"],
        mended=particles.mended + [what for what, rows in changes.items() if rows.any()],
        warnings=particles.warnings + list(_warnings(flipped, premultiplied, plain, doubtful)),
    )
    return job.with_particles(particles)


def _warnings(flipped: np.ndarray, premultiplied: np.ndarray, plain: np.ndarray, doubtful: np.ndarray) -> Iterator[str]:
    fate = "They were read as what they are, and the outputs say so."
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
    if plain.any():
        yield (
            f"{plain.sum():,} images are said to be phase-flipped or premultiplied, but they still have the signs of "
            f"their CTF. {fate}"
        )
    if doubtful.any():
        yield (
            f"{doubtful.sum():,} images have no noise at the zeros of their CTF. If they were multiplied by it, the "
            "maps are wrong: give --premultiplied."
        )


def _treatments(job: Job, rows: np.ndarray, poses: Poses) -> np.ndarray:
    """Return a `CtfTreatment` for every particle: that of all, unless its optics group or stack has a clear one."""
    particles, found = job.particles, np.full(len(job.particles), CtfTreatment.UNKNOWN, np.int8)
    assert particles.ctf
    # One row for each molecule, in an order that does not depend on the table's.
    order = job.rng(Stream.CTF_CHECK).permutation(np.unique(particles.image_ids[rows], return_index=True)[1])
    radius = _radius(particles, particles.ctf, rows[order[:_FIRST_IMAGES]])
    scored = _score_signs(job, rows[order], poses[order], disc(radius)) if radius else None
    if radius is None or scored is None:
        return found
    loaded, scores = scored
    found[:] = ctf_treatment(loaded.spectra, disc(radius), scores, SIGNIFICANT)
    for parts in (particles.groups, particles.stacks.file_of):
        counts = np.bincount(parts[loaded.rows])
        for part in np.flatnonzero((counts >= _LEAST_IMAGES) & (counts < len(loaded.rows))):
            members, level = parts[loaded.rows] == part, SIGNIFICANT + 1  # more, since there may be many parts
            treatment = ctf_treatment(loaded.spectra.take(members), disc(radius), scores[members], level)
            if treatment not in (CtfTreatment.UNKNOWN, CtfTreatment.EMPTY_ZEROS):
                found[parts == part] = treatment
    return found


def _score_signs(job: Job, rows: np.ndarray, poses: Poses, pixels: Disc) -> tuple[Loaded, np.ndarray] | None:
    """Read ever more of the `rows`, as if nothing had been done to them, until their signs are clear.

    Returns the centred images and their `sign_scores`, or None if too few can be used.
    """
    particles = job.particles
    unmarked = np.zeros(len(particles), bool)
    reader = Reader(replace(particles, phase_flipped=unmarked, premultiplied=unmarked), job.executor)
    count, most = _FIRST_IMAGES, min(len(rows), _MOST_PIXELS // len(pixels))
    while True:
        chosen = np.argsort(particles.image_ids[rows[: min(count, most)]])
        loaded = reader.load(rows[chosen], pixels.radius)
        if len(loaded.rows) < _LEAST_IMAGES:
            return None
        usable = poses[chosen[np.isin(rows[chosen], loaded.rows)]]
        spectra = Spectra(centred(loaded.spectra.values, pixels, usable.shifts), loaded.spectra.ctf)
        scores = sign_scores(spectra, pixels, usable.rotations, np.arange(len(spectra)) % 2)
        if abs(z_of_mean(scores)) > SIGNIFICANT or count >= most:
            return replace(loaded, spectra=spectra), scores
        count *= _GROWTH


def _radius(particles: ParticleSet, ctf: Ctf, rows: np.ndarray) -> int | None:
    """Return the shells that reach the second zero of most of these CTFs, or None if none has a zero."""
    shells = np.arange(1, min(nyquist_radius(particles.box), _MOST_SHELLS) + 1)
    is_negative = ctf.evaluate(rows, np.array([shells, 0 * shells]) / particles.box_angstrom) < 0
    if not is_negative.any():
        return None
    first_zeros = np.where(is_negative.any(1), is_negative.argmax(1) + 1, len(shells))
    return int(np.clip(_PAST_FIRST_ZERO * np.median(first_zeros), len(shells) // 4 + 1, len(shells)))
