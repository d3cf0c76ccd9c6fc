"""What the user's reference maps say of each particle. They only propose splits: no class map holds any of them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..imaging.molecule import without_spherical_mean
from .assessment import Pass, glance
from .sample import Sample
from .update import new_shares

_LEAST_WEIGHT = 0.01  # of a reference at first: a rare state hardly shows in the consensus
_ROUNDS = 3  # of the shares


def pass_of_references(found: Pass, references: np.ndarray) -> Pass:
    """The pass whose classes differ as the (J, n, n, n) `references` do. A lone one is set against the consensus."""
    from scipy.optimize import nnls  # a slow import, which most jobs do not need

    sample, model = found.sample, found.model.as_one_class()
    volumes = _like(sample, references, model.consensus)
    volumes = volumes if len(volumes) > 1 else np.concatenate([volumes, model.consensus[None]])
    flat = _whitened(sample, np.concatenate([volumes, model.consensus[None]])).astype(float)
    weights = np.maximum(nnls(flat[:-1].T, flat[-1])[0], _LEAST_WEIGHT)
    twins = model.blended(np.ones((len(volumes), 1)), weights)
    offsets = (volumes - np.tensordot(twins.shares.astype(np.float32), volumes, 1)) * model.region
    found = glance(sample, replace(twins, maps=twins.maps + offsets))
    for _ in range(_ROUNDS):
        found = replace(found, model=replace(found.model, shares=new_shares(found)))
    return glance(sample, found.model)


def correlations(found: Pass, references: np.ndarray) -> np.ndarray:
    """(J, K) of the `references` with the class maps, in what depends on the pose, and as far as the images show it."""
    sample, maps = found.sample, found.model.maps.mean(0)
    out = np.empty((len(references), len(maps)))
    for label, volume in enumerate(maps):
        parts = without_spherical_mean(
            sample.lattice, np.concatenate([_like(sample, references, volume), volume[None]])
        )
        flat = _whitened(sample, parts * sample.lattice.sphere)
        flat /= np.linalg.norm(flat, axis=1, keepdims=True) + 1e-30
        out[:, label] = flat[:-1] @ flat[-1]
    return out


def _like(sample: Sample, references: np.ndarray, volume: np.ndarray) -> np.ndarray:
    """Each reference with the sign, the scale and the sharpness of `volume`: its least-squares fit, shell by shell."""
    lattice, target, fitted = sample.lattice, sample.lattice.fft(volume), []
    for spectrum in lattice.fft(references):
        overlap, power = (lattice.shell_means((spectrum.conj() * other).real) for other in (target, spectrum))
        fitted.append(lattice.ifft(spectrum * (overlap / (power + 1e-30))[lattice.shell].astype(np.float32)))
    return np.array(fitted) * lattice.sphere


def _whitened(sample: Sample, volumes: np.ndarray) -> np.ndarray:
    """(lanes, voxels), whose inner products are those of the slices."""
    gain = np.sqrt(sample.density) * sample.lattice.passband * (sample.lattice.shell > 0)
    return sample.lattice.filtered(volumes, gain).reshape(len(volumes), -1)
