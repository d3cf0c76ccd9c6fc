"""The share of each state, with an interval.

Counting labels is biased when states are faint, since errors move more particles out of a large class than into it. So
the shares are those of the mixture that fits the particles best in the latent space. The places of the states there,
and the level of the noise, are fitted too: a rarer state further away looks much like a commoner one nearby, and the
interval must allow for that.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.special import softmax

from ..continuum.latent import Latent, Span
from ..mixture.e_step import Fit, score
from ..mixture.em import fit_weights, relative_likelihoods

_Z_95 = 1.96
_MOST_PARTICLES, MOST_NUMBERS = 400_000, 1e7  # of a larger set, an even sample is taken; numbers grow as K² N
_PLACE_DEVIATION = 1.0  # of the prior of a state's place about its map, in units of one image's noise
_KNOWN_PLACE_DEVIATION = 0.3  # the same if another run made the map: a state that is absent must not move onto another
_OFFSET_DEVIATION = 0.1  # the same for a condition's offset: the maps are a compromise between their optics
_NOISE_DEVIATION = 0.1  # of the prior of the logarithm of the noise's variance, which whitening has made nearly 1
_WIDTH_DEVIATION = 0.05  # the same for each state among conditions, whose loose optics leave no state quite Gaussian
_PRIOR_PARTICLES = 1.0  # shared evenly by the classes: Dirichlet's prior, which keeps the error of an empty one finite
_RIDGE = 1e-3  # of the mean precision: some views show nothing along some axis
_MOST_STEPS, _SETTLED_NATS = 40, 0.005


class Populations(NamedTuple):
    """Of the particles that are not junk."""

    shares: np.ndarray  # (K,)
    covariance: np.ndarray  # (K, K) of their errors

    @staticmethod
    def of_labels(labels: np.ndarray, classes: int, molecules: np.ndarray) -> Populations:
        """Return the populations of classes whose members are certain. See `populations_of` for the `molecules`."""
        counts = np.bincount(labels[molecules >= 0], minlength=classes) + _PRIOR_PARTICLES / classes
        shares = counts / counts.sum()
        return Populations(shares, _slopes(shares) / (count_molecules(molecules) + _PRIOR_PARTICLES))

    @staticmethod
    def joined(parts: list[Populations]) -> Populations:
        """Return those of several independent conditions in turn."""
        return Populations(
            np.concatenate([one.shares for one in parts]), block_diag(*(one.covariance for one in parts))
        )

    def pooled(self, sizes: np.ndarray) -> Populations:
        """Return those of all particles, from those of conditions of these `sizes` in turn."""
        return self.blended(np.kron((sizes + 1e-9) / (sizes + 1e-9).sum(), np.eye(len(self.shares) // len(sizes))))

    def blended(self, matrix: np.ndarray) -> Populations:
        """Return those of classes that each hold these (classes, K) parts of the states."""
        return Populations(matrix @ self.shares, matrix @ self.covariance @ matrix.T)

    def divided(self, parts: list[Populations]) -> Populations:
        """Return those of the `parts` of each class in turn, whose errors are independent of the classes' own."""
        coarse = self.blended(block_diag(*(part.shares[:, None] for part in parts)))
        within = block_diag(*(share**2 * part.covariance for share, part in zip(self.shares, parts)))
        return Populations(coarse.shares, coarse.covariance + within)

    def table(self) -> np.ndarray:
        """Return (K, 3): each share and its 95% interval.

        It spans two. Wilson's score interval holds for clear states, whose variance shrinks with the share. Wald's
        holds for faint ones, whose variance does not, and it reaches 0 and 1 for a sample that may be pure.
        """
        shares, wald = np.clip(self.shares, 0, 1), _Z_95**2 * np.maximum(np.diag(self.covariance), 0)
        pull = wald / np.maximum(shares * (1 - shares), 1e-12)
        ends = [(shares + pull / 2 + side * np.sqrt(wald + pull**2 / 4)) / (1 + pull) for side in (-1, 1)]
        ends += [shares + side * np.sqrt(wald) for side in (-1, 1)]
        return np.c_[shares, np.min(ends, 0), np.max(ends, 0)].clip(0, 1)


def count_molecules(molecules: np.ndarray) -> int:
    """Return how many particles some rows show. See `populations_of` for their numbers."""
    return len(np.unique(molecules[molecules >= 0]))


def _slopes(shares: np.ndarray) -> np.ndarray:
    """Return the (K, K) derivatives of some shares by their logits, which are also the covariance of one draw."""
    return np.diag(shares) - np.outer(shares, shares)


def _prior_information(shares: np.ndarray) -> np.ndarray:
    """Return the (K, K) information on the logits that the prior's particles give. A constant fixes their sum."""
    scores = np.eye(len(shares)) - shares
    return _PRIOR_PARTICLES / len(shares) * scores.T @ scores + 1


