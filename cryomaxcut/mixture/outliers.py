"""The mixture of particles and junk, over two features: an image's contrast, and the structure that its class leaves.

A particle has a contrast near 1, and leaves noise and at most a little structure. Junk is some other object at the pose
that suits it best, so it has whatever contrast, but only as much as its own structure allows. Both lie on one grid of
contrasts and structures, whose weights are learned: equation 8 of docs/methods.md.
To add a kind of junk, give it cells in `_cells`.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .outlier_features import OutlierFeatures

# The structure that is left, over the energy of the molecule's image; even steps of the logarithm, and their spread.
_STRUCTURES, _STRUCTURE_SPREAD = np.array([0, 0.04, 0.12, 0.33, 0.9, 2.5, 7, 20]), 0.45
_MOST_INLIER_STRUCTURE = 0.12  # a domain that no class has yet, or a loose one
_CONTRASTS, _CONTRAST_SPREAD = np.linspace(0, 1.5, 11), 0.08  # of junk, in steps of about two spreads
# Of another object with the molecule, at the best of all poses: the most that it can be, and the most that is usual.
# What is fainter than the particles, and yet correlates better than is usual, is a particle in thick ice.
_MOST_CORRELATION, _USUAL_CORRELATION = 0.8, 0.7
# The best of many poses finds about this many deviations of the molecule in pure noise. In faint images that is all of
# the molecule, so it counts only up to a contrast that particles seldom have.
_FITTED_NOISE, _MOST_FITTED_CONTRAST = 5, 0.4
_DORMANT_SHARE = 1e-3  # so small that only plain junk is flagged
_MUCH_JUNK = (0.3, 0.5)  # a start with this share of junk takes the images above this quantile of contrast for inliers
_CLASS_PRIOR = 20  # particles: a smaller class mostly borrows the weights of all
_LEAST_SPREAD = 0.05  # of the inliers' contrast, and of the logarithm of their noise
_TINY = 1e-15
_CHUNK = 4096  # particles whose cells stay in the cache


@dataclass(frozen=True)
class OutlierMixture:
    """The distribution of `OutlierFeatures`."""

    weights: np.ndarray  # (classes, 1 + contrasts, structures): row 0 has the inliers' contrast
    is_inlier: np.ndarray  # booleans like `weights`
    contrast: float  # of inliers: the mean,
    contrast_variance: float
    log_noise: float  # and the same of the logarithm of `OutlierFeatures.residual` without structure
    log_noise_variance: float

    def inlier_probability(self, features: OutlierFeatures) -> np.ndarray:
        """Return the (N,) probability of not being junk."""
        order, inlier = np.argsort(features.labels, kind="stable"), np.empty(len(features.labels))
        for rows in np.array_split(order, len(order) // _CHUNK + 1):
            inlier[rows] = _e_step(self, features.take(rows)).inlier
        return inlier

    @property
    def blank_shares(self) -> np.ndarray:
        """Each class's share of images that hold nothing, and whose poses were not even fitted to their noise."""
        return self.weights[:, 1, _STRUCTURES <= _MOST_INLIER_STRUCTURE].sum(1)


class _Expectations(NamedTuple):
    """The result of an E step, on features that are sorted by label."""

    nats: float
    inlier: np.ndarray  # (N,) probabilities
    structures: np.ndarray  # (structures, N) the same, of being in each cell of row 0
    structure: tuple[np.ndarray, np.ndarray]  # as `_structure` gives it
    counts: np.ndarray  # like `OutlierMixture.weights`


