"""Reading parts from likelihoods alone."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import multivariate_normal

from cryomaxcut.continuum.latent import Latent
from cryomaxcut.parts.reading import Candidates, Particles, decoy_z, read_parts


def seen(amounts, strengths, rng, conditions=None):
    """Particles that show (N, P) `amounts` through noise that varies and mixes them, and the amounts' correlations."""
    count, parts = amounts.shape
    amounts = (amounts - amounts.mean(0)) / amounts.std(0)
    slices = (np.eye(parts) + rng.normal(0, 0.15, (count, parts, parts))) * np.sqrt(strengths)
    images = (slices @ amounts[..., None])[..., 0] + rng.normal(size=amounts.shape)
    latent = Latent(np.einsum("nij,ni->nj", slices, images), slices.transpose(0, 2, 1) @ slices, np.ones(count))
    members = np.ones((count, 1)) if conditions is None else np.eye(2)[conditions]
    return Particles(latent, np.arange(count), members, np.arange(count) // 20), np.corrcoef(amounts.T).reshape(
        parts, parts
    )


def read(has, strengths, rng, conditions=None, density=0.4, crowding=0.0):
    particles, correlations = seen(has.astype(float), strengths, rng, conditions)
    count = has.shape[1]
    parts = read_parts(
        particles,
        Candidates(correlations, np.full(count, density), np.full((count, count + 1), crowding), np.full(count, 4)),
    )
    return parts, particles.latent


@settings(max_examples=10)
@given(occupancies=st.lists(st.floats(0.1, 0.9), min_size=1, max_size=4), seed=st.integers(0, 999))
def test_independent_parts_get_their_occupancies_and_no_relations(occupancies, seed):
    rng = np.random.default_rng(seed)
    has = rng.random((4000, len(occupancies))) < occupancies
    parts, latent = read(has, np.full(len(occupancies), 1.5), rng)
    assert [part.indices[0] for part in parts] == list(range(len(occupancies)))
    for part, own in zip(parts, has.T):
        probabilities = part.probabilities(latent)
        assert part.occupancy.shares == pytest.approx(own.mean(), abs=0.04)
        assert np.maximum(probabilities, 1 - probabilities).mean() == pytest.approx(
            np.mean((probabilities > 0.5) == own), abs=0.02
        )
        assert part.partners(True) == part.partners(False) == []


def test_intervals_cover_a_faint_part_where_counting_is_far_off():
    rng, tables, counts = np.random.default_rng(0), [], []
    for _ in range(60):
        (part,), latent = read(rng.random((3000, 1)) < 0.2, [0.6], rng)
        tables.append(part.occupancy.table()[0])
        counts.append(np.mean(part.probabilities(latent) > 0.5))
    shares, low, high = np.transpose(tables)
    assert np.sum((low < 0.2) & (high > 0.2)) >= 54
    assert shares.mean() == pytest.approx(0.2, abs=0.01)
    assert np.mean(counts) < 0.16


def test_a_part_needs_one_and_excludes_another_and_a_mere_preference_is_neither():
    rng = np.random.default_rng(0)
    base, draws = rng.random(8000) < 0.6, rng.random((3, 8000))
    has = np.c_[base, base & (draws[0] < 0.5), ~base & (draws[1] < 0.7), draws[2] < 0.3 + 0.3 * base]
    parts, _ = read(has, np.full(4, 2.0), rng)
    assert [part.partners(False) for part in parts] == [[], [0], [], []]
    assert [sorted(part.partners(True)) for part in parts] == [[2], [2], [0, 1], []]
    assert [part.occupancy.shares[0] for part in parts] == pytest.approx(has.mean(0), abs=0.015)


def test_the_probabilities_are_those_of_bayes_rule():
    rng = np.random.default_rng(0)
    has = rng.random((5000, 1)) < 0.3
    (part,), latent = read(has, [1.0], rng)
    estimates, variances = latent.overlap[:50, 0] / latent.precision[:50, 0, 0], 1 / latent.precision[:50, 0, 0]
    absent, present = (
        np.array([multivariate_normal(level, variance).pdf(one) for one, variance in zip(estimates, variances)])
        for level in (np.array([0, 1]) - has.mean()) / has.std()
    )
    expected = 0.3 * present / (0.3 * present + 0.7 * absent)
    assert part.probabilities(latent)[:50] == pytest.approx(expected, abs=0.05)


def test_each_condition_has_its_own_occupancy():
    rng, conditions = np.random.default_rng(0), np.arange(6000) // 3000
    (part,), _ = read(rng.random((6000, 1)) < np.array([[0.2], [0.7]])[conditions], [1.0], rng, conditions)
    assert part.occupancies.shares == pytest.approx([0.2, 0.7], abs=0.04)


def test_a_gaussian_amount_a_ripple_and_a_trace_are_no_parts():
    rng = np.random.default_rng(0)
    has = rng.random((20000, 1)) < 0.4
    assert len(read(has, [1.5], rng)[0]) == 1
    assert read(rng.normal(size=(20000, 1)), [1.5], rng)[0] == []
    assert read(has, [1.5], rng, density=0.03)[0] == []
    assert read(has, [0.02], rng)[0] == []


def test_a_faint_blob_is_a_part_only_if_nothing_near_it_varies_as_much():
    rng = np.random.default_rng(0)
    has = rng.random((10000, 1)) < 0.45
    assert [len(read(has, [0.25], rng, crowding=crowding)[0]) for crowding in (0.1, 0.8)] == [1, 0]
    assert len(read(has, [1.5], rng, crowding=0.8)[0]) == 1


def test_a_decoy_gains_from_stray_objects_and_not_from_noise():
    rng = np.random.default_rng(0)
    noise, power = rng.normal(size=5000), np.ones(5000)
    assert decoy_z(noise, power) < 2
    assert decoy_z(noise + 3 * ((rng.random(5000) < 0.05) - 0.05), power) > 6


def test_copies_add_no_evidence():
    rng = np.random.default_rng(0)
    particles, correlations = seen((rng.random((2000, 1)) < 0.4).astype(float), [1.0], rng)
    rows, latent = np.tile(np.arange(2000), 4), particles.latent
    copied = Particles(
        Latent(latent.overlap[rows], latent.precision[rows], np.ones(8000)),
        rows,
        particles.members[rows],
        np.arange(8000) // 20,
    )
    candidates = Candidates(correlations, np.ones(1), np.zeros((1, 2)), np.full(1, 4))
    (once,), (often,) = (read_parts(own, candidates) for own in (particles, copied))
    assert often.z == pytest.approx(once.z, rel=0.1)


def test_many_particles_do_not_narrow_an_interval_past_the_models_error():
    rng = np.random.default_rng(0)
    (part,), _ = read(rng.random((100_000, 1)) < 0.5, [5.0], rng)
    assert np.ptp(part.occupancy.table()[0, 1:]) == pytest.approx(0.021, abs=0.002)


def test_an_amount_that_follows_the_view_is_no_part():
    rng = np.random.default_rng(0)
    has = np.repeat(rng.random((200, 1)) < 0.3, 20, 0)
    assert [len(read(own, [1.5], rng)[0]) for own in (has, rng.permutation(has))] == [0, 1]


def test_a_faint_blob_must_stand_out_from_the_variance_that_is_left():
    rng = np.random.default_rng(0)
    particles, correlations = seen((rng.random((10000, 1)) < 0.45).astype(float), [0.25], rng)
    candidates = Candidates(correlations, np.ones(1), np.zeros((1, 2)), np.full(1, 4))
    assert [len(read_parts(particles, candidates._replace(disorder_z=z))) for z in (0, 15)] == [1, 0]
