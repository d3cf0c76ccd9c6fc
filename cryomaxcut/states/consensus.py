"""Before any classes: the working resolution, the noise, and the one map that fits all particles."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from ..imaging.disc import Disc, centred, disc
from ..imaging.molecule import envelope
from ..imaging.poses import Poses
from ..imaging.spectra import Spectra
from ..kernels.likelihood import Findings
from ..reconstruction.accumulator import Accumulator
from ..runtime.executor import Executor
from .assessment import Pass, assess, glance
from .junk import Looks, Sieve
from .model import Model
from .refinement import refine
from .sample import FOLDS, Sample
from .screening import looks_of, screened, sieve_for
from .surroundings import Surroundings, measure_surroundings
from .update import first_model, update

LEAST_RADIUS = 6
# The first resolution only has to show the classes: shells are added afterwards while they predict better.
_SIGNAL_KEPT = 0.96
_DIFFERENCE = 0.03  # the share of the molecule's power in a typical difference between states
_WHITE_POWER = 2.0  # of a complex pixel whose two parts have variance 1
_LEAST_NOISE_SHARE = 0.03  # in clean images the model's own errors would count as noise, and their pattern as states
_GROUP_ROUNDS, _MOST_GROUP_RESCALING = 3, 2  # the groups' noise and contrast depend on each other, through the map
_MOST_STEPS, _VARIANCES_KNOWN = 4, 0.3  # the priors need only be roughly right: the classes' steps go on learning them
_GROUP_PRIOR = 20  # particles: a smaller optics group mostly borrows the others' noise and contrast
_MOST_SCREENINGS = 3  # the junk and the map depend on each other
# A blank image is a bad pick, unless there is a sign of subtraction: so many of them that no picker is that bad, or a
# molecule that fills less of the box than a ball of a fifth of its width in radius does.
_MOST_BLANK_PICKS, _LEAST_WHOLE_MOLECULE = 1 / 3, 4 / 3 * np.pi * 0.2**3
_LEAST_BLANK_SHARE = 0.02
_CHUNK = 256  # images: the memory plan has no room for a further copy of them all


@dataclass(frozen=True)
class Whitening:
    """(groups, P) factors that give the noise unit variance, and every group the same contrast."""

    image_gains: np.ndarray
    ctf_gains: np.ndarray
    surroundings: Surroundings | None = None  # which are cleared after the factors

    def then(self, other: Whitening) -> Whitening:
        """These factors, followed by `other`."""
        return Whitening(self.image_gains * other.image_gains, self.ctf_gains * other.ctf_gains, other.surroundings)

    def continued(self, wider: Whitening) -> Whitening:
        """These factors, then those of `wider` for its further pixels."""
        known, contrast = self.image_gains.shape[1], self.ctf_gains[:, :1] / self.image_gains[:, :1]
        gains = np.c_[self.image_gains, wider.image_gains[:, known:]]
        return Whitening(gains, gains * contrast, self.surroundings)

    def apply(self, spectra: Spectra, groups: np.ndarray, poses: Poses, executor: Executor) -> None:
        """Whiten `spectra` in place. `groups` gives each row's optics group."""
        spectra.scale(self.image_gains, self.ctf_gains, groups)
        if self.surroundings:
            self.surroundings.clear(spectra, poses, executor)


def _group_means(
    values: np.ndarray, weights: np.ndarray, groups: np.ndarray, count: int, executor: Executor
) -> np.ndarray:
    """(count, columns) ratios of the sums of `values` to the sums of `weights`, shrunk toward the overall one."""
    sums, totals = (
        executor.sum(np.stack([np.bincount(groups, column, count) for column in array.T], 1).astype(float))
        for array in (values, weights)
    )
    overall = sums.sum(0) / np.maximum(totals.sum(0), 1e-30)
    prior = _GROUP_PRIOR * totals.sum(0) / max(int(executor.sum(len(groups))), 1) + 1e-30
    return (sums + prior * overall) / (totals + prior)


def _shell_power(values: np.ndarray, pixels: Disc, executor: Executor) -> np.ndarray:
    return executor.split_map(lambda rows: pixels.shell_means(rows.real**2 + rows.imag**2), values)


