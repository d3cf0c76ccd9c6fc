"""The algebra of the latent space, on numbers with a known truth."""

import numpy as np
import pytest
from helpers import seen
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import logsumexp, softmax
from scipy.stats import multivariate_normal

from cryomaxcut.continuum.clusters import Clusters, evaluate_clusters, one_gaussian, posterior_of
from cryomaxcut.continuum.curves import best_curve, lengths

seeds = st.integers(0, 10**6)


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
    assert evaluate_clusters(latent, clusters).nats == pytest.approx(expected, abs=1e-6)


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


@given(seeds, st.integers(1, 600), st.integers(1, 25), st.sampled_from([0.1, 10, 1e4]))
def test_a_posterior_is_scipys_softmax(seed, count, clusters, spread):
    scores = np.random.default_rng(seed).normal(1e3, spread, (count, clusters))
    posterior, fit = posterior_of(scores)
    assert np.allclose(posterior, softmax(scores, 1), rtol=0, atol=1e-5)
    assert np.allclose(fit, logsumexp(scores, 1), rtol=0, atol=1e-5)
