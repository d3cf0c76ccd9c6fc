"""Learns where, and at which frequencies, the class differences rise above their noise.

Each frequency band is shrunk by several rules: evenly, by the molecule's envelope, and by the
local power at two scales. The blend of these that predicts
unseen data best is found with Stein's unbiased risk estimate, which is cross-validation in closed
form. A probe of pure noise measures how much of each rule's fit is only noise fitting itself.
"""

from __future__ import annotations

from itertools import product
from typing import NamedTuple

import numpy as np

from ..imaging.lattice import Lattice, gaussian_matrix, separable
from ..runtime.executor import Executor
from .least_squares import non_negative_solve

_LOCAL_WIDTHS = (0.03, 0.07)  # fractions of the box: a ligand and a domain
_COARSE = np.linspace(-0.5, 0.5, 17)  # where the local power is measured, about two widths apart
_VOXELS = 700  # of those, in a task
_UPSAMPLING_WIDTH = 0.03
_INSIDE = 0.01  # the least weight of a voxel that belongs to the region
_PROBE_STEP = 0.05  # of the noise: small enough for a derivative, large enough for float32
_PEAK_OVER_MEAN = 3  # a difference fills only part of the envelope
_LEAST_RATIO = 0.02  # of signal to noise in a band, so that a signal too compact to raise the mean is still sought
_MOST_WEIGHT = 100  # a rule that is all but 0 could get any weight, and its response would be as wild
_RIDGE = 1e-3  # the rules are much alike
_LOCAL_DEVIATIONS = 2.5  # how far local power must pass that of noise to count by half


class _Noise(NamedTuple):
    """What the rules know of the noise. Arrays have one entry for each band."""

    weights: np.ndarray  # which pool the bands into a local power that is 1 for pure noise
    relative: np.ndarray  # the band's signal-to-noise ratio over the pooled one
    scatter: list[float]  # of the local power of noise, for each of `_LOCAL_WIDTHS`


