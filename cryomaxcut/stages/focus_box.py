"""With a small focus mask, the states are sought in a box that is cut around it, where fine detail costs little.

One pass over the whole box, at the fine resolution, fits each particle's pose, contrast and nuisances to the consensus.
What they leave is all that the image says of a difference. It is cut out, and the consensus there is added back.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Iterator

import numpy as np

from ..imaging.disc import centred, nyquist_radius
from ..imaging.lattice import Lattice
from ..imaging.poses import Poses
from ..imaging.spectra import Blocks, Spectra, SpectraStore
from ..imaging.window import Window, window_around
from ..imaging.window_crop import cut_out
from ..kernels.likelihood import Expectations
from ..mixture.e_step import Fit, e_step, score, stream_residuals
from ..mixture.estimate import Estimate
from ..mixture.nuisances import POSE_STEPS, Nuisances
from ..mixture.particle_state import ParticleState
from ..mixture.sample import Sample
from ..mixture.whitening import Whitening
from ..reconstruction.signal_radius import LEAST_RADIUS
from ..runtime.resources import MOST_RADIUS, USUAL_RADIUS
from .fine_map import FineImages, FineMapper, fine_whitening
from .job import Job
from .regions import region_on
from .store import fill_store, fit_newcomers, new_store
from .subset import Subset

_WIDEST = 0.7  # of the box: a wider window saves less than its cutting costs
# Of the consensus's energy. With more in the mask, the fit of the pose and the contrast would take up a state's part.
_MOST_IN_MASK = 1 / 3
_CHUNK = 64  # images that stay in the cache


def focus_window(job: Job, consensus: Fit) -> Window | None:
    """Return the window around the focus mask, or None if the whole box will do, or must."""
    sample, model = consensus.sample, consensus.model
    if job.mask is None or job.plan.finest_for_cutting <= USUAL_RADIUS or sample.subtracted:
        return None
    window = window_around(sample.lattice, model.region)
    within, whole = sample.energies(np.array([model.consensus * model.region, model.consensus])).sum((1, 2, 3))
    return window if window.width < _WIDEST and within < _MOST_IN_MASK * whole else None


@dataclass(frozen=True)
class _Cropper:
    """Takes images of the whole box to their residuals in the window."""

    mapper: FineMapper  # of the subset
    fine: Lattice  # of the whole box
    volume: np.ndarray  # the consensus on it
    window: Window  # a whole number of its voxels wide
    lattice: Lattice  # of the window

    @staticmethod
    def of(mapper: FineMapper, radius: int, window: Window) -> _Cropper:
        job = mapper.job
        fine = Lattice(max(radius, mapper.consensus.sample.lattice.radius), job.symmetry)
        side = max(round(window.width * fine.size), 2 * LEAST_RADIUS) | 1  # an even side would lose its last shell
        window = replace(window, width=side / fine.size)
        lattice = Lattice(min(round(fine.radius * window.width), nyquist_radius(side)), job.symmetry)
        width = window.width * job.particles.box_angstrom
        job.progress.note(f"  cutting a box of {width:.0f} Å around the mask, at {width / lattice.radius:.1f} Å")
        return _Cropper(mapper, fine, mapper.volume(fine), window, lattice)

    @property
    def consensus(self) -> np.ndarray:
        """The consensus in the window, in the units of its lattice."""
        inside = self.window.taken(self.volume, 1 / self.fine.size, self.lattice)
        return inside * np.float32((self.window.width * self.fine.size / self.lattice.size) ** 1.5)

    def crop(self, whole: Fit, store: SpectraStore) -> Poses:
        """Fill `store` for the particles of a fit in the `whole` box. Returns their poses after one fine step."""
        fine, start, executor = self.fine, whole.poses, whole.sample.executor
        steps = np.empty((len(whole.sample), POSE_STEPS))
        side, centre = round(self.window.width * fine.size), np.array(self.window.centre)[::-1]

        def keep(rows: slice, block: Spectra, expectations: Expectations) -> None:
            steps[rows] = (
                expectations.steps[:, :POSE_STEPS] * whole.state.inlier[rows, None] * whole.sample.refine_poses
            )
            poses = start[rows].moved(steps[rows])
            places = (centre @ poses.rotations)[:, :2] - (poses.shifts - start.shifts[rows])

            def crop_chunk(first: int) -> Spectra:
                few = slice(first, first + _CHUNK)
                images = Spectra(expectations.residuals[few], block.ctf[few])
                return cut_out(images, fine, places[few], side, self.lattice.disc)

            small = Spectra.joined(executor.map(crop_chunk, range(0, len(block), _CHUNK)), len(self.lattice.disc))
            store.append(Spectra(small.values, small.ctf * expectations.contrast[:, None].astype(np.float32)))

        stream_residuals(*_on_fine_lattice(replace(self.mapper, consensus=whole), fine, self.volume), keep, plain=True)
        return start.moved(steps)


@dataclass(frozen=True)
class FocusBox:
    """Brings particles into the window."""

    cropper: _Cropper
    gains: np.ndarray  # (groups, P) that whiten the window, which may hold more noise than the whole box

    @property
    def whole(self) -> Fit:
        """The fit of the consensus to the subset, in the whole box."""
        return self.cropper.mapper.consensus

    def fill_store(self, poses: Poses, store: SpectraStore) -> tuple[Sample, ParticleState]:
        """Do as `store.fill_store` does, and also return the particles' state in the whole box."""
        job, whitening, subset = self.cropper.mapper.job, self.cropper.mapper.whitening, self.whole.sample
        poses = poses.with_rows(np.isin(job.local_rows, subset.rows), subset.poses)
        with new_store(job, 1, self.cropper.lattice.radius, share=0) as residuals:
            with new_store(job, 1, subset.lattice.radius) as coarse:
                sample = fill_store(job, subset, whitening, poses, coarse)
                whole = fit_newcomers(sample, self.whole.estimate.expand(np.isin(sample.rows, subset.rows)))
                poses = self.cropper.crop(whole, residuals)
            for block in self.restore(residuals, sample.rows, poses):
                store.append(block)
        return self.sample_of(whole.sample, store, poses), whole.state

    def restore(self, residuals: Blocks, rows: np.ndarray, poses: Poses) -> Iterator[Spectra]:
        """Yield the `residuals` whitened, with the consensus, and shifted so that they have the whole box's `poses`."""
        job, lattice = self.cropper.mapper.job, self.cropper.lattice
        slices_at = lattice.slicer(self.cropper.consensus[None], job.executor)
        for part, block in residuals.blocks():
            block.scale(self.gains, self.gains, job.particles.groups[rows[part]])
            values = block.values + slices_at(poses.rotations[part])[0] * block.ctf
            yield Spectra(centred(values, lattice.disc, -poses.shifts[part]), block.ctf)

    def sample_of(self, whole: Sample, spectra: Blocks, poses: Poses) -> Sample:
        """Return the sample in the window of the same particles as one in the `whole` box."""
        lattice, window = self.cropper.lattice, self.cropper.window
        return replace(whole, spectra=spectra, poses=poses, lattice=lattice, refine_poses=False, window=window)


