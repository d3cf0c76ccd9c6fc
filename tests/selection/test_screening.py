"""The choice between the outlier mixtures."""

import numpy as np
import pytest

from cryomaxcut.mixture.outlier_features import OutlierFeatures
from cryomaxcut.runtime.executor import Executor
from cryomaxcut.selection import junk


@pytest.mark.parametrize("share", [0, 0.005, 0.02, 0.05, 0.15, 0.5])
@pytest.mark.parametrize("power", [10, 100])
def test_an_outlier_mixture_that_cannot_win_is_given_up_without_a_change_in_the_junk(share, power, monkeypatch):
    rng, count = np.random.default_rng(power), 2000
    is_junk, ones = rng.random(count) < share, np.ones(count)
    contrast = np.where(is_junk, rng.uniform(0, 0.7, count), rng.normal(1, 0.1, count)) + rng.normal(
        0, power**-0.5, count
    )
    residual = np.exp(rng.normal(0, 0.1, count)) * (1 + is_junk * rng.exponential(0.5, count))
    features = OutlierFeatures(np.zeros(count, int), contrast, power * ones, residual, ones)
    quick = junk.choose_outlier_mixture(features, 1, True, Executor()).inlier_probability(features)
    monkeypatch.setattr(junk, "_may_win", lambda *_: True)
    assert np.array_equal(
        quick, junk.choose_outlier_mixture(features, 1, True, Executor()).inlier_probability(features)
    )
    assert np.mean(quick < 0.5) == pytest.approx(share, abs=0.01 + share / 2)
