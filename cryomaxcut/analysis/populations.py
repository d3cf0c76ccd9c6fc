"""The share of each state, with an interval.

Counting labels is biased when states are faint, since errors move more particles out of a large class than into it. So
the shares are those of the mixture that fits the particles best in the latent space. The places of the states there,
and the level of the noise, are fitted too: a rarer state further away looks much like a commoner one nearby, and the
interval must allow for that.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ..continuum.latent import Latent, Span
from ..mixture.e_step import Fit, score

_Z_95 = 1.96
_MOST_PARTICLES, _MOST_NUMBERS = 400_000, 1e7  # of a larger set, an even sample is taken; numbers grow as K² N
_PLACE_DEVIATION = 1.0  # of the prior of a state's place about its map, in units of one image's noise
_NOISE_DEVIATION = 0.1  # of the prior of the logarithm of the noise's variance, which whitening has made nearly 1
_LOGIT_DEVIATION = 4.0  # of the prior of a share's logarithm; it only keeps an empty class finite
_RIDGE = 1e-3  # of the mean precision: some views show nothing along some axis
_MOST_STEPS, _SETTLED_NATS = 40, 0.005


class Populations(NamedTuple):
    """Of the particles that are not junk."""

    shares: np.ndarray  # (K,)
    covariance: np.ndarray  # (K, K) of their errors

    @staticmethod
    def of_counts(counts: np.ndarray) -> Populations:
        """Return the populations of classes whose members are certain."""
        shares = counts / max(counts.sum(), 1)
        return Populations(shares, (np.diag(shares) - np.outer(shares, shares)) / max(counts.sum(), 1))

    def blended(self, matrix: np.ndarray) -> Populations:
        """Return those of classes that each hold these (classes, K) parts of the states."""
        return Populations(matrix @ self.shares, matrix @ self.covariance @ matrix.T)

    def divided(self, parts: list[Populations]) -> Populations:
        """Return those of the `parts` of each class in turn, whose errors are independent of the classes' own."""
        coarse = self.blended(block_diag(*(part.shares[:, None] for part in parts)))
        within = block_diag(*(share**2 * part.covariance for share, part in zip(self.shares, parts)))
        return Populations(coarse.shares, coarse.covariance + within)

    def table(self) -> np.ndarray:
        """Return (K, 3): each share and its 95% interval, which is even about the share's log odds."""
        shares = np.clip(self.shares, 1e-9, 1 - 1e-9)
        errors = np.sqrt(np.maximum(np.diag(self.covariance), 0)) / (shares * (1 - shares))
        odds = (shares / (1 - shares))[:, None] * np.exp(np.outer(np.minimum(_Z_95 * errors, 50), [0, -1, 1]))
        return odds / (1 + odds)


def populations_of(fit: Fit, molecules: np.ndarray) -> Populations:
    """Return the populations of a fit's classes. `molecules` numbers this rank's particles, equally for copies."""
    model, executor = fit.model, fit.sample.executor
    if model.classes == 1:
        return Populations(np.ones(1), np.zeros((1, 1)))
    most = min(_MOST_PARTICLES, _MOST_NUMBERS / (model.classes + model.rank) ** 2)
    chosen = molecules % int(np.ceil(fit.sample.total / most)) == 0
    is_ready = chosen.all() and len(fit.expectations.grams) == len(chosen)
    if not all(executor.each(bool(is_ready))):
        fit = score(fit.sample.take(chosen), fit.estimate.take(chosen), grams=True)
    span = Span.of(fit)
    latent, _ = span.gather(fit).given(span.factors)
    kept, weights = ~executor.gather(fit.junk), executor.gather(fit.state.robust_weight)
    # An image whose residual is far too large counts as one with more noise.
    overlap, precision = latent.overlap * weights[:, None], latent.precision * weights[:, None, None]
    latent = Latent(overlap[kept], precision[kept], np.ones(kept.sum()))
    if not (latent.dimensions and kept.any()):
        return Populations(model.shares, np.eye(model.classes))
    return fitted_populations(latent, span.classes, model.shares, executor.gather(molecules[chosen])[kept])


