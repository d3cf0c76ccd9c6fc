"""The poses that the default method starts from: the input's, or those that it finds from the images."""

from __future__ import annotations

from typing import Callable, List, NamedTuple

import numpy as np

from ..alignment import ab_initio
from ..alignment.search import Grid, PoseSearch
from ..errors import InputError
from ..imaging.disc import Disc, centred, disc, nyquist_radius
from ..imaging.lattice import Lattice
from ..imaging.noise import background_power
from ..imaging.poses import Poses, angles_between
from ..imaging.spectra import Spectra
from ..io.reader import Loaded
from ..mixture.e_step import Fit
from ..mixture.whitening import Whitening, whitening_gains
from ..runtime.durations import POSES
from ..selection.molecules import MapComparison
from .job import Job, Stream
from .molecules import find_molecules, known_molecules

_MapFinder = Callable[[MapComparison], List[ab_initio.Reference]]

_LEAST_IMAGES = 4
_WORTH_TURNING = 0.005  # of the particles


class _FirstMaps(NamedTuple):
    """What rank 0 finds in some of its images, and every rank needs to give the others their poses."""

    molecules: list[ab_initio.Reference]
    gains: np.ndarray  # (1, P) that whiten the images
    ctf_power: np.ndarray  # (P,)


def initial_poses(job: Job) -> tuple[Poses, np.ndarray]:
    """Return poses for `job.local_rows`, and the number of the molecule in whose frame each is."""
    executor = job.executor
    if job.has_poses or job.found:
        rows = job.local_rows
        return job.centred_poses(rows), job.found.molecules[rows] if job.found else np.zeros(len(rows), int)
    saved = executor.from_root(lambda: job.folder.load(f"poses{job.attempt}"))
    if saved is None:
        job.progress.stage(POSES)
        poses, frames = _find_poses(job, lambda comparison: find_molecules(job, comparison))
        arrays = {"rotations": poses.rotations, "shifts": poses.shifts, "frames": frames}
        saved = {name: executor.gather(array) for name, array in arrays.items()}
        executor.from_root(lambda: job.folder.save(f"poses{job.attempt}", saved))
    else:
        job.progress.note("Resuming with the poses that were found before.")
    local = executor.share(len(job.particles))
    return Poses(saved["rotations"], saved["shifts"])[local], saved["frames"][local]


def count_frames(job: Job, frames: np.ndarray) -> int:
    """Return how many molecules the `frames` of all ranks number."""
    return len(np.unique(job.executor.gather(frames)))


def poses_against(job: Job, maps_on: Callable[[Lattice], np.ndarray]) -> Poses:
    """Return for `job.local_rows` the best poses against any of the maps that `maps_on` gives for a lattice."""
    job.progress.stage(POSES)
    return _find_poses(job, lambda comparison: known_molecules(job, comparison, maps_on))[0]


def match_to_classes(job: Job, poses: Poses, fit: Fit, whitening: Whitening) -> Poses | None:
    """Return `poses` for `job.local_rows` after a search against the class maps of the subset's `fit`.

    Against one map for all, a particle can be turned so that its extra domain lands on another state's. The result
    is None if too few poses have turned to be worth classifying anew.
    """
    job.progress.note("  matching the particles to the class maps")
    sample, in_subset = fit.sample, np.isin(job.local_rows, fit.sample.rows)
    lattice = Lattice(min(ab_initio.FINAL_RADIUS, sample.lattice.radius))
    maps, ctf_power = lattice.resampled(fit.model.class_maps), sample.mean(sample.in_memory.ctf**2)
    search = PoseSearch(Grid(lattice, ab_initio.FINAL_STEP), maps, ctf_power, job.executor)
    matched = search.run(sample.in_memory, fit.poses.shifts, shift_deviation=1.0).poses
    has_turned = angles_between(matched.rotations, fit.poses.rotations) > ab_initio.OTHER_POSE_DEGREES
    if sample.mean(has_turned) < _WORTH_TURNING:
        return None
    poses, others = poses.with_rows(in_subset, matched), np.flatnonzero(~in_subset)
    for places, loaded in job.load_blocks(job.local_rows[others], lattice.radius):
        start = poses[others[places]]
        whitening.apply(loaded.spectra, job.optics_groups(loaded.rows), start, job.executor)
        poses.rotations[others[places]] = search.run(loaded.spectra, start.shifts, shift_deviation=1.0).poses.rotations
    return poses


def _find_poses(job: Job, find_maps: _MapFinder) -> tuple[Poses, np.ndarray]:
    rows, pixels = job.local_rows, disc(min(ab_initio.RAY_RADIUS, nyquist_radius(job.particles.box)))
    first = job.executor.from_root(lambda: _first_maps(job, pixels, find_maps))
    if len(first.molecules) > 1 and not job.known:
        job.progress.note(f"  {len(first.molecules)} different molecules each have a map and poses of their own")
    sorter = ab_initio.MoleculeSorter(first.molecules, first.ctf_power, job.executor)
    poses = Poses(np.tile(np.eye(3), (len(rows), 1, 1)), job.particles.known_shifts(rows))
    frames = np.zeros(len(rows), int)
    for places, loaded in job.load_blocks(rows, pixels.radius):
        found, frames[places] = sorter(_centre_and_whiten(job, loaded, pixels, first.gains))
        poses.rotations[places] = found.rotations
        poses.shifts[places] += found.shifts
        job.progress.advance(places[-1] / len(rows))
    return poses, frames


def _first_maps(job: Job, pixels: Disc, find_maps: _MapFinder) -> _FirstMaps:
    rows, rng = job.local_rows, job.rng(Stream.INITIAL_POSES)
    loaded = job.reader.load(np.sort(rng.permutation(rows)[: ab_initio.SUBSET]), pixels.radius)
    if len(loaded.rows) < _LEAST_IMAGES:
        raise InputError(
            f"{job.particles.path}: has no angles, and {len(loaded.rows)} usable images are too few to find them."
        )
    gains = whitening_gains(background_power(loaded.spectra.values, pixels)[None], pixels)
    spectra = _centre_and_whiten(job, loaded, pixels, gains).take(rng.permutation(len(loaded.rows)))
    aligner = ab_initio.Aligner(pixels.radius, job.max_shift, rng, job.executor.alone())
    molecules = find_maps(MapComparison(spectra, aligner))
    return _FirstMaps(molecules, gains, np.mean(spectra.ctf**2, 0))


def _centre_and_whiten(job: Job, loaded: Loaded, pixels: Disc, gains: np.ndarray) -> Spectra:
    values = centred(loaded.spectra.values, pixels, job.particles.known_shifts(loaded.rows))
    spectra = Spectra(values, loaded.spectra.ctf.copy())
    spectra.scale(gains, gains, np.zeros(len(spectra), int))
    return spectra