def populations_of(
    fit: Fit, molecules: np.ndarray, conditions: np.ndarray | None = None, count: int = 1, are_known: bool = False
) -> Populations:
    """Return the populations of a fit's classes, in each of so many conditions in turn.

    `molecules` numbers this rank's particles, equally for copies and with -1 for those that do not count.
    `conditions` has the condition of each. The classes `are_known` if their maps are those of another run.
    """
    model, executor = fit.model, fit.sample.executor
    if model.classes == 1:
        return Populations(np.ones(count), np.zeros((count, count)))
    most = min(_MOST_PARTICLES, MOST_NUMBERS / (model.classes + model.rank) / (model.classes + model.rank + count - 1))
    chosen = molecules % int(np.ceil(fit.sample.total / most)) == 0
    is_ready = chosen.all() and len(fit.expectations.grams) == len(chosen)
    if count > 1 and not fit.sample.is_cut_out:
        fit = across_optics(fit.take(chosen))
    elif not all(executor.each(bool(is_ready))):
        fit = score(fit.sample.take(chosen), fit.estimate.take(chosen), grams=True)
    span = Span.of(fit)
    latent, _ = span.gather(fit).given(span.factors)
    kept, weights = executor.gather(~fit.junk & (molecules[chosen] >= 0)), executor.gather(fit.state.robust_weight)
    latent = latent.tempered(weights)  # an image whose residual is far too large counts as one with more noise
    latent = Latent(latent.overlap[kept], latent.precision[kept], np.ones(kept.sum()))
    if not (latent.dimensions and kept.any()):
        return Populations(np.tile(model.shares, count), np.eye(count * model.classes))
    members = None if conditions is None else np.eye(count)[executor.gather(conditions[chosen])[kept]]
    molecules = executor.gather(molecules[chosen])[kept]
    covariance = np.eye(span.classes.size) * (_KNOWN_PLACE_DEVIATION if are_known else _PLACE_DEVIATION) ** 2
    return fit_mixture(latent, span.classes, model.shares, molecules, members, covariance).populations


def across_optics(fit: Fit) -> Fit:
    """Return the fit in which what sets a data set apart, such as its ice, cannot read as a shift of states."""
    estimate = fit.estimate.with_model(nuisances=fit.model.nuisances.with_loose_optics())
    loose = score(fit.sample, estimate, grams=True)
    contrast = fit.expectations.contrast  # a loose one follows the noise, and would skew each state
    return replace(loose, expectations=loose.expectations._replace(contrast=contrast))


def populations_of_likelihoods(fit: Fit, molecules: np.ndarray, conditions: np.ndarray, count: int) -> Populations:
    """Return the same from the fit's scores as they are. The errors then do not allow for those of the maps."""
    kept, gather, classes = ~fit.junk & (molecules >= 0), fit.sample.executor.gather, fit.model.classes
    likelihoods, conditions = gather(relative_likelihoods(fit.expectations.scores)[kept]), gather(conditions[kept])
    parts = []
    for own in (likelihoods[conditions == number] for number in range(count)):
        shares = fit_weights(own, fit.model.shares, _MOST_STEPS * bool(len(own)), least=1e-9)
        shares = (len(own) * shares + _PRIOR_PARTICLES / classes) / (len(own) + _PRIOR_PARTICLES)
        scores, slopes = own * shares / (own @ shares)[:, None] - shares, _slopes(shares)
        information = scores.T @ scores + _prior_information(shares)
        parts.append(Populations(shares, slopes @ np.linalg.solve(information, slopes)))
    return Populations.joined(parts)


class FittedMixture(NamedTuple):
    """K states in a latent space of d dimensions."""

    populations: Populations  # of each condition in turn
    places: np.ndarray  # (K, d)
    noise: float  # the mean variance of the noise, over what the likelihoods took it to be


def fit_mixture(
    latent: Latent,
    places: np.ndarray,
    shares: np.ndarray,
    molecules: np.ndarray,
    members: np.ndarray | None,
    covariance: np.ndarray,
) -> FittedMixture:
    """Fit a mixture to the `latent` particles by Fisher scoring, from states at (K, d) `places` with these `shares`.

    The (N, C) `members` of each condition have shares, a noise, and an offset of all places of their own. The prior
    of the places has this (K d, K d) `covariance` about the given ones.
    """
    members = np.ones((len(molecules), 1)) if members is None else members
    mixture = _Mixture.of(latent, places, members, covariance)
    count = mixture.members.shape[1]
    parameters = np.r_[np.tile(np.log(shares), count), mixture.prior_mean[count * len(shares) :]]
    fit = mixture.fit(parameters)
    for _ in range(_MOST_STEPS):
        scores = mixture.scores(parameters)
        gradient, information = mixture.prior(parameters)
        gradient += scores.sum(0)
        step = np.linalg.solve(scores.T @ scores + information, gradient)
        trials = ((parameters + step / 2**halving) for halving in range(8))
        better = next((trial for trial in trials if mixture.fit(trial) > fit), None)
        if better is None or step @ gradient < 2 * _SETTLED_NATS:
            break
        parameters, fit = better, mixture.fit(better)
    return mixture.result(parameters, molecules)


