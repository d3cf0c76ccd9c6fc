"""With a small focus mask, the states are sought in a box that is cut around it, where fine detail costs little.

One pass over the whole box, at the fine resolution, fits each particle's pose, contrast and nuisances to the consensus.
What they leave is all that the image says of a difference. It is cut out, and the consensus there is added back.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Callable

import numpy as np

from ..imaging.cutting_out import cut_out
from ..imaging.disc import centred, nyquist_radius
from ..imaging.lattice import Lattice
from ..imaging.poses import Poses
from ..imaging.spectra import Spectra, SpectraStore
from ..imaging.window import Window, window_around
from ..resources import MOST_RADIUS, USUAL_RADIUS
from ..states.assessment import Pass, assess, send_residuals
from ..states.consensus import LEAST_RADIUS, Whitening, total_whitening
from ..states.likelihood import Findings
from ..states.model import Model
from ..states.nuisances import POSE_STEPS, Nuisances
from ..states.refinement import refined
from ..states.sample import Sample
from . import sampling
from .fine_map import FromDisk, fine_map, fine_whitening, supported_radius
from .job import Job

_WIDEST = 0.7  # of the box: a wider window saves less than its cutting costs
# Of the consensus's energy. With more in the mask, the fit of the pose and the contrast would take up a state's part.
_MOST_IN_MASK = 1 / 3
_POSE_DEVIATIONS = np.radians(3), 0.01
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
class Cutout:
    """How the particles of the whole box come into the window."""

    job: Job
    whole: Pass  # of the consensus in the whole box, on the subset's particles
    whitening: Whitening  # of the whole box, to the shells of `fine`
    fine: Lattice  # of the whole box
    volume: np.ndarray  # the consensus on it
    window: Window  # a whole number of its voxels wide
    lattice: Lattice  # of the window
    gains: np.ndarray | None = None  # (groups, P) that whiten the window, which may hold more noise than the whole box

    def of_all(self, poses: Poses, in_subset: np.ndarray, store: SpectraStore) -> tuple[Sample, Model, np.ndarray]:
        """As `sampling.all_particles`, and the model of the whole box. The booleans `in_subset` mark `job.own_rows`."""
        job = self.job
        poses = poses.with_rows(in_subset, self.whole.sample.poses)
        with sampling.new_store(job, 0, self.whole.sample.lattice.radius) as coarse:
            sample, rows = sampling.all_particles(job, self.whole.sample, self.whitening, poses, coarse)
            found = sampling.joined_by(sample, self.whole.model.among(in_subset[np.isin(job.own_rows, rows)]))
        poses = self._cut(found, rows, lambda part, block, poses: store.append(self._finished(block, part, poses)))
        return self._sample(found.sample, store, poses), found.model, rows

    def _cut(self, found: Pass, rows: np.ndarray, keep: Callable[[np.ndarray, Spectra, Poses], None]) -> Poses:
        """The poses after one step at the fine resolution. `keep` gets each block's rows, residuals and poses."""
        job, fine, start = self.job, self.fine, found.poses
        side, centre, moved = round(self.window.width * fine.size), np.array(self.window.centre)[::-1], []

        def cut(part: slice, block: Spectra, findings: Findings) -> None:
            steps = findings.steps[:, :POSE_STEPS] * found.model.real[part, None]
            moved.append(steps * found.sample.refine_poses)
            poses = start[part].moved(moved[-1])
            places = (centre @ poses.rotations)[:, :2] - (poses.shifts - start.shifts[part])

            def some(first: int) -> Spectra:
                few = slice(first, first + _CHUNK)
                images = Spectra(findings.residuals[few], block.ctf[few])
                return cut_out(images, fine, places[few], side, self.lattice.disc)

            small = Spectra.joined(job.team.map(some, range(0, len(block), _CHUNK)), len(self.lattice.disc))
            keep(rows[part], Spectra(small.values, small.ctf * findings.contrast[:, None].astype(np.float32)), poses)

        images = FromDisk(job, rows, fine.radius, self.whitening, found)
        model = replace(found.model.without_folds().on(fine, fine.sphere), maps=self.volume[None, None])
        if found.sample.refine_poses:
            model = replace(model, nuisances=model.nuisances.with_loose_poses(*_POSE_DEVIATIONS))
        send_residuals(replace(found.sample, spectra=images, lattice=fine), model, cut, plain=True)
        return start.moved(np.concatenate([np.zeros((0, POSE_STEPS)), *moved]))

    def _finished(self, residuals: Spectra, rows: np.ndarray, poses: Poses) -> Spectra:
        """Whitened, with the consensus, and moved by `poses.shifts`: a sample then has the poses of the whole box."""
        assert self.gains is not None
        residuals.scale(self.gains, self.gains, self.job.particles.groups[rows])
        slices = self.lattice.project(self._local[None], poses.rotations, self.job.team)[0]
        return Spectra(
            centred(residuals.values + slices * residuals.ctf, self.lattice.disc, -poses.shifts), residuals.ctf
        )

    @property
    def _local(self) -> np.ndarray:
        """The consensus in the window, in the units of its lattice."""
        inside = self.window.taken(self.volume, 1 / self.fine.size, self.lattice)
        return inside * np.float32((self.window.width * self.fine.size / self.lattice.size) ** 1.5)

    def _sample(self, whole: Sample, spectra: Spectra | SpectraStore, poses: Poses) -> Sample:
        return replace(
            whole, spectra=spectra, poses=poses, lattice=self.lattice, refine_poses=False, window=self.window
        )


def cut_out_subset(
    job: Job, rows: np.ndarray, whole: Pass, whitening: Whitening, window: Window
) -> tuple[Cutout, Pass]:
    """The pass of one map in the `window`, from that of the `whole` box on these `rows`."""
    most = min(job.plan.finest_for_cutting, int(MOST_RADIUS / window.width))
    whitening = fine_whitening(job, rows, whitening, most)
    radius = most if job.options.resolution_angstrom else supported_radius(job, rows, whole, whitening, most)
    fine = Lattice(max(radius, whole.sample.lattice.radius), job.symmetry)
    side = max(round(window.width * fine.size), 2 * LEAST_RADIUS + 2)
    window = replace(window, width=side / fine.size)
    lattice = Lattice(min(int(fine.radius * window.width), nyquist_radius(side)), job.symmetry)
    job.progress.note(
        f"  cutting a box of {window.width * job.particles.box_angstrom:.0f} Å around the mask, at "
        f"{window.width * job.particles.box_angstrom / lattice.radius:.1f} Å"
    )
    cutout = Cutout(job, whole, whitening, fine, fine_map(job, rows, whole, whitening, fine), window, lattice)
    blocks: list[Spectra] = []
    poses = cutout._cut(whole, rows, lambda _, block, __: blocks.append(block))
    residuals, groups = Spectra.joined(blocks, len(lattice.disc)), job.particles.groups
    gains = total_whitening(residuals, lattice.disc, groups[rows], groups.max() + 1, job.team).image_gains
    cutout = replace(cutout, gains=np.minimum(gains, 1))
    sample = cutout._sample(whole.sample, cutout._finished(residuals, rows, poses), poses)
    empty = Model.empty(sampling.region_on(job, lattice, window), len(rows))
    model = replace(empty, maps=cutout._local[None, None], nuisances=Nuisances.fitted(lattice.size))
    return cutout, refined(assess(sample, model.weighted_like(whole.model).in_folds(len(whole.model.maps))), 1)
