"""Candidates for parts, from the volumes alone."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import ball
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import ortho_group

from cryomaxcut.imaging.lattice import Lattice
from cryomaxcut.mixture.model import Model
from cryomaxcut.parts.shapes import Shapes

LATTICE = Lattice(15)
PLACES = np.array([(0.25, 0, 0), (-0.1, 0.22, 0.05), (-0.1, -0.15, -0.2)])
BODY, PARTS = ball(32, (0, 0, 0), 0.2), [ball(32, place, 0.07) for place in PLACES]
MOTION = ball(32, (0, -0.08, 0.25), 0.07) - ball(32, (0, 0.08, 0.25), 0.07)


def shapes_of(factors, sign=1):
    model = replace(Model.empty(LATTICE.sphere), maps=sign * BODY[None, None], factors=sign * np.float32(factors)[None])
    return Shapes.of(model, LATTICE, LATTICE.sphere)


@settings(max_examples=8)
@given(seed=st.integers(0, 999), sign=st.sampled_from([1, -1]), correlation=st.floats(-0.6, 0.6))
def test_any_blend_of_parts_and_a_motion_is_taken_apart(seed, sign, correlation):
    covariance = np.eye(4)
    covariance[0, 1] = covariance[1, 0] = correlation
    blends = ortho_group.rvs(4, random_state=seed) @ np.linalg.cholesky(covariance).T
    shapes = shapes_of(np.tensordot(blends, [*(0.4 * part for part in PARTS), MOTION], 1), sign)
    places = np.array([shapes.place(index)[::-1] for index in range(len(shapes.volumes))]) - 0.5
    order = [np.linalg.norm(places - place, axis=1).argmin() for place in PLACES]
    assert places[order] == pytest.approx(PLACES, abs=0.01)
    assert len(places) == 3
    assert shapes.correlations[np.ix_(order, order)] == pytest.approx(covariance[:3, :3], abs=0.02)
    whole = BODY.sum() + sum(part.sum() for part in PARTS)
    assert list(shapes.masses(dict.fromkeys(range(3), (0, 2.5))).values()) == pytest.approx(
        [PARTS[0].sum() / whole] * 3, rel=0.15
    )


def test_a_domain_that_swings_through_several_places_is_no_part():
    frames = np.array(
        [ball(32, (0.25 * np.cos(angle), 0.25 * np.sin(angle), 0), 0.07) for angle in np.linspace(0, 1.2, 9)]
    )
    _, deviations, axes = np.linalg.svd((frames - frames.mean(0)).reshape(9, -1) / 3, full_matrices=False)
    assert len(shapes_of((deviations[:, None] * axes)[:5].reshape(5, 32, 32, 32)).directions) == 0
