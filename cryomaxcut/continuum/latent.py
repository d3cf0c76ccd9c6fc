"""The latent space: the span of a model's factors and of its classes' differences.

Within it each image comes down to a Gaussian likelihood of a few numbers, which is cross-validated as the E step was.
Mixtures can then be fitted and compared without touching the images.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..kernels.latent import integrate
from ..mixture.e_step import Fit
from ..mixture.model import Model
from ..runtime.executor import Executor
from ..runtime.lazy import lazy

_DISTINCT = 1e-3  # of its energy, what a volume must have beyond the others to add a dimension
_LEAST_WEIGHT = 0.01  # a particle with less is not worth its time
_STANDARD_ERRORS = 3
_CHUNK = 1024  # particles
FOR_RARE_STATES = 2  # standard errors. A rare state has less variance than a motion with the same evidence


def least_variance(particles: float, standard_errors: float = _STANDARD_ERRORS) -> float:
    """Return the least variance, over that of the noise, that so many `particles` can tell from 0."""
    return standard_errors * float(np.sqrt(2 / max(particles, 1)))


@dataclass(frozen=True)
class Latent:
    """A particle at the point z has the log-likelihood  overlap · z - zᵀ precision z / 2."""

    overlap: np.ndarray  # (N, d)
    precision: np.ndarray  # (N, d, d)
    weights: np.ndarray  # (N,) `ParticleState.weight`

    @staticmethod
    def joined(parts: list[Latent]) -> Latent:
        """Return the particles of some `parts` in turn."""
        return Latent(
            *(np.concatenate(own) for own in zip(*((one.overlap, one.precision, one.weights) for one in parts)))
        )

    @property
    def dimensions(self) -> int:
        """The number of dimensions, d."""
        return self.overlap.shape[1]

    @lazy
    def count(self) -> float:
        """The number of particles, by weight."""
        return float(self.weights.sum())

    def gathered(self, executor: Executor) -> Latent:
        """Return the particles of all ranks."""
        return Latent(executor.gather(self.overlap), executor.gather(self.precision), executor.gather(self.weights))

    def mean(self, values: np.ndarray) -> np.ndarray:
        """Return the weighted mean of (N, ...) values."""
        return np.tensordot(self.weights, values, 1) / self.count

    def scores(self, points: np.ndarray) -> np.ndarray:
        """Return the (N, J) log-likelihoods of (J, d) `points`."""
        squares = (points[:, :, None] * points[:, None, :]).reshape(len(points), -1)
        return (np.c_[points, -0.5 * squares] @ self._terms).T  # sums over the points are fast in this layout

    @lazy
    def _terms(self) -> np.ndarray:
        return np.r_[self.overlap.T, self.precision.reshape(len(self.overlap), -1).T]

    def given(self, spread: np.ndarray) -> tuple[Latent, np.ndarray]:
        """Integrate out a standard normal amount of each of the (S, d) rows of `spread`. Also returns the (N,) gain."""
        if not len(spread):
            return self, np.zeros(len(self.overlap))
        overlap, precision = (np.array(array, float, order="C") for array in (self.overlap, self.precision))
        gain = np.empty(len(overlap))
        integrate(np.ascontiguousarray(spread, float), overlap, precision, gain)
        return replace(self, overlap=overlap, precision=precision), gain

    def tempered(self, weights: np.ndarray) -> Latent:
        """Return the particles with their noise's variance divided by these (N,) `weights`."""
        return replace(self, overlap=self.overlap * weights[:, None], precision=self.precision * weights[:, None, None])

    def about(self, points: np.ndarray) -> Latent:
        """Return the space whose origin is a (d,) point, or each particle's own of (N, d) `points`."""
        return replace(self, overlap=self.overlap - (self.precision @ points[..., None])[:, :, 0])

    def along(self, directions: np.ndarray) -> Latent:
        """Return the span of the (S, d) `directions`, which become the axes."""
        precision = self.precision.reshape(len(self.weights), self.dimensions**2) @ np.kron(directions, directions).T
        return Latent(
            self.overlap @ directions.T, precision.reshape(len(precision), *[len(directions)] * 2), self.weights
        )

    def members(self, probabilities: np.ndarray) -> np.ndarray:
        """Return (N,) booleans for the particles that count in a group, given their `probabilities` to be in it."""
        return probabilities * self.weights > _LEAST_WEIGHT

    def among(self, probabilities: np.ndarray) -> Latent:
        """Return the `members` of a group, in which they are with these (N,) `probabilities`."""
        rows = self.members(probabilities)
        return Latent(self.overlap[rows], self.precision[rows], (probabilities * self.weights)[rows])

    def whitened(self, directions: np.ndarray) -> np.ndarray:
        """Return axes with the span of the (S, d) `directions`, along which the mean precision is the identity."""
        return np.linalg.solve(np.linalg.cholesky(directions @ self.mean(self.precision) @ directions.T), directions)

    def pulls(self, points: np.ndarray) -> np.ndarray:
        """Return (N, J, d): the gradient of each log-likelihood at each of (J, d) `points`."""
        products = self.precision.reshape(-1, self.dimensions) @ points.T  # one product: the matrices are symmetric
        return self.overlap[:, None] - products.reshape(-1, self.dimensions, len(points)).transpose(0, 2, 1)


