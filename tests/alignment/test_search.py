import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import logsumexp

from cryomaxcut.alignment import basis, templates
from cryomaxcut.imaging.disc import centred
from cryomaxcut.imaging.lattice import Lattice
from cryomaxcut.imaging.poses import angles_between, quarter_grid, random_rotations
from cryomaxcut.imaging.spectra import Spectra
from cryomaxcut.imaging.symmetry import operators
from cryomaxcut.runtime.executor import Executor

HALF_TURNS = np.array([np.diag(signs) for signs in ([1, 1, 1], [1, -1, -1], [-1, -1, 1], [-1, 1, -1])])


def problem(seed, images, rotations, shifts, strength):
    """Returns a search, its input, and by brute force the score of each image, shift, map and rotation."""
    rng, lattice, executor = np.random.default_rng(seed), Lattice(4), Executor()
    maps = (strength * rng.standard_normal((2, *lattice.sphere.shape)) * lattice.sphere).astype(np.float32)
    quarter, pixels = random_rotations(rotations, rng), lattice.disc
    every = (quarter[:, None] @ HALF_TURNS).reshape(-1, 3, 3)
    ctf = rng.uniform(0.5, 1, (images, pixels.radius))[:, pixels.shell - 1].astype(np.float32)
    spectra = Spectra(rng.standard_normal((images, 2 * len(pixels))).astype(np.float32).view(np.complex64), ctf)
    tried = rng.uniform(-0.1, 0.1, (images, shifts, 2))
    slices = lattice.project(maps, every, executor)[None, None] * ctf[:, None, None, None]
    moved = np.stack([centred(spectra.values, pixels, tried[:, number]) for number in range(shifts)], 1)
    scores = np.sum((moved[:, :, None, None] * slices.conj()).real - np.abs(slices) ** 2 / 2, -1)
    scores -= 0.5 * np.sum(tried**2, 2)[:, :, None, None] / 0.1**2
    with pytest.MonkeyPatch.context() as patch:  # every component is kept, so that the scores are exact
        patch.setattr(basis, "_ENERGY_KEPT", 2)
        search = templates.Templates(lattice, maps, quarter, np.mean(ctf**2, 0), executor)
    return search, spectra, tried, every, scores


@settings(max_examples=15, deadline=None)
@given(st.integers(0, 10**6), st.integers(1, 20), st.integers(1, 300), st.integers(1, 5))
def test_matching_agrees_with_brute_force(seed, images, rotations, shifts):
    search, spectra, tried, every, scores = problem(seed, images, rotations, shifts, 1)
    assert np.allclose(search.best_scores(spectra, tried, 0.1), scores.max((2, 3)), atol=2e-3)
    found, chosen, log_likelihood = search.match(spectra, tried, 0.1, None)
    at = np.abs(found[:, None] - every).sum((2, 3)).argmin(1)
    assert np.allclose(scores.max(2)[np.arange(images), chosen, at], scores.max((1, 2, 3)), atol=2e-3)
    assert np.allclose(log_likelihood, logsumexp(scores, (1, 2, 3)) - np.log(2 * len(every)), atol=0.05)


def test_poses_are_drawn_from_the_posterior():
    search, one, tried, every, scores = problem(0, 1, 3, 2, 0.3)
    copies = np.zeros(6000, int)
    found = search.match(one.take(copies), tried[copies], 0.1, np.random.default_rng(1))[0]
    counts = np.bincount(np.abs(found[:, None] - every).sum((2, 3)).argmin(1), minlength=len(every))
    posterior = np.exp(scores[0] - logsumexp(scores)).sum((0, 1))
    assert 0.15 < posterior.max() < 0.9
    assert np.abs(counts / len(copies) - posterior).max() < 0.03


@pytest.mark.parametrize("group", ["C1", "C3", "D2", "O"])
def test_a_quarter_of_the_grid_stands_for_all_poses(group):
    symmetry = operators(group)
    quarter = quarter_grid(15, symmetry)
    views = len(np.unique(quarter[:, :, 2].round(6), axis=0))
    assert views == pytest.approx(4 * np.pi / np.radians(15) ** 2 / (2 * len(symmetry)), abs=3)
    assert len(quarter) == 12 * views
    every = (symmetry[:, None, None] @ quarter[:, None] @ HALF_TURNS).reshape(-1, 3, 3)
    nearest = [
        angles_between(every, np.broadcast_to(one, every.shape)).min()
        for one in random_rotations(100, np.random.default_rng(0))
    ]
    assert max(nearest) < 17
