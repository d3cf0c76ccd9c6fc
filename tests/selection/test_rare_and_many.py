"""A larger set shows a rarer state."""

import numpy as np
import pytest
from helpers import consensus_of, decide_split, job_of, make_data

from cryomaxcut.analysis.agreement import compare
from cryomaxcut.selection.rare_state import split_off_rare_state
from cryomaxcut.simulation.phantom import phantom_states

pytestmark = pytest.mark.usefixtures("undrawn")


@pytest.fixture(scope="module")
def rare(tmp_path_factory):
    maps = phantom_states(20, 3, motion="hinge")[::2]
    return make_data(tmp_path_factory.mktemp("rare"), box=20, maps=maps, particles=6000, shares=(99, 1), snr=0.4)


def test_a_state_that_is_too_rare_for_the_subset_is_found_in_all(rare, tmp_path, monkeypatch):
    monkeypatch.setattr("cryomaxcut.stages.subset.SUBSET", 500)
    log = []
    results = rare.classify(2, tmp_path, log=log.append)
    assert any("seeking rarer states in all 6,000" in line for line in log)
    assert results.heterogeneous
    assert min(np.mean(results.labels[rare.labels == 1] == 2), np.mean(rare.labels[results.labels == 2])) > 0.7


def test_the_search_goes_on_in_all_particles_after_the_subsets_junk_was_searched(tmp_path, monkeypatch):
    monkeypatch.setattr("cryomaxcut.stages.subset.SUBSET", 500)
    data = make_data(tmp_path, box=20, states=3, particles=4000, shares=(55, 39, 6), snr=0.8, junk=0.1)
    log = []
    results, sound = data.classify("auto", tmp_path / "out", log=log.append), ~data.simulation.junk
    assert any("seeking rarer states in all 4,000" in line for line in log)
    assert len(results.classes) == 3
    assert compare(results.labels[sound], data.labels[sound]).accuracy > 0.97


def test_the_worst_fits_start_a_rare_state_and_no_other(rare):
    consensus, _ = consensus_of(job_of(rare.star), 9)
    halves = split_off_rare_state(consensus.sample, consensus.estimate)
    assert decide_split(halves).accepted
    assert np.mean(rare.labels[halves.responsibilities[:, 1] > 0.5]) > 0.7
    common = rare.labels == 0
    halves = split_off_rare_state(consensus.sample.take(common), consensus.estimate.take(common))
    assert halves is None or not decide_split(halves).accepted
