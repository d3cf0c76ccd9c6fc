"""From a job's particles to the samples that the mixture is fitted to."""

from __future__ import annotations

import shutil
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..imaging.lattice import Lattice
from ..imaging.molecule import surrounding_ball
from ..imaging.poses import Poses
from ..imaging.spectra import BYTES_PER_PIXEL, Spectra, SpectraStore
from ..imaging.window import WHOLE_BOX, Window
from ..io.reader import Loaded
from ..runtime.resources import BLOCK, GB, SUBSET
from ..states.assessment import Pass, assess, glance
from ..states.consensus import Whitening, fit_consensus, total_whitening, working_radius
from ..states.model import Model
from ..states.realignment import realigned
from ..states.refinement import refined
from ..states.sample import FOLDS, Sample
from ..states.screening import screened
from .job import Job

_RESOLUTION_SUBSET = 3000  # particles: the spectrum of the consensus needs no more
_SYMMETRY_RIPPLE = 0.1  # what interpolation leaves outside the copies of a mask
_EMPTY_MASK = 0.05
_STEPS_ON_ALL = 2
# Of the box: room for a domain that is too rare to show in the consensus. Without neighbours, 0.05 to 0.2 does as well.
_NEAR = 0.1


@dataclass(frozen=True)
class Subset:
    """The particles in which the search starts: this rank's part of at most `SUBSET`."""

    loaded: Loaded
    radius: int  # of `loaded`, in shells
    for_resolution: np.ndarray  # booleans: the particles from which the first resolution is learned
    is_everything: bool


def read_subset(job: Job) -> Subset:
    """Draw the subset, with the copies of an image together and without duplicates, and read it."""
    count = len(job.particles)
    draw = job.for_each_image(5, count) * (count / (job.particles.image_ids.max() + 1))
    draw[job.particles.duplicates] = np.inf
    loaded = job.load_enough(job.local_rows[draw[job.local_rows] < SUBSET], job.plan.radius)
    return Subset(loaded, job.plan.radius, draw[loaded.rows] < _RESOLUTION_SUBSET, bool(draw.max() < SUBSET))


def learned_radius(job: Job, subset: Subset, poses: Poses) -> int:
    """The shells with which to start: see `working_radius`."""
    halves = job.for_each_image(9, 2)[subset.loaded.rows]
    return working_radius(
        subset.loaded.spectra, poses, halves, subset.for_resolution, subset.radius, job.symmetry, job.executor
    )


def consensus_of(job: Job, subset: Subset, poses: Poses, radius: int, refine_poses: bool) -> tuple[Pass, Whitening]:
    """One map, fitted to a whitened copy of the first `radius` shells of the subset."""
    rows, groups, lattice = subset.loaded.rows, job.particles.groups, Lattice(radius, job.symmetry)
    spectra = subset.loaded.spectra.take(slice(None), len(lattice.disc))
    ids = job.executor.gather(job.particles.image_ids[rows])
    sample = Sample(
        spectra, poses, _signs(job, rows), None, lattice, refine_poses, job.executor, None, job.particles.has_originals
    )
    sample = _with_folds(job, rows, sample) if len(np.unique(ids)) < len(ids) else sample
    return fit_consensus(sample, region_on(job, lattice), groups[rows], groups.max() + 1)


def near_region(job: Job, consensus: Pass) -> np.ndarray:
    """Where states are sought first: in the focus mask, or else around the molecule."""
    model = consensus.model
    return model.region if job.mask else surrounding_ball(consensus.sample.lattice, model.consensus, _NEAR)


def references_on(job: Job, sample: Sample) -> np.ndarray:
    """(references, n, n, n) on the sample's lattice."""
    volumes = [known.on(sample.lattice, sample.window) for known in job.references]
    return np.array(volumes, np.float32).reshape(-1, *sample.lattice.sphere.shape)


