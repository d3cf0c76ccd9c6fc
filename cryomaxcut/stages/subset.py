"""The subset in which the search starts: its images, whether its poses fit them, and its first resolution."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..imaging.lattice import Lattice
from ..imaging.poses import Poses
from ..imaging.spectra import Blocks, Spectra
from ..io.reader import Loaded
from ..mixture.sample import FOLDS, Sample
from ..mixture.whitening import Whitening
from ..reconstruction.signal_radius import signal_radius, signal_to_noise
from ..runtime.resources import SUBSET
from ..selection.pose_check import PoseCheck, check_poses
from .job import Job, Stream

_FIRST_PARTICLES = 3000  # the spectrum of the consensus needs no more
_CHECKED_RADIUS = 14  # shells
_LEAST_CHECKED, _MOST_CHECKED = 200, 2000  # particles: half of fewer make no map that would show a fault


@dataclass(frozen=True)
class Subset:
    """This rank's part of at most `SUBSET` particles, as they were read."""

    loaded: Loaded
    radius: int  # of `loaded`, in shells
    first: np.ndarray  # booleans: a few of them, which give the first resolution and the check of the poses
    is_everything: bool

    @property
    def rows(self) -> np.ndarray:
        """The rows of the input."""
        return self.loaded.rows

    def first_only(self) -> Subset:
        """Return the subset of the `first` particles."""
        loaded, first = self.loaded, self.first
        few = Loaded(loaded.rows[first], loaded.spectra.take(first), loaded.deviations[first])
        return Subset(few, self.radius, first[first], False)

    def crop(self, lattice: Lattice) -> Spectra:
        """Return a copy of the images with the shells of a `lattice`."""
        return self.loaded.spectra.take(slice(None), len(lattice.disc))


def read_subset(job: Job) -> Subset:
    """Draw the subset, with the copies of an image together and without duplicates, and read it."""
    most, radius = SUBSET, job.plan.radius
    count, images = len(job.particles), job.particles.image_ids.max() + 1
    draw = job.random_groups(Stream.SUBSET, count) * (count / images)
    draw[job.particles.duplicates] = np.inf
    loaded = job.load_enough(job.local_rows[draw[job.local_rows] < most], radius)
    return Subset(loaded, radius, draw[loaded.rows] < _FIRST_PARTICLES, bool(draw.max() < most))


def new_sample(job: Job, rows: np.ndarray, spectra: Blocks, poses: Poses, lattice: Lattice, in_folds: bool) -> Sample:
    """Return the sample of some `rows` of the input. It is `in_folds` if some of them are copies of one image."""
    signs = 2.0 * job.random_groups(Stream.PROBE_SIGNS, 2)[rows] - 1
    sample = Sample(spectra, poses, rows, signs, lattice, job.executor)
    sample = replace(sample, has_found_poses=not job.has_poses, subtracted=job.particles.has_originals)
    if not in_folds:
        return sample
    return replace(sample, folds=job.random_groups(Stream.FOLDS, FOLDS)[rows], image_ids=job.particles.image_ids[rows])


def first_radius(job: Job, subset: Subset, poses: Poses) -> int:
    """Return the shells with which to start, for a subset that has these `poses`."""
    halves = job.random_groups(Stream.WORKING_HALVES, 2)[subset.rows[subset.first]]
    spectra = subset.loaded.spectra.take(subset.first)
    ratios = signal_to_noise(spectra, poses[subset.first], halves, subset.radius, job.symmetry, job.executor)
    return signal_radius(ratios, int(job.executor.sum(len(subset.rows))) * len(job.symmetry))


def check_given_poses(job: Job, subset: Subset, poses: Poses, may_mend: bool) -> PoseCheck:
    """Check the `poses` of the subset on a few particles. Poses that we found pass."""
    checked = _check_sample(job, subset, poses) if job.has_poses else None
    if checked is None:
        return PoseCheck()
    rng = job.rng(Stream.RANDOM_ANGLES)
    return check_poses(*checked, may_mend, rng, job.relaxes_symmetry)


def _check_sample(job: Job, subset: Subset, poses: Poses) -> tuple[Sample, np.ndarray] | None:
    """Return a few of the subset, whitened and on every rank, and booleans for half of them; or None if too few."""
    gather, alone = job.executor.gather, job.executor.alone()
    chosen = np.flatnonzero(subset.first)[: -(-_MOST_CHECKED // job.executor.size)]
    rows = gather(subset.rows[chosen])
    if len(np.unique(job.particles.image_ids[rows])) < _LEAST_CHECKED:
        return None
    lattice = Lattice(min(_CHECKED_RADIUS, subset.radius), job.symmetry)
    local = subset.loaded.spectra.take(chosen, len(lattice.disc))
    spectra = Spectra(gather(local.values), gather(local.ctf))
    poses = Poses(gather(poses.rotations[chosen]), gather(poses.shifts[chosen]))
    groups = job.optics_groups(rows)
    Whitening.of_total_power(spectra, lattice.disc, groups, alone).apply(spectra, groups, poses, alone)
    sample = Sample(spectra, poses, rows, np.ones(len(rows)), lattice, alone)
    return sample, job.random_groups(Stream.WORKING_HALVES, 2)[rows] == 0