@dataclass(frozen=True)
class OutlierFit:
    """An outlier mixture on its way to the nearest maximum of the likelihood."""

    features: OutlierFeatures  # sorted by label
    mixture: OutlierMixture
    learns_junk: bool  # else the junk keeps the dormant weights of its start
    _expectations: _Expectations

    @staticmethod
    def starts(features: OutlierFeatures, classes: int, blank_is_junk: bool) -> tuple[OutlierFit, OutlierFit]:
        """Return a fit that has hardly any junk and keeps it so, and one that starts with much and learns its share."""
        ordered = features.take(np.argsort(features.labels, kind="stable"))
        features = OutlierFeatures(ordered.labels, *(column.astype(np.float32) for column in ordered[1:]))
        cells = [_cells(features.power[features.labels == label], blank_is_junk) for label in range(classes)]
        inliers, junk = np.stack(cells, 1)
        dormant = _start(features, inliers, junk, _DORMANT_SHARE, 0)
        free = _start(features, inliers, junk, *_MUCH_JUNK)
        return OutlierFit._of(features, dormant, False), OutlierFit._of(features, free, True)

    @staticmethod
    def _of(features: OutlierFeatures, mixture: OutlierMixture, learns_junk: bool) -> OutlierFit:
        return OutlierFit(features, mixture, learns_junk, _e_step(mixture, features))

    @property
    def nats(self) -> float:
        """The log-likelihood of the features."""
        return self._expectations.nats

    def step(self) -> OutlierFit:
        """Return the fit after one M step and one E step."""
        mixture = _m_step(self.mixture, self.features, self._expectations, self.learns_junk)
        return OutlierFit._of(self.features, mixture, self.learns_junk)


def _cells(power: np.ndarray, blank_is_junk: bool) -> np.ndarray:
    """Return (2, 1 + contrasts, structures) booleans: where a class's inliers may lie, and where its junk may."""
    fitted = min(_FITTED_NOISE / np.sqrt(np.median(power)) if len(power) else 1, _MOST_FITTED_CONTRAST)
    energy = np.maximum(_CONTRASTS - fitted, 0)[:, None] ** 2
    least, usual = ((1 / correlation**2 - 1) * energy for correlation in (_MOST_CORRELATION, _USUAL_CORRELATION))
    tidy = _STRUCTURES <= _MOST_INLIER_STRUCTURE
    faint = tidy & (usual > _STRUCTURES) & (energy > _CONTRAST_SPREAD**2)
    in_thick_ice = faint & (_CONTRASTS < 1 - 2 * _CONTRAST_SPREAD)[:, None]
    junk = (least <= _STRUCTURES + _CONTRAST_SPREAD**2) & ~faint & (blank_is_junk | ~tidy)
    return np.array([np.r_[tidy[None], in_thick_ice], np.r_[np.zeros_like(tidy)[None], junk]])


def _start(
    features: OutlierFeatures, inliers: np.ndarray, junk: np.ndarray, junk_share: float, quantile: float
) -> OutlierMixture:
    """Return a mixture on these cells, as if the inliers were the images whose contrast lies above a `quantile`."""
    weights = junk * (junk_share / junk.sum((1, 2), keepdims=True)) + inliers * _DORMANT_SHARE
    weights[:, 0] = inliers[:, 0] * (1 - junk_share) / inliers[0, 0].sum()
    chosen = features.contrast >= np.quantile(features.contrast, quantile)
    contrast = max(float(np.median(features.contrast[chosen])), _CONTRAST_SPREAD)
    log_noise = float(np.median(np.log(features.residual[chosen])))
    variance = (3 * _LEAST_SPREAD) ** 2
    return OutlierMixture(weights, inliers, contrast, variance, log_noise, variance)


def _gaussians(deviations: np.ndarray, variances: np.ndarray) -> tuple[np.ndarray, float]:
    """Return (cells, N) densities, each particle's scaled to be near 1 at most; and the summed log of those scales."""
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


def _structure(mixture: OutlierMixture, features: OutlierFeatures) -> tuple[np.ndarray, np.ndarray]:
    """Return (structures, N): how far the log of the residual lies from that of each structure, and its variance."""
    levels = (_STRUCTURES * mixture.contrast**2 / np.exp(mixture.log_noise)).astype(features.signal.dtype)
    excess = np.outer(levels, features.signal)
    whole = 1 + excess
    deviations = np.log(features.residual) - mixture.log_noise - np.log(whole)
    return deviations, mixture.log_noise_variance + (_STRUCTURE_SPREAD * excess / whole) ** 2


