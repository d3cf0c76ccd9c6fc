"""The E step: one pass over the particles, which says how well an estimate predicts them, and changes nothing."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Callable, NamedTuple

import numpy as np

from ..errors import SearchError
from ..imaging.poses import Poses
from ..imaging.spectra import Spectra
from ..kernels.gpu import processor_of
from ..kernels.likelihood import FREE_CONTRAST, Expectations, Particles, Shared
from ..kernels.visit import Volumes
from ..thresholds import THRESHOLDS
from .estimate import Estimate
from .model import Model
from .nuisances import POSE_STEPS
from .particle_state import ParticleState
from .sample import Sample

# Takes a block's rows, its spectra, and its expectations, which include the residual images.
ResidualSink = Callable[[slice, Spectra, Expectations], None]


@dataclass(frozen=True)
class Fit:
    """The result of an E step. Arrays of N rows are for this rank's particles."""

    sample: Sample
    estimate: Estimate
    expectations: Expectations  # with `grams` only if the sample keeps them
    moments: np.ndarray  # see `likelihood.weigh`
    _gradients: Callable[[], np.ndarray]

    @property
    def model(self) -> Model:
        """The parameters that the particles were compared with."""
        return self.estimate.model

    @property
    def state(self) -> ParticleState:
        """The state that the particles had."""
        return self.estimate.state

    @cached_property
    def gradients(self) -> np.ndarray:
        """The (folds, 2 L, n, n, n) gradients of each of `Model.learned`, and then their *probes*.

        A probe is the same sum with random signs, and so pure noise of the gradient's spectrum.
        """
        return self._gradients()

    @cached_property
    def log_likelihood(self) -> np.ndarray:
        """The (N,) cross-validated log-likelihood, in nats over that of pure noise: equation 3."""
        return np.logaddexp.reduce(self.expectations.scores + np.log(self.model.shares), axis=1)

    @property
    def responsibilities(self) -> np.ndarray:
        """The (N, K) probability of each class, given that the particle is not junk."""
        return self.expectations.posterior

    @property
    def labels(self) -> np.ndarray:
        """The (N,) most probable class."""
        return self.responsibilities.argmax(1)

    @property
    def junk(self) -> np.ndarray:
        """The (N,) booleans that mark the particles which are set apart."""
        return self.state.inlier < THRESHOLDS.junk

    @cached_property
    def poses(self) -> Poses:
        """The refined poses."""
        return refined_poses(self.sample, self.state)

    @property
    def pose_steps(self) -> np.ndarray:
        """The (N, 6) step of Gauss and Newton that each pose would take from `poses`."""
        return self.expectations.steps[:, :POSE_STEPS]

    @property
    def amounts(self) -> np.ndarray:
        """The (N, R) posterior mean amount of each factor."""
        steps = self.expectations.steps
        return steps[:, steps.shape[1] - self.model.rank :]

    @property
    def residual_weight(self) -> np.ndarray:
        """The (N,) weight of each particle's residual in the maps."""
        return self.state.weight * self.expectations.contrast / self.state.noise_variance

    @property
    def mean_contrast(self) -> float:
        """The mean contrast of all ranks' particles that are not junk."""
        return float(self.mean(self.expectations.contrast))

    @property
    def free_contrast(self) -> tuple[np.ndarray, np.ndarray]:
        """Each particle's (N,) contrast with next to no prior, and the precision of that."""
        contrast, variance = self.expectations.contrast, self.expectations.contrast_variance
        from_image = np.maximum(1 / variance - 1 / self.model.nuisances.contrast_variance, 0)
        precision = from_image + FREE_CONTRAST
        return 1 + (contrast - 1) / variance / precision, precision

    def mean(self, values: np.ndarray) -> np.ndarray:
        """Return the mean of (N, ...) values over all ranks' particles that are not junk."""
        inlier = self.state.inlier
        total = self.sample.executor.sum(np.einsum("n,n...->...", inlier, values))
        return total / max(float(self.sample.executor.sum(inlier.sum())), 1e-30)

    def take(self, chosen: np.ndarray) -> Fit:
        """Return the fit of the particles that the booleans mark, to the same model. Its `moments` are those of all."""
        sample, estimate = self.sample.take(chosen), self.estimate.take(chosen)
        expectations = Expectations._make(array[chosen] if len(array) else array for array in self.expectations)
        return Fit(sample, estimate, expectations, self.moments, partial(_gradients_of, sample, estimate))

    def with_fixed_factors(self) -> Fit:
        """Return the same expectations for a model whose factors the M step leaves as they are."""
        estimate = self.estimate.with_model(learns_factors=False)
        return replace(self, estimate=estimate, _gradients=partial(_gradients_of, self.sample, estimate))

    def with_estimate(self, estimate: Estimate) -> Fit:
        """Return the same expectations for an `estimate` that differs only in what the images' scores do not need."""
        return replace(self, estimate=estimate)


