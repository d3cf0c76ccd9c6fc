"""One pass over the particles, which says how well a model predicts them, and changes nothing."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Callable, NamedTuple

import numpy as np

from ..errors import SearchError
from ..imaging.poses import Poses
from ..imaging.spectra import Spectra
from ..kernels.likelihood import FREE_CONTRAST, Findings, Particles, Shared, Sums, assess_rows
from .model import Model
from .nuisances import POSE_STEPS
from .sample import Sample

# Takes a block's rows, its spectra, and its findings, which include the residual images.
ResidualSink = Callable[[slice, Spectra, Findings], None]
_LEAST_REAL = 0.2  # losing a good particle is the worse error


@dataclass(frozen=True)
class Pass:
    """What a pass found of `model` on `sample`. Arrays of N rows are for this rank's particles."""

    sample: Sample
    model: Model
    findings: Findings  # with `grams` only if the sample keeps them
    moments: np.ndarray  # see `likelihood.Sums`
    _gradients: Callable[[], np.ndarray]

    @cached_property
    def gradients(self) -> np.ndarray:
        """(folds, 2 L, n, n, n): of each of `Model.learned`, then their probes."""
        return self._gradients()

    @cached_property
    def fit(self) -> np.ndarray:
        """(N,) the cross-validated log-likelihood, in nats over that of pure noise."""
        return np.logaddexp.reduce(self.findings.scores + np.log(self.model.shares), axis=1)

    @property
    def probabilities(self) -> np.ndarray:
        """(N, K), given that the particle is not junk."""
        return self.findings.posterior

    @property
    def weight(self) -> np.ndarray:
        """(N,) of the particle's residual in the maps."""
        return self.model.reliance * self.findings.contrast / self.model.noise

    @property
    def amounts(self) -> np.ndarray:
        """(N, R) the posterior mean amount of each factor."""
        return self.findings.steps[:, self.findings.steps.shape[1] - self.model.rank :]

    @property
    def mean_contrast(self) -> float:
        """Of all ranks' particles that are not junk."""
        return float(self.mean(self.findings.contrast))

    @property
    def free_contrast(self) -> tuple[np.ndarray, np.ndarray]:
        """(N,) each particle's contrast with next to no prior, and the precision of that."""
        contrast, variance = self.findings.contrast, self.findings.contrast_variance
        precision = np.maximum(1 / variance - 1 / self.model.nuisances.contrast_variance, 0) + FREE_CONTRAST
        return 1 + (contrast - 1) / variance / precision, precision

    @property
    def junk(self) -> np.ndarray:
        """(N,) booleans: the particles that are set apart."""
        return self.model.real < _LEAST_REAL

    def mean(self, values: np.ndarray) -> np.ndarray:
        """The mean of (N, ...) values over all ranks' particles that are not junk."""
        real = self.model.real
        return self.sample.mean((values.T * real).T) / max(float(self.sample.mean(real)), 1e-30)

    @cached_property
    def poses(self) -> Poses:
        """The refined poses."""
        return poses_of(self.sample, self.model)


Passing = Callable[[Sample, Model], Pass]  # `assess` if an update is likely to follow, else `glance`


def poses_of(sample: Sample, model: Model) -> Poses:
    """The sample's poses, moved as the model says."""
    return sample.poses.moved(model.moved) if model.moved.any() else sample.poses


def assess(sample: Sample, model: Model, start: np.ndarray | None = None, sink: ResidualSink | None = None) -> Pass:
    """Compare every particle with every map, less its own part in that map.

    (N, K) probabilities `start` take the place of the class shares, which is how a cut gives the classes their start.
    Raises `SearchError` if the model or the fit is not finite.
    """
    findings, moments, gradients = _sweep(sample, model, _Request(True, start, sink))
    return Pass(sample, model, findings, moments, lambda: gradients)


def with_new_factors(sample: Sample, model: Model, amounts: np.ndarray) -> Pass:
    """The pass with further factors, as yet empty, of which the particles have the (N, S) `amounts`."""
    model = replace(model.with_factors(np.eye(model.rank + amounts.shape[1], model.rank)), learns_factors=True)
    findings, moments, gradients = _sweep(sample, model, _Request(True, amounts=amounts))
    return Pass(sample, model, findings, moments, lambda: gradients)


def glance(sample: Sample, model: Model, grams: bool = False) -> Pass:
    """`assess` at half the cost, unless maps are updated from it. With `grams`, any sample keeps those."""
    findings, moments, _ = _sweep(sample, model, _Request(grams=grams))
    return Pass(sample, model, findings, moments, lambda: assess(sample, model).gradients)


def send_residuals(sample: Sample, model: Model, sink: ResidualSink, plain: bool = False) -> None:
    """A cheaper pass that only gives `sink` the residual images. They come from one set of maps for all folds.

    `plain` ones have no weights, and each image has the contrast that suits it.
    """
    _sweep(sample, model.without_folds(), _Request(sink=sink, plain=plain))


