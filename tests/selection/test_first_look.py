"""The shortcuts of the search give what the long way does."""

import numpy as np
import pytest
from helpers import consensus_of, fit_from, job_of, make_data

from cryomaxcut.selection.evidence import SIGNIFICANT
from cryomaxcut.selection.junk_classes import z_over_junk
from cryomaxcut.selection.level import calibrated_level, level_from_few
from cryomaxcut.selection.null_models import Candidate
from cryomaxcut.selection.spread import is_spread
from cryomaxcut.simulation.phantom import phantom_states


@pytest.fixture(scope="module")
def halfway(tmp_path_factory):
    """The fit of two classes to three states, of which the last has a part of the difference between the others."""
    first, second = phantom_states(24, 2)
    maps = np.array([first, second, 0.6 * second + 0.4 * first])
    data = make_data(tmp_path_factory.mktemp("halfway"), box=24, maps=maps, particles=3000, snr=1.0, neighbours=1)
    consensus = consensus_of(job_of(data.star), 8)[0]
    return data.labels, fit_from(consensus, np.eye(2)[np.minimum(data.labels, 1)] * 0.98 + 0.01)


def test_a_class_of_two_states_is_spread_and_a_pure_one_is_not(halfway):
    labels, fit = halfway
    assert is_spread(fit, labels > 0)
    assert not any(is_spread(fit, labels == label) for label in range(3))


def test_a_few_particles_bound_the_level_and_give_the_gain_over_junk(halfway):
    fit = halfway[1]
    level = calibrated_level(fit, [0, 1])
    for start in range(4):
        likely, most = level_from_few(fit, fit.take(np.arange(3000) % 4 == start), [0, 1])
        assert SIGNIFICANT <= likely <= most
        assert level <= most
    assert Candidate(fit).over_junk.min() == pytest.approx(z_over_junk(fit).min(), rel=0.15)


def test_a_gain_near_the_level_meets_the_decoy_in_all_particles(halfway, monkeypatch):
    monkeypatch.setattr("cryomaxcut.selection.null_models.level_from_few", lambda *_: (5.0, 12.0))
    fit = halfway[1]
    assert Candidate(fit).level_for(13) == 5
    assert Candidate(fit).level_for(11) == calibrated_level(fit, [0, 1])
