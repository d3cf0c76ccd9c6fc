"""The test for a gap, on numbers with a known truth."""

import numpy as np
import pytest
from helpers import seen

from cryomaxcut.continuum.clusters import one_gaussian
from cryomaxcut.selection.gaps import best_states, gaps_between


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
    monkeypatch.setattr("cryomaxcut.selection.gaps._FIRST_LOOK", 10**9)
    assert quick == verdicts()
