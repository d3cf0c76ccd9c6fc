"""Poses for the default method when the input has none."""

from __future__ import annotations

import numpy as np

from ..alignment import ab_initio
from ..alignment.matching import Matcher
from ..errors import InputError
from ..imaging.disc import centred, disc, nyquist_radius
from ..imaging.lattice import Lattice
from ..imaging.noise import background_power
from ..imaging.poses import Poses, angles_between
from ..imaging.spectra import Spectra
from ..io.reader import Loaded
from ..runtime.durations import POSES
from ..runtime.resources import BLOCK
from ..states.assessment import Pass
from ..states.consensus import Whitening
from .job import Job
from .molecules import MoleculeFinder

_WORTH_TURNING = 0.005  # of the particles


def own_poses(job: Job) -> tuple[Poses, np.ndarray]:
    """Poses for `job.local_rows`: the input's, or found from the images; and the molecule whose frame each is in."""
    if job.particles.rotations is not None:
        return job.particles.poses(job.local_rows), np.zeros(len(job.local_rows), int)
    saved, own = job.executor.from_root(lambda: job.folder.load("poses")), job.executor.share(len(job.particles))
    if saved is None:
        job.progress.stage(POSES)
        poses, frames = _find_poses(job)
        saved = {"rotations": job.executor.gather(poses.rotations), "shifts": job.executor.gather(poses.shifts)}
        saved["frames"] = job.executor.gather(frames)
        job.executor.from_root(lambda: job.folder.save("poses", saved))
    else:
        job.progress.note("Resuming with the poses that were found before.")
    return Poses(saved["rotations"], saved["shifts"])[own], saved["frames"][own]


def _find_poses(job: Job) -> tuple[Poses, np.ndarray]:
    rows, particles = job.local_rows, job.particles
    pixels = disc(min(ab_initio.RAY_RADIUS, nyquist_radius(particles.box)))

    def prepared(loaded: Loaded, gains: np.ndarray) -> Spectra:
        values = centred(loaded.spectra.values, pixels, particles.known_shifts(loaded.rows))
        spectra = Spectra(values, loaded.spectra.ctf.copy())
        spectra.scale(gains, gains, np.zeros(len(spectra), int))
        return spectra

    def start() -> tuple[list[ab_initio.Reference], np.ndarray, np.ndarray]:
        rng = job.rng(4)
        loaded = job.reader.load(np.sort(rng.permutation(rows)[: ab_initio.SUBSET]), pixels.radius)
        if len(loaded.rows) < 4:
            raise InputError(
                f"{particles.path}: has no angles, and {len(loaded.rows)} usable images are too few to find them."
            )
        gains = np.sqrt(2 / background_power(loaded.spectra.values, pixels))[None, pixels.shell - 1]
        spectra = prepared(loaded, gains).take(rng.permutation(len(loaded.rows)))
        aligner = ab_initio.Aligner(pixels.radius, job.max_shift, rng, job.executor.alone())
        molecules = MoleculeFinder(spectra, aligner, job.progress.note).molecules(
            job.references,
            job.options.most_classes,
            lambda done: job.progress.advance(done * min(0.7, 1e4 / len(rows))),
        )
        return molecules, gains, np.mean(spectra.ctf**2, 0)

    molecules, gains, ctf_power = job.executor.from_root(start)
    if len(molecules) > 1:
        job.progress.note(f"  {len(molecules)} different molecules each have a map and poses of their own")
    sorter = ab_initio.MoleculeSorter(molecules, ctf_power, job.executor)
    poses = Poses(np.tile(np.eye(3), (len(rows), 1, 1)), particles.known_shifts(rows))
    frames = np.zeros(len(rows), int)
    for first in range(0, len(rows), BLOCK):
        loaded = job.reader.load(rows[first : first + BLOCK], pixels.radius)
        if len(loaded.rows):
            places = first + np.flatnonzero(np.isin(rows[first : first + BLOCK], loaded.rows))
            found, frames[places] = sorter(prepared(loaded, gains))
            poses.rotations[places] = found.rotations
            poses.shifts[places] += found.shifts
        job.progress.advance((first + BLOCK) / len(rows))
    return poses, frames


def matched_to_classes(job: Job, poses: Poses, found: Pass, whitening: Whitening, fitted: np.ndarray) -> Poses | None:
    """`poses` for `job.local_rows`, searched again against the class maps; or None if too few of them
    turned to be worth classifying anew. `found` holds the rows `fitted`.

    Against one map for all, a particle can be turned so that its extra domain lands on another state's.
    """
    job.progress.note("  matching the particles to the class maps")
    rows, sample, shifts = job.local_rows, found.sample, poses.shifts.copy()
    assert isinstance(sample.spectra, Spectra)
    lattice = Lattice(min(ab_initio.FINAL_RADIUS, sample.lattice.radius))
    maps, ctf_power = lattice.resampled(found.model.maps.mean(0)), sample.mean(sample.spectra.ctf**2)
    matcher = Matcher(lattice, maps, ab_initio.FINAL_STEP, ctf_power, job.executor, np.eye(3))
    shifts[np.isin(rows, fitted)] = found.poses.shifts

    def rotations_of(spectra: Spectra, chosen: np.ndarray) -> np.ndarray:
        return matcher.match(spectra, shifts[np.isin(rows, chosen)], np.zeros((1, 2)), 1.0).poses.rotations

    rotations, matched = poses.rotations.copy(), rotations_of(sample.spectra, fitted)
    if sample.mean(angles_between(matched, found.poses.rotations) > ab_initio.OTHER_POSE_DEGREES) < _WORTH_TURNING:
        return None
    rotations[np.isin(rows, fitted)], others = matched, rows[~np.isin(rows, fitted)]
    for first in range(0, len(others), BLOCK):
        loaded = job.reader.load(others[first : first + BLOCK], lattice.radius)
        if len(loaded.rows):
            whitening.apply(
                loaded.spectra, job.particles.groups[loaded.rows], poses[np.isin(rows, loaded.rows)], job.executor
            )
            rotations[np.isin(rows, loaded.rows)] = rotations_of(loaded.spectra, loaded.rows)
    return Poses(rotations, shifts)
