"""What the user's reference maps say of each particle. They only propose splits: no class map holds any of them."""

from __future__ import annotations

import numpy as np

from ..imaging.molecule import without_spherical_mean
from .e_step import Fit, score
from .m_step import update_shares
from .sample import Sample

_LEAST_WEIGHT = 0.01  # of a reference at first: a rare state hardly shows in the consensus
RESEMBLES = 0.6  # another state of the molecule correlates by 0.8 or more, and a turned map by up to 0.4
_ROUNDS = 3  # of the shares


def fit_references(fit: Fit, references: np.ndarray) -> Fit:
    """Return classes that differ as the (J, n, n, n) `references` do. A lone one is set against the consensus."""
    from scipy.optimize import nnls  # a slow import, which most jobs do not need

    sample, one = fit.sample, fit.estimate.as_one_class()
    consensus = one.model.consensus
    volumes = scale_to(sample, references, consensus)
    if len(volumes) == 1:
        volumes = np.concatenate([volumes, consensus[None]])
    flat = whiten(sample, np.concatenate([volumes, consensus[None]])).astype(float)
    twins = one.replicate(np.maximum(nnls(flat[:-1].T, flat[-1])[0], _LEAST_WEIGHT))
    mean = np.tensordot(twins.model.shares.astype(np.float32), volumes, 1)
    fit = score(sample, twins.with_model(maps=twins.model.maps + (volumes - mean) * one.model.region))
    for _ in range(_ROUNDS):
        fit = fit.with_estimate(fit.estimate.with_model(shares=update_shares(fit)))
    return score(sample, fit.estimate)


def correlate_references(fit: Fit, references: np.ndarray) -> np.ndarray:
    """Return (J, K) correlations of the `references` with the class maps, in what the images show of a pose."""
    sample, lattice = fit.sample, fit.sample.lattice
    correlations = np.empty((len(references), fit.model.classes))
    for label, volume in enumerate(fit.model.class_maps):
        volumes = np.concatenate([scale_to(sample, references, volume), volume[None]])
        flat = whiten(sample, without_spherical_mean(lattice, volumes) * lattice.sphere)
        flat /= np.linalg.norm(flat, axis=1, keepdims=True) + 1e-30
        correlations[:, label] = flat[:-1] @ flat[-1]
    return correlations


def scale_to(sample: Sample, references: np.ndarray, volume: np.ndarray) -> np.ndarray:
    """Return each reference with the sign, scale and sharpness of `volume`: its least-squares fit, shell by shell."""
    lattice, target, scaled = sample.lattice, sample.lattice.fft(volume), []
    for spectrum in lattice.fft(references):
        overlap, power = (lattice.shell_means((spectrum.conj() * other).real) for other in (target, spectrum))
        gain = (overlap / (power + 1e-30))[lattice.shell].astype(np.float32)
        scaled.append(lattice.ifft(spectrum * gain))
    return np.array(scaled) * lattice.sphere


def whiten(sample: Sample, volumes: np.ndarray) -> np.ndarray:
    """Return (volumes, voxels) rows whose inner products are those of the volumes' slices."""
    gain = np.sqrt(sample.density) * sample.lattice.passband * (sample.lattice.shell > 0)
    return sample.lattice.filtered(volumes, gain).reshape(len(volumes), -1)
