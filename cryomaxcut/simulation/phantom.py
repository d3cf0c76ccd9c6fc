"""A made-up asymmetric molecule with several states, so that tests and the demo need no download."""

from __future__ import annotations

import numpy as np

from ..imaging.poses import from_rotation_vectors


def phantom_states(box: int, states: int, seed: int = 0, motion: str = "binding") -> list[np.ndarray]:
    """`states` maps of one molecule of lobes of Gaussian blobs.

    With "binding", state k carries an extra domain at site k (state 0 none). With "hinge", one lobe
    swings by 25 degrees from each state to the next.
    """
    rng = np.random.default_rng(seed)
    centres = np.array([[-0.03, 0, 0], [0.21, 0.03, 0], [-0.13, 0.2, 0.03], [-0.08, -0.12, 0.2], [0.02, -0.08, -0.24]])
    lobes = [
        centre + _blobs(rng, count, size)
        for centre, count, size in zip(
            centres + rng.normal(0, 0.02, centres.shape), (40, 28, 20, 14, 10), (0.13, 0.1, 0.09, 0.08, 0.07)
        )
    ]
    turn = from_rotation_vectors(rng.normal(size=(1, 3)))[0]
    height, angle = 1 - (2 * np.arange(states) + 1) / states, np.arange(states) * 2.4
    sites = 0.25 * np.c_[np.sqrt(1 - height**2) * np.cos(angle), np.sqrt(1 - height**2) * np.sin(angle), height] @ turn
    domain = _blobs(rng, 10, 0.06)
    maps = []
    for state in range(states):
        if motion == "hinge":
            swing = from_rotation_vectors(np.array([[0, 0, np.radians(25) * state]]))[0]
            blobs = [lobes[0], lobes[1] @ swing.T, *lobes[2:]]
        else:
            blobs = lobes + [sites[state] + domain] * (state > 0)
        maps.append(_density(np.concatenate(blobs), box))
    return maps


def _blobs(rng: np.random.Generator, count: int, radius: float) -> np.ndarray:
    directions = rng.normal(size=(count, 3))
    return directions / np.linalg.norm(directions, axis=1, keepdims=True) * radius * rng.random((count, 1)) ** (1 / 3)


def _density(centres: np.ndarray, box: int) -> np.ndarray:
    axis = (np.arange(box) - box // 2) / box
    x, y, z = np.exp(-0.5 * ((axis - centres.T[:, :, None]) / 0.022) ** 2).astype(np.float32)
    return (z.T @ (y[:, :, None] * x[:, None, :]).reshape(len(centres), -1)).reshape(box, box, box)
