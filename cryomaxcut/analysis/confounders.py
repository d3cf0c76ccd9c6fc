"""How much of a classification follows something other than structure."""

from __future__ import annotations

from itertools import combinations_with_replacement

import numpy as np

from ..io.particles import ParticleSet

DEFOCUS, DOUBTFUL_STACKS = "defocus", "the stacks whose pixel size is in doubt"
_MOST_CHECKED = 20_000  # particles
_MOST_GROUPS = 200


def explained_share(features: np.ndarray, labels: np.ndarray) -> float:
    """Return how much of the classes a linear fit to `features` explains, beyond three standard errors of chance."""
    classes = np.eye(labels.max() + 1)[labels]
    classes, features = classes - classes.mean(0), features - features.mean(0)
    values, axes = np.linalg.eigh(features.T @ features)
    is_independent = values > max(1e-10 * values[-1], 1e-12)
    basis = features @ (axes / np.sqrt(np.maximum(values, 1e-300)))[:, is_independent]
    chance = (basis.shape[1] + 3 * np.sqrt(2 * basis.shape[1])) / len(labels)
    explained = np.sum((basis.T @ classes) ** 2) / max(np.sum(classes**2), 1e-30)
    return max(0.0, float(explained - chance))


def confounders(
    particles: ParticleSet, rows: np.ndarray, labels: np.ndarray, rotations: np.ndarray | None
) -> dict[str, float]:
    """Return the share of the `labels` of some `rows` that view, defocus and optics group each explain.

    Without `rotations` in one frame, the view is left out.
    """
    some = slice(None, None, max(1, len(rows) // _MOST_CHECKED))
    rows, features = rows[some], {}
    if rotations is not None:
        powers = [list(axes) for degree in (3, 4) for axes in combinations_with_replacement(range(3), degree)]
        features["view"] = np.stack([rotations[some, :, 2][:, axes].prod(1) for axes in powers], 1)
    if particles.ctf:
        rank = np.unique(particles.ctf.defocus_angstrom[rows], return_inverse=True)[1]
        features[DEFOCUS] = np.vander(rank / max(rank.max(), 1), 5)
    if particles.groups.any():
        largest = np.argsort(-np.bincount(particles.groups))[:_MOST_GROUPS]
        features["optics group"] = (particles.groups[rows, None] == largest).astype(float)
    in_doubt = particles.pixel_size_in_doubt[rows].astype(float)
    if np.ptp(in_doubt):
        features[DOUBTFUL_STACKS] = in_doubt[:, None]
    return {name: round(explained_share(values, labels[some]), 3) for name, values in features.items()}