def working_radius(
    spectra: Spectra,
    poses: Poses,
    halves: np.ndarray,
    chosen: np.ndarray,
    radius: int,
    symmetry: np.ndarray,
    executor: Executor,
) -> int:
    """The shell within which lies nearly all the signal that two independent halves of `chosen` agree on."""
    pixels, part = disc(radius), spectra.take(chosen)
    poses, halves = poses[chosen], halves[chosen]
    sums = [Accumulator(radius, padding=1) for _ in range(2)]

    def insert(half: int) -> None:
        rows = np.flatnonzero(halves == half)
        sums[half].insert(centred(part.values[rows], pixels, poses.shifts[rows]), part.ctf[rows], poses.rotations[rows])

    executor.map(insert, range(2))
    for half in sums:
        executor.sum(half.grid)
    first, second = (half.complete(symmetry).grid for half in sums)
    z, y, x = np.ogrid[-radius - 1 : radius + 2, -radius - 1 : radius + 2, : radius + 2]
    shell = np.rint(np.sqrt(x * x + y * y + z * z)).astype(int).ravel()
    cross, weight = (
        np.bincount(shell, values.ravel())[1 : radius + 1]
        for values in ((first[..., :2] * second[..., :2]).sum(3), first[..., 2] * second[..., 2])
    )
    power = executor.sum(_shell_power(part.values, pixels, executor).sum(0, dtype=float))
    signal = cross / np.maximum(weight, 1e-30) * executor.sum(pixels.shell_means(np.sum(part.ctf**2, 0, dtype=float)))
    share = np.clip(signal / np.maximum(power, 1e-4 * power.max()), -0.5, 0.5)
    ratio, shells = share / (1 - share), np.arange(1, radius + 1)
    # A shell counts as far as a difference of a few percent of its power could be learned there.
    learnable = _DIFFERENCE * np.abs(ratio) * executor.sum(len(spectra)) * len(symmetry) / (2 * shells)
    energy = np.cumsum(ratio * shells * learnable / (1 + learnable))
    return int(np.clip(np.argmax(energy >= _SIGNAL_KEPT * energy.max()) + 1, min(LEAST_RADIUS, radius), radius))


def _seen_power(values: np.ndarray, ctf: np.ndarray, pixels: Disc, executor: Executor) -> np.ndarray:
    """(2, n, shells): the power of `values` weighted by the squared `ctf`, and those weights.

    Ice is seen through the CTF, so the noise is strongest where the signal is. With the plain mean of a shell, every
    slice would meet more noise than the model expects, and noise would split.
    """

    def work(start: int) -> np.ndarray:
        rows = slice(start, start + _CHUNK)
        seen = values[rows] * ctf[rows]
        return pixels.shell_means(np.array([seen.real**2 + seen.imag**2, ctf[rows] ** 2]))

    return np.concatenate(executor.map(work, range(0, max(len(values), 1), _CHUNK)), 1)


def total_whitening(
    spectra: Spectra, pixels: Disc, groups: np.ndarray, group_count: int, executor: Executor
) -> Whitening:
    """Takes all the power for noise, which is nearly true of experimental images."""
    seen, weights = _seen_power(spectra.values, spectra.ctf, pixels, executor)
    power = _group_means(seen, weights, groups, group_count, executor)
    gains = np.sqrt(_WHITE_POWER / np.maximum(power, 1e-6 * power.max()))[:, pixels.shell - 1]
    return Whitening(gains, gains)


