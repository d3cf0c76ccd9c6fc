"""The refinement cannot diverge, noise is no evidence, and a failure is never a verdict."""

import copy
from dataclasses import replace
from itertools import islice

import numpy as np
import pytest
from helpers import job_of, make_data, symmetric
from hypothesis import given, settings
from hypothesis import strategies as st

from cryomaxcut import SearchError, cli
from cryomaxcut.methods import sampling
from cryomaxcut.simulation.phantom import phantom_states
from cryomaxcut.states import coherence, denoise, splitting, starts
from cryomaxcut.states.assessment import assess
from cryomaxcut.states.cutting import exploring_graph
from cryomaxcut.states.evidence import fit_if_joined, gain_over, overall_gain
from cryomaxcut.states.model import Model
from cryomaxcut.states.placing import best_single_map
from cryomaxcut.states.refinement import refine, refined
from cryomaxcut.states.update import update

pytestmark = pytest.mark.usefixtures("undrawn")


def consensus_pass(star, radius, **options):
    job = job_of(star, **options)
    subset = sampling.read_subset(job)
    return sampling.consensus_of(job, subset, job.particles.poses(subset.loaded.rows), radius, True)[0]


def started(consensus, probabilities):
    classes = probabilities.shape[1]
    model = consensus.model.blended(np.ones((classes, 1)), probabilities.mean(0))
    return assess(consensus.sample, update(assess(consensus.sample, model, probabilities)))


def nats_gained(before, after):
    return np.sum((after.fit - before.fit) * after.model.reliance)


@pytest.fixture(scope="module")
def consensus(small):
    return consensus_pass(small.star, 8)


@settings(max_examples=8)
@given(st.integers(2, 12), st.integers(0, 10**6))
def test_from_any_start_each_step_raises_the_fit(consensus, classes, seed):
    """Most of these classes start nearly empty."""
    rng = np.random.default_rng(seed)
    labels = rng.choice(classes, len(consensus.sample), p=rng.dirichlet(np.full(classes, 0.2)))
    passes = [started(consensus, np.eye(classes)[labels] * 0.9 + 0.1 / classes)]
    passes += islice(refine(passes[0]), 6)
    assert len(passes) > 1 or not np.ptp(labels)  # equal maps of a settled consensus have nothing to gain
    assert all(nats_gained(*pair) > 0 for pair in zip(passes, passes[1:]))


def test_the_noise_that_a_slice_meets_has_unit_variance_also_in_thick_ice(tmp_path):
    data = make_data(tmp_path, states=1, particles=600, snr=0.01, ice=0.8, pixel_size_angstrom=3.0)
    spectra = consensus_pass(data.star, 12).sample.spectra
    assert np.sum(np.abs(spectra.values * spectra.ctf) ** 2) / np.sum(2 * spectra.ctf**2) == pytest.approx(1, abs=0.06)


def test_a_step_that_overshoots_is_shortened_and_a_harmful_one_is_refused(small, consensus):
    twins = consensus.model.blended(np.ones((2, 1)), np.ones(2))
    start = assess(consensus.sample, twins, np.eye(2)[small.labels] * 0.9 + 0.05)

    def overshoot(found):
        return replace(found.model, maps=found.model.toward(update(found), 6).maps)

    assert nats_gained(start, assess(start.sample, overshoot(start))) < 0
    assert nats_gained(start, next(refine(start, overshoot))) > 0
    assert not list(refine(start, lambda found: replace(found.model, maps=found.model.maps[..., ::-1])))
    assert not list(refine(start, lambda found: replace(found.model, own=found.model.own + 1e9)))


@pytest.mark.parametrize("particles", [2, 3, 12])
def test_a_handful_of_particles_gives_no_evidence_and_no_fault(particles, tmp_path):
    data = make_data(tmp_path, box=24, particles=particles, snr=1.0, seed=2)
    assert not data.classify(particles, tmp_path / "out").heterogeneous


def test_a_pass_and_an_update_change_nothing(small, consensus):
    found = started(consensus, np.eye(2)[small.labels] * 0.9 + 0.05)
    model = copy.deepcopy(found.model)
    refined(found, 2)
    assert np.array_equal(assess(found.sample, found.model).fit, found.fit)
    assert all(np.array_equal(getattr(model, name), getattr(found.model, name)) for name in ("maps", "own", "moved"))


