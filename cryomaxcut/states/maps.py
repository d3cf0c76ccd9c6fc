"""New class maps from the gradients of one pass."""

from __future__ import annotations

import numpy as np

from ..imaging.wiener import wiener
from .denoise import Denoiser
from .model import Fit, Model
from .sample import Sample

_LEAST_NOISE = 0.2  # whitened noise has about 0.4


def updated_maps(
    sample: Sample, model: Model, fit: Fit, gradients: list[np.ndarray], denoiser: Denoiser | None
) -> tuple[np.ndarray, np.ndarray]:
    """The maps for each fold, made from the other folds if there are several, and their response."""
    lattice, classes, probabilities = sample.lattice, model.classes, fit.probabilities
    # Never less than the true curvature, which keeps the step stable where views are sparse.
    density = np.maximum(sample.density, sample.shell_density)
    weighted = probabilities * (fit.weight * fit.contrast)[:, None]
    pieces = []
    for fold, (gradient, maps) in enumerate(zip(gradients, model.maps)):
        rows = slice(None) if len(gradients) == 1 else sample.folds == fold
        overlap = sample.team.sum(weighted[rows].T @ probabilities[rows]) / sample.total
        spectra = sample.team.split_map(lattice.fft, np.concatenate([gradient * lattice.sphere, maps]))
        pieces.append(
            (
                overlap,
                spectra[:classes] + density * _mixed(overlap, spectra[2 * classes :]),
                spectra[classes : 2 * classes],
            )
        )
    totals = [sum(part) for part in zip(*pieces)]
    others = [totals] if len(pieces) == 1 else [[whole - own for whole, own in zip(totals, piece)] for piece in pieces]
    solved = [_solve(sample, density, denoiser, *data) for data in others]
    return np.array([maps for maps, _ in solved]), solved[0][1]


def _mixed(matrix: np.ndarray, lanes: np.ndarray) -> np.ndarray:
    return np.tensordot(matrix.astype(np.float32), lanes, 1)


def _solve(
    sample: Sample,
    density: np.ndarray,
    denoiser: Denoiser | None,
    overlap: np.ndarray,
    sums: np.ndarray,
    probe: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Maps from `sums` = density × overlap @ true maps + noise like `probe`."""
    lattice, classes = sample.lattice, len(overlap)
    weight = max(float(overlap.sum()), 1e-6)
    mean, freedom = wiener(lattice, sums.sum(0), density * np.float32(weight))
    maps = np.tile(lattice.ifft(mean) * lattice.sphere, (classes, 1, 1, 1))
    if denoiser is None:
        return maps, np.full((classes, classes), freedom / weight)
    # The K - 1 contrasts between classes, scaled to have the same, independent noise.
    centring = np.eye(classes) - overlap.sum(1)[:, None] / weight
    spreads, axes = np.linalg.eigh(centring @ overlap @ centring.T)
    spreads, axes = np.maximum(spreads[1:], 1e-6), axes[:, 1:]
    whitening, root = (axes / np.sqrt(spreads)).T @ centring, np.sqrt(density)
    spectra = _mixed(whitening, sums) / root
    # On their principal axes a strong difference and a weak one each get the filter that suits it.
    flat = spectra.reshape(classes - 1, -1).view(np.float32)
    turn = np.linalg.eigh((flat @ flat.T).astype(float))[1]
    whitening = turn.T @ whitening
    probe = _mixed(whitening, probe) / root
    # In nearly noise-free images the model's own errors would stand out as signal; they count as noise too.
    level = np.mean(np.abs(probe[:, lattice.passband > 0]) ** 2, 1)
    probe *= np.sqrt(np.maximum(1, _LEAST_NOISE / np.maximum(level, 1e-12)))[:, None, None, None]
    volumes, response = denoiser(_mixed(turn.T, spectra), probe)
    # Classes that hardly differ say little about their difference: a few particles' worth of damping.
    back = centring.T @ (axes * np.sqrt(spreads) / (spreads + 10 / sample.total)) @ turn
    maps += _mixed(
        back,
        sample.team.split_map(lambda lanes: lattice.filtered(lanes, lattice.passband / root), volumes) * lattice.sphere,
    )
    return maps, whitening.T @ response @ back.T + freedom / weight
