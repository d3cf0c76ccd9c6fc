import numpy as np
import pytest

from cryomaxcut.graphs.residual import ResidualGraph
from cryomaxcut.imaging.lattice import Lattice
from cryomaxcut.imaging.poses import random_rotations
from cryomaxcut.runtime.executor import Executor

COUNT = 24


@pytest.fixture(scope="module")
def problem():
    rng, lattice = np.random.default_rng(0), Lattice(7, padding=4)
    images = rng.normal(size=(COUNT, 2 * len(lattice.disc))).astype("f4").view("c8")
    return lattice, images, random_rotations(COUNT, rng), lattice.passband / (1 + lattice.frequency), lattice.sphere


def explicit_matrix(lattice, images, rotations, gain, mask):
    """From the definition, with back-projection as a plain sum of waves."""
    z, y, x = np.meshgrid(*[lattice.axis] * 3, indexing="ij")
    volumes = []
    for image, rotation in zip(images, rotations):
        waves = np.exp(2j * np.pi * np.stack([x, y, z], -1) @ rotation[:, :2] @ lattice.disc.points)
        volume = (waves @ image).real / lattice.size**1.5
        volumes.append((np.fft.irfftn(np.fft.rfftn(volume) * np.sqrt(gain)) * mask).ravel())
    return -np.array(volumes) @ np.array(volumes).T


def test_operator_against_the_explicit_matrix(problem):
    weights, expected = ResidualGraph(*problem, Executor(2)).multiply(np.eye(COUNT)), explicit_matrix(*problem)
    edges = ~np.eye(COUNT, dtype=bool)
    assert np.linalg.norm((weights - expected)[edges]) < 0.03 * np.linalg.norm(expected[edges])
    assert np.allclose(weights, weights.T, atol=1e-3 * np.abs(weights).max())
    assert np.linalg.norm(np.diag(weights)) < 0.12 * np.linalg.norm(np.diag(expected))


def test_folds_remove_every_edge_between_copies(problem):
    folds = np.arange(COUNT) % 4
    weights, expected = ResidualGraph(*problem, Executor(), folds).multiply(np.eye(COUNT)), explicit_matrix(*problem)
    together = folds[:, None] == folds
    assert np.abs(weights[together]).max() < 1e-4 * np.abs(weights).max()
    assert np.linalg.norm((weights - expected)[~together]) < 0.03 * np.linalg.norm(expected[~together])
