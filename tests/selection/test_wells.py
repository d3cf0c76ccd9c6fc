"""The test for a valley, and the wells that it parts, on numbers with a known truth."""

import numpy as np
import pytest
from helpers import seen
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize

from cryomaxcut.continuum import valleys
from cryomaxcut.continuum.clusters import one_gaussian
from cryomaxcut.selection.wells import best_clusters, find_wells, valleys_between


def clusters_of(points, rng):
    latent = seen(np.asarray(points, float).reshape(len(points), -1), rng)[2]
    return best_clusters(latent, one_gaussian(latent))


def on_an_arc(places, radius=5):
    """Places from 0 to 1 along a half turn."""
    return radius * np.c_[np.cos(np.pi * places), np.sin(np.pi * places)]


@pytest.mark.parametrize(
    ("places", "is_sure"), [([-2, 2], True), (np.linspace(-3, 3, 99), False), ([-0.6, 0.6], False)]
)
def test_a_valley_is_sure_only_if_it_is_there_and_shows(places, is_sure):
    rng = np.random.default_rng(2)
    assert {valley.is_sure for valley in valleys_between(clusters_of(rng.choice(places, 3000), rng))} == {is_sure}


@pytest.mark.parametrize("floor", [0, 0.4])
def test_the_best_density_is_that_of_a_general_optimiser(floor):
    rng = np.random.default_rng(4)
    line = valleys.Line.through(clusters_of(rng.choice([-2, 2], 600), rng), (0, 1))
    least = floor * valleys._MIDDLE

    def loss(density):
        totals = line.others + line.likelihoods @ density
        gradient = line.count - (line.weights / totals) @ line.likelihoods
        return line.count * density.sum() - line.weights @ np.log(totals), gradient

    best = minimize(loss, least + 0.05, jac=True, bounds=[(low + 1e-12, None) for low in least], tol=1e-12)
    assert line._best_nats(least) == pytest.approx(-best.fun, abs=0.1)


LANDSCAPES = {
    "an even swing": (lambda rng, n: on_an_arc(rng.random(n)), 1),
    "its shadow": (lambda rng, n: on_an_arc(rng.random(n))[:, 0], 1),
    "one wide well": (lambda rng, n: on_an_arc(rng.normal(0.5, 0.15, n)), 1),
    "a well with a long tail": (lambda rng, n: rng.exponential(3, n), 1),
    "two wells that breathe": (lambda rng, n: on_an_arc(rng.normal(rng.choice([0.15, 0.85], n, p=[0.7, 0.3]), 0.1)), 2),
    "three of them": (lambda rng, n: on_an_arc(rng.normal(rng.choice([0, 0.5, 1], n), 0.07)), 3),
    "two with a few between": (lambda rng, n: rng.choice([-5, 0, 5], n, p=[0.48, 0.04, 0.48]) + rng.normal(size=n), 2),
}


@pytest.mark.parametrize("name", LANDSCAPES)
@settings(max_examples=3)
@given(st.integers(0, 10**6))
def test_the_wells_are_counted(name, seed):
    (draw, wells), rng = LANDSCAPES[name], np.random.default_rng(seed)
    assert find_wells(clusters_of(draw(rng, 2500), rng)).shape[1] == wells