def cut_out_subset(job: Job, subset: Subset, whole: Fit, whitening: Whitening, window: Window) -> tuple[FocusBox, Fit]:
    """Return the focus box of a `window`, and the fit of one map in it, from that in the `whole` box."""
    most = min(job.plan.finest_for_cutting, int(MOST_RADIUS / window.width))
    mapper = FineMapper(job, whole, fine_whitening(job, subset.rows, whitening, most))
    if whole.sample.refine_poses:
        mapper = replace(mapper, consensus=_polish_poses(mapper, subset))
    cropper = _Cropper.of(mapper, most if job.options.resolution_angstrom else mapper.supported_radius(most), window)
    lattice, whole = cropper.lattice, mapper.consensus
    with SpectraStore(np.inf, job.folder.path) as store:
        poses = cropper.crop(whole, store)
        residuals = Spectra.joined([block for _, block in store.blocks()], len(lattice.disc))
    gains = Whitening.of_total_power(residuals, lattice.disc, job.optics_groups(subset.rows), job.executor).image_gains
    box = FocusBox(cropper, np.minimum(gains, 1))
    sample = box.sample_of(whole.sample, next(box.restore(residuals, subset.rows, poses)), poses)
    estimate = Estimate.empty(region_on(job, lattice, cropper.window), len(sample)).with_screening_of(whole.state)
    estimate = estimate.with_model(maps=cropper.consensus[None, None], nuisances=Nuisances.already_fitted(lattice.size))
    return box, e_step(sample, estimate.in_folds(whole.model.folds))


def _polish_poses(mapper: FineMapper, subset: Subset) -> Fit:
    """Return the consensus after a step of the poses on the shells at hand. Their errors would blur the fine map."""
    fit, lattice = mapper.consensus, Lattice(min(subset.radius, USUAL_RADIUS), mapper.job.symmetry)
    if lattice.radius <= fit.sample.lattice.radius:
        return fit
    mapper = replace(mapper, at_hand=subset.loaded.spectra)
    steps = score(*_on_fine_lattice(mapper, lattice, mapper.volume(lattice))).pose_steps
    sample = fit.sample.at_poses(fit.poses.moved(steps * fit.state.inlier[:, None]))
    return replace(fit, sample=sample, estimate=fit.estimate.with_state(pose_steps=0 * steps))


def _on_fine_lattice(mapper: FineMapper, lattice: Lattice, volume: np.ndarray) -> tuple[Sample, Estimate]:
    """Return the mapper's particles on a finer `lattice`, and their estimate with this `volume` as its map."""
    fit = mapper.consensus
    # A refinement has left each pose at its best for coarser shells, so its errors have not shown, and are not known.
    nuisances = replace(fit.model.nuisances.without_learned(), free_poses=fit.sample.refine_poses)
    estimate = fit.estimate.without_folds().with_model(nuisances=nuisances).on_lattice(lattice, lattice.sphere)
    sample = replace(fit.sample, spectra=FineImages(mapper, lattice.radius), lattice=lattice, keeps_grams=False)
    return sample, estimate.with_model(maps=volume[None, None])