def fitted_populations(latent: Latent, places: np.ndarray, shares: np.ndarray, molecules: np.ndarray) -> Populations:
    """Fit a mixture to the `latent` particles by Fisher scoring, from states at (K, d) `places` with these `shares`."""
    mixture = _Mixture.of(latent, places)
    parameters = np.r_[np.log(shares), places.ravel(), 0.0]
    fit = mixture.fit(parameters)
    for _ in range(_MOST_STEPS):
        scores = mixture.scores(parameters)
        gradient = scores.sum(0) - mixture.prior_precision * (parameters - mixture.prior_mean)
        step = np.linalg.solve(scores.T @ scores + np.diag(mixture.prior_precision), gradient)
        trials = ((parameters + step / 2**halving) for halving in range(8))
        better = next((trial for trial in trials if mixture.fit(trial) > fit), None)
        if better is None or step @ gradient < 2 * _SETTLED_NATS:
            break
        parameters, fit = better, mixture.fit(better)
    return mixture.populations(parameters, molecules)


@dataclass(frozen=True)
class _Mixture:
    """Its parameters are one vector: K logarithms of shares, K places of d numbers, and the noise's log variance."""

    latent: Latent
    energies: np.ndarray  # (N,) twice the log-likelihood of each particle's own best place
    classes: int
    prior_mean: np.ndarray
    prior_precision: np.ndarray

    @staticmethod
    def of(latent: Latent, places: np.ndarray) -> _Mixture:
        steadied = latent.precision + _RIDGE * np.eye(latent.dimensions)
        energies = np.sum(latent.overlap * np.linalg.solve(steadied, latent.overlap[..., None])[..., 0], 1)
        mean = np.r_[np.zeros(len(places)), places.ravel(), 0]
        deviations = np.repeat([_LOGIT_DEVIATION, _PLACE_DEVIATION, _NOISE_DEVIATION], [len(places), places.size, 1])
        return _Mixture(latent, energies, len(places), mean, deviations**-2.0)

    def _parts(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """Return the shares, the places and the noise's variance."""
        logits = parameters[: self.classes]
        shares = np.exp(logits - np.logaddexp.reduce(logits))
        return (
            shares,
            parameters[self.classes : -1].reshape(self.classes, -1),
            float(np.exp(np.clip(parameters[-1], -9, 9))),
        )

    def _joint(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return (N, K) log probabilities of each particle in each class, and its squared distances over the noise."""
        shares, places, noise = self._parts(parameters)
        distances = (self.energies[:, None] - 2 * self.latent.scores(places)) / noise
        return np.log(shares + 1e-300) - 0.5 * (distances + self.latent.dimensions * np.log(noise)), distances

    def fit(self, parameters: np.ndarray) -> float:
        """Return the logarithm of the posterior density."""
        likelihood = np.logaddexp.reduce(self._joint(parameters)[0], axis=1).sum()
        return float(likelihood - 0.5 * self.prior_precision @ (parameters - self.prior_mean) ** 2)

    def scores(self, parameters: np.ndarray) -> np.ndarray:
        """Return (N, parameters): the gradient of each particle's log-likelihood."""
        (shares, places, noise), (joint, distances) = self._parts(parameters), self._joint(parameters)
        posterior = np.exp(joint - np.logaddexp.reduce(joint, axis=1, keepdims=True))
        by_places = posterior[:, :, None] * self.latent.pulls(places) / noise
        by_noise = 0.5 * (np.sum(posterior * distances, 1) - self.latent.dimensions)
        return np.c_[posterior - shares, by_places.reshape(len(posterior), -1), by_noise]

    def populations(self, parameters: np.ndarray, molecules: np.ndarray) -> Populations:
        """Return the shares, with errors that count the copies of one of the `molecules` as one observation."""
        shares, scores, prior = self._parts(parameters)[0], self.scores(parameters), np.diag(self.prior_precision)
        order = np.argsort(molecules, kind="stable")
        summed = np.add.reduceat(scores[order], np.unique(molecules[order], return_index=True)[1])
        by_logits = np.zeros((len(parameters), self.classes))
        by_logits[: self.classes] = np.diag(shares) - np.outer(shares, shares)
        influence = np.linalg.solve(scores.T @ scores + prior, by_logits)
        return Populations(shares, influence.T @ (summed.T @ summed + prior) @ influence)
