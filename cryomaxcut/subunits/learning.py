"""Learning the volumes of some changes from all their sites at once: equation 12 of docs/symmetry.md."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..continuum.latent import Latent
from ..imaging.molecule import envelope
from ..mixture.denoiser import Denoiser
from ..mixture.e_step import Fit, blended_gradients
from ..mixture.sample import FOLDS
from .binding import Binding, coupled
from .changes import Change, Sighting, Subunits
from .patterns import patterns_of

_LEAST_VARIANCE = 1e-4  # of a site, which is that of one that has its change once in 10,000
_DAMPING = 0.3  # of the sites' mean variance: a blend of sites that hardly varies says little about its volume
_OTHER_FOLDS = 1 - np.eye(FOLDS, dtype=np.float32)
# Two of the other folds less the remaining two: what they share cancels, and their noise is that of their sum.
_PROBES = np.array([np.insert([1, -1, 1, -1], fold, 0) for fold in range(FOLDS)], np.float32)
_OCCUPANCIES = (0.005, 0.995)


def sight(consensus: Fit, subunits: Subunits) -> tuple[Sighting, Latent]:
    """Return what the particles of one symmetric class show of the sites, and the latent particles of all ranks."""
    sample = consensus.sample
    sighting = Sighting.of(sample, consensus.estimate, subunits, subunits.volumes(sample.lattice, sample.executor))
    return sighting, sighting.latent().gathered(sample.executor)


def bind(latent: Latent, subunits: Subunits) -> Binding:
    """Return the best populations of sites that may be coupled."""
    patterns = patterns_of(subunits)
    return Binding.start(latent, patterns).with_design(coupled(patterns))


def placed(binding: Binding) -> Subunits:
    """Return the subunits with the lengths, offsets and occupancies of a `binding`."""
    subunits, occupancies = binding.patterns.subunits, np.clip(binding.occupancies, *_OCCUPANCIES)
    return subunits.with_changes(
        *(
            replace(one, volumes=one.volumes * np.float32(length), offset=offset / length, occupancy=occupancy)
            for one, length, offset, occupancy in zip(subunits.changes, binding.lengths, binding.offsets, occupancies)
        )
    )


def learn_from_binding(consensus: Fit, sighting: Sighting, binding: Binding) -> Subunits:
    """Return the subunits after an M step from the posterior of a `binding`."""
    local, owners = consensus.sample.local, binding.patterns.subunits.owners
    lengths, found = binding.lengths[owners], binding.inference
    amounts = binding.offsets[owners] + lengths * found.mean[local]
    covariance = found.covariance[local] * np.outer(lengths, lengths)
    subunits = learn_from_amounts(consensus, sighting, binding.patterns.subunits, amounts, covariance)
    return placed(replace(binding, patterns=patterns_of(subunits)))


def learn_from_amounts(
    consensus: Fit, sighting: Sighting, subunits: Subunits, amounts: np.ndarray, covariance: np.ndarray | float = 0.0
) -> Subunits:
    """Return new volumes for particles that have these (N, S) `amounts` of the sites, with this `covariance`.

    The gradients of all sites are turned to the first and summed, and the volume is denoised there. What the amounts
    leave open, such as the sum of sites that exclude each other, so follows from where the rest lies.
    """
    sample, fit = consensus.sample, sighting.fit
    weights = fit.state.weight * fit.expectations.contrast**2 / fit.state.noise_variance
    overlap = sample.executor.sum((amounts.T * weights) @ amounts) / sample.total
    overlap = np.mean([overlap[np.ix_(order, order)] for order in subunits.permutations], 0)
    variances, axes = np.linalg.eigh(overlap + _LEAST_VARIANCE * np.eye(len(overlap)))
    damping = _DAMPING * variances.mean()
    inverse = (axes / (variances + damping)) @ axes.T * (1 + damping / variances[-1])
    gradients = blended_gradients(fit.sample, fit.estimate, inverse @ _residual_blends(fit, amounts, covariance))
    # Each fold has met volumes of its own. This takes the gradients of the others to those of the fold that is made.
    apart = np.tensordot(_OTHER_FOLDS / (FOLDS - 1) - np.eye(FOLDS, dtype=np.float32), fit.model.factors, 1)
    apart = np.einsum("cs,fs...->cf...", (inverse @ overlap)[subunits.site_of[:, 0]].astype(np.float32), apart)
    parts = zip(subunits.changes, subunits.site_of, apart)
    return subunits.with_changes(*(_stepped(consensus, gradients, *part) for part in parts))


def _residual_blends(fit: Fit, amounts: np.ndarray, covariance: np.ndarray | float) -> np.ndarray:
    """Return (N, S, S + 2): the sites, the map and the image in the mean of each site's amount times the residual."""
    contrast, grams = fit.expectations.contrast[:, None], fit.expectations.factor_grams
    moments = amounts[:, :, None] * amounts[:, None] + covariance
    blends = np.dstack([-contrast[:, None] * moments, -amounts, amounts])
    along_map = blends @ grams[:, :, -2, None] / (grams[:, -2:-1, -2:-1] + 1 / fit.model.nuisances.contrast_variance)
    blends[:, :, -2] -= along_map[:, :, 0]  # the contrast takes up this much of each residual
    return blends * (contrast[:, 0] * fit.state.weight / fit.state.noise_variance)[:, None, None]


def _stepped(consensus: Fit, gradients: np.ndarray, change: Change, site_of: np.ndarray, apart: np.ndarray) -> Change:
    """Return a `change` after a step along the (FOLDS, S) `gradients`. `site_of` is its row of `Subunits.site_of`."""
    sample, model, executor = consensus.sample, consensus.model, consensus.sample.executor
    lattice, inverses = sample.lattice, sample.lattice.symmetry.transpose(0, 2, 1)
    turned = (lattice.turned(gradients[:, site], inverses[site_of == site], executor) for site in np.unique(site_of))
    gain = lattice.passband / np.sqrt(sample.curvature)
    steps = lattice.fft(sum(turned) * lattice.sphere) * gain * np.float32(FOLDS / (FOLDS - 1))
    present = lattice.fft(change.volumes) * sample.curvature + lattice.fft(apart) * sample.density
    signals = present * gain + np.tensordot(_OTHER_FOLDS, steps, 1)
    probes = np.tensordot(_PROBES, steps, 1)
    scale = np.float32(np.sqrt(np.mean(np.abs(probes[:, lattice.passband > 0]) ** 2)) + 1e-12)
    denoiser = Denoiser(lattice.without_symmetry, model.region, envelope(lattice, model.consensus), executor)
    volumes = [denoiser(signal[None] / scale, probe[None] / scale)[0][0] for signal, probe in zip(signals, probes)]
    return replace(change, volumes=lattice.filtered(np.array(volumes), gain * scale) * lattice.sphere)
