"""New class maps and factors from the gradients of one pass: equations 4 to 6 of docs/methods.md."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..imaging.molecule import envelope
from ..reconstruction.wiener import wiener
from .assessment import Pass
from .denoise import Denoiser
from .model import Model

# Whitened noise has about 0.4. In nearly noise-free images the model's own errors would stand out as signal.
_LEAST_NOISE = 0.2
_DAMPING_PARTICLES = 10  # classes that hardly differ say little about their difference


class _Observed(NamedTuple):
    """The spectra `sums` are  curvature × `overlap` @ (true maps) + noise that is distributed like `probe`."""

    overlap: np.ndarray  # (L, L)
    sums: np.ndarray  # (L, half space)
    probe: np.ndarray


def with_updated_maps(found: Pass) -> Model:
    """The pass's model, with new `Model.learned` and own parts. The volumes of a fold are made from the other folds."""
    model, classes, (volumes, own) = found.model, found.model.classes, _updated(found)
    model = replace(model, maps=volumes[:, :classes], own=own[:, :classes])
    return replace(model, factors=volumes[:, classes:], factor_own=own[:, classes:]) if model.learns_factors else model


def _updated(found: Pass) -> tuple[np.ndarray, np.ndarray]:
    sample, model, lattice, amounts = found.sample, found.model, found.sample.lattice, _amounts(found)
    weighted, denoiser = amounts * (model.reliance / model.noise)[:, None], None
    if amounts.shape[1] > 1:
        denoiser = Denoiser(lattice, model.region, envelope(lattice, model.consensus), sample.executor)
    folds = [_observed(found, weighted, fold) for fold in range(len(model.maps))]
    if len(folds) == 1:
        volumes, response = _solve(found, denoiser, folds[0])
        # The response is summed over the whole map, which holds each particle once for each element of the group.
        return volumes[None], np.einsum("bi,bik->ik", sample.leverage, weighted @ response) / len(lattice.symmetry)
    whole = [sum(part) for part in zip(*folds)]
    others = (_Observed(*(total - part for total, part in zip(whole, fold))) for fold in folds)
    return np.array([_solve(found, denoiser, data)[0] for data in others]), np.zeros_like(amounts)


def _amounts(found: Pass) -> np.ndarray:
    """(N, L) how much of each of `Model.learned` the particle is expected to show."""
    of_maps = found.probabilities * found.findings.contrast[:, None]
    return np.c_[of_maps, found.amounts] if found.model.learns_factors else of_maps


def _mixed(matrix: np.ndarray, lanes: np.ndarray) -> np.ndarray:
    return np.tensordot(matrix.astype(np.float32), lanes, 1)


def _observed(found: Pass, weighted: np.ndarray, fold: int) -> _Observed:
    """Equation 4. `overlap` sums p pᵀ where plain expectation-maximisation has diag(p): that is Onsager's term."""
    sample, lattice, learned = found.sample, found.sample.lattice, found.model.learned
    rows = slice(None) if len(learned) == 1 else sample.folds == fold
    overlap = sample.executor.sum(weighted[rows].T @ _amounts(found)[rows]) / sample.total
    volumes = np.concatenate([found.gradients[fold] * lattice.sphere, learned[fold]])
    gradient, probe, spectra = np.split(sample.executor.split_map(lattice.fft, volumes), 3)
    return _Observed(overlap, gradient + sample.curvature * _mixed(overlap, spectra), probe)


def _solve(found: Pass, denoiser: Denoiser | None, data: _Observed) -> tuple[np.ndarray, np.ndarray]:
    """Equation 5: (L, n, n, n) volumes, and their (bands, L, L) response to the noise in `data`."""
    sample, lattice, classes = found.sample, found.sample.lattice, found.model.classes
    is_map = (np.arange(len(data.overlap)) < classes).astype(float)
    weight = max(float(is_map @ data.overlap @ is_map), 1e-6)
    mean, freedom = wiener(lattice, data.sums[:classes].sum(0), sample.curvature * np.float32(weight))
    maps = _mixed(is_map[:, None], lattice.ifft(mean)[None] * lattice.sphere)
    response = np.tensordot(lattice.bands, freedom / weight, 3)[:, None, None] * np.outer(is_map, is_map)
    if denoiser is None:
        return maps, response
    root = np.sqrt(sample.curvature)
    centring = np.eye(len(is_map)) - np.outer(data.overlap @ is_map, is_map) / weight
    forth, back = _contrasts(
        data.overlap, centring, data.sums * (lattice.passband / root), _DAMPING_PARTICLES / sample.total
    )
    probe = _mixed(forth, data.probe) / root
    level = np.mean(np.abs(probe[:, lattice.passband > 0]) ** 2, 1)
    probe *= np.sqrt(np.maximum(1, _LEAST_NOISE / np.maximum(level, 1e-12)))[:, None, None, None]
    volumes, slopes = denoiser(_mixed(forth, data.sums) / root, probe)
    differences = sample.executor.split_map(lambda lanes: lattice.filtered(lanes, lattice.passband / root), volumes)
    return maps + _mixed(back, differences * lattice.sphere), response + forth.T @ slopes @ back.T


def _contrasts(
    overlap: np.ndarray, centring: np.ndarray, sums: np.ndarray, damping: float
) -> tuple[np.ndarray, np.ndarray]:
    """The (L - 1, L) matrix that takes `sums` to contrasts with equal, independent noise, and the way back to maps.

    The contrasts lie on their principal axes, so that a strong one and a weak one each get the filter that suits it.
    """
    spreads, axes = np.linalg.eigh(centring @ overlap @ centring.T)
    spreads, axes = np.maximum(spreads[1:], 1e-6), axes[:, 1:]
    forth = (axes / np.sqrt(spreads)).T @ centring
    flat = _mixed(forth, sums).reshape(len(forth), -1).view(np.float32)
    turn = np.linalg.eigh((flat @ flat.T).astype(float))[1]
    return turn.T @ forth, centring.T @ (axes * np.sqrt(spreads) / (spreads + damping)) @ turn
