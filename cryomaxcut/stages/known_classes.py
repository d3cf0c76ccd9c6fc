"""The classes of a finished result, brought to new particles."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..analysis.populations import populations_of_likelihoods
from ..errors import InputError
from ..imaging.lattice import Lattice
from ..imaging.poses import Poses
from ..io.known_result import KnownResult
from ..io.optics import Columns
from ..mixture.e_step import Fit, score
from ..mixture.known_classes import (
    at_best_turns,
    denoised_classes,
    fit_known_classes,
    fitted_shares,
    scaled,
    self_overlaps,
    with_best_distances,
)
from ..mixture.references import RESEMBLES, correlate_references
from ..selection.junk import screen
from ..selection.pose_check import PoseCheck
from ..selection.realignment import realign
from ..selection.states import Ending, States
from ..selection.unexplained import unexplained
from .assignment import assign, pose_facts
from .classification import Classification
from .initial_poses import poses_against
from .job import Job, Stream
from .solution import Solution
from .store import fill_store, new_store

_SHOWN_BY_CLASSES = 0.9  # of a part's variance. With less, it still comes and goes within the classes
_NUDGE = 0.05  # of the noise: the denoiser is linear for so little


@dataclass(frozen=True)
class KnownClasses:
    """Those of `job.known`."""

    job: Job

    @property
    def result(self) -> KnownResult:
        """The finished result."""
        assert self.job.known
        return self.job.known

    def poses(self) -> Poses:
        """Return those of `job.local_rows`: the input's, or else each particle's best against the result's maps."""
        job = self.job
        return job.centred_poses(job.local_rows) if job.has_poses else poses_against(job, self._maps_on)

    def require_fitting(self, check: PoseCheck) -> None:
        """Raises `InputError` if the poses do not belong to the images."""
        if not check.poses_fit:
            raise InputError(f"{self.job.particles.path}: {check.problem}")

    def states(self, consensus: Fit) -> States:
        """Return the screened fit of the classes to the subset. Raises `InputError` if it is in another frame."""
        lattice, executor = consensus.sample.lattice, consensus.sample.executor
        maps, counts = self._maps_on(lattice), self.result.counts
        symmetric = lattice.symmetrised(maps, executor) / np.float32(len(lattice.symmetry))
        likeness = float(correlate_references(consensus, symmetric).max())
        if self.job.has_poses and likeness < RESEMBLES:
            raise InputError(
                f"{self.job.particles.path}: at their angles, these particles do not resemble the maps of "
                f"{self.result.folder} (correlation {likeness:.2f}). Nor was another frame found in which they "
                "do. Check the molecule and the pixel size, or give --ab-initio to align each one to those maps."
            )
        fit, gains = fit_known_classes(consensus, symmetric, counts / counts.sum())
        if len(self._turns) > 1:
            sample = replace(fit.sample, lattice=lattice.without_symmetry)
            fit = score(sample, fit.estimate.with_model(maps=scaled(lattice, maps, gains)[None]))
        if len(maps) > 1:
            fit = self._cross_validated(fit, maps, gains)
        if len(maps) > 1 and len(self._turns) == 1:
            fit = score(fit.sample, with_best_distances(fit, counts / counts.sum()))
        return States(fit, ending=Ending.APPLIED).advance(self._sorted(fit))

    def assign(self, solution: Solution, is_everything: bool, pose_problem: str | None) -> Classification:
        """Return the classification of all the particles."""
        if is_everything:
            return self._classification(solution, None, pose_problem)
        job, subset = self.job, solution.fit
        with new_store(job, subset.model.classes, subset.sample.lattice.radius) as store:
            sample = fill_store(job, subset.sample, solution.whitening, solution.poses, store)
            estimate = subset.estimate.expand(np.isin(sample.rows, subset.sample.rows))
            # What a particle has put into the maps depends only on its class in the result.
            of_subset, of_all = (self._memberships[0, one.rows] for one in (subset.sample, sample))
            members = of_subset[:, None] == np.r_[: subset.model.classes, -1]
            overlaps = job.executor.sum(members.T @ subset.state.self_overlap)
            overlaps /= np.maximum(job.executor.sum(members.sum(0)), 1)[:, None]
            estimate = estimate.with_state(self_overlap=overlaps[of_all])
            full = self._sorted(score(replace(sample, keeps_grams=False), estimate))
            return self._classification(solution, full, pose_problem)

    @cached_property
    def _turns(self) -> np.ndarray:
        """The rotations of the group that change some class, one for each way, after the identity."""
        group = self.job.setting.group
        shared = self.result.symmetries(self.job.symmetry).all(0)
        return group.rotations[group.representatives(shared)]

    @cached_property
    def _memberships(self) -> np.ndarray:
        """See `KnownResult.memberships`."""
        particles = self.job.particles
        return self.job.executor.from_root(lambda: self.result.memberships(Columns(particles.table, particles.optics)))

    def _maps_on(self, lattice: Lattice, nudge: float = 0) -> np.ndarray:
        """Return the denoised maps. A `nudge` adds that much of the first half's noise, less the second's."""
        box, pairs = self.job.in_input(), self.result.halves
        halves = np.array([[half.on(lattice, box) * half.spread for half in pair] for pair in pairs], np.float32)
        halves /= np.abs(halves).max()
        halves += np.float32(nudge / 2) * (halves[:, :1] - halves[:, 1:])
        return denoised_classes(lattice.without_symmetry, halves, self.result.counts, self.job.executor.alone())

    def _cross_validated(self, fit: Fit, maps: np.ndarray, gains: np.ndarray) -> Fit:
        """Return the fit in which no particle that the result was made from vouches for its own class."""
        labels, halves = self._memberships[:, fit.sample.rows]
        if not fit.sample.count(labels >= 0):
            return fit
        lattice, posed = fit.sample.lattice, at_best_turns(fit, self._turns) if len(self._turns) > 1 else fit
        probes = scaled(lattice, (self._maps_on(lattice, _NUDGE) - maps) / _NUDGE, gains)
        overlaps = self_overlaps(posed, probes, labels, halves)
        return score(posed.sample, posed.estimate.with_state(self_overlap=overlaps[labels]))

    def _sorted(self, fit: Fit) -> Fit:
        """Return the fit with its junk, its realigned particles and its shares."""
        fit = screen(at_best_turns(fit, self._turns) if len(self._turns) > 1 else fit)
        fit = realign(fit) or fit
        if len(self._turns) > 1:
            return at_best_turns(fit, self._turns)
        return score(fit.sample, fit.estimate.with_model(shares=fitted_shares(fit)))

    def _classification(self, solution: Solution, full: Fit | None, pose_problem: str | None) -> Classification:
        job, summary, fit = self.job, self.result.summary, full or solution.fit
        poses = pose_facts(job, fit, np.zeros(1, int), pose_problem)._replace(molecules=summary["molecules"])
        populations = None
        if len(self._turns) > 1:  # the latent space would take the best pose for the true one
            molecules, conditions = job.particles.counted_ids, job.particles.conditions.of_rows
            rows = fit.sample.rows
            populations = populations_of_likelihoods(fit, molecules[rows], conditions[rows], job.conditions)
        classification = assign(job, solution, full, poses, populations)
        numbers, counts = [entry["number"] for entry in self.result.entries], summary["particles"]
        may_vary = bool(summary["motions"] or summary["disorder"] or summary["subunits"])
        may_vary |= any(part["shown_by_classes"] < _SHOWN_BY_CLASSES for part in summary["parts"])
        may_vary |= any(summary["options"][name] for name in ("mask", "sphere", "focus_result"))
        may_vary |= summary["search_ended_by"] != Ending.EVIDENCE
        rest = unexplained(solution.fit, numbers, counts["junk"] / counts["input"], may_vary, job.rng(Stream.SEARCH))
        labels = tuple(number - 1 for number in numbers)
        findings = replace(classification.findings, labels=labels, unexplained=rest, unresolved_pairs=())
        return replace(classification, findings=findings, symmetries=self.result.symmetries(job.symmetry))
