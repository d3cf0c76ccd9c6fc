"""The turns that leave a map nearly as it is."""

import numpy as np
from helpers import ball
from hypothesis import given, settings
from hypothesis import strategies as st

from cryomaxcut.alignment.near_symmetry import near_symmetries
from cryomaxcut.imaging.lattice import Lattice
from cryomaxcut.imaging.poses import random_rotations
from cryomaxcut.imaging.symmetry import operators
from cryomaxcut.runtime.executor import Executor

seeds, degrees = st.integers(0, 10**6), st.floats(-360, 360)


@settings(max_examples=5)
@given(seeds, st.sampled_from(["C1", "C3", "D2"]))
def test_near_symmetries_are_found_about_any_axis_and_centre(seed, group):
    rng, lattice = np.random.default_rng(seed), Lattice(11)
    frame, centre = random_rotations(1, rng)[0], rng.uniform(-0.05, 0.05, 3)
    places = (rng.uniform(-0.16, 0.16, (8, 3)) @ operators(group)).reshape(-1, 3) @ frame.T + centre
    volume = sum(ball(24, place, 0.04) for place in places)
    turns = near_symmetries(lattice, volume, Executor())
    for rotation in frame @ operators(group)[1:] @ frame.T:
        turn = min(turns, key=lambda turn: np.abs(turn.rotation - rotation).max())
        assert np.abs(turn.rotation - rotation).max() < 0.03
        assert np.abs(turn.translation - (centre @ rotation - centre)).max() < 0.005
    assert all(np.trace(turn.rotation) < 2.9 for turn in turns)
