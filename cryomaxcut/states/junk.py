"""Which particles are junk, from two numbers for each: its contrast, and how much structure its class leaves in it.

A particle has a contrast near 1, and leaves noise and at most a little structure. Junk is some other object at the pose
that suits it best, so it has whatever contrast, but only as much as its own structure allows. Both lie on one grid of
contrasts and structures, whose weights are learned: equation 8 of docs/methods.md.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..runtime.executor import Executor

# The structure that is left, over the energy of the molecule's image; even steps of the logarithm, and their spread.
_STRUCTURES, _STRUCTURE_SPREAD = np.array([0, 0.04, 0.12, 0.33, 0.9, 2.5, 7, 20]), 0.45
_MOST_REAL_STRUCTURE = 0.12  # a domain that no class has yet, or a loose one
_CONTRASTS, _CONTRAST_SPREAD = np.linspace(0, 1.5, 11), 0.08  # of junk, in steps of about two spreads
# Of another object with the molecule, at the best of all poses: the most that it can be, and the most that is usual.
# What is fainter than the particles, and yet correlates better than is usual, is a particle in thick ice.
_MOST_CORRELATION, _USUAL_CORRELATION = 0.8, 0.7
# The best of many poses finds about this many deviations of the molecule in pure noise. In faint images that is all of
# the molecule, so it counts only up to a contrast that particles seldom have.
_FITTED_NOISE, _MOST_FITTED_CONTRAST = 3, 0.4
_DORMANT_SHARE = 1e-3  # so small that only plain junk is flagged
# Contrast and noise are not quite Gaussian, so junk gets a share of its own only if that gains this much.
_LEAST_NATS, _LEAST_NATS_EACH = 25, 0.02
_CLASS_PRIOR = 20  # particles: a smaller class mostly borrows the weights of all
_LEAST_SPREADS = (0.05, 0.05)  # of the particles' contrast, and of the logarithm of their noise
_MOST_ITERATIONS, _SETTLED_NATS = 25, 0.5
_TINY = 1e-15
_CHUNK = 4096  # particles whose cells stay in the cache


class Looks(NamedTuple):
    """One row for each particle, as it compares with its most probable class."""

    labels: np.ndarray
    contrast: np.ndarray  # without a prior
    power: np.ndarray  # of the class's slice, over the noise: the precision of `contrast`
    residual: np.ndarray  # energy that is left where the molecule is and at its frequencies, over that of unit noise
    signal: np.ndarray  # the slice's energy, measured like `residual`


@dataclass(frozen=True)
class Sieve:
    """The distribution of `Looks`."""

    weights: np.ndarray  # (classes, 1 + contrasts, structures): row 0 has the particles' contrast
    is_real: np.ndarray  # booleans like `weights`
    contrast: float  # of particles: the mean,
    contrast_variance: float
    log_noise: float  # and the same of the logarithm of `Looks.residual` without structure
    log_noise_variance: float

    def real(self, looks: Looks) -> np.ndarray:
        """(N,) the probability of not being junk."""
        order, real = np.argsort(looks.labels, kind="stable"), np.empty(len(looks.labels))
        for rows in np.array_split(order, len(order) // _CHUNK + 1):
            real[rows] = _expected(self, Looks._make(column[rows] for column in looks)).real
        return real

    @property
    def blank_shares(self) -> np.ndarray:
        """(classes,) of images that hold nothing, and whose poses were not even fitted to their noise."""
        return self.weights[:, 1, _STRUCTURES <= _MOST_REAL_STRUCTURE].sum(1)


class _Expected(NamedTuple):
    """Of `Looks` that are sorted by label."""

    nats: float
    real: np.ndarray  # (N,) probabilities
    structures: np.ndarray  # (structures, N) the same, of being in each cell of row 0
    structure: tuple[np.ndarray, np.ndarray]  # as `_structure` gives it
    counts: np.ndarray  # like `Sieve.weights`


@dataclass
class _Fit:
    """A sieve on its way to the nearest maximum of the likelihood."""

    sieve: Sieve
    expected: _Expected
    cost: float  # in nats, of a free share of junk; 0 if that is held
    gain: float = np.inf  # the size of the last change in `nats`

    @property
    def nats(self) -> float:
        return self.expected.nats - self.cost

    def may_reach(self, nats: float, steps: int) -> bool:
        """Steps gain less and less, so what would not catch up at its present rate never will."""
        return self.nats + steps * self.gain > nats

    def improve(self, looks: Looks) -> None:
        self.sieve, before = _improved(self.sieve, looks, self.expected, hold_junk=not self.cost), self.nats
        self.expected = _expected(self.sieve, looks)
        self.gain = abs(self.nats - before)


def learn_sieve(looks: Looks, classes: int, blank_is_junk: bool, executor: Executor) -> Sieve:
    """The best fit with hardly any junk, or with a free share of it if that is clearly better."""
    order = np.argsort(looks.labels, kind="stable")
    looks = Looks(looks.labels[order], *(column[order].astype(np.float32) for column in looks[1:]))
    real, junk = np.stack([_cells(looks.power[looks.labels == k], blank_is_junk) for k in range(classes)], 1)
    # Where there is much junk, the particles are those of higher contrast.
    dormant, free = _start(looks, real, junk, _DORMANT_SHARE, 0), _start(looks, real, junk, 0.3, 0.5)
    cost = _LEAST_NATS + _LEAST_NATS_EACH * len(looks.labels)
    fits = [_Fit(dormant, _expected(dormant, looks), 0), _Fit(free, _expected(free, looks), cost)]
    for remaining in range(_MOST_ITERATIONS, 0, -1):
        best = max(fit.nats for fit in fits)
        moving = [fit for fit in fits if fit.gain >= _SETTLED_NATS and fit.may_reach(best, remaining)]
        executor.map(lambda fit: fit.improve(looks), moving)
    return max(fits, key=lambda fit: fit.nats).sieve


def _cells(power: np.ndarray, blank_is_junk: bool) -> np.ndarray:
    """(2, 1 + contrasts, structures) booleans: where a class's particles may lie, and where its junk may."""
    fitted = min(_FITTED_NOISE / np.sqrt(np.median(power)) if len(power) else 1, _MOST_FITTED_CONTRAST)
    energy, tidy = np.maximum(_CONTRASTS - fitted, 0)[:, None] ** 2, _STRUCTURES <= _MOST_REAL_STRUCTURE
    least, usual = ((1 / correlation**2 - 1) * energy for correlation in (_MOST_CORRELATION, _USUAL_CORRELATION))
    faint = tidy & (usual > _STRUCTURES) & (energy > _CONTRAST_SPREAD**2)
    junk = (least <= _STRUCTURES + _CONTRAST_SPREAD**2) & ~faint & (blank_is_junk | ~tidy)
    return np.array(
        [np.r_[tidy[None], faint & (_CONTRASTS < 1 - 2 * _CONTRAST_SPREAD)[:, None]], np.r_[[tidy & False], junk]]
    )