def widened(job: Job, subset: Subset, found: Pass, whitening: Whitening, radius: int) -> tuple[Pass, Whitening]:
    """The pass of the same model on `radius` shells of the subset, and the `whitening` continued to them."""
    rows, groups, lattice = subset.loaded.rows, job.particles.groups, Lattice(radius, job.symmetry)
    if radius > subset.radius:
        spectra = job.reader.load(rows, radius).spectra
    else:
        spectra = subset.loaded.spectra.take(slice(None), len(lattice.disc))
    whitening = whitening.continued(
        total_whitening(spectra, lattice.disc, groups[rows], groups.max() + 1, job.executor)
    )
    whitening.apply(spectra, groups[rows], found.poses, job.executor)
    sample = replace(found.sample, spectra=spectra, lattice=lattice)
    return assess(sample, found.model.on(lattice, region_on(job, lattice)).measuring_poses(sample)), whitening


def new_store(job: Job, volumes: int, radius: int, share: float = 1) -> SpectraStore:
    """For all the particles, with this `share` of the memory that a model of so many `volumes` leaves."""
    return SpectraStore(share * job.plan.store_bytes_with(volumes, radius), _scratch_folder(job))


def joined_by(sample: Sample, model: Model, poses_fit: bool = True) -> Pass:
    """The pass of a `model` in which most of the `sample` is new, and so has to be screened and realigned."""
    found = glance(replace(sample, keeps_grams=False), model.measuring_poses(sample))
    return refined(realigned(screened(found, passing=assess)) if poses_fit else found, _STEPS_ON_ALL)


def _scratch_folder(job: Job) -> Path:
    """Where cropped particles go when memory is short."""
    return job.options.scratch or job.folder.path


def all_particles(
    job: Job, like: Sample, known: np.ndarray, whitening: Whitening, poses: Poses, store: SpectraStore
) -> tuple[Sample, np.ndarray]:
    """Bring `job.local_rows`, which have `poses`, into the empty `store`. Returns the usable ones, and their rows.

    The rows `known` are those of the sample `like`, and are not read again.
    """
    rows, lattice, scratch, kept = job.local_rows, like.lattice, _scratch_folder(job), []
    spill = len(rows) * len(lattice.disc) * BYTES_PER_PIXEL - store.room_bytes
    if spill > 0:
        if spill > shutil.disk_usage(scratch).free:
            raise InputError(
                f"{scratch}: has no room for {spill / GB:.1f} GB of cropped particles. Choose another with --scratch."
            )
        job.progress.note(f"  {spill / GB:.1f} GB of cropped particles go to {scratch}")
    is_known = np.isin(rows, known)
    assert isinstance(like.spectra, Spectra)
    for start in range(0, len(rows), BLOCK):
        part = slice(start, start + BLOCK)
        loaded = job.reader.load(rows[part][~is_known[part]], lattice.radius)
        is_new = np.isin(rows[part], loaded.rows)
        whitening.apply(loaded.spectra, job.particles.groups[loaded.rows], poses[part][is_new], job.executor)
        is_usable = is_new | is_known[part]
        store.append(loaded.spectra.merged(like.spectra.take(np.isin(known, rows[part])), is_new[is_usable]))
        kept.append(rows[part][is_usable])
        job.progress.advance(0.5 * start / len(rows))  # the passes are the other half of the stage
    usable = np.concatenate(kept)
    sample = replace(like, spectra=store, poses=poses[np.isin(rows, usable)], signs=_signs(job, usable))
    return sample if like.folds is None else _with_folds(job, usable, sample), usable


def _signs(job: Job, rows: np.ndarray) -> np.ndarray:
    return 2.0 * job.for_each_image(2, 2)[rows] - 1


def _with_folds(job: Job, rows: np.ndarray, sample: Sample) -> Sample:
    return replace(sample, folds=job.for_each_image(3, FOLDS)[rows], images=job.particles.image_ids[rows])


def region_on(job: Job, lattice: Lattice, window: Window = WHOLE_BOX) -> np.ndarray:
    """Where classes may differ. Under symmetry, every copy of the mask counts."""
    if job.mask is None:
        return lattice.sphere
    region = job.mask.on(window.axes(lattice))
    if len(job.symmetry) > 1:
        region = lattice.symmetrised(region[None], job.executor)[0]
        region = np.clip((region - _SYMMETRY_RIPPLE) / (1 - _SYMMETRY_RIPPLE), 0, 1)
    region = (region * lattice.sphere).astype(np.float32)
    if region.max() < _EMPTY_MASK:
        raise InputError(f"{job.options.mask}: the mask is empty within the particles' box.")
    return region
