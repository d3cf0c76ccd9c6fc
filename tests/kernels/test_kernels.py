"""Compiled kernels, against the plain way to the same result."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from cryomaxcut.kernels.axis_transform import AxisTransform

seeds = st.integers(0, 2**16)


@given(seeds, st.integers(1, 40), st.integers(1, 40), st.integers(0, 21), st.floats(-0.1, 0.1), st.integers(1, 4))
def test_a_transform_along_an_axis_is_its_matrix(seed, sources, targets, width, step, parts):
    matrix = np.exp(2j * np.pi * step * np.outer(np.arange(targets) - targets // 2, np.arange(sources) - sources // 2))
    source = np.random.default_rng(seed).normal(size=(2, sources, 2 * width)).astype("f4").view("c8")
    assert np.allclose(AxisTransform.of(matrix)(source), matrix @ source, atol=1e-4)
    out = np.full((2, targets, width), np.nan, "c8")
    for part in range(parts):
        AxisTransform.of(matrix)(source, out, part, parts)
    assert np.allclose(out, matrix @ source, atol=1e-4)
