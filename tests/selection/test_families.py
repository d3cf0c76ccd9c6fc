"""Classes that are too unlike for one linear model are learned apart."""

import numpy as np
import pytest
from helpers import ball, consensus_of, fit_from, job_of, make_data, output_table, without_a_third

from cryomaxcut.analysis.agreement import compare
from cryomaxcut.mixture.e_step import score
from cryomaxcut.selection.families import families_of, joined
from cryomaxcut.simulation.phantom import phantom_states

pytestmark = pytest.mark.usefixtures("undrawn")


@pytest.fixture(scope="module")
def mixed(tmp_path_factory):
    """Two states of one molecule, and two of a much smaller one."""
    maps = [*phantom_states(24, 2, 13), *np.pad(phantom_states(16, 2, 14), [(0, 0)] + [(4, 4)] * 3) * 2]
    return make_data(tmp_path_factory.mktemp("mixed"), box=24, maps=maps, shares=(4, 4, 1, 1), particles=2000, snr=1.5)


def test_families_join_to_the_mixture_that_they_came_from(mixed):
    consensus, ones = consensus_of(job_of(mixed.star), 9)[0], np.ones(2000)
    unscreened = consensus.estimate.with_state(inlier=ones, robust_weight=ones, noise_variance=ones)
    fit = fit_from(consensus.with_estimate(unscreened), np.eye(4)[mixed.labels] * 0.996 + 0.001)
    families = families_of(fit)
    assert [family.fit.model.classes for family in families] == [2, 2]
    assert np.mean(families[0].members == (mixed.labels < 2)) > 0.99
    again = score(*joined(fit.sample, families, [family.fit for family in families]))
    assert again.model.shares == pytest.approx(fit.model.shares)
    assert np.median(np.abs(again.log_likelihood - fit.log_likelihood)) < 0.01


def test_each_molecule_is_divided_into_its_own_states(mixed, tmp_path):
    results = mixed.classify("auto", tmp_path, threads=1)
    assert len(results.classes) == 4
    assert mixed.accuracy(results) > 0.95


def test_a_smaller_molecule_is_no_junk_for_a_neighbour_where_the_larger_has_density(tmp_path):
    whole = phantom_states(32, 1, 3)[0]
    small, rng = without_a_third(whole), np.random.default_rng(0)
    data = make_data(tmp_path, maps=[whole, small], shares=(85, 15), particles=1500, snr=1.0, shift_pixels=0)
    lost = np.array([np.average(axis, weights=(whole - small).clip(0)) for axis in np.indices(whole.shape)])[::-1]
    places = (lost / 32 - 0.5) @ data.simulation.poses.rotations[:, :, :2]
    images, has_one = data.images(), (data.labels == 1) & (rng.random(1500) < 0.4)
    for row in np.flatnonzero(has_one & (np.hypot(*places.T) > 0.1)):
        images[row] += 2 * ball(32, (*(0.3 * places[row] / np.hypot(*places[row])), 0), 0.07)[16]
    results = data.classify("auto", tmp_path / "out", star=data.variant(tmp_path / "x", images=images), threads=1)
    assert compare(results.labels, data.labels).confusion.max(1).sum() > 0.98 * 1500
    assert output_table(results).numbers("cmcJunk")[data.labels == 1].mean() < 0.05
