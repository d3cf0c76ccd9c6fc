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
from ..kernels.likelihood import Findings
from ..runtime.resources import MOST_RADIUS, USUAL_RADIUS
from ..states.assessment import Pass, assess, glance, send_residuals
from ..states.consensus import LEAST_RADIUS, Whitening, total_whitening
from ..states.model import Model
from ..states.nuisances import POSE_STEPS, Nuisances
from ..states.sample import Sample
from . import sampling
from .fine_map import FineMapper, Finer, fine_whitening
from .job import Job
from .sampling import Subset

_WIDEST = 0.7  # of the box: a wider window saves less than its cutting costs
# Of the consensus's energy. With more in the mask, the fit of the pose and the contrast would take up a state's part.
_MOST_IN_MASK = 1 / 3
_CHUNK = 64  # images that stay in the cache


def window_for(job: Job, consensus: Pass) -> Window | None:
    """Around the focus mask; None if the whole box will do, or must."""
    sample, model = consensus.sample, consensus.model
    if job.mask is None or job.plan.finest_for_cutting <= USUAL_RADIUS or sample.subtracted:
        return None
    window = window_around(sample.lattice, model.region)
    within, whole = sample.energies(np.array([model.consensus * model.region, model.consensus])).sum((1, 2, 3))
    return window if window.width < _WIDEST and within < _MOST_IN_MASK * whole else None


@dataclass(frozen=True)
class _Scissors:
    """From the images of the whole box to their residuals in the window."""

    job: Job
    whitening: Whitening  # of the whole box, to the shells of `fine`
    fine: Lattice  # of the whole box
    volume: np.ndarray  # the consensus on it
    window: Window  # a whole number of its voxels wide
    lattice: Lattice  # of the window

    @property
    def local(self) -> np.ndarray:
        """The consensus in the window, in the units of its lattice."""
        inside = self.window.taken(self.volume, 1 / self.fine.size, self.lattice)
        return inside * np.float32((self.window.width * self.fine.size / self.lattice.size) ** 1.5)

    def cut(self, found: Pass, rows: np.ndarray, store: SpectraStore) -> Poses:
        """Fill `store` for the `rows` of a pass of the whole box. Returns their poses after one fine step."""
        fine, start, moved = self.fine, found.poses, np.empty((len(rows), POSE_STEPS))
        side, centre = round(self.window.width * fine.size), np.array(self.window.centre)[::-1]

        def keep(part: slice, block: Spectra, findings: Findings) -> None:
            moved[part] = findings.steps[:, :POSE_STEPS] * found.model.real[part, None] * found.sample.refine_poses
            poses = start[part].moved(moved[part])
            places = (centre @ poses.rotations)[:, :2] - (poses.shifts - start.shifts[part])

            def some(first: int) -> Spectra:
                few = slice(first, first + _CHUNK)
                images = Spectra(findings.residuals[few], block.ctf[few])
                return cut_out(images, fine, places[few], side, self.lattice.disc)

            small = Spectra.joined(self.job.executor.map(some, range(0, len(block), _CHUNK)), len(self.lattice.disc))
            store.append(Spectra(small.values, small.ctf * findings.contrast[:, None].astype(np.float32)))

        images = Finer(self.job, rows, found, self.whitening, fine.radius)
        send_residuals(*_finer(found, images, fine, self.volume), keep, plain=True)
        return start.moved(moved)


@dataclass(frozen=True)
class Cutout:
    """How particles come into the window."""

    whole: Pass  # of the consensus in the whole box, on the subset
    scissors: _Scissors
    gains: np.ndarray  # (groups, P) that whiten the window, which may hold more noise than the whole box

    def of_all(self, poses: Poses, in_subset: np.ndarray, store: SpectraStore) -> tuple[Sample, Model, np.ndarray]:
        """As `sampling.all_particles`, and the model of the whole box. The booleans `in_subset` mark `job.local_rows`."""
        job, whole = self.scissors.job, self.whole
        poses = poses.with_rows(in_subset, whole.sample.poses)
        with sampling.new_store(job, 1, self.scissors.lattice.radius, share=0) as residuals:
            with sampling.new_store(job, 1, whole.sample.lattice.radius) as coarse:
                known, whitening = job.local_rows[in_subset], self.scissors.whitening
                sample, rows = sampling.all_particles(job, whole.sample, known, whitening, poses, coarse)
                found = sampling.joined_by(sample, whole.model.among(in_subset[np.isin(job.local_rows, rows)]))
                poses = self.scissors.cut(found, rows, residuals)
            for block in self.finished(residuals, rows, poses):
                store.append(block)
        return self.sample_of(found.sample, store, poses), found.model, rows

    def finished(self, residuals: Blocks, rows: np.ndarray, poses: Poses) -> Iterator[Spectra]:
        """Whitened, with the consensus, and moved by `poses.shifts`: a sample then has the poses of the whole box."""
        job, lattice = self.scissors.job, self.scissors.lattice
        slices = lattice.slicer(self.scissors.local[None], job.executor)
        for part, block in residuals.blocks():
            block.scale(self.gains, self.gains, job.particles.groups[rows[part]])
            values = block.values + slices(poses.rotations[part])[0] * block.ctf
            yield Spectra(centred(values, lattice.disc, -poses.shifts[part]), block.ctf)

    def sample_of(self, whole: Sample, spectra: Blocks, poses: Poses) -> Sample:
        """Of the same particles as that of the `whole` box."""
        lattice, window = self.scissors.lattice, self.scissors.window
        return replace(whole, spectra=spectra, poses=poses, lattice=lattice, refine_poses=False, window=window)


