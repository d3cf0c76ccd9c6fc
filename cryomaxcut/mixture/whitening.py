"""The noise of each optics group, and the factors that make it white."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..imaging.disc import Disc
from ..imaging.poses import Poses
from ..imaging.spectra import Spectra
from ..kernels.likelihood import Expectations
from ..runtime.executor import Executor
from .e_step import Fit, e_step
from .estimate import Estimate
from .neighbours import NeighbourWeights
from .sample import Sample

WHITE_POWER = 2.0  # of a complex pixel whose two parts have variance 1
_LEAST_NOISE_SHARE = 0.03  # in clean images the model's own errors would count as noise, and their pattern as states
_GROUP_PRIOR = 20  # particles: a smaller optics group mostly borrows the others' noise and contrast
_MOST_GROUP_RESCALING = 2
_CHUNK = 256  # images: the memory plan has no room for a further copy of them all


@dataclass(frozen=True)
class OpticsGroups:
    """The optics group of each of some particles."""

    of_particles: np.ndarray  # (N,) from 0
    count: int  # of the groups in the whole input

    def means(self, values: np.ndarray, weights: np.ndarray, executor: Executor) -> np.ndarray:
        """Return (count, columns) ratios of the sums of `values` to those of `weights`, shrunk toward that of all."""
        sums, totals = self._sums(values, executor), self._sums(weights, executor)
        particles = max(int(executor.sum(len(self.of_particles))), 1)
        overall = sums.sum(0) / np.maximum(totals.sum(0), 1e-30)
        prior = _GROUP_PRIOR * totals.sum(0) / particles + 1e-30
        return (sums + prior * overall) / (totals + prior)

    def _sums(self, values: np.ndarray, executor: Executor) -> np.ndarray:
        columns = [np.bincount(self.of_particles, column, self.count) for column in values.T]
        return executor.sum(np.stack(columns, 1).astype(float))


@dataclass(frozen=True)
class Whitening:
    """(groups, P) factors that give the noise unit variance, and every group the same contrast."""

    image_gains: np.ndarray
    ctf_gains: np.ndarray
    neighbours: NeighbourWeights | None = None  # which are applied after the factors

    @staticmethod
    def of_total_power(spectra: Spectra, pixels: Disc, groups: OpticsGroups, executor: Executor) -> Whitening:
        """Return the whitening that takes all the power for noise, which is nearly true of experimental images."""
        seen, weights = _seen_power(spectra.values, spectra.ctf, pixels, executor)
        power = groups.means(seen, weights, executor)
        gains = whitening_gains(np.maximum(power, 1e-6 * power.max()), pixels)
        return Whitening(gains, gains)

    def then(self, other: Whitening) -> Whitening:
        """Return these factors, followed by `other`."""
        return Whitening(self.image_gains * other.image_gains, self.ctf_gains * other.ctf_gains, other.neighbours)

    def extend(self, wider: Whitening) -> Whitening:
        """Return these factors, and those of `wider` for its further pixels."""
        known = self.image_gains.shape[1]
        contrast = self.ctf_gains[:, :1] / self.image_gains[:, :1]
        gains = np.c_[self.image_gains, wider.image_gains[:, known:]]
        return Whitening(gains, gains * contrast, self.neighbours)

    def apply(self, spectra: Spectra, groups: OpticsGroups, poses: Poses, executor: Executor) -> None:
        """Whiten `spectra` in place."""
        spectra.scale(self.image_gains, self.ctf_gains, groups.of_particles)
        if self.neighbours:
            self.neighbours.apply(spectra, poses, executor)


def whitening_gains(noise_power: np.ndarray, pixels: Disc) -> np.ndarray:
    """Return the (groups, P) factors that whiten noise of this (groups, shells) power."""
    return np.sqrt(WHITE_POWER / noise_power)[:, pixels.shell - 1]


def residual_noise(
    sample: Sample, estimate: Estimate, groups: OpticsGroups, image_power: np.ndarray
) -> tuple[Fit, np.ndarray]:
    """Take an E step, and return it with the (groups, shells) power of its residuals."""
    pixels, executor = sample.lattice.disc, sample.executor
    power, weights = np.empty((2, len(sample), pixels.radius))

    def keep_power(rows: slice, block: Spectra, expectations: Expectations) -> None:
        power[rows], weights[rows] = _seen_power(expectations.residuals, block.ctf, pixels, executor)

    fit = e_step(sample, estimate.with_pose_errors(sample), sink=keep_power)
    noise = groups.means(power, fit.residual_weight[:, None] ** 2 * weights, executor)
    return fit, np.maximum(noise, _LEAST_NOISE_SHARE * image_power)


def group_contrasts(fit: Fit, groups: OpticsGroups) -> np.ndarray:
    """Return (groups, 1): each group's mean contrast over that of all."""
    inlier = fit.state.inlier[:, None]
    contrast = groups.means(inlier * fit.expectations.contrast[:, None], inlier, fit.sample.executor)
    return np.clip(contrast / fit.mean_contrast, 1 / _MOST_GROUP_RESCALING, _MOST_GROUP_RESCALING)


def _seen_power(values: np.ndarray, ctf: np.ndarray, pixels: Disc, executor: Executor) -> np.ndarray:
    """Return (2, n, shells): the power of `values` weighted by the squared `ctf`, and those weights.

    Ice is seen through the CTF, so the noise is strongest where the signal is. With the plain mean of a shell, every
    slice would meet more noise than the model expects, and noise would split.
    """

    def work(start: int) -> np.ndarray:
        rows = slice(start, start + _CHUNK)
        seen = values[rows] * ctf[rows]
        return pixels.shell_means(np.array([seen.real**2 + seen.imag**2, ctf[rows] ** 2]))

    return np.concatenate(executor.map(work, range(0, max(len(values), 1), _CHUNK)), 1)