@dataclass(frozen=True)
class _Mixture:
    """Its parameters are one vector: C × K logarithms of shares, K places, C offsets, and C + K log variances."""

    latent: Latent
    energies: np.ndarray  # (N,) twice the log-likelihood of each particle's own best place
    members: np.ndarray  # (N, C) of 0 and 1
    classes: int
    prior_mean: np.ndarray
    prior_precision: np.ndarray  # a matrix

    @staticmethod
    def of(latent: Latent, places: np.ndarray, members: np.ndarray, covariance: np.ndarray) -> _Mixture:
        steadied, count = latent.precision + _RIDGE * np.eye(latent.dimensions), members.shape[1]
        energies = np.sum(latent.overlap * np.linalg.solve(steadied, latent.overlap[..., None])[..., 0], 1)
        mean = np.r_[
            np.zeros(count * len(places)), places.ravel(), np.zeros(count * (latent.dimensions + 1) + len(places))
        ]
        sizes = [count * latent.dimensions, count, len(places)]
        others = np.diag(np.repeat([_OFFSET_DEVIATION, _NOISE_DEVIATION, _WIDTH_DEVIATION], sizes) ** -2.0)
        precision = block_diag(np.zeros((count * len(places),) * 2), np.linalg.inv(covariance), others)
        return _Mixture(latent, energies, members, len(places), mean, precision)

    def _parts(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Return the (C, K) shares, the places, and each particle's (N, d) offset and (N, K) variances of noise."""
        count, dimensions = self.members.shape[1], self.latent.dimensions
        sizes = [count * self.classes, self.classes * dimensions, count * dimensions, count]
        logits, places, offsets, noise, widths = np.split(parameters, np.cumsum(sizes))
        offsets = self._contrasts @ offsets.reshape(count, dimensions)
        variances = self.members @ np.exp(np.clip(noise[:, None] + widths * (count > 1), -9, 9))
        return softmax(logits.reshape(count, -1), 1), places.reshape(self.classes, -1), offsets, variances

    @cached_property
    def _contrasts(self) -> np.ndarray:
        """(N, C): the members less their mean, since an offset of all conditions is one of the places."""
        return self.members - self.members.mean(0)

    def _joint(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return (N, K) log probabilities of each particle in each class, and its squared distances over the noise."""
        shares, places, offsets, noise = self._parts(parameters)
        moved = self.latent.about(offsets)
        energies = self.energies - np.sum(offsets * (self.latent.overlap + moved.overlap), 1)
        distances = (energies[:, None] - 2 * moved.scores(places)) / noise
        priors = self.members @ np.log(shares + 1e-300)
        return priors - 0.5 * (distances + self.latent.dimensions * np.log(noise)), distances

    def fit(self, parameters: np.ndarray) -> float:
        """Return the logarithm of the posterior density."""
        likelihood = np.logaddexp.reduce(self._joint(parameters)[0], axis=1).sum()
        likelihood += _PRIOR_PARTICLES / self.classes * np.log(self._parts(parameters)[0] + 1e-300).sum()
        offsets = parameters - self.prior_mean
        return float(likelihood - 0.5 * offsets @ self.prior_precision @ offsets)

    def prior(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the gradient of the prior's logarithm, and its information."""
        shares = self._parts(parameters)[0]
        gradient, information = self.prior_precision @ (self.prior_mean - parameters), self.prior_precision.copy()
        gradient[: shares.size] = _PRIOR_PARTICLES * (1 / self.classes - shares.ravel())
        information[: shares.size, : shares.size] = block_diag(*map(_prior_information, shares))
        return gradient, information

    def scores(self, parameters: np.ndarray) -> np.ndarray:
        """Return (N, parameters): the gradient of each particle's log-likelihood."""
        (shares, places, offsets, noise), (joint, distances) = self._parts(parameters), self._joint(parameters)
        posterior = np.exp(joint - np.logaddexp.reduce(joint, axis=1, keepdims=True))
        by_logits = self.members[:, :, None] * (posterior - self.members @ shares)[:, None]
        by_places = (posterior / noise)[:, :, None] * self.latent.about(offsets).pulls(places)
        by_offsets = self._contrasts[:, :, None] * by_places.sum(1)[:, None]
        by_widths = 0.5 * posterior * (distances - self.latent.dimensions)
        by_noise = by_widths.sum(1, keepdims=True) * self.members
        parts = by_logits, by_places, by_offsets, by_noise, by_widths * (len(shares) > 1)
        return np.hstack([part.reshape(len(posterior), -1) for part in parts])

    def result(self, parameters: np.ndarray, molecules: np.ndarray) -> FittedMixture:
        """Return the mixture. Its shares' errors count the copies of one of the `molecules` as one observation."""
        shares, places, _, noise = self._parts(parameters)
        scores, prior = self.scores(parameters), self.prior(parameters)[1]
        order = np.argsort(molecules, kind="stable")
        summed = np.add.reduceat(scores[order], np.unique(molecules[order], return_index=True)[1])
        by_logits = np.zeros((len(parameters), shares.size))
        by_logits[: shares.size] = block_diag(*map(_slopes, shares))
        influence = np.linalg.solve(scores.T @ scores + prior, by_logits)
        populations = Populations(shares.ravel(), influence.T @ (summed.T @ summed + prior) @ influence)
        return FittedMixture(populations, places, float(noise.mean()))
