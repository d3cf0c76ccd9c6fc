"""The algebra of the latent space, and the test for a gap, on numbers with a known truth."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import multivariate_normal

from cryomaxcut.continuum.clusters import Clusters, one_gaussian, weighed
from cryomaxcut.continuum.curves import best_curve, lengths
from cryomaxcut.continuum.gaps import best_states, gaps_between
from cryomaxcut.continuum.latent import Latent
from cryomaxcut.methods.job import equal_steps

seeds = st.integers(0, 10**6)


def seen(points, rng):
    """Each point through a view of its own, with noise: the views, the observations and their `Latent`."""
    count, size = points.shape
    views = rng.normal(size=(count, 8, size)) / np.sqrt(8)
    images = np.einsum("npd,nd->np", views, points) + rng.normal(size=(count, 8))
    return (
        views,
        images,
        Latent(np.einsum("npd,np->nd", views, images), views.transpose(0, 2, 1) @ views, np.ones(count)),
    )


@given(seeds, st.integers(0, 3))
def test_the_likelihood_of_clusters_is_that_of_scipys_gaussians(seed, rank):
    rng = np.random.default_rng(seed)
    views, images, latent = seen(rng.normal(size=(5, 3)), rng)
    clusters = Clusters(rng.normal(size=(2, 3)), np.array([0.3, 0.7]), rng.normal(size=(rank, 3)))
    expected = 0
    for view, image in zip(views, images):
        covariance = np.eye(8) + view @ clusters.spread.T @ clusters.spread @ view.T
        densities = [multivariate_normal.pdf(image, view @ mean, covariance) for mean in clusters.means]
        expected += np.log(clusters.shares @ densities) - multivariate_normal.logpdf(image, np.zeros(8))
    assert weighed(latent, clusters).nats == pytest.approx(expected, abs=1e-6)


def test_a_spread_is_measured_through_the_noise():
    rng, spread = np.random.default_rng(0), np.array([[1.5, 0.5, 0], [0, 0.6, 0.3]])
    found = one_gaussian(seen(rng.normal(size=(20_000, 2)) @ spread + 1, rng)[2]).clusters
    assert found.spread.T @ found.spread == pytest.approx(spread.T @ spread, abs=0.08)
    assert found.means == pytest.approx(np.ones((1, 3)), abs=0.05)


def test_a_curve_follows_an_arc_that_no_straight_line_orders():
    rng = np.random.default_rng(1)
    angles = rng.uniform(-2.2, 2.2, 2000)
    latent = seen(6 * np.c_[np.sin(angles), np.cos(angles)], rng)[2]
    gaussian = one_gaussian(latent)
    curve = best_curve(latent, gaussian.clusters)
    assert abs(np.corrcoef(curve.posterior @ lengths(curve.clusters), angles)[0, 1]) > 0.98
    assert curve.nats > gaussian.nats + 500


@pytest.mark.parametrize(
    ("places", "is_sure"), [([-2, 2], True), (np.linspace(-3, 3, 99), False), ([-0.6, 0.6], False)]
)
def test_a_gap_is_sure_only_if_it_is_there_and_shows(places, is_sure):
    rng = np.random.default_rng(2)
    latent = seen(rng.choice(places, (3000, 1)).astype(float), rng)[2]
    states = best_states(latent, one_gaussian(latent))
    gaps = gaps_between(latent, states.clusters.means, states.posterior)
    assert {gap.is_sure for gap in gaps} == {is_sure}


@pytest.mark.parametrize("distance", [2, 3, 3.5, 4, 5, 9])
@pytest.mark.parametrize("share", [0.5, 0.02])
def test_a_first_look_at_a_gap_says_what_all_the_particles_do(distance, share, monkeypatch):
    rng = np.random.default_rng(3)
    latent = seen(distance * (rng.random((6000, 1)) < share), rng)[2]
    states = best_states(latent, one_gaussian(latent))

    def verdicts():
        return [(gap.is_sure, gap.is_plain) for gap in gaps_between(latent, states.clusters.means, states.posterior)]

    quick = verdicts()
    monkeypatch.setattr("cryomaxcut.continuum.gaps._FIRST_LOOK", 10**9)
    assert quick == verdicts()


@given(seeds, st.integers(1, 9))
def test_steps_are_in_order_and_equally_full(seed, steps):
    rng = np.random.default_rng(seed)
    coordinate, counted = rng.integers(20, size=60).astype(float), rng.random(60) < 0.7
    labels = equal_steps(coordinate, counted, steps)
    assert np.all(np.diff(labels[np.argsort(coordinate, kind="stable")]) >= 0)
    assert np.ptp(np.bincount(labels[counted], minlength=steps)) <= 1
    assert labels.max() == steps - 1