# `e_step` if an M step is likely to follow, and else `score`.
Evaluator = Callable[[Sample, Estimate], Fit]


class _Request(NamedTuple):
    """What a pass over the particles is to compute."""

    gradients: bool = False
    priors: np.ndarray | None = None
    sink: ResidualSink | None = None
    plain: bool = False
    amounts: np.ndarray | None = None  # the centres of the priors of the last factors
    grams: bool = False
    blends: np.ndarray = np.empty((0, 0, 0))  # see `blended_gradients`

    @property
    def only_streams(self) -> bool:
        return self.sink is not None and not self.gradients


def refined_poses(sample: Sample, state: ParticleState) -> Poses:
    """Return the sample's poses after the steps that its particles have taken."""
    return sample.poses.moved(state.pose_steps) if state.pose_steps.any() else sample.poses


def e_step(
    sample: Sample, estimate: Estimate, priors: np.ndarray | None = None, sink: ResidualSink | None = None
) -> Fit:
    """Compare every particle with every map, less its self-overlap, and sum the gradients of the maps.

    (N, K) `priors` take the place of the class shares, which is how a cut gives the classes their start.
    Raises `SearchError` if the estimate or the likelihoods are not finite.
    """
    expectations, moments, gradients = _visit_particles(sample, estimate, _Request(True, priors, sink))
    return Fit(sample, estimate, expectations, moments, lambda: gradients)


def score(sample: Sample, estimate: Estimate, grams: bool = False) -> Fit:
    """Take an E step at half the cost: its gradients need another pass, if they are asked for.

    With `grams`, the inner products are kept whatever the sample says.
    """
    expectations, moments, _ = _visit_particles(sample, estimate, _Request(grams=grams))
    return Fit(sample, estimate, expectations, moments, partial(_gradients_of, sample, estimate))


def _gradients_of(sample: Sample, estimate: Estimate) -> np.ndarray:
    return e_step(sample, estimate).gradients


def e_step_with_new_factors(sample: Sample, estimate: Estimate, amounts: np.ndarray) -> Fit:
    """Take an E step with further factors, as yet empty, of which the particles have the (N, S) `amounts`."""
    rank = estimate.model.rank
    estimate = estimate.blend_factors(np.eye(rank + amounts.shape[1], rank)).with_model(learns_factors=True)
    expectations, moments, gradients = _visit_particles(sample, estimate, _Request(True, amounts=amounts))
    return Fit(sample, estimate, expectations, moments, lambda: gradients)


def stream_residuals(sample: Sample, estimate: Estimate, sink: ResidualSink, plain: bool = False) -> None:
    """Give `sink` the residual images, block by block. They come from one set of maps for all folds.

    `plain` ones have no weights, and each image has the contrast that suits it.
    """
    _visit_particles(sample, estimate.without_folds(), _Request(sink=sink, plain=plain))


def blended_gradients(sample: Sample, estimate: Estimate, blends: np.ndarray) -> np.ndarray:
    """Return (folds, L, n, n, n) sums of (N, L, R + K + 1) `blends` of each particle's slices and its image.

    They are the gradients of factors whose amounts have a prior that the E step does not know.
    """
    model, request = estimate.model, _Request(blends=np.asarray(blends, float))
    particles, unused = _particles(sample, estimate, request), _blank_expectations(0, model, False)
    shared = _shared(model, blends.shape[1])
    folds = (_visit_fold(sample, model, fold, shared, particles, unused)[1] for fold in range(model.folds))
    return np.array([sums[: shared.lanes] for sums in folds])