def _start(looks: Looks, real: np.ndarray, junk: np.ndarray, junk_share: float, quantile: float) -> Sieve:
    """As if the particles were those whose contrast lies above this `quantile`."""
    weights = junk * (junk_share / junk.sum((1, 2), keepdims=True)) + real * _DORMANT_SHARE
    weights[:, 0] = real[:, 0] * (1 - junk_share) / real[0, 0].sum()
    some = looks.contrast >= np.quantile(looks.contrast, quantile)
    contrast, noise = float(np.median(looks.contrast[some])), float(np.median(np.log(looks.residual[some])))
    return Sieve(
        weights,
        real,
        max(contrast, _CONTRAST_SPREAD),
        (3 * _LEAST_SPREADS[0]) ** 2,
        noise,
        (3 * _LEAST_SPREADS[1]) ** 2,
    )


def _gaussians(deviations: np.ndarray, variances: np.ndarray) -> tuple[np.ndarray, float]:
    """(cells, N) densities, each particle's scaled to be near 1 at most; and the summed logarithm of those scales."""
    precision = 1 / variances
    logs = np.square(deviations)
    logs *= precision
    least = logs.min(0)
    logs -= least
    logs *= -0.5
    # The product of two of them and a weight must not underflow.
    densities = np.exp(np.maximum(logs, np.log(np.finfo(logs.dtype).tiny) / 3, out=logs), out=logs)
    densities *= np.sqrt(precision, out=precision)
    return densities, -0.5 * float(least.sum(dtype=float))


