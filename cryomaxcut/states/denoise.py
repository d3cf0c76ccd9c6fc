"""Learns where, and at which frequencies, the class differences rise above their noise.

Each frequency band is shrunk by several rules: evenly, by the molecule's envelope, and by the
local power at two scales. The blend of these that predicts
unseen data best is found with Stein's unbiased risk estimate, which is cross-validation in closed
form. A probe of pure noise measures how much of each rule's fit is only noise fitting itself.
"""

from __future__ import annotations

import numpy as np

from ..imaging.lattice import Lattice, gaussian_matrix, separable
from ..parallel import Team

_LOCAL_WIDTHS = (0.03, 0.07)  # fractions of the box
_PROBE_STEP = 0.05
_PEAK_OVER_MEAN = 3  # a difference fills only part of the envelope


class Denoiser:
    def __init__(self, lattice: Lattice, region: np.ndarray, envelope: np.ndarray, team: Team) -> None:
        """Differences are confined to `region`, and are expected within `envelope`."""
        self._lattice, self._team = lattice, team
        self._inside = np.flatnonzero(region > 0.01)
        self._region, self._envelope = region.ravel()[self._inside], envelope.ravel()[self._inside]
        count = 3 + lattice.radius // 8
        centres = 2 * (lattice.radius / 2) ** (np.linspace(0, 1, count) ** 0.75)
        self._bands = np.array(
            [np.interp(lattice.frequency, centres, row) * lattice.passband for row in np.eye(count)], np.float32
        )
        coarse = np.linspace(-0.5, 0.5, 17)
        self._down = [gaussian_matrix(coarse, lattice.axis, width) for width in _LOCAL_WIDTHS]
        self._up = gaussian_matrix(lattice.axis, coarse, 0.03)
        self._near = np.flatnonzero(separable(region, self._down[0]) > 1e-2)

    def __call__(self, spectra: np.ndarray, probe: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Denoise (L, ...) half-space `spectra`, whose noise is distributed like `probe`.

        Returns the real volumes, and the (L, L) response of the estimate to the probe.
        """
        lattice, lanes = self._lattice, len(spectra)
        stacked = np.concatenate([spectra, probe])
        bands = np.array(self._team.map(lambda band: lattice.ifft(stacked * band), self._bands))
        signal, noise = bands[:, :lanes], bands[:, lanes:]
        inner_signal, inner_noise = self._within(signal), self._within(noise)
        variance = np.maximum(np.mean(inner_noise**2, axis=(1, 2)), 1e-8)
        # A band counts toward the local power as far as it holds signal.
        ratio = np.mean(inner_signal**2 * self._envelope, axis=(1, 2)) / self._envelope.mean() / variance - 1
        ratio = np.maximum(ratio, 0.02) * _PEAK_OVER_MEAN
        pooling = (variance / variance.sum() * ratio / (1 + ratio) ** 2).astype(np.float32)
        pooling /= pooling.sum()
        weights = np.sqrt(pooling / variance).astype(np.float32)
        floors = [self._local_moments(noise, weights, down) for down in self._down]
        scatter = [float(np.std(np.einsum("vll->vl", floor))) for floor in floors]
        relative = ratio / float(pooling @ ratio)
        rules, perturbed = self._team.map(
            lambda data: self._rules(data, weights, variance, scatter, relative),
            (signal, signal + np.float32(_PROBE_STEP) * noise),
        )
        target, whole_noise = inner_signal.sum(0), inner_noise.sum(0)
        estimate, response = np.zeros((lanes, lattice.size**3), np.float32), np.zeros((lanes, lanes))
        for lane in range(lanes):
            own = rules[lane]
            slopes = (perturbed[lane] @ whole_noise.T - own @ whole_noise.T).astype(float) / _PROBE_STEP
            gram = (own @ own.T).astype(float)
            blend = _non_negative_solve(gram, own @ target[lane] - slopes[:, lane])
            estimate[lane, self._inside] = blend.astype(np.float32) @ own
            response[:, lane] = blend @ slopes
            # Each weight that was fitted is one more degree of freedom.
            response[lane, lane] += np.count_nonzero(blend)
        return estimate.reshape(lanes, *(lattice.size,) * 3), response

    def _within(self, volumes: np.ndarray) -> np.ndarray:
        return volumes.reshape(*volumes.shape[:-3], -1).take(self._inside, axis=-1)

    def _local_moments(self, bands: np.ndarray, weights: np.ndarray, down: np.ndarray) -> np.ndarray:
        """(coarse voxels, L, L) second moments, which are the identity for pure noise."""
        scaled = bands * weights[:, None, None, None, None]
        lanes = bands.shape[1]
        moments = np.empty((len(self._near), lanes, lanes), np.float32)
        for a in range(lanes):
            products = separable(np.einsum("bzyx,blzyx->lzyx", scaled[:, a], scaled[:, a:]), down)
            moments[:, a, a:] = moments[:, a:, a] = products.reshape(lanes - a, -1)[:, self._near].T
        return moments

    def _rules(
        self, bands: np.ndarray, weights: np.ndarray, variance: np.ndarray, scatter: list[float], relative: np.ndarray
    ) -> np.ndarray:
        """(L, rules × bands, voxels inside) candidate estimates."""
        inner, lanes = self._within(bands), bands.shape[1]
        rules = [inner * self._region, inner * (self._region * self._envelope)]
        for down, spread in zip(self._down, scatter):
            values, vectors = np.linalg.eigh(self._local_moments(bands, weights, down))
            excess = np.clip(values - 1, 0, 1e6)
            excess = excess**3 / (excess**2 + (2.5 * spread) ** 2 * lanes + 1e-12)
            out = np.empty_like(inner)
            for b, band in enumerate(inner):
                ratio = excess * relative[b]
                gain = np.zeros((lanes, lanes, 17**3), np.float32)
                gain[:, :, self._near] = (
                    (vectors * (ratio / (1 + ratio))[:, None]) @ vectors.transpose(0, 2, 1)
                ).transpose(1, 2, 0)
                gain = self._within(separable(gain.reshape(lanes, lanes, 17, 17, 17), self._up))
                out[b] = np.einsum("lmv,mv->lv", gain, band) * self._region
            rules.append(out)
        return np.concatenate(rules).transpose(1, 0, 2)


def _non_negative_solve(gram: np.ndarray, target: np.ndarray) -> np.ndarray:
    """The x >= 0 that minimises xᵀ gram x / 2 - targetᵀ x, by Lawson and Hanson's active set."""
    scale = np.sqrt(np.maximum(np.diag(gram), 1e-30))
    gram, target = gram / np.outer(scale, scale) + 1e-3 * np.eye(len(gram)), target / scale
    x, active = np.zeros(len(target)), np.zeros(len(target), bool)
    for _ in range(3 * len(target)):
        pull = np.where(active, -np.inf, target - gram @ x)
        if pull.max() <= 1e-9:
            break
        active[pull.argmax()] = True
        while True:
            trial = np.zeros_like(x)
            trial[active] = np.linalg.solve(gram[np.ix_(active, active)], target[active])
            blocked = trial < 0
            if not blocked.any():
                break
            x += np.min(x[blocked] / (x[blocked] - trial[blocked])) * (trial - x)
            active &= ~blocked | (x > 1e-12)
        x = trial
    return x / scale
