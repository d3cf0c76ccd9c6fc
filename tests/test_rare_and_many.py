"""A larger set shows a rarer state, and a poor optimum is left."""

import numpy as np
import pytest
from helpers import job_of, make_data

from cryomaxcut.analysis.agreement import compare
from cryomaxcut.methods import finding, sampling
from cryomaxcut.simulation.phantom import phantom_states
from cryomaxcut.states.assessment import assess
from cryomaxcut.states.misfits import rare_halves
from cryomaxcut.states.splitting import evidence_for
from cryomaxcut.states.update import update

pytestmark = pytest.mark.usefixtures("undrawn")


def job_and_consensus(data, radius):
    job = job_of(data.star)
    subset = sampling.read_subset(job)
    return job, sampling.consensus_of(job, subset, job.particles.poses(subset.loaded.rows), radius, True)[0]


@pytest.fixture(scope="module")
def rare(tmp_path_factory):
    maps = phantom_states(20, 3, motion="hinge")[::2]
    return make_data(tmp_path_factory.mktemp("rare"), box=20, maps=maps, particles=6000, shares=(99, 1), snr=0.4)


def test_a_state_that_is_too_rare_for_the_subset_is_found_in_all(rare, tmp_path, monkeypatch):
    monkeypatch.setattr(sampling, "SUBSET", 500)
    log = []
    results = rare.classify(2, tmp_path, log=log.append)
    assert any("seeking rarer states in all 6,000" in line for line in log)
    assert results.heterogeneous
    assert min(np.mean(results.labels[rare.labels == 1] == 2), np.mean(rare.labels[results.labels == 2])) > 0.7


def test_the_worst_fits_start_a_rare_state_and_no_other(rare):
    _, consensus = job_and_consensus(rare, 9)
    halves = rare_halves(consensus.sample, consensus.model)
    assert evidence_for(halves).is_significant
    assert np.mean(rare.labels[halves.probabilities[:, 1] > 0.5]) > 0.7
    common = rare.labels == 0
    halves = rare_halves(consensus.sample.take(common), consensus.model.take(common))
    assert halves is None or not evidence_for(halves).is_significant


def test_two_classes_that_share_two_states_are_joined_and_divided_anew(tmp_path):
    data = make_data(tmp_path, box=20, states=3, particles=900, snr=1.0)
    job, consensus = job_and_consensus(data, 7)
    poor = np.eye(3)[np.where(data.labels > 0, 1 + np.arange(900) % 2, 0)] * 0.97 + 0.01
    found = assess(consensus.sample, consensus.model.blended(np.ones((3, 1)), poor.mean(0)), poor)
    found = assess(found.sample, update(found))
    search = finding.search_for(job, found, 10, job.rng(6))
    better = search._rejoined(found, search._draws(found))
    before, after = (compare(one.probabilities.argmax(1), data.labels).accuracy for one in (found, better))
    assert before < 0.85 < 0.97 < after
