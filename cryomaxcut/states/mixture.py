"""Class maps, class probabilities and poses, refined together without any particle vouching for itself.

Each step is expectation-maximisation with the two corrections of approximate message passing: a
particle's own part in the maps is taken out of its likelihood, and the maps' own part in the
probabilities is taken out of their update. So probabilities stay calibrated, and noise does not split.
"""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import Callable

import numpy as np

from ..imaging.molecule import envelope, pose_derivatives
from ..imaging.poses import Poses, view_order
from ..imaging.slices import LANES
from ..imaging.spectra import Spectra
from . import likelihood, priors
from .denoise import Denoiser
from .likelihood import CONTRAST, FIT_COLUMNS, MISFIT
from .maps import updated_maps
from .model import NO_VARIANCE, POSE_NUISANCES, Fit, Model
from .sample import FOLDS, Sample

# Takes a block's rows, its spectra, and its residual images (weighted by `Fit.weight`).
ResidualSink = Callable[[slice, Spectra, np.ndarray], None]


class Mixture:
    def __init__(self, sample: Sample, model: Model, fit: Fit, region: np.ndarray, refine_poses: bool) -> None:
        """Classes may differ only within `region`."""
        self.sample, self.model, self.fit = sample, model, fit
        self.region, self.refine_poses = region, refine_poses
        self.envelope = envelope(sample.lattice, model.consensus)
        self.grams = np.empty((0, 0, 0))  # of the last pass, when the sample is in memory: see `likelihood.assess`
        self.pass_contrast_variance = model.contrast_variance
        self._denoiser: Denoiser | None = None
        self._grids: dict[int, np.ndarray] = {}

    @property
    def poses(self) -> Poses:
        return self.sample.poses.moved(self.fit.moved) if self.fit.moved.any() else self.sample.poses

    def copy(self) -> Mixture:
        return copy.copy(self)

    def on(self, sample: Sample, region: np.ndarray) -> Mixture:
        """The same classes and particles at the resolution of `sample`."""
        resampled = sample.lattice.resampled
        model = replace(self.model, maps=resampled(self.model.maps), outside=resampled(self.model.outside))
        return Mixture(sample, model, self.fit, region, self.refine_poses)

    def merged(self, members: np.ndarray) -> Mixture:
        """A copy in which class j joins the classes that row j of the 0/1 `members` marks."""
        model, fit, other = self.model, self.fit, self.copy()
        blend = members * model.class_shares / (members @ model.class_shares)[:, None]
        maps = np.einsum("jk,fk...->fj...", blend.astype(np.float32), model.maps)
        other.model = replace(
            model,
            maps=maps.mean(0, keepdims=True) if len(members) == 1 else maps,
            shares=np.r_[members @ model.shares[:-1], model.shares[-1]],
        )
        other.fit = replace(
            fit,
            own=fit.own @ blend.T,
            scores=np.c_[fit.scores[:, :-1] @ blend.T, fit.scores[:, -1]],
            posterior=np.c_[fit.posterior[:, :-1] @ members.T, fit.posterior[:, -1]],
        )
        return other

    def as_one_class(self) -> Mixture:
        return self.merged(np.ones((1, self.model.classes)))

    def divided(self, parents: np.ndarray, probabilities: np.ndarray) -> Mixture:
        """A copy whose class j descends from class parents[j], with maps fitted to (n, K') `probabilities`."""
        model, fit, other = self.model, self.fit, self.copy()
        maps = model.maps[:, parents]
        if self.sample.folds is not None and len(maps) == 1:
            maps = np.repeat(maps, FOLDS, 0)
        posterior = np.c_[probabilities * fit.real[:, None], fit.posterior[:, -1]]
        other.model = replace(model, maps=maps, shares=np.maximum(self.sample.mean(posterior), 1e-6))
        other.fit = replace(fit, own=np.ascontiguousarray(fit.own[:, parents]))
        other.step(np.log(np.maximum(posterior, 1e-30)) - fit.scores[:, np.r_[parents, -1]])
        return other

    def look(self, sink: ResidualSink | None = None) -> None:
        """One pass that scores the particles, with no update."""
        if sink and len(self.model.maps) > 1:  # residual images come from one set of maps
            self.model = replace(self.model, maps=self.model.maps.mean(0, keepdims=True))
        self._assess(None, sink, update=False)

    def step(
        self, log_priors: np.ndarray | None = None, sink: ResidualSink | None = None, damping: float = 0.0
    ) -> None:
        """One pass over the particles, then new maps, priors and poses."""
        sample, model, old = self.sample, self.model, self.fit
        steps, details, moments, gradients = self._assess(log_priors, sink, update=True)
        fit = self.fit
        if model.classes > 1 and self._denoiser is None:
            self._denoiser = Denoiser(sample.lattice, self.region, self.envelope, sample.team)
        maps, response = updated_maps(sample, model, fit, gradients, self._denoiser if model.classes > 1 else None)
        own = (sample.leverage * fit.weight)[:, None] * fit.probabilities @ response * (len(maps) == 1)
        if model.classes > 1 and log_priors is None:
            maps, own = maps + damping * (model.maps - maps), own + damping * (fit.own - own)
        self.fit = replace(fit, own=own)
        if not model.maps.any():
            self.model = replace(model, maps=maps, shares=np.array([0.99, 0.01]))
        else:
            # Contrast and the maps' scale can trade against each other; the mean contrast is held at 1.
            maps *= np.float32(np.clip(sample.mean(fit.real * fit.contrast) / sample.mean(fit.real), 0.8, 1.25))
            self.model = replace(
                model,
                maps=maps,
                variances=priors.new_variances(moments, model.variances),
                shares=model.shares if log_priors is not None else priors.new_shares(sample, fit.scores, model.shares),
                contrast_variance=priors.new_contrast_variance(sample, details, fit.real, model.contrast_variance),
            )
            movable = np.repeat(self.model.variances[:2] > NO_VARIANCE, 3) & self.refine_poses
            self.fit = replace(
                self.fit,
                moved=(old.moved + steps[:, :POSE_NUISANCES]) * fit.real[:, None] * movable,
                trust=priors.trust_from(sample, details[:, MISFIT]),
            )
        if model.classes == 1:
            self.envelope = envelope(sample.lattice, self.model.consensus)

    def _grid(self, slot: int, lanes: int) -> np.ndarray:
        if len(self._grids.get(slot, ())) * LANES < lanes:
            self._grids[slot] = self.sample.lattice.new_grid(lanes)
        return self._grids[slot][: -(-lanes // LANES)]

    def _assess(self, log_priors: np.ndarray | None, sink: ResidualSink | None, update: bool) -> tuple:
        sample, model, fit, lattice, team = self.sample, self.model, self.fit, self.sample.lattice, self.sample.team
        count, classes, poses, by_folds = len(sample), model.classes, self.poses, len(model.maps) > 1
        if log_priors is None:
            log_priors = np.tile(np.log(model.shares), (count, 1))
        nuisances = np.concatenate([pose_derivatives(lattice, model.consensus, self.envelope), model.outside])
        precision = 1 / np.r_[np.repeat(model.variances[:2], 3), model.variances[2:]]
        moved = np.c_[fit.moved, np.zeros((count, len(model.outside)))]
        rotations, shifts = np.ascontiguousarray(poses.rotations, np.float32), np.ascontiguousarray(poses.shifts)
        if not (
            np.isfinite(rotations).all() and np.isfinite(model.maps).all()
        ):  # the kernels do not check their indices
            raise FloatingPointError("The refinement diverged.")
        scores, posterior = np.empty((2, count, classes + 1))
        steps, details = np.empty((count, len(precision))), np.empty((count, FIT_COLUMNS))
        moments = np.zeros((team.parts, 2, len(precision), len(precision)))
        self.grams = np.empty((count * isinstance(sample.spectra, Spectra), classes + 1, classes + 1))
        self.pass_contrast_variance = model.contrast_variance
        sums = [self._grid(part, 2 * classes)[: None if update else 0] for part in range(team.parts)]
        gradients = []
        for fold, maps in enumerate(model.maps):
            grid = lattice.fill(self._grid(-1, len(nuisances) + classes), np.concatenate([nuisances, maps]), team)
            for rows, block in sample.spectra.blocks():
                order = view_order(rotations[rows])
                if by_folds and sample.folds is not None:
                    order = order[sample.folds[rows][order] == fold]
                residuals = np.empty(block.values.shape if sink else (0, 0), np.complex64)
                jobs = [
                    (
                        grid,
                        lattice.points,
                        lattice.disc.points,
                        block.values,
                        block.ctf,
                        rotations[rows],
                        shifts[rows],
                        moved[rows],
                        part,
                        precision,
                        1 / model.contrast_variance,
                        np.ascontiguousarray(log_priors[rows]),
                        fit.own[rows],
                        sample.signs[rows],
                        fit.trust[rows],
                        model.class_shares,
                        scores[rows],
                        posterior[rows],
                        steps[rows],
                        details[rows],
                        moments[i],
                        sums[i],
                        residuals,
                        self.grams,
                    )
                    for i, part in enumerate(np.array_split(order, team.parts))
                ]
                team.map(lambda job: likelihood.assess(*job), jobs)
                if sink:
                    sink(rows, block, residuals)
            if update:
                drained = sum(team.map(lambda part: lattice.drain(part, 2 * classes), sums))
                gradients.append(lattice.symmetrised(team.sum(drained), team))
        self.fit = replace(fit, scores=scores, posterior=posterior, contrast=details[:, CONTRAST])
        return steps, details, team.sum(moments.sum(0)), gradients
