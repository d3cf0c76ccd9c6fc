"""Before any classes: the working resolution, the noise, and the one map that fits all particles."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..imaging.disc import Disc, centred, disc
from ..imaging.poses import Poses
from ..imaging.reconstruction import Accumulator
from ..imaging.spectra import Spectra
from ..parallel import Team
from .mixture import Mixture
from .model import NO_VARIANCE, Fit, Model
from .sample import Sample

LEAST_RADIUS = 6
_SIGNAL_KEPT, _DIFFERENCE = 0.96, 0.03
_GROUP_PRIOR = 20  # particles: a smaller optics group mostly borrows the others' noise and contrast


@dataclass(frozen=True)
class Whitening:
    """(groups, P) factors that give the noise unit variance, and every group the same contrast."""

    image_gains: np.ndarray
    ctf_gains: np.ndarray

    def then(self, other: Whitening) -> Whitening:
        return Whitening(self.image_gains * other.image_gains, self.ctf_gains * other.ctf_gains)

    def continued(self, wider: Whitening) -> Whitening:
        """These factors, then those of `wider` for its further pixels."""
        known, contrast = self.image_gains.shape[1], self.ctf_gains[:, :1] / self.image_gains[:, :1]
        gains = np.c_[self.image_gains, wider.image_gains[:, known:]]
        return Whitening(gains, gains * contrast)

    def apply(self, spectra: Spectra, groups: np.ndarray) -> None:
        spectra.scale(self.image_gains, self.ctf_gains, groups)


def _group_means(values: np.ndarray, weights: np.ndarray, groups: np.ndarray, count: int, team: Team) -> np.ndarray:
    """(count, columns) ratios of the sums of `values` to the sums of `weights`, shrunk toward the overall one."""
    sums, totals = (
        team.sum(np.stack([np.bincount(groups, column, count) for column in array.T], 1).astype(float))
        for array in (values, weights)
    )
    overall = sums.sum(0) / np.maximum(totals.sum(0), 1e-30)
    prior = _GROUP_PRIOR * totals.sum(0) / max(int(team.sum(len(groups))), 1) + 1e-30
    return (sums + prior * overall) / (totals + prior)


def _shell_power(values: np.ndarray, pixels: Disc, team: Team) -> np.ndarray:
    return team.split_map(lambda rows: pixels.shell_means(rows.real**2 + rows.imag**2), values)


def working_radius(
    spectra: Spectra,
    poses: Poses,
    halves: np.ndarray,
    chosen: np.ndarray,
    radius: int,
    symmetry: np.ndarray,
    team: Team,
) -> int:
    """The shell within which lies nearly all the signal that two independent halves of `chosen` agree on."""
    pixels, part = disc(radius), spectra.take(chosen)
    poses, halves = poses[chosen], halves[chosen]
    sums = [Accumulator(radius, padding=1) for _ in range(2)]

    def insert(half: int) -> None:
        rows = np.flatnonzero(halves == half)
        sums[half].insert(centred(part.values[rows], pixels, poses.shifts[rows]), part.ctf[rows], poses.rotations[rows])

    team.map(insert, range(2))
    for half in sums:
        team.sum(half.grid)
    first, second = (half.complete(symmetry).grid for half in sums)
    z, y, x = np.ogrid[-radius - 1 : radius + 2, -radius - 1 : radius + 2, : radius + 2]
    shell = np.rint(np.sqrt(x * x + y * y + z * z)).astype(int).ravel()
    cross, weight = (
        np.bincount(shell, values.ravel())[1 : radius + 1]
        for values in ((first[..., :2] * second[..., :2]).sum(3), first[..., 2] * second[..., 2])
    )
    power = team.sum(_shell_power(part.values, pixels, team).sum(0, dtype=float))
    signal = cross / np.maximum(weight, 1e-30) * team.sum(pixels.shell_means(np.sum(part.ctf**2, 0, dtype=float)))
    share = np.clip(signal / np.maximum(power, 1e-4 * power.max()), -0.5, 0.5)
    ratio, shells = share / (1 - share), np.arange(1, radius + 1)
    # A shell counts as far as a difference of a few percent of its power could be learned there.
    learnable = _DIFFERENCE * np.abs(ratio) * team.sum(len(spectra)) * len(symmetry) / (2 * shells)
    energy = np.cumsum(ratio * shells * learnable / (1 + learnable))
    return int(np.clip(np.argmax(energy >= _SIGNAL_KEPT * energy.max()) + 1, min(LEAST_RADIUS, radius), radius))


def _measured(spectra: Spectra, pixels: Disc) -> np.ndarray:
    """(n, shells): 0 past the Nyquist frequency of a coarser optics group, else 1."""
    return (pixels.shell_means(np.abs(spectra.ctf)) > 0).astype(float)


def total_whitening(spectra: Spectra, pixels: Disc, groups: np.ndarray, group_count: int, team: Team) -> Whitening:
    """Takes all the power for noise, which is nearly true of experimental images."""
    power = _group_means(
        _shell_power(spectra.values, pixels, team), _measured(spectra, pixels), groups, group_count, team
    )
    gains = np.sqrt(2 / np.maximum(power, 1e-6 * power.max()))[:, pixels.shell - 1]
    return Whitening(gains, gains)


def fit_consensus(
    sample: Sample, groups: np.ndarray, group_count: int, region: np.ndarray, refine_poses: bool
) -> tuple[Mixture, Whitening]:
    """Whiten the sample's spectra in place, and fit one map, the poses and the contrasts to them."""
    spectra, pixels, team = sample.spectra, sample.lattice.disc, sample.team
    assert isinstance(spectra, Spectra)
    whitening, measured = total_whitening(spectra, pixels, groups, group_count, team), _measured(spectra, pixels)
    whitening.apply(spectra, groups)
    mixture = Mixture(sample, Model.empty(sample.lattice.size), Fit.blank(len(sample), 1), region, refine_poses)
    mixture.step()
    total, residual_power = np.full((group_count, pixels.radius), 2.0), np.empty(measured.shape)

    def keep_power(rows: slice, _: Spectra, residuals: np.ndarray) -> None:
        residual_power[rows] = _shell_power(residuals, pixels, team)

    for _ in range(1 if group_count == 1 else 3):
        trust = mixture.fit.trust
        mixture.step(sink=keep_power)
        fit = mixture.fit
        weights = (trust * fit.real * fit.contrast)[:, None] ** 2 * measured
        # In clean images the model's own errors would count as noise, and their pattern as states.
        noise = np.maximum(_group_means(residual_power, weights, groups, group_count, team), 0.03 * total)
        contrast = _group_means((fit.real * fit.contrast)[:, None], fit.real[:, None], groups, group_count, team)
        contrast = np.clip(contrast / (sample.mean(fit.real * fit.contrast) / sample.mean(fit.real)), 0.5, 2)
        total, gains = total * 2 / noise, np.sqrt(2 / noise)[:, pixels.shell - 1]
        change = Whitening(gains, gains * contrast)
        change.apply(spectra, groups)
        whitening, mixture.sample = whitening.then(change), replace(mixture.sample)  # a new sample forgets its density
    mixture.step()
    for _ in range(4):
        before = mixture.model
        if before.variances.max() == NO_VARIANCE and before.shares[-1] < 0.02:
            break
        mixture.step()
        if np.allclose(mixture.model.variances, before.variances, rtol=0.3, atol=0):
            break
    return mixture, whitening
