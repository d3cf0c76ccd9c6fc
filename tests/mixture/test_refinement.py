"""The refinement cannot diverge, and its steps change nothing that they are given."""

import copy

import numpy as np
import pytest
from helpers import consensus_of, fit_from, job_of, make_data, symmetric
from hypothesis import given, settings
from hypothesis import strategies as st

from cryomaxcut.mixture.e_step import e_step
from cryomaxcut.mixture.em import fit_weights
from cryomaxcut.mixture.estimate import Estimate
from cryomaxcut.mixture.m_step import m_step
from cryomaxcut.mixture.refinement import refine
from cryomaxcut.simulation.phantom import phantom_states


def nats_gained(before, after):
    return np.sum((after.log_likelihood - before.log_likelihood) * after.state.weight)


def gains_of_steps(start, steps, **options):
    """Of each step that `refine` keeps."""
    gains = []
    refine(start, steps, until=lambda *fits: gains.append(nats_gained(*fits)), **options)
    return gains


@settings(max_examples=8)
@given(st.integers(2, 12), st.integers(0, 10**6))
def test_from_any_start_each_step_raises_the_fit(consensus, classes, seed):
    """Most of these classes start nearly empty."""
    rng = np.random.default_rng(seed)
    labels = rng.choice(classes, len(consensus.sample), p=rng.dirichlet(np.full(classes, 0.2)))
    gains = gains_of_steps(fit_from(consensus, np.eye(classes)[labels] * 0.9 + 0.1 / classes), 6)
    assert gains or not np.ptp(labels)  # equal maps of a settled consensus have nothing to gain
    assert all(gain > 0 for gain in gains)


def test_the_noise_that_a_slice_meets_has_unit_variance_also_in_thick_ice(tmp_path):
    data = make_data(tmp_path, states=1, particles=600, snr=0.01, ice=0.8, pixel_size_angstrom=3.0)
    spectra = consensus_of(job_of(data.star), 12)[0].sample.spectra
    assert np.sum(np.abs(spectra.values * spectra.ctf) ** 2) / np.sum(2 * spectra.ctf**2) == pytest.approx(1, abs=0.06)


def test_a_step_that_overshoots_is_shortened_and_a_harmful_one_is_refused(small, consensus):
    start = e_step(consensus.sample, consensus.estimate.replicate(np.ones(2)), np.eye(2)[small.labels] * 0.9 + 0.05)

    def overshoot(fit):
        return fit.estimate.with_model(maps=fit.estimate.toward(m_step(fit), 6).model.maps)

    def mirror(fit):
        return fit.estimate.with_model(maps=fit.model.maps[..., ::-1])

    def wild_self_overlap(fit):
        return fit.estimate.with_state(self_overlap=fit.state.self_overlap + 1e9)

    assert nats_gained(start, e_step(start.sample, overshoot(start))) < 0
    assert nats_gained(start, refine(start, 1, overshoot)) > 0
    assert not gains_of_steps(start, 3, propose=mirror)
    assert not gains_of_steps(start, 3, propose=wild_self_overlap)


def test_the_e_and_m_steps_change_nothing(small, consensus):
    fit = fit_from(consensus, np.eye(2)[small.labels] * 0.9 + 0.05)
    before = copy.deepcopy(fit.estimate)
    refine(fit, 2)
    assert np.array_equal(e_step(fit.sample, fit.estimate).log_likelihood, fit.log_likelihood)
    assert np.array_equal(before.model.maps, fit.model.maps)
    assert all(np.array_equal(array, getattr(fit.state, name)) for name, array in vars(before.state).items())


@pytest.mark.parametrize("group", ["C3", "D7"])
def test_the_self_overlap_counts_once_under_symmetry(group, tmp_path):
    """With it taken out, the particles that made a map fit it as well as others do, and no better."""
    data = make_data(tmp_path, maps=[symmetric(phantom_states(32, 1)[0], group)], particles=1200, snr=0.02)
    full, seen = consensus_of(job_of(data.star, symmetry=group), 15)[0].sample, np.arange(1200) < 300
    sample = full.take(seen)
    estimate = m_step(e_step(sample, m_step(e_step(sample, Estimate.empty(sample.lattice.sphere, 300)))))
    nats = e_step(full, estimate.expand(seen)).log_likelihood
    assert abs(nats[seen].mean() - nats[~seen].mean()) < 3 * nats.std() / np.sqrt(225)


@given(st.integers(0, 10**6), st.integers(2, 6))
def test_the_weights_of_a_mixture_are_at_the_maximum_of_its_likelihood(seed, components):
    rng = np.random.default_rng(seed)
    means = 3 * np.arange(components)
    values = rng.normal(rng.choice(means, 500))
    likelihoods = np.exp(-0.5 * (values[:, None] - means) ** 2)
    weights = fit_weights(likelihoods, np.ones(components), 100)
    others = np.abs(weights + rng.normal(0, 0.01, (50, components)))
    others /= others.sum(1, keepdims=True)
    assert np.log(likelihoods @ weights).sum() >= np.log(likelihoods @ others.T).sum(0).max()