def cut_out_subset(job: Job, subset: Subset, whole: Pass, whitening: Whitening, window: Window) -> tuple[Cutout, Pass]:
    """The pass of one map in the `window`, from that of the `whole` box."""
    rows, groups = subset.loaded.rows, job.particles.groups
    most = min(job.plan.finest_for_cutting, int(MOST_RADIUS / window.width))
    mapper = FineMapper(job, rows, whole, fine_whitening(job, rows, whitening, most))
    mapper = _polished(mapper, subset) if whole.sample.refine_poses else mapper
    scissors = _scissors(mapper, most if job.options.resolution_angstrom else mapper.supported_radius(most), window)
    lattice, whole = scissors.lattice, mapper.consensus
    with SpectraStore(np.inf, job.folder.path) as store:
        poses = scissors.cut(whole, rows, store)
        residuals = Spectra.joined([block for _, block in store.blocks()], len(lattice.disc))
    gains = total_whitening(residuals, lattice.disc, groups[rows], groups.max() + 1, job.executor).image_gains
    cutout = Cutout(whole, scissors, np.minimum(gains, 1))
    sample = cutout.sample_of(whole.sample, next(cutout.finished(residuals, rows, poses)), poses)
    empty = Model.empty(sampling.region_on(job, lattice, scissors.window), len(rows)).weighted_like(whole.model)
    model = replace(empty, maps=scissors.local[None, None], nuisances=Nuisances.fitted(lattice.size))
    return cutout, assess(sample, model.in_folds(len(whole.model.maps)))


def _scissors(mapper: FineMapper, radius: int, window: Window) -> _Scissors:
    job = mapper.job
    fine = Lattice(max(radius, mapper.consensus.sample.lattice.radius), job.symmetry)
    side = max(round(window.width * fine.size), 2 * LEAST_RADIUS) | 1  # an even side would lose its last shell
    window = replace(window, width=side / fine.size)
    lattice = Lattice(min(round(fine.radius * window.width), nyquist_radius(side)), job.symmetry)
    width = window.width * job.particles.box_angstrom
    job.progress.note(f"  cutting a box of {width:.0f} Å around the mask, at {width / lattice.radius:.1f} Å")
    return _Scissors(job, mapper.whitening, fine, mapper.volume(fine), window, lattice)


def _polished(mapper: FineMapper, subset: Subset) -> FineMapper:
    """After a step of the poses on the shells that are at hand. Errors in the poses would blur the fine map."""
    job, found, lattice = mapper.job, mapper.consensus, Lattice(min(subset.radius, USUAL_RADIUS), mapper.job.symmetry)
    if lattice.radius <= found.sample.lattice.radius:
        return mapper
    images = Finer(job, mapper.rows, found, mapper.whitening, lattice.radius, subset.loaded.spectra)
    volume = mapper.volume(lattice, subset.loaded.spectra)
    steps = glance(*_finer(found, images, lattice, volume)).findings.steps[:, :POSE_STEPS]
    sample = replace(found.sample, poses=found.poses.moved(steps * found.model.real[:, None]))
    return replace(mapper, consensus=replace(found, sample=sample, model=replace(found.model, moved=0 * steps)))


def _finer(found: Pass, images: Finer, lattice: Lattice, volume: np.ndarray) -> tuple[Sample, Model]:
    """The pass's particles as these `images`, and its model with this `volume`, on a finer `lattice`."""
    model = replace(found.model.without_folds(), nuisances=found.model.nuisances.without_learned())
    model = replace(model.on(lattice, lattice.sphere), maps=volume[None, None])
    # A refinement has left each pose at its best for coarser shells, so its errors have not shown, and are not known.
    model = replace(model, nuisances=replace(model.nuisances, free_poses=found.sample.refine_poses))
    return replace(found.sample, spectra=images, lattice=lattice, keeps_grams=False), model