def fit_consensus(sample: Sample, region: np.ndarray, groups: np.ndarray, group_count: int) -> tuple[Pass, Whitening]:
    """Whiten the sample's spectra in place, set the junk apart, and fit one map, the poses and the contrasts.

    `region` is where classes may later differ, and `groups` gives each particle's optics group, from 0.
    `Sample.subtracted` says whether the table hints at subtraction; in the pass, whether the images show it.
    """
    spectra, pixels = sample.spectra, sample.lattice.disc
    assert isinstance(spectra, Spectra)
    whitening = total_whitening(spectra, pixels, groups, group_count, sample.executor)
    whitening.apply(spectra, groups, sample.poses, sample.executor)
    model, power = (
        first_model(sample, Model.empty(region, len(sample))),
        np.full((group_count, pixels.radius), _WHITE_POWER),
    )
    rounds = 1 if group_count == 1 else _GROUP_ROUNDS
    for last in np.arange(rounds) == rounds - 1:
        if last:  # else a fainter group would be taken for junk
            found = _without_junk(glance(sample, model.measuring_poses(sample)))
            sample, model = found.sample, found.model
        found, noise = _residual_noise(sample, model, groups, power)
        model, gains = update(found), np.sqrt(_WHITE_POWER / noise)[:, pixels.shell - 1]
        surroundings = measure_surroundings(found) if last else None
        gains = gains / np.sqrt(surroundings.noise) if surroundings else gains
        change = Whitening(gains, gains * _group_contrast(found, groups, group_count), surroundings)
        change.apply(spectra, groups, found.poses, sample.executor)
        whitening, power = whitening.then(change), power * _WHITE_POWER / noise
        sample = replace(sample)  # a new sample forgets its density
    if not sample.subtracted:  # there, they could stand in for the absence of the remainder
        model = replace(model, nuisances=model.nuisances.with_distortions())
    if sample.folds is not None:
        model = model.in_folds(FOLDS)
    return screened(_settled(assess(sample, update(assess(sample, model.measuring_poses(sample)))))), whitening


def _without_junk(found: Pass) -> Pass:
    """From the pass of a map of everything, to that of a map of the particles alone."""
    plain = replace(found, sample=replace(found.sample, subtracted=False))
    looks = looks_of(plain)
    sieve = sieve_for(plain, looks)
    if _shows_subtraction(found, sieve):
        return _screened_again(replace(found, sample=replace(found.sample, subtracted=True)), None)
    return _screened_again(plain, (looks, sieve))


def _screened_again(found: Pass, known: tuple[Looks, Sieve] | None) -> Pass:
    for _ in range(_MOST_SCREENINGS):
        before, found, known = found, screened(found, known, assess), None
        if found is before:
            break
        found = glance(found.sample, update(found))
    return found


def _shows_subtraction(found: Pass, plain: Sieve) -> bool:
    """Whether blank images are a state. An empty pick has its pose fitted to its noise, and these have not."""
    blank = float(plain.blank_shares[0])
    small = np.mean(envelope(found.sample.lattice, found.model.consensus) > 0.5) < _LEAST_WHOLE_MOLECULE
    return blank > (_LEAST_BLANK_SHARE if found.sample.subtracted or small else _MOST_BLANK_PICKS)


def _residual_noise(sample: Sample, model: Model, groups: np.ndarray, power: np.ndarray) -> tuple[Pass, np.ndarray]:
    """A pass, and the (groups, shells) power of its residuals. `power` is that of the images."""
    pixels, executor = sample.lattice.disc, sample.executor
    residual_power, weights = np.empty((2, len(sample), pixels.radius))

    def keep_power(rows: slice, block: Spectra, findings: Findings) -> None:
        residual_power[rows], weights[rows] = _seen_power(findings.residuals, block.ctf, pixels, executor)

    found = assess(sample, model.measuring_poses(sample), sink=keep_power)
    noise = _group_means(residual_power, found.weight[:, None] ** 2 * weights, groups, len(power), executor)
    return found, np.maximum(noise, _LEAST_NOISE_SHARE * power)


def _group_contrast(found: Pass, groups: np.ndarray, group_count: int) -> np.ndarray:
    """(groups, 1): each group's mean contrast over that of all."""
    real = found.model.real[:, None]
    contrast = _group_means(real * found.findings.contrast[:, None], real, groups, group_count, found.sample.executor)
    return np.clip(contrast / found.mean_contrast, 1 / _MOST_GROUP_RESCALING, _MOST_GROUP_RESCALING)


def _settled(found: Pass) -> Pass:
    """Refine while there are nuisances whose extent is still being learned."""
    if not found.model.nuisances.varying.any():
        return found
    for better in islice(refine(found), _MOST_STEPS):
        before, found = found.model.nuisances.variances, better
        if np.allclose(found.model.nuisances.variances, before, rtol=_VARIANCES_KNOWN, atol=0):
            break
    return found
