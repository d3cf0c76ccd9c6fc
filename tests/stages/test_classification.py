"""Labels from a coordinate."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from cryomaxcut.stages.classification import equal_steps

seeds = st.integers(0, 10**6)


@given(seeds, st.integers(1, 9))
def test_steps_are_in_order_and_equally_full(seed, steps):
    rng = np.random.default_rng(seed)
    coordinate, counted = rng.integers(20, size=60).astype(float), rng.random(60) < 0.7
    labels = equal_steps(coordinate, counted, steps)
    assert np.all(np.diff(labels[np.argsort(coordinate, kind="stable")]) >= 0)
    assert np.ptp(np.bincount(labels[counted], minlength=steps)) <= 1
    assert labels.max() == steps - 1