def test_the_null_model_from_inner_products_is_that_of_a_real_pass(small, consensus):
    found = started(consensus, np.eye(2)[small.labels] * 0.9 + 0.05)
    one = assess(found.sample, found.model.blended(best_single_map(found, [0, 1]), np.ones(1)))
    assert gain_over(found, fit_if_joined(found, [0, 1])).nats == pytest.approx(
        gain_over(found, one.fit).nats, rel=0.02
    )


@pytest.mark.parametrize("radius", [15, 16, 20])
def test_few_particles_with_many_shells_give_no_evidence(radius, tmp_path):
    """Here a particle's own part in the maps is larger than any gain, so that an error in it would pass for one."""
    data = make_data(tmp_path, box=48, states=1, particles=3000, snr=0.05, pixel_size_angstrom=8, seed=radius)
    whole, rng = consensus_pass(data.star, radius), np.random.default_rng(0)
    for part in range(3):
        members = np.arange(3000) % 4 == part
        sample, model = whole.sample.take(members), whole.model.take(members)
        sides = starts.maximum_cut(rng, False)(exploring_graph(sample, model, rng), members, None)
        assert not splitting.evidence_for(splitting.bisect(sample, model, sides, hold_mean=True)).is_significant


def test_the_check_on_folds_asks_more_when_the_split_needs_more(tmp_path):
    data = make_data(tmp_path, particles=800, snr=0.15)
    whole = consensus_pass(data.star, 15)
    halves = splitting.bisect(whole.sample, whole.model, data.labels, hold_mean=True)
    usual, strict = splitting.evidence_for(halves), splitting.evidence_for(halves, needed_z=100)
    assert usual == overall_gain(halves) != strict, "a check that falls short gives its own gain"
    assert strict.z == pytest.approx(usual.z, rel=0.1)


@pytest.mark.parametrize("group", ["C3", "D7"])
def test_a_particles_own_part_counts_once_under_symmetry(group, tmp_path):
    """With that part taken out, the particles that made a map fit it as well as others do, and no better."""
    data = make_data(tmp_path, maps=[symmetric(phantom_states(32, 1)[0], group)], particles=1200, snr=0.02)
    everyone, seen = consensus_pass(data.star, 15, symmetry=group), np.arange(1200) < 300
    sample = everyone.sample.take(seen)
    model = update(assess(sample, update(assess(sample, Model.empty(sample.lattice.sphere, 300)))))
    fit = assess(everyone.sample, model.among(seen)).fit
    assert abs(fit[seen].mean() - fit[~seen].mean()) < 3 * fit.std() / np.sqrt(225)


def spoiled(factor):
    def spoiled_update(found):
        model = update(found)
        return replace(model, maps=model.maps[..., ::-1] * np.float32(factor))

    return splitting, "update", spoiled_update


def singular(*_):
    return np.linalg.inv(np.zeros((2, 2)))


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        (spoiled(np.nan), "no longer finite"),
        (spoiled(1e3), "far worse than one map"),
        ((denoise, "_non_negative_solve", singular), "LinAlgError"),
    ],
)
def test_a_numerical_fault_is_an_error_and_not_a_verdict(fault, words, small, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(*fault)
    with pytest.raises(SearchError, match=words):
        small.classify(2, tmp_path)
    assert cli.main(["classify", str(small.star), "-k", "2", "-o", str(tmp_path), "--quiet"]) == 1
    out, error = capsys.readouterr()
    assert not out
    assert error.startswith("cryomaxcut: error: The search for states failed")
    assert len(error.splitlines()) == 1
    assert not (tmp_path / "summary.json").exists()


def test_a_later_cut_that_fails_keeps_the_classes_and_warns(small, tmp_path, monkeypatch):
    def first_only(sample, whole, sides, hold_mean):
        return None if hold_mean else splitting.bisect(sample, whole, sides, hold_mean)

    monkeypatch.setattr(starts, "bisect", first_only)
    results = small.classify(4, tmp_path)
    assert small.accuracy(results) > 0.98
    assert results.summary["search_ended_by"] == "failure"
    assert ["there may be more" in warning for warning in results.warnings] == [True]


@pytest.mark.parametrize(("energy", "kept", "is_junk"), [(33, 1, False), (33, 0.2, True), (100, 0.2, False)])
def test_a_faint_class_is_junk_sooner_if_most_of_its_images_are(energy, kept, is_junk, small, consensus):
    found = started(consensus, np.eye(2)[small.labels] * 0.98 + 0.01)
    found = replace(found, model=replace(found.model, real=np.where(small.labels == 1, kept, 1.0)))
    assert coherence._incoherent(found, np.array([330, energy])).tolist() == [False, is_junk]
