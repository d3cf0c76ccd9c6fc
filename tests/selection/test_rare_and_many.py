"""A larger set shows a rarer state."""

import numpy as np
import pytest
from helpers import consensus_of, decide_split, fit_from, job_of, make_data

from cryomaxcut.analysis.agreement import compare
from cryomaxcut.imaging.poses import random_rotations
from cryomaxcut.mixture.refinement import iterate
from cryomaxcut.selection.decision import Judge, Route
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


@pytest.mark.parametrize("is_state", [True, False])
def test_particles_that_each_lack_another_piece_make_no_class(tmp_path, is_state):
    """3% lack one side: all the very same one, or each any of thirty, as broken particles do."""
    whole, directions = phantom_states(24, 1)[0], random_rotations(30, np.random.default_rng(0))[:, 0]
    heights = np.tensordot([[0, 0, 1]] * 30 if is_state else directions, np.indices(whole.shape) - 12, 1)
    maps = [whole, *(whole / (1 + np.exp(2 * (heights - 2)))).astype("f4")]
    data = make_data(tmp_path, box=24, maps=maps, particles=6000, shares=(970, *[1] * 30), snr=0.2)
    consensus, _ = consensus_of(job_of(data.star), 9)
    priors, judge = np.eye(2)[(data.labels > 0).astype(int)] + 1e-6, Judge()
    everyone = consensus.with_estimate(consensus.estimate.with_state(inlier=np.ones(6000)))
    assert judge.settle(Route.DIVISION, iterate(fit_from(everyone, priors), 3)).model.classes == 1 + is_state
    assert ("damage" in judge.decisions[0].nulls) != is_state