@dataclass(frozen=True)
class Span:
    """How latent points stand for volumes: as blends of a model's R factors and K maps."""

    centre: np.ndarray  # (R + K,) the consensus
    axes: np.ndarray  # (d, R + K), scaled so that the mean precision is the identity
    classes: np.ndarray  # (K, d): where the model's classes lie
    factors: np.ndarray  # (R, d)

    @staticmethod
    def of(fit: Fit) -> Span:
        """Return the span of the model of a `fit` that has kept its inner products."""
        model = fit.model
        centre = np.r_[np.zeros(model.rank), model.shares]
        offsets = np.eye(len(centre)) - np.outer(np.arange(len(centre)) >= model.rank, centre)
        gram = fit.mean(_measure(fit, centre, offsets).precision)
        norms = np.sqrt(np.diag(gram)) + 1e-12
        values, vectors = np.linalg.eigh(gram / np.outer(norms, norms))
        whitening = (vectors / np.sqrt(np.maximum(values, _DISTINCT))).T[values > _DISTINCT] / norms
        points = gram @ whitening.T
        return Span(centre, whitening @ offsets, points[model.rank :], points[: model.rank])

    def spread(self, shares: np.ndarray) -> np.ndarray:
        """Return (K + R, d) rows for the covariance of all particles, if the classes have these `shares`."""
        return np.r_[(self.classes - shares @ self.classes) * np.sqrt(shares)[:, None], self.factors]

    def measure(self, fit: Fit, rows: slice | np.ndarray = slice(None)) -> Latent:
        """Return some `rows` of this rank's particles, from a fit of that model which has kept its inner products."""
        return _measure(fit, self.centre, self.axes, rows)

    def gather(self, fit: Fit, rows: slice | np.ndarray = slice(None)) -> Latent:
        """Return the particles of all ranks, or some `rows` of each."""
        return self.measure(fit, rows).gathered(fit.sample.executor)

    def volumes(self, model: Model) -> np.ndarray:
        """Return the (d, n, n, n) volumes of the axes."""
        volumes = np.concatenate([model.factors.mean(0), model.class_maps])
        return np.tensordot(self.axes.astype(np.float32), volumes, 1)


def factor_latent(fit: Fit, rows: np.ndarray) -> Latent:
    """Return some `rows` in the amounts of the factors, from a fit of one class that has kept its inner products."""
    unit = np.eye(fit.model.rank + 1)
    latent = _measure(fit, unit[-1], unit[:-1], rows).tempered(fit.state.robust_weight[rows])
    return replace(latent, weights=np.ones(len(rows)))


def _measure(fit: Fit, centre: np.ndarray, axes: np.ndarray, rows: slice | np.ndarray = slice(None)) -> Latent:
    """The image is  c × (centre + z · axes) + noise. Where c multiplies z it is known well enough; else it is not."""
    expectations, model, contrast = fit.expectations, fit.model, fit.expectations.contrast[rows, None, None]
    blends = np.block([[np.r_[centre[None], axes], np.zeros((len(axes) + 1, 1))], [-centre, np.ones(1)]])
    given = (expectations.factor_grams if model.rank else expectations.grams)[rows]
    overlap, precision = np.empty((len(given), len(axes))), np.empty((len(given), len(axes), len(axes)))

    def measure(few: slice) -> None:
        grams = blends @ given[few] @ blends.T
        tied = grams[:, 1:-1, :1] / (grams[:, :1, :1] + 1 / model.nuisances.contrast_variance)
        grams = (grams[:, 1:-1, 1:] - tied * grams[:, :1, 1:]) * contrast[few]
        overlap[few], precision[few] = grams[:, :, -1], grams[:, :, :-1] * contrast[few]

    fit.sample.executor.over_rows(measure, len(given), _CHUNK)
    return Latent(overlap, precision, fit.state.weight[rows])
