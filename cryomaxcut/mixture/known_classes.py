"""Classes whose maps come from another run. Only their scale in each shell and their shares are fitted."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..imaging.lattice import Lattice
from ..imaging.molecule import envelope
from ..runtime.executor import Executor
from .blends import score_blends
from .denoiser import Denoiser
from .e_step import Fit, e_step, score
from .em import fit_weights, relative_likelihoods
from .estimate import Estimate
from .m_step import update_nuisances

_SCALING_STEPS = 2
_SHRINKAGES = np.linspace(0.4, 1.2, 9)  # of the differences, which sorting by noise has made too large
_SHRINKAGE_DEVIATION = 0.2
_SHARE_ITERATIONS, _LEAST_SHARE = 30, 1e-4


def denoised_classes(lattice: Lattice, halves: np.ndarray, counts: np.ndarray, executor: Executor) -> np.ndarray:
    """Return K maps from (K, 2, n, n, n) half maps of so many particles: their mean, and what stands out of it."""
    shares = (counts / counts.sum()).astype(np.float32)
    maps, noise = lattice.fft(halves.mean(1)), lattice.fft(halves[:, 0] - halves[:, 1]) / 2
    mean, noise_of_mean = (np.tensordot(shares, spectra, 1) for spectra in (maps, noise))
    consensus = lattice.ifft(mean * lattice.passband)
    if len(counts) == 1:
        return consensus[None]
    noise -= noise_of_mean
    scales = np.array([np.sqrt(lattice.shell_means(np.abs(one) ** 2))[lattice.shell] for one in noise], np.float32)
    scales += 1e-6 * scales.max() + 1e-30
    denoiser = Denoiser(lattice, lattice.sphere, envelope(lattice, consensus), executor)
    differences = denoiser((maps - mean) * lattice.passband / scales, noise * lattice.passband / scales)[0]
    return consensus + lattice.filtered(differences, scales * lattice.passband)


def self_overlaps(fit: Fit, probes: np.ndarray, labels: np.ndarray, halves: np.ndarray) -> np.ndarray:
    """Return (K + 1, K): the overlap with each map that a particle of each class has put there, and a row of 0.

    The (N,) `labels` are the maps that the particles are a part of, or -1. The (K, n, n, n) `probes` are how the maps
    change when the noise of half 0 is added and that of half 1 is taken away. So the overlap of a particle's residual
    with them, times the sign of its half, is on average what it has put in.
    """
    classes, twice = len(probes), fit.estimate.blend(np.eye(2 * len(probes), len(probes)), np.tile(fit.model.shares, 2))
    probed = twice.with_model(maps=np.concatenate([fit.model.maps, probes[None]], 1))
    grams = score(fit.sample, probed, grams=True).expectations.grams[:, classes:-1]
    expected = np.take_along_axis(grams, labels.clip(0)[:, None, None], 2)[:, :, 0] * fit.expectations.contrast[:, None]
    overlaps = (grams[:, :, -1] - expected) * (fit.state.noise_variance * (1 - 2 * halves))[:, None]
    members = labels[:, None] == np.arange(classes + 1)
    return fit.sample.mean(members[:, :, None] * overlaps[:, None]) / (fit.sample.mean(members)[:, None] + 1e-12)


def fit_known_classes(consensus: Fit, maps: np.ndarray, shares: np.ndarray) -> tuple[Fit, np.ndarray]:
    """Return the fit of some (K, n, n, n) `maps`, and the filter that gives them the scale of the particles.

    What is junk is left open: against one map, unlike classes were taken for it.
    """
    sample, lattice = consensus.sample, consensus.sample.lattice
    spectra, seen = lattice.fft(maps), lattice.fft(consensus.model.consensus)
    mean = np.tensordot(shares.astype(np.float32), spectra, 1)
    gains = _shell_sums(lattice, mean, seen) / (_shell_sums(lattice, mean, mean) + 1e-30)
    estimate = consensus.estimate.without_folds().replicate(shares)
    estimate = estimate.with_state(self_overlap=0 * estimate.state.self_overlap)
    for _ in range(_SCALING_STEPS):
        fit = e_step(sample, estimate.with_model(maps=scaled(lattice, maps, gains)[None]))
        gradients, weights = lattice.fft(fit.gradients[0, : len(maps)]), fit.residual_weight * fit.expectations.contrast
        sizes = sample.mean(fit.responsibilities * weights[:, None]).astype(np.float32)
        curvature = _shell_sums(lattice, spectra, spectra * sample.curvature * sizes[:, None, None, None])
        gains = (gains + _shell_sums(lattice, spectra, gradients) / (curvature + 1e-30)) * fit.mean_contrast
        estimate = estimate.with_model(shares=fitted_shares(fit), nuisances=update_nuisances(fit))
    return score(sample, estimate.with_model(maps=scaled(lattice, maps, gains)[None])), gains


def scaled(lattice: Lattice, maps: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """Return the `maps` with one of the `gains` for each shell."""
    return lattice.filtered(maps, gains[lattice.shell] * lattice.passband) * lattice.sphere


def with_best_distances(fit: Fit, earlier_shares: np.ndarray) -> Estimate:
    """Return the estimate whose classes lie as far from their mean in the earlier run as predicts the particles best.

    A pure sample says next to nothing of that distance, so it has a prior.
    """
    shares = fit.model.shares

    def blends(factor: float) -> np.ndarray:
        return earlier_shares + factor * (np.eye(len(shares)) - earlier_shares)

    def gain(factor: float) -> float:
        likelihoods = np.logaddexp.reduce(score_blends(fit, blends(factor)) + np.log(shares), axis=1)
        nats = float(fit.sample.mean(likelihoods * fit.state.weight)) * fit.sample.total
        return nats - ((factor - 1) / _SHRINKAGE_DEVIATION) ** 2 / 2

    return fit.estimate.blend(blends(max(_SHRINKAGES, key=gain)), shares)


def fitted_shares(fit: Fit) -> np.ndarray:
    """Return the shares that fit best."""
    likelihoods = relative_likelihoods(fit.expectations.scores)
    return fit_weights(likelihoods, fit.model.shares, _SHARE_ITERATIONS, fit.mean, _LEAST_SHARE)


def at_best_turns(fit: Fit, turns: np.ndarray) -> Fit:
    """Return the fit of maps without symmetry, with each particle at the best of its poses under the `turns`.

    Its scores and responsibilities allow for all of them.
    """
    estimate, poses = fit.estimate.with_state(pose_steps=0 * fit.state.pose_steps), fit.poses
    samples = (fit.sample.at_poses(replace(poses, rotations=turn @ poses.rotations)) for turn in turns)
    scores = np.array([score(sample, estimate).expectations.scores for sample in samples])
    overall = np.logaddexp.reduce(scores) - np.log(len(turns))
    likelihoods = relative_likelihoods(overall)
    shares = fit_weights(likelihoods, fit.model.shares, _SHARE_ITERATIONS, fit.mean, _LEAST_SHARE)
    posterior = likelihoods * shares / (likelihoods @ shares)[:, None]
    best = np.take_along_axis(scores, posterior.argmax(1)[None, :, None], 2)[:, :, 0].argmax(0)
    posed = fit.sample.at_poses(replace(poses, rotations=turns[best] @ poses.rotations))
    posed_fit = score(posed, estimate.with_model(shares=shares))
    return replace(posed_fit, expectations=posed_fit.expectations._replace(scores=overall, posterior=posterior))


def _shell_sums(lattice: Lattice, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the inner products of two sets of spectra in each shell, up to the shell's size."""
    return lattice.shell_means((first.conj() * second).real.reshape(-1, *lattice.shell.shape).sum(0))
