"""States are read from the latent likelihoods alone. Here those are drawn from a known density."""

import numpy as np
import pytest
from helpers import ball
from scipy.stats import special_ortho_group

from cryomaxcut.analysis.agreement import compare
from cryomaxcut.continuum.clusters import evaluate_clusters
from cryomaxcut.continuum.latent import Latent
from cryomaxcut.continuum.places import Places
from cryomaxcut.selection.reading import Reader

CENTRES = [(0.2, 0, 0), (-0.1, 0.2, 0), (-0.1, -0.2, 0)]


@pytest.fixture(scope="module")
def read(consensus):
    """Reads (N, d) amounts, in deviations of the noise, of volumes that come and go or, if they `move`, shift."""
    size = consensus.sample.lattice.size

    def run(amounts, moves=(), known=None, turn=None, most=32, has_parts=True, seed=0, noise=1):
        count, dimensions = amounts.shape
        volumes = np.array([ball(size, centre, 0.06) for centre in CENTRES[:dimensions]])
        volumes[list(moves)] = np.gradient(volumes, axis=1)[list(moves)]
        volumes /= np.linalg.norm(volumes.reshape(dimensions, -1), axis=1)[:, None, None, None]
        rng, turn = np.random.default_rng(seed), np.eye(dimensions) if turn is None else turn
        centred, power = (amounts - amounts.mean(0)) @ turn.T, rng.uniform(0.6, 1.4, (count, 1))
        overlap = power * centred + np.sqrt(power * noise) * rng.normal(size=centred.shape)
        latent = Latent(overlap, power[:, :, None] * np.eye(dimensions), np.ones(count))
        places = Places(consensus.sample, consensus.model.consensus, np.tensordot(turn, volumes, 1).astype("f4"))
        covariance = np.linalg.cholesky(np.cov(centred.T).reshape(dimensions, -1)).T
        known = np.ones((count, 1)) if known is None else np.eye(known.max() + 1)[known]
        reading = Reader(places, covariance, most, has_parts=has_parts).read(latent, known)
        return reading.clusters, evaluate_clusters(latent, reading.clusters).posterior.argmax(1)

    return run


def parts(seed, count, *occupancies):
    return np.random.default_rng([1, seed]).random((count, len(occupancies))) < occupancies


@pytest.mark.parametrize("seed", range(4))
def test_clear_parts_give_every_combination_whatever_the_axes(read, seed):
    has = parts(seed, 3000, 0.5, 0.3, 0.7)
    clusters, labels = read(has * [7, 6, 5.5], turn=special_ortho_group.rvs(3, random_state=seed), seed=seed)
    assert (len(clusters.means), len(clusters.spread)) == (8, 0)
    assert compare(labels, has @ [1, 2, 4]).accuracy > 0.97


@pytest.mark.parametrize("seed", range(3))
def test_a_faint_part_multiplies_the_states_only_where_parts_are_not_reported(read, seed):
    amounts = parts(seed, 6000, 0.5, 0.5) * [6, 1.8]
    clusters, _ = read(amounts, seed=seed)
    assert len(clusters.means) == 2
    assert np.abs(clusters.spread[0]) == pytest.approx([0, 0.9], abs=0.1)
    assert len(read(amounts, has_parts=False, seed=seed)[0].means) == 4


@pytest.mark.parametrize("seed", range(3))
def test_a_faint_part_that_only_one_state_has_divides_it(read, seed):
    has = parts(seed, 6000, 0.5, 0.5)
    has[:, 1] &= has[:, 0]
    clusters, labels = read(has * [6, 1.8], seed=seed)
    assert len(clusters.means) == 3
    assert compare(labels, has.sum(1)).accuracy > 0.85  # the true shares would give 0.906


@pytest.mark.parametrize("count", [500, 5000, 50_000])
@pytest.mark.parametrize("shape", ["normal", "uniform", "skewed"])
def test_more_particles_never_turn_a_motion_into_states(read, shape, count):
    rng = np.random.default_rng(count)
    draws = {"normal": rng.normal(size=count), "uniform": rng.random(count), "skewed": rng.gamma(2, size=count)}[shape]
    clusters, _ = read(2 * draws[:, None] / draws.std(), moves=[0])
    assert len(clusters.means) == 1
    assert np.linalg.norm(clusters.spread) == pytest.approx(2, rel=0.1)


@pytest.mark.parametrize("noise", [0.8, 0.84, 0.86, 0.88])
def test_a_rare_state_is_found_though_the_noise_is_weaker_than_stated(read, noise):
    has = parts(0, 20_000, 0.004)
    clusters, labels = read(6.0 * has, noise=noise)
    assert len(clusters.means) == 2
    assert compare(labels, has[:, 0] * 1).precision > 0.9


def test_known_states_stay_unless_they_are_pieces_of_a_motion(read):
    steps = np.random.default_rng(0).uniform(0, 14, (3000, 1))
    halves = (steps[:, 0] > 7).astype(int)
    assert len(read(steps, moves=[0], known=halves)[0].means) == 1
    assert len(read(7.0 * halves[:, None], moves=[0], known=halves)[0].means) == 2


def test_a_limit_keeps_the_strongest_difference_as_states_and_the_other_as_spread(read):
    has = parts(0, 2000, 0.5, 0.5)
    clusters, labels = read(has * [5, 8], most=2)
    assert compare(labels, has[:, 1] * 1).accuracy > 0.99
    assert np.abs(clusters.spread[0]) == pytest.approx([2.5, 0], abs=0.2)
