"""Factors hold what is continuous, and give up what is not."""

import numpy as np
import pytest
from helpers import consensus_of, fit_from, job_of, make_data

from cryomaxcut.mixture.e_step import e_step
from cryomaxcut.stages.search import new_search

SMALL = dict(box=24, particles=1200, snr=0.5)


def absorbed_after_merging(data, labels):
    """The test for continua, on three classes of which a factor has taken the last two."""
    job = job_of(data.star)
    fit = fit_from(consensus_of(job, 9)[0], 0.01 + 0.97 * np.eye(3)[labels])
    means, spreads = np.array([[1, 0, 0], [0, 0.5, 0.5]]), np.array([[0, 0.5, -0.5]])
    merged = fit.estimate.recombine(means, np.array([1.0, 2.0]), spreads).with_model(learns_factors=False)
    fit = e_step(fit.sample, merged)
    return new_search(job, fit, 16, np.random.default_rng(0)).continuum.absorb(fit, exhausted=True)


@pytest.mark.parametrize("molecule", [0, 1])
def test_a_factor_that_holds_two_states_is_released(tmp_path, molecule):
    data = make_data(tmp_path, states=3, molecule=molecule, **SMALL)
    absorption = absorbed_after_merging(data, data.labels)
    assert absorption.only_releases
    assert (absorption.fit.model.classes, absorption.fit.model.rank) == (2, 0)


def test_a_factor_that_holds_a_motion_stays(tmp_path):
    data = make_data(tmp_path, motion_degrees=(50,), **SMALL)
    angles = data.simulation.motions[:, 0]
    absorption = absorbed_after_merging(data, data.labels * (1 + (angles > np.median(angles))))
    assert not absorption.only_releases
    assert absorption.fit is None or absorption.fit.model.rank > 0