class Denoiser:
    """For volumes of one lattice, whose signal is confined to `region` and is expected within `envelope`."""

    def __init__(self, lattice: Lattice, region: np.ndarray, envelope: np.ndarray, executor: Executor) -> None:
        self._lattice, self._executor = lattice, executor
        self._inside = np.flatnonzero(region > _INSIDE)
        self._region, self._envelope = region.ravel()[self._inside], envelope.ravel()[self._inside]
        self._down = [gaussian_matrix(_COARSE, lattice.axis, width) for width in _LOCAL_WIDTHS]
        self._up = gaussian_matrix(lattice.axis, _COARSE, _UPSAMPLING_WIDTH)
        self._near = np.flatnonzero(separable(region, self._down[0]) > _INSIDE)

    def __call__(self, spectra: np.ndarray, probe: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Denoise (L, ...) half-space `spectra`, whose noise is distributed like `probe`.

        Returns the real volumes, and the (bands, L, L) response of the estimate to the probe.
        """
        lattice, lanes = self._lattice, len(spectra)
        stacked = np.concatenate([spectra, probe])
        bands = np.array(self._executor.map(lambda band: lattice.ifft(stacked * band), lattice.bands))
        signal, noise = bands[:, :lanes], bands[:, lanes:]
        known = self._measured(signal, noise)
        rules, perturbed = self._rules([signal, signal + np.float32(_PROBE_STEP) * noise], known)
        target, whole_noise = self._within(signal.sum(0)), self._within(noise.sum(0))
        estimate, response = (
            np.zeros((lanes, lattice.size**3), np.float32),
            np.zeros((len(lattice.bands), lanes, lanes)),
        )

        def blend_rules(lane: int) -> None:
            own = rules[lane]
            slopes = ((perturbed[lane] - own) @ whole_noise.T).astype(float) / _PROBE_STEP
            blend = non_negative_solve((own @ own.T).astype(float), own @ target[lane] - slopes[:, lane], _RIDGE)
            blend = np.minimum(blend, _MOST_WEIGHT)
            estimate[lane, self._inside] = blend.astype(np.float32) @ own
            response[:, :, lane] = (blend[:, None] * slopes).reshape(-1, len(lattice.bands), lanes).sum(0)
            # Each weight that was fitted is one more degree of freedom, and a symmetric map repeats each of them.
            fitted = np.count_nonzero(blend.reshape(-1, len(lattice.bands)), 0)
            response[:, lane, lane] += fitted * len(lattice.symmetry)

        self._executor.map(blend_rules, range(lanes))
        return estimate.reshape(lanes, *(lattice.size,) * 3), response

    def _within(self, volumes: np.ndarray) -> np.ndarray:
        return volumes.reshape(*volumes.shape[:-3], -1).take(self._inside, axis=-1)

    def _measured(self, signal: np.ndarray, noise: np.ndarray) -> _Noise:
        """A band counts toward the local power as far as it holds signal."""
        variance = np.maximum(np.mean(self._within(noise) ** 2, axis=(1, 2)), 1e-8)
        power = np.mean(self._within(signal) ** 2 * self._envelope, axis=(1, 2)) / self._envelope.mean()
        ratio = np.maximum(power / variance - 1, _LEAST_RATIO) * _PEAK_OVER_MEAN
        pooling = (variance / variance.sum() * ratio / (1 + ratio) ** 2).astype(np.float32)
        pooling /= pooling.sum()
        weights = np.sqrt(pooling / variance).astype(np.float32)
        pooled = np.einsum("b,blzyx->lzyx", weights**2, noise**2)
        scatter = [float(np.std(self._local(pooled, down))) for down in self._down]
        return _Noise(weights, ratio / float(pooling @ ratio), scatter)

    def _local(self, volumes: np.ndarray, down: np.ndarray) -> np.ndarray:
        """(coarse voxels, L) local means."""
        return separable(volumes, down).reshape(len(volumes), -1)[:, self._near].T

    def _local_moments(self, bands: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """(widths, coarse voxels, L, L) second moments, which are the identity for pure noise."""
        lanes = bands.shape[1]
        moments = np.empty((len(self._down), len(self._near), lanes, lanes), np.float32)

        def fill_row(a: int) -> None:
            products = np.einsum("bzyx,blzyx->lzyx", bands[:, a] * weights[:, None, None, None] ** 2, bands[:, a:])
            moments[:, :, a, a:] = moments[:, :, a:, a] = [self._local(products, down) for down in self._down]

        self._executor.map(fill_row, range(lanes))
        return moments

    def _rules(self, data: list[np.ndarray], noise: _Noise) -> np.ndarray:
        """(data, L, rules × bands, voxels inside) candidate estimates, for each of some (bands, L, n, n, n) `data`."""
        inner, (bands, lanes) = self._executor.map(self._within, data), data[0].shape[:2]
        rules = np.empty((len(data), 2 + len(self._down), *inner[0].shape), np.float32)
        moments = np.array([self._local_moments(own, noise.weights) for own in data])
        values, vectors = np.empty(moments.shape[:-1], np.float32), np.empty_like(moments)

        def decompose(task: tuple[int, int, slice]) -> None:
            values[task], vectors[task] = np.linalg.eigh(moments[task])

        def fill(task: tuple[int, int, int]) -> None:
            one, width, band = task
            excess = np.clip(values[one, width] - 1, 0, 1e6)
            excess = excess**3 / (excess**2 + (_LOCAL_DEVIATIONS * noise.scatter[width]) ** 2 * lanes + 1e-12)
            ratio, axes = excess * noise.relative[band], vectors[one, width]
            gains = (axes * (ratio / (1 + ratio))[:, None]) @ axes.transpose(0, 2, 1)
            rules[one, 2 + width, band] = self._locally_mixed(gains, inner[one][band]) * self._region

        for own, values_inside in zip(rules, inner):
            np.multiply(values_inside, self._region, out=own[0])
            np.multiply(own[0], self._envelope, out=own[1])
        cases = range(len(data)), range(len(self._down))
        voxels = [slice(start, start + _VOXELS) for start in range(0, len(self._near), _VOXELS)]
        self._executor.map(decompose, product(*cases, voxels))
        self._executor.map(fill, product(*cases, range(bands)))
        return rules.reshape(len(data), -1, *inner[0].shape[1:]).transpose(0, 2, 1, 3)

    def _locally_mixed(self, gains: np.ndarray, band: np.ndarray) -> np.ndarray:
        """Symmetric (coarse voxels, L, L) `gains` times (L, voxels inside), row by row to keep memory linear in L."""
        out, coarse = np.zeros_like(band), np.zeros((len(band), len(_COARSE) ** 3), np.float32)
        for lane in range(len(band)):
            coarse[lane:, self._near] = gains[:, lane, lane:].T
            row = self._within(separable(coarse[lane:].reshape(-1, *(len(_COARSE),) * 3), self._up))
            out[lane] += np.einsum("mv,mv->v", row, band[lane:])
            out[lane + 1 :] += row[1:] * band[lane]
        return out
