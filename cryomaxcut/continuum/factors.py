"""Factors: volumes of which each particle has its own amount. They are refined together with the class maps."""

from __future__ import annotations

import numpy as np

from ..kernels.latent import summed_uncertainty
from ..mixture.e_step import Evaluator, Fit, e_step, e_step_with_new_factors, score
from ..mixture.estimate import Estimate
from ..mixture.gain import gain_over
from ..mixture.m_step import m_step
from ..mixture.refinement import iterate, refine
from ..mixture.sample import Sample
from .latent import FOR_RARE_STATES, least_variance

_FIRST_VARIANCE = 3  # of the amounts that an eigenvector gives: the images then have little say in the first step
# The M step takes the scale of a strong factor all the way, and that of a faint one twice as far. This suits both.
_RELAXATION = 2 / 3
_RIDGE = 1e-5  # for a factor that is 0
_CHUNK = 2048  # particles
_MOST_STEPS, _CONVERGED_Z = 5, 3  # the standard errors that a step must gain for another to follow


def as_linear_model(sample: Sample, estimate: Estimate) -> Estimate:
    """Return the estimate with one class, and with a factor for each way in which its classes and factors vary."""
    model = estimate.model
    centre, variances = np.r_[np.zeros(model.rank), model.shares], np.r_[np.ones(model.rank), model.shares]
    spreads = np.diag(np.sqrt(variances)) @ (np.eye(len(centre)) - np.outer(centre > 0, centre))
    spectra = sample.lattice.fft(np.concatenate([model.factors.mean(0), model.differences])) * np.sqrt(sample.metric)
    spectra = spectra.reshape(len(spectra), -1)
    strengths, axes = np.linalg.eigh((spectra @ spectra.conj().T).real.astype(float))
    strongest = axes.T[strengths > least_variance(sample.total, FOR_RARE_STATES)][::-1]
    return estimate.recombine(centre[None], np.ones(1), strongest @ spreads).with_model(learns_factors=True)


def fit_further_factors(fit: Fit, amounts: np.ndarray) -> Fit | None:
    """Return the fit with a factor for each column of the (N, S) `amounts`, or None if all of them die out at once."""
    return _survivors(_start(fit.sample, fit.estimate, amounts, score), fit)


def add_factors(fit: Fit, volumes: np.ndarray) -> Fit | None:
    """Return the same for factors that start as (S, n, n, n) `volumes`, in which no particle has a part yet."""
    model = fit.model
    larger = fit.estimate.blend_factors(np.eye(model.rank + len(volumes), model.rank))
    factors = np.concatenate([model.factors, np.repeat(volumes[None], model.folds, 0)], 1)
    return _survivors(score(fit.sample, larger.with_model(factors=factors, learns_factors=True)), fit)


def _survivors(trial: Fit, earlier: Fit) -> Fit | None:
    """Return the refined factors that vary, or None if they are no more than those of the `earlier` fit that do."""
    alive = _alive(trial)
    if len(alive) <= (earlier.model.rank and len(_alive(earlier))):
        return None
    return _refine(e_step(trial.sample, trial.estimate.blend_factors(alive)), _MOST_STEPS)


def relearn_factors(sample: Sample, estimate: Estimate, amounts: np.ndarray, steps: int = 0) -> Fit:
    """Learn the maps and factors anew, and refine them for so many `steps`. Later M steps leave the factors alone.

    A further factor is tried for each column of the (N, S) `amounts`, which have a variance of 1.
    """
    return refine_factors(_start(sample, estimate, amounts, e_step if steps else score), steps)


def refine_factors(fit: Fit, steps: int) -> Fit:
    """Refine a `fit` that learns its factors and keeps its inner products. Later M steps leave the factors alone."""
    return _refine(fit, steps).with_fixed_factors()


