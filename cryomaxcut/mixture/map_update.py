"""New class maps and factors from the gradients of one E step: equations 4 to 6 of docs/methods.md."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..imaging.molecule import envelope
from ..reconstruction.wiener import wiener
from .denoiser import Denoiser
from .e_step import Fit
from .estimate import Estimate

# Whitened noise has about 0.4. In nearly noise-free images the model's own errors would stand out as signal.
_LEAST_NOISE = 0.2
_DAMPING_PARTICLES = 10  # classes that hardly differ say little about their difference


class _Observed(NamedTuple):
    """The spectra `sums` are  curvature × `overlap` @ (true maps) + noise that is distributed like `probe`."""

    overlap: np.ndarray  # (L, L)
    sums: np.ndarray  # (L, half space)
    probe: np.ndarray


def update_maps(fit: Fit) -> Estimate:
    """Return the estimate with new `Model.learned` and self-overlaps. A fold's volumes come from the other folds."""
    classes = fit.model.classes
    volumes, self_overlap = _solve_folds(fit)
    estimate = fit.estimate.with_model(maps=volumes[:, :classes]).with_state(self_overlap=self_overlap[:, :classes])
    if not fit.model.learns_factors:
        return estimate
    return estimate.with_model(factors=volumes[:, classes:]).with_state(factor_self_overlap=self_overlap[:, classes:])


def _solve_folds(fit: Fit) -> tuple[np.ndarray, np.ndarray]:
    """Return the (folds, L, n, n, n) volumes, and the (N, L) self-overlaps of equation 6."""
    sample, model, lattice = fit.sample, fit.model, fit.sample.lattice
    amounts = _amounts(fit)
    weighted = amounts * (fit.state.weight / fit.state.noise_variance)[:, None]
    denoiser = None
    if amounts.shape[1] > 1:
        denoiser = Denoiser(lattice, model.region, envelope(lattice, model.consensus), sample.executor)
    folds = [_observe(fit, amounts, weighted, fold) for fold in range(model.folds)]
    if model.folds == 1:
        volumes, response = _solve(fit, denoiser, folds[0])
        # The response is summed over the whole map, which holds each particle once for each element of the group.
        self_overlap = np.einsum("bi,bik->ik", sample.leverage, weighted @ response) / len(lattice.symmetry)
        return volumes[None], self_overlap
    totals = [sum(parts) for parts in zip(*folds)]
    others = (_Observed(*(total - part for total, part in zip(totals, fold))) for fold in folds)
    return np.array([_solve(fit, denoiser, data)[0] for data in others]), np.zeros_like(amounts)


def _amounts(fit: Fit) -> np.ndarray:
    """Return (N, L): how much of each of `Model.learned` each particle is expected to show."""
    of_maps = fit.responsibilities * fit.expectations.contrast[:, None]
    return np.c_[of_maps, fit.amounts] if fit.model.learns_factors else of_maps


def _mix(matrix: np.ndarray, volumes: np.ndarray) -> np.ndarray:
    return np.tensordot(matrix.astype(np.float32), volumes, 1)


def _observe(fit: Fit, amounts: np.ndarray, weighted: np.ndarray, fold: int) -> _Observed:
    """Return equation 4 for one fold. `overlap` sums p pᵀ where plain EM has diag(p): that is Onsager's term."""
    sample, lattice = fit.sample, fit.sample.lattice
    rows = slice(None) if fit.model.folds == 1 else sample.folds == fold
    overlap = sample.executor.sum(weighted[rows].T @ amounts[rows]) / sample.total
    volumes = np.concatenate([fit.gradients[fold] * lattice.sphere, fit.model.learned[fold]])
    gradient, probe, spectra = np.split(sample.executor.split_map(lattice.fft, volumes), 3)
    return _Observed(overlap, gradient + sample.curvature * _mix(overlap, spectra), probe)


def _solve(fit: Fit, denoiser: Denoiser | None, data: _Observed) -> tuple[np.ndarray, np.ndarray]:
    """Return the (L, n, n, n) volumes of equation 5, and their (bands, L, L) response to the noise in `data`."""
    sample, lattice, classes = fit.sample, fit.sample.lattice, fit.model.classes
    is_map = (np.arange(len(data.overlap)) < classes).astype(float)
    weight = max(float(is_map @ data.overlap @ is_map), 1e-6)
    mean, freedom = wiener(lattice, data.sums[:classes].sum(0), sample.curvature * np.float32(weight))
    maps = _mix(is_map[:, None], lattice.ifft(mean)[None] * lattice.sphere)
    response = np.tensordot(lattice.bands, freedom / weight, 3)[:, None, None] * np.outer(is_map, is_map)
    if denoiser is None:
        return maps, response

    root = np.sqrt(sample.curvature)
    gain = lattice.passband / root
    centring = np.eye(len(is_map)) - np.outer(data.overlap @ is_map, is_map) / weight
    forth, back = _contrasts(data.overlap, centring, data.sums * gain, _DAMPING_PARTICLES / sample.total)
    probe = _mix(forth, data.probe) / root
    level = np.mean(np.abs(probe[:, lattice.passband > 0]) ** 2, 1)
    probe *= np.sqrt(np.maximum(1, _LEAST_NOISE / np.maximum(level, 1e-12)))[:, None, None, None]
    denoised, slopes = denoiser(_mix(forth, data.sums) / root, probe)
    differences = sample.executor.split_map(lambda volumes: lattice.filtered(volumes, gain), denoised)
    return maps + _mix(back, differences * lattice.sphere), response + forth.T @ slopes @ back.T


def _contrasts(
    overlap: np.ndarray, centring: np.ndarray, sums: np.ndarray, damping: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the (L - 1, L) matrix that takes `sums` to contrasts with equal, independent noise, and the way back.

    The contrasts lie on their principal axes, so that a strong one and a weak one each get the filter that suits it.
    """
    spreads, axes = np.linalg.eigh(centring @ overlap @ centring.T)
    spreads, axes = np.maximum(spreads[1:], 1e-6), axes[:, 1:]
    forth = (axes / np.sqrt(spreads)).T @ centring
    flat = _mix(forth, sums).reshape(len(forth), -1).view(np.float32)
    turn = np.linalg.eigh((flat @ flat.T).astype(float))[1]
    return turn.T @ forth, centring.T @ (axes * np.sqrt(spreads) / (spreads + damping)) @ turn
