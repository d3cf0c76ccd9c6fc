"""Compiled kernels, against the plain way to the same result."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from cryomaxcut.imaging.disc import disc
from cryomaxcut.imaging.poses import random_rotations
from cryomaxcut.kernels.axis_transform import AxisTransform
from cryomaxcut.kernels.insertion import insert_slices
from cryomaxcut.reconstruction.accumulator import Accumulator
from cryomaxcut.reconstruction.half_sets import rings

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


@given(seeds, st.integers(1, 45), st.sampled_from([1, 1.3, 1.5, 2]))
def test_rings_that_are_inserted_at_once_meet_no_voxel(seed, radius, padding):
    pixels, rotations = disc(radius), random_rotations(300, np.random.default_rng(seed)).astype("f4")
    points, ones, touched = (pixels.points * padding).astype("f4"), np.ones((300, len(pixels)), "f4"), []
    for ring in rings(pixels, padding):
        grid = Accumulator(radius, padding).grid
        insert_slices(grid, points, ring.start, ring.stop, ones.astype("c8"), ones, rotations, np.arange(300))
        touched.append(np.flatnonzero(grid[..., 2]))
        ones[:, ring] = 0
    assert not ones.any()
    assert not any(len(np.intersect1d(inner, outer, True)) for inner, outer in zip(touched, touched[2:]))
