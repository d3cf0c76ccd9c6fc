"""How much of a classification follows something other than structure."""

from __future__ import annotations

from itertools import combinations_with_replacement

import numpy as np

from ..io.particles import ParticleSet

DEFOCUS, DOUBTFUL_STACKS = "defocus", "the stacks whose pixel size is in doubt"
_MOST_CHECKED = 20_000  # particles
_MOST_GROUPS = 200
_MOST, _IN_A_CELL, _MOST_CELLS = 0.8, 10, 100  # of the views; and how they are counted, in cells of equal area


def explained_share(features: np.ndarray, labels: np.ndarray, conditions: np.ndarray | None = None) -> float:
    """Return how much of the classes a linear fit to `features` explains, beyond three standard errors of chance.

    What differs between the (N,) `conditions` does not count.
    """
    classes = np.eye(labels.max() + 1)[labels]
    members = np.ones((len(labels), 1)) if conditions is None else conditions[:, None] == np.unique(conditions)
    classes, features = (
        array - members @ (members.T @ array / members.sum(0)[:, None]) for array in (classes, features)
    )
    values, axes = np.linalg.eigh(features.T @ features)
    is_independent = values > max(1e-10 * values[-1], 1e-12)
    basis = features @ (axes / np.sqrt(np.maximum(values, 1e-300)))[:, is_independent]
    chance = (basis.shape[1] + 3 * np.sqrt(2 * basis.shape[1])) / len(labels)
    explained = np.sum((basis.T @ classes) ** 2) / max(np.sum(classes**2), 1e-30)
    return max(0.0, float(explained - chance))


def covered_share(rotations: np.ndarray, group: np.ndarray) -> float:
    """Return the least share of all directions that holds the views of most of the `rotations`, in a `group`."""
    views = rotations[:: max(1, len(rotations) * len(group) // _MOST_CHECKED), :, 2]
    views = np.einsum("gij,nj->gni", group, views).reshape(-1, 3)
    views = views * np.where(views[:, 2:] < 0, -1, 1)
    side = int(np.clip(np.sqrt(len(views) / _IN_A_CELL), 1, _MOST_CELLS**0.5))
    azimuths = np.arctan2(views[:, 1], views[:, 0])
    cells = np.sort(np.histogram2d(views[:, 2], azimuths, side, [(0, 1 + 1e-6), (-np.pi, np.pi)])[0].ravel())[::-1]
    return float((np.searchsorted(np.cumsum(cells), _MOST * len(views)) + 1) / len(cells))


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
    conditions = particles.conditions.of_rows[rows]
    within = {name: None if name == DOUBTFUL_STACKS else conditions for name in features}
    return {name: round(explained_share(values, labels[some], within[name]), 3) for name, values in features.items()}
