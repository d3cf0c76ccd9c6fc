"""One linear model of all particles: a consensus, and volumes of which each particle has a standard normal amount."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..continuum.factors import add_factors
from ..continuum.latent import least_variance
from ..mixture.estimate import Estimate
from ..mixture.sample import Sample
from .thresholds import THRESHOLDS
from .variance_map import Peak, variance_peaks

_FIRST_STRENGTH = 0.3  # of a new volume's slice, over the noise: near the faintest that single particles show
_BLOB = 1.2  # times the width that shows a peak best
_STEPS = 3  # of the refinement, in each round


def as_linear_model(sample: Sample, estimate: Estimate, most_volumes: int) -> Estimate:
    """Return the estimate with one class, and with the strongest of the ways in which its classes and factors vary."""
    model = estimate.model
    centre, variances = np.r_[np.zeros(model.rank), model.shares], np.r_[np.ones(model.rank), model.shares]
    spreads = np.diag(np.sqrt(variances)) @ (np.eye(len(centre)) - np.outer(centre > 0, centre))
    spectra = sample.lattice.fft(np.concatenate([model.factors.mean(0), model.differences])) * np.sqrt(sample.metric)
    spectra = spectra.reshape(len(spectra), -1)
    strengths, axes = np.linalg.eigh((spectra @ spectra.conj().T).real.astype(float))
    strongest = axes.T[strengths > least_variance(sample.total)][::-1][:most_volumes]
    return estimate.recombine(centre[None], np.ones(1), strongest @ spreads).with_model(learns_factors=True)


def learn(
    sample: Sample, estimate: Estimate, near: np.ndarray, most_volumes: int, rng: np.random.Generator
) -> tuple[Estimate, float]:
    """Add a volume at each peak of the residuals' variance, and refine all of them together. Then look again.

    Args:
        sample: The particles.
        estimate: A linear model to start from.
        near: An (n, n, n) mask. Peaks where it is under a half are those of neighbours.
        most_volumes: The limit on the model's factors.
        rng: Draws the signs that measure the noise.

    Returns:
        A linear model whose factors all vary more than noise does, and the z of the highest peak that it leaves, or 0.
    """
    sample = replace(sample, keeps_grams=True)
    for remaining in reversed(range(THRESHOLDS.rounds + 1)):
        peaks = [peak for peak in variance_peaks(sample, estimate, rng) if peak.z > THRESHOLDS.peak_z]
        peaks = [peak for peak in peaks if near[_voxel(peak, len(near))] > 0.5]
        tried = peaks[: max(most_volumes - estimate.model.rank, 0)]
        if not (tried and remaining):
            break
        larger = add_factors(sample, estimate, _blobs(sample, tried), _STEPS)
        if larger is None or larger.model.rank <= estimate.model.rank:
            break
        estimate = larger.estimate
    return estimate, peaks[0].z if peaks else 0.0


def _voxel(peak: Peak, size: int) -> tuple[int, ...]:
    return tuple(np.rint(peak.place * size).astype(int) + size // 2)


def _blobs(sample: Sample, peaks: list[Peak]) -> np.ndarray:
    """Return a Gaussian volume at each peak."""
    axes = np.ix_(*[sample.lattice.axis] * 3)
    squares = [sum((axis - at) ** 2 for axis, at in zip(axes, one.place)) / (_BLOB * one.width) ** 2 for one in peaks]
    blobs = np.exp(-0.5 * np.minimum(squares, 50), dtype=np.float32)
    return blobs * np.sqrt(_FIRST_STRENGTH / sample.energies(blobs).sum((1, 2, 3), keepdims=True)).astype(np.float32)