class _Request(NamedTuple):
    gradients: bool = False
    start: np.ndarray | None = None
    sink: ResidualSink | None = None
    plain: bool = False
    amounts: np.ndarray | None = None  # the centres of the priors of the last factors
    grams: bool = False

    @property
    def only_sends(self) -> bool:
        return self.sink is not None and not self.gradients


def _sweep(sample: Sample, model: Model, request: _Request) -> tuple[Findings, np.ndarray, np.ndarray]:
    lattice, executor, sink = sample.lattice, sample.executor, request.sink
    _require(model.is_finite, "the maps or the poses")
    nuisances, idle = model.nuisances.volumes(lattice, model.consensus), model.nuisances.idle
    particles, learned = _particles(sample, model, request), model.learned.shape[1]
    findings = _blank_findings(sample, model, request.grams or (sample.keeps_grams and not request.only_sends))
    lanes, moments = 2 * learned * request.gradients, np.zeros((2, len(nuisances), len(nuisances)))
    gradients = np.empty((len(model.maps), lanes, *model.maps.shape[2:]), np.float32)
    for fold, maps in enumerate(model.maps):
        members = np.asarray(sample.folds == fold) if len(model.maps) > 1 else np.ones(len(sample), bool)
        shared = _shared(sample, model, np.concatenate([nuisances, model.factors[fold], maps]), request.plain)
        grids = executor.map(lattice.new_grid, [lanes] * executor.parts)
        sums = [Sums(np.zeros_like(moments), grid, learned) for grid in grids]
        for rows, block in sample.spectra.blocks():
            residuals = np.empty(block.values.shape if sink else (0, 0), np.complex64)
            part = Particles(block.values, block.ctf, *(array[rows] for array in particles))
            out = Findings._make([*(array[rows] for array in findings[:-1]), residuals])
            order = sample.view_order(rows)
            orders = np.array_split(order[members[rows][order]], executor.parts)
            jobs = [(shared, part, some, out, total) for some, total in zip(orders, sums)]
            executor.map(lambda job: assess_rows(*job), jobs)
            if sink:
                sink(rows, block, out)
        moments += sum(part.moments for part in sums)
        if lanes:
            drained = sum(executor.map(lambda part: lattice.drain(part.gradient, lanes), sums))
            gradients[fold] = lattice.symmetrised(executor.sum(drained), executor)
    _require(bool(np.isfinite(sample.mean(findings.scores)).all() and np.isfinite(gradients).all()), "the likelihoods")
    return findings, np.pad(executor.sum(moments), [(0, 0), (idle, 0), (idle, 0)]), gradients


def _require(finite: bool, what: str) -> None:
    if not finite:
        raise SearchError(f"{what} are no longer finite numbers")


def _shared(sample: Sample, model: Model, volumes: np.ndarray, plain: bool) -> Shared:
    lattice, nuisances = sample.lattice, model.nuisances
    return Shared(
        grid=lattice.grid_of(volumes, sample.executor),
        points=lattice.points,
        pixels=lattice.disc.points,
        precision=np.r_[1 / nuisances.priors[nuisances.idle :], np.ones(model.rank)],
        contrast_precision=1 / nuisances.contrast_variance,
        idle=nuisances.idle,
        factors=model.rank,
        shares=model.shares,
        plain=plain,
    )


def _particles(sample: Sample, model: Model, request: _Request) -> list[np.ndarray]:
    """The fields of `Particles` after the images."""
    poses = poses_of(sample, model)
    log_priors = np.tile(np.log(model.shares), (len(sample), 1)) if request.start is None else np.log(request.start)
    moved = np.c_[model.moved, np.zeros((len(sample), len(model.nuisances.families) - POSE_STEPS + model.rank))]
    if request.amounts is not None:
        moved[:, moved.shape[1] - request.amounts.shape[1] :] = -request.amounts
    arrays = (
        poses.rotations.astype(np.float32),
        poses.shifts,
        moved,
        log_priors,
        np.c_[model.factor_own, model.own],
        sample.signs,
        model.reliance,
        model.noise,
    )
    return [np.ascontiguousarray(array) for array in arrays]


def _blank_findings(sample: Sample, model: Model, grams: bool) -> Findings:
    count, classes, both = len(sample), model.classes, model.rank + model.classes
    return Findings(
        scores=np.empty((count, classes)),
        posterior=np.empty((count, classes)),
        steps=np.zeros((count, len(model.nuisances.families) + model.rank)),
        contrast=np.empty(count),
        contrast_variance=np.empty(count),
        misfit=np.empty(count),
        grams=np.empty((count * grams, classes + 1, classes + 1)),
        factor_grams=np.empty((count * grams * (model.rank > 0), both + 1, both + 1), np.float32),
        residuals=np.empty((0, 0), np.complex64),
    )