def _visit_particles(
    sample: Sample, estimate: Estimate, request: _Request
) -> tuple[Expectations, np.ndarray, np.ndarray]:
    """Return the particles' expectations, the moments of the nuisances, and the gradients."""
    model, executor = estimate.model, sample.executor
    _require_finite(model.is_finite and estimate.state.is_finite, "the maps or the poses")  # kernels check no index
    particles = _particles(sample, estimate, request)
    keeps_grams = request.grams or (sample.keeps_grams and not request.only_streams)
    expectations = _blank_expectations(len(sample), model, keeps_grams)
    shared = _shared(model, (model.classes + model.rank * model.learns_factors) * request.gradients, request.plain)
    folds = [
        _visit_fold(sample, model, fold, shared, particles, expectations, request.sink) for fold in range(model.folds)
    ]
    gradients = np.array([sample.lattice.symmetrised(own, executor) if shared.lanes else own for _, own in folds])
    scores_are_finite = np.isfinite(sample.mean(expectations.scores)).all()
    _require_finite(bool(scores_are_finite and np.isfinite(gradients).all()), "the likelihoods")
    moments, idle = executor.sum(sum(own for own, _ in folds)), model.nuisances.idle
    return expectations, np.pad(moments, [(0, 0), (idle, 0), (idle, 0)]), gradients


def _visit_fold(
    sample: Sample,
    model: Model,
    fold: int,
    shared: Shared,
    particles: Particles,
    expectations: Expectations,
    sink: ResidualSink | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Fill the `expectations` of one `fold`. Returns this rank's moments, and all ranks' lanes and their probes."""
    lattice, executor, processor = sample.lattice, sample.executor, processor_of(sample.executor)
    members = np.asarray(sample.folds == fold) if model.folds > 1 else np.ones(len(sample), bool)
    nuisances = model.nuisances.volumes(lattice, model.consensus)
    grid = lattice.grid_of(np.concatenate([nuisances, model.factors[fold], model.maps[fold]]), executor)
    volumes, sums = (
        Volumes(grid, lattice.points, lattice.disc.points),
        processor.new_sums(lattice.shape_for(shared.lanes)),
    )
    moments = np.zeros((2, len(nuisances), len(nuisances)))
    for rows, block in sample.spectra.blocks():
        residuals = np.empty((len(block), len(lattice.disc)) if sink else (0, 0), np.complex64)
        own = Particles._make(column[rows] for column in particles)
        out = Expectations._make([*(array[rows] for array in expectations[:-1]), residuals])
        order = sample.view_order(rows)
        moments += processor.visit(
            volumes, block.held_by(processor), shared, own, order[members[rows][order]], out, sums
        )
        if sink:
            sink(rows, block, out)
    plus, minus = (lattice.drain(processor.total(half), shared.lanes, executor) for half in sums)
    return moments, executor.sum(np.concatenate([plus + minus, plus - minus]))


def _require_finite(is_finite: bool, what: str) -> None:
    if not is_finite:
        raise SearchError(f"{what} are no longer finite numbers")


def _shared(model: Model, lanes: int, plain: bool = False) -> Shared:
    nuisances = model.nuisances
    return Shared(
        precision=np.r_[1 / nuisances.priors[nuisances.idle :], np.ones(model.rank)],
        contrast_precision=1 / nuisances.contrast_variance,
        idle=nuisances.idle,
        factors=model.rank,
        classes=model.classes,
        plain=plain,
        lanes=lanes,
    )


def _particles(sample: Sample, estimate: Estimate, request: _Request) -> Particles:
    model, state = estimate.model, estimate.state
    poses = refined_poses(sample, state)
    priors = request.priors
    log_priors = np.tile(np.log(model.shares), (len(sample), 1)) if priors is None else np.log(priors)
    others = len(model.nuisances.families) - POSE_STEPS + model.rank
    moved = np.c_[state.pose_steps, np.zeros((len(sample), others))]
    if request.amounts is not None:
        moved[:, moved.shape[1] - request.amounts.shape[1] :] = -request.amounts
    columns = (
        poses.rotations.astype(np.float32),
        poses.shifts,
        moved,
        log_priors,
        np.c_[state.factor_self_overlap, state.self_overlap],
        sample.probe_signs,
        state.weight,
        state.noise_variance,
        request.blends,
    )
    return Particles._make(map(np.ascontiguousarray, columns))


def _blank_expectations(count: int, model: Model, grams: bool) -> Expectations:
    classes, volumes = model.classes, model.rank + model.classes
    return Expectations(
        scores=np.empty((count, classes)),
        posterior=np.empty((count, classes)),
        steps=np.zeros((count, len(model.nuisances.families) + model.rank)),
        contrast=np.empty(count),
        contrast_variance=np.empty(count),
        misfit=np.empty(count),
        grams=np.empty((count * grams, classes + 1, classes + 1)),
        factor_grams=np.empty((count * grams * (model.rank > 0), volumes + 1, volumes + 1), np.float32),
        residuals=np.empty((0, 0), np.complex64),
    )