def _structure(sieve: Sieve, looks: Looks) -> tuple[np.ndarray, np.ndarray]:
    """(structures, N): how far the logarithm of the residual lies from that of each structure, and its variance."""
    levels = (_STRUCTURES * sieve.contrast**2 / np.exp(sieve.log_noise)).astype(looks.signal.dtype)
    excess = np.outer(levels, looks.signal)
    whole = 1 + excess
    deviations = np.log(looks.residual) - sieve.log_noise - np.log(whole)
    return deviations, sieve.log_noise_variance + (_STRUCTURE_SPREAD * excess / whole) ** 2


def _expected(sieve: Sieve, looks: Looks) -> _Expected:
    spreads = np.r_[sieve.contrast_variance, np.full(len(_CONTRASTS), (sieve.contrast * _CONTRAST_SPREAD) ** 2)]
    means, spreads = np.array([sieve.contrast * np.r_[1, _CONTRASTS], spreads], looks.contrast.dtype)[:, :, None]
    by_contrast, first = _gaussians(looks.contrast - means, spreads + 1 / looks.power)
    structure = _structure(sieve, looks)
    by_structure, second = _gaussians(*structure)
    counts, (real, totals) = np.empty_like(sieve.weights), np.empty((2, len(looks.labels)), by_contrast.dtype)
    ends = np.searchsorted(looks.labels, np.arange(len(sieve.weights) + 1))
    for label, weights in enumerate(sieve.weights.astype(by_contrast.dtype)):
        members = slice(ends[label], ends[label + 1])
        contrasts, structures = by_contrast[:, members], by_structure[:, members]
        totals[members] = np.sum(contrasts * (weights @ structures), 0)
        contrasts /= totals[members]
        real[members] = np.sum(contrasts * ((weights * sieve.is_real[label]) @ structures), 0)
        counts[label] = weights * (contrasts @ structures.T)
        structures *= weights[0][:, None] * contrasts[0]
    return _Expected(first + second + float(np.log(totals).sum(dtype=float)), real, by_structure, structure, counts)


def _improved(sieve: Sieve, looks: Looks, expected: _Expected, hold_junk: bool) -> Sieve:
    """One step of expectation-maximisation, with Fisher scoring for the variances."""
    _, _, structures, structure, counts = expected
    counts = counts + _CLASS_PRIOR * (sieve.weights > 0) * (
        counts.sum(0) / counts.sum() + _DORMANT_SHARE / counts[0].size
    )
    weights = counts / counts.sum((1, 2), keepdims=True)
    if hold_junk:
        weights *= (1 - _DORMANT_SHARE) / np.sum(weights * sieve.is_real, (1, 2), keepdims=True)
        weights = np.where(sieve.is_real, weights, sieve.weights)
    contrast = _scored(looks.contrast - sieve.contrast, sieve.contrast_variance + 1 / looks.power, structures.sum(0))
    noise = _scored(*structure, structures)
    return replace(
        sieve,
        weights=weights,
        contrast=max(sieve.contrast + contrast[0], _CONTRAST_SPREAD),
        contrast_variance=max(sieve.contrast_variance + contrast[1], _LEAST_SPREADS[0] ** 2),
        log_noise=sieve.log_noise + noise[0],
        log_noise_variance=max(sieve.log_noise_variance + noise[1], _LEAST_SPREADS[1] ** 2),
    )


def _scored(deviations: np.ndarray, variances: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """The steps of a Gaussian's mean, and of the part of the `variances` that all share."""
    precision = weights / variances + _TINY
    mean = float(np.sum(precision * deviations) / precision.sum())
    precision /= variances
    return mean, float(np.sum(precision * ((deviations - mean) ** 2 - variances)) / precision.sum())