def _e_step(mixture: OutlierMixture, features: OutlierFeatures) -> _Expectations:
    means = mixture.contrast * np.r_[1, _CONTRASTS]
    spreads = np.r_[mixture.contrast_variance, np.full(len(_CONTRASTS), (mixture.contrast * _CONTRAST_SPREAD) ** 2)]
    means, spreads = np.array([means, spreads], features.contrast.dtype)[:, :, None]
    offsets, structure = features.contrast - means, _structure(mixture, features)
    for deviations in (offsets, structure[0]):  # the last cells take all beyond them, or the inliers would widen to it
        np.minimum(deviations[-1], 0, out=deviations[-1])
    by_contrast, contrast_nats = _gaussians(offsets, spreads + 1 / features.power)
    by_structure, structure_nats = _gaussians(*structure)
    counts = np.empty_like(mixture.weights)
    inlier, totals = np.empty((2, len(features.labels)), by_contrast.dtype)
    ends = np.searchsorted(features.labels, np.arange(len(mixture.weights) + 1))
    for label, weights in enumerate(mixture.weights.astype(by_contrast.dtype)):
        members = slice(ends[label], ends[label + 1])
        contrasts, structures = by_contrast[:, members], by_structure[:, members]
        totals[members] = np.sum(contrasts * (weights @ structures), 0)
        contrasts /= totals[members]
        inlier[members] = np.sum(contrasts * ((weights * mixture.is_inlier[label]) @ structures), 0)
        counts[label] = weights * (contrasts @ structures.T)
        structures *= weights[0][:, None] * contrasts[0]
    nats = contrast_nats + structure_nats + float(np.log(totals).sum(dtype=float))
    return _Expectations(nats, inlier, by_structure, structure, counts)


def _m_step(
    mixture: OutlierMixture, features: OutlierFeatures, expectations: _Expectations, learns_junk: bool
) -> OutlierMixture:
    """Return new weights, and the means and variances after a step of Fisher scoring."""
    counts = expectations.counts
    of_all_classes = counts.sum(0) / counts.sum() + _DORMANT_SHARE / counts[0].size
    counts = counts + _CLASS_PRIOR * (mixture.weights > 0) * of_all_classes
    weights = counts / counts.sum((1, 2), keepdims=True)
    if not learns_junk:
        weights *= (1 - _DORMANT_SHARE) / np.sum(weights * mixture.is_inlier, (1, 2), keepdims=True)
        weights = np.where(mixture.is_inlier, weights, mixture.weights)
    deviations, variances = features.contrast - mixture.contrast, mixture.contrast_variance + 1 / features.power
    contrast_step, contrast_variance_step = _fisher_steps(deviations, variances, expectations.structures.sum(0))
    noise_step, noise_variance_step = _fisher_steps(*expectations.structure, expectations.structures)
    return replace(
        mixture,
        weights=weights,
        contrast=max(mixture.contrast + contrast_step, _CONTRAST_SPREAD),
        contrast_variance=max(mixture.contrast_variance + contrast_variance_step, _LEAST_SPREAD**2),
        log_noise=mixture.log_noise + noise_step,
        log_noise_variance=max(mixture.log_noise_variance + noise_variance_step, _LEAST_SPREAD**2),
    )


def _fisher_steps(deviations: np.ndarray, variances: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """Return the steps of a Gaussian's mean, and of the part of the `variances` that all share."""
    precision = weights / variances + _TINY
    mean = float(np.sum(precision * deviations) / precision.sum())
    precision /= variances
    return mean, float(np.sum(precision * ((deviations - mean) ** 2 - variances)) / precision.sum())
