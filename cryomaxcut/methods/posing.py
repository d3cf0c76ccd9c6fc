"""Poses for the default method when the input has none."""

from __future__ import annotations

import numpy as np

from ..errors import InputError
from ..imaging.disc import centred, disc, nyquist_radius
from ..imaging.noise import background_power
from ..imaging.poses import Poses
from ..imaging.spectra import Spectra
from ..io.reader import Loaded
from ..orientation import ab_initio
from ..resources import BLOCK, POSES
from .job import Job


def own_poses(job: Job) -> Poses:
    """Poses for `job.own_rows`: the input's, or found from the images."""
    if job.particles.rotations is not None:
        return job.particles.poses(job.own_rows)
    saved = job.team.from_root(lambda: job.folder.load("poses"))
    if saved is None:
        job.progress.stage(POSES)
        poses = _find_poses(job)
        saved = {"rotations": job.team.gather(poses.rotations), "shifts": job.team.gather(poses.shifts)}
        job.team.from_root(lambda: job.folder.save("poses", saved))
    else:
        job.progress.note("Resuming with the poses that were found before.")
    return Poses(**saved)[job.team.share(len(job.particles))]


def _find_poses(job: Job) -> Poses:
    rows, particles = job.own_rows, job.particles
    pixels = disc(min(ab_initio.RAY_RADIUS, nyquist_radius(particles.box)))

    def prepared(loaded: Loaded, gains: np.ndarray) -> Spectra:
        spectra = Spectra(
            centred(loaded.spectra.values, pixels, particles.known_shifts(loaded.rows)), loaded.spectra.ctf
        )
        spectra.scale(gains, gains, np.zeros(len(spectra), int))
        return spectra

    def start() -> tuple[ab_initio.Reference, np.ndarray, np.ndarray]:
        rng = job.rng(4)
        loaded = job.reader.load(np.sort(rng.permutation(rows)[: ab_initio.SUBSET]), pixels.radius)
        if len(loaded.rows) < 4:
            raise InputError(
                f"{particles.path}: has no angles, and {len(loaded.rows)} usable images are too few to find them."
            )
        gains = np.sqrt(2 / background_power(loaded.spectra.values, pixels))[None, pixels.shell - 1]
        spectra = prepared(loaded, gains).take(rng.permutation(len(loaded.rows)))
        reference = ab_initio.find_reference(
            spectra,
            pixels.radius,
            job.max_shift,
            rng,
            job.team,
            lambda done: job.progress.advance(done * min(0.7, 1e4 / len(rows))),
        )
        return reference, gains, np.mean(spectra.ctf**2, 0)

    reference, gains, ctf_power = job.team.from_root(start)
    finder = ab_initio.PoseFinder(reference, ctf_power, job.team)
    poses = Poses(np.tile(np.eye(3), (len(rows), 1, 1)), particles.known_shifts(rows))
    for first in range(0, len(rows), BLOCK):
        loaded = job.reader.load(rows[first : first + BLOCK], pixels.radius)
        if len(loaded.rows):
            found, places = (
                finder(prepared(loaded, gains)),
                first + np.flatnonzero(np.isin(rows[first : first + BLOCK], loaded.rows)),
            )
            poses.rotations[places] = found.rotations
            poses.shifts[places] += found.shifts
        job.progress.advance((first + BLOCK) / len(rows))
    return poses