def _start(sample: Sample, estimate: Estimate, amounts: np.ndarray, evaluate: Evaluator) -> Fit:
    """Take the first steps. The amounts have seen every particle's noise, so these are not cross-validated."""
    fit = iterate(e_step_with_new_factors(sample, estimate, amounts * np.sqrt(_FIRST_VARIANCE)), 1)
    return evaluate(sample, _relaxed_m_step(fit))


def _refine(fit: Fit, steps: int) -> Fit:
    def propose(fit: Fit) -> Estimate | None:
        return _relaxed_m_step(fit) if fit.model.rank else None

    def has_converged(before: Fit, after: Fit) -> bool:
        return gain_over(after, before.log_likelihood).z < _CONVERGED_Z

    return refine(fit, steps, propose, has_converged, _prune)


def _prune(fit: Fit) -> Fit:
    alive = _alive(fit)
    return e_step(fit.sample, fit.estimate.blend_factors(alive)) if len(alive) < fit.model.rank else fit


def _alive(fit: Fit) -> np.ndarray:
    """Return orthonormal (S, R) blends of the factors, along which the particles vary more than noise does.

    The others must go at once: the M step divides by a factor's variance, and so would blow up any error in the noise.
    """
    unit, power, executor = np.eye(fit.model.rank), _power(fit), fit.sample.executor
    weights = fit.state.inlier / max(float(executor.sum(fit.state.inlier.sum())), 1e-30)
    known = unit - executor.sum(_uncertainty(fit, weights))
    excess = executor.sum((fit.amounts.T * weights) @ fit.amounts) - known
    inverse = np.linalg.inv(known + _RIDGE * unit)
    covariance = unit + inverse @ excess @ inverse  # one step of Fisher scoring
    root = np.linalg.cholesky(fit.mean(power) + _RIDGE * unit)
    variances, axes = np.linalg.eigh(root.T @ covariance @ root)
    varying = axes[:, variances > least_variance(fit.sample.total)]
    return np.linalg.qr(np.linalg.solve(root.T, varying))[0].T


def _power(fit: Fit) -> np.ndarray:
    """Return the (N, R, R) inner products of the factors' slices, over the noise."""
    return fit.expectations.factor_grams[:, : fit.model.rank, : fit.model.rank]


def _uncertainty(fit: Fit, weights: np.ndarray) -> np.ndarray:
    """Return the (R, R) posterior covariances of this rank's amounts, summed with these `weights`."""
    power = _power(fit)
    parts = fit.sample.executor.over_rows(
        lambda rows: summed_uncertainty(np.ascontiguousarray(power[rows]), weights[rows]), len(power), _CHUNK
    )
    return sum(parts, np.zeros(power.shape[1:]))


def _relaxed_m_step(fit: Fit) -> Estimate:
    return fit.estimate.toward(_expanded_m_step(fit), _RELAXATION)


def _expanded_m_step(fit: Fit) -> Estimate:
    """Take an M step, and bring the amounts back to a mean of 0 in each class and a variance of 1.

    The M step alone does that the more slowly the stronger a factor is (Liu, Rubin and Wu, Biometrika 85 (1998) 755).
    """
    estimate, executor = m_step(fit), fit.sample.executor
    rank, classes = fit.model.rank, fit.model.classes
    weights = fit.responsibilities * fit.state.weight[:, None]
    counts = executor.sum(weights.sum(0)) + 1
    means = executor.sum(weights.T @ fit.amounts) / counts[:, None]
    offsets = fit.amounts - fit.responsibilities @ means
    totals = weights.sum(1)
    scatter = (offsets.T * totals) @ offsets + _uncertainty(fit, totals)
    values, vectors = np.linalg.eigh(executor.sum(scatter) / counts.sum())
    root = (vectors * np.sqrt(values)) @ vectors.T
    spreads = np.c_[root, np.zeros((rank, classes))]
    return estimate.recombine(np.c_[means, np.eye(classes)], estimate.model.shares, spreads)
