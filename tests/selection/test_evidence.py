"""Noise is no evidence, and a failure is never a verdict."""

import numpy as np
import pytest
from helpers import consensus_of, decide_split, fit_from, job_of, make_data

from cryomaxcut import SearchError, cli
from cryomaxcut.mixture import denoiser
from cryomaxcut.mixture.blends import best_single_map
from cryomaxcut.mixture.e_step import e_step
from cryomaxcut.mixture.gain import gain_over
from cryomaxcut.mixture.graph import graph_of_unknown_differences
from cryomaxcut.mixture.m_step import m_step
from cryomaxcut.selection import bisection, candidates, junk_classes
from cryomaxcut.selection.decision import Judge, Route
from cryomaxcut.selection.null_models import OF_A_SPLIT, Null, gain_over_one_map, merged_null

pytestmark = pytest.mark.usefixtures("undrawn")


@pytest.mark.parametrize("particles", [2, 3, 12])
def test_a_handful_of_particles_gives_no_evidence_and_no_fault(particles, tmp_path):
    data = make_data(tmp_path, box=24, particles=particles, snr=1.0, seed=2)
    assert not data.classify(particles, tmp_path / "out").heterogeneous


def test_the_null_model_from_inner_products_is_that_of_a_real_pass(small, consensus):
    fit = fit_from(consensus, np.eye(2)[small.labels] * 0.9 + 0.05)
    one = e_step(fit.sample, fit.estimate.blend(best_single_map(fit, [0, 1]), np.ones(1)))
    expected = gain_over(fit, one.log_likelihood).nats
    assert gain_over(fit, merged_null(fit, [0, 1])).nats == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize("radius", [15, 16, 20])
def test_few_particles_with_many_shells_give_no_evidence(radius, tmp_path):
    """Here a particle's self-overlap is larger than any gain, so that an error in it would pass for one."""
    data = make_data(tmp_path, box=48, states=1, particles=3000, snr=0.05, pixel_size_angstrom=8, seed=radius)
    whole, rng = consensus_of(job_of(data.star), radius)[0], np.random.default_rng(0)
    for part in range(3):
        members = np.arange(3000) % 4 == part
        sample, estimate = whole.sample.take(members), whole.estimate.take(members)
        sides = candidates.maximum_cut(rng, False)(graph_of_unknown_differences(sample, estimate, rng), members, None)
        assert not decide_split(bisection.bisect(sample, estimate, sides, hold_mean=True)).accepted


def test_a_faint_split_is_checked_on_folds(tmp_path):
    data = make_data(tmp_path, particles=800, snr=0.15)
    whole, _ = consensus_of(job_of(data.star), 15)
    halves = bisection.bisect(whole.sample, whole.estimate, data.labels, hold_mean=True)
    usual = decide_split(halves)
    assert usual.accepted
    assert list(usual.nulls) == ["one map", "artefacts", "one map on folds"]
    assert usual.nulls["one map"] == round(gain_over_one_map(halves).z, 2)
    assert OF_A_SPLIT[-1].z_of(halves, 100) == pytest.approx(usual.nulls["one map"], rel=0.2)


@pytest.mark.parametrize(
    ("values", "met", "accepted"), [((9, 5, 7), 3, True), ((9, None, 4.5), 2, True), ((9, 4, 7), 2, False)]
)
def test_a_candidate_must_beat_every_null_that_applies(values, met, accepted, consensus):
    judge = Judge()
    nulls = [Null(str(index), lambda *_, z=z: z) for index, z in enumerate(values)]
    decision = judge.accept(Route.JUNK, consensus, nulls)
    assert judge.decisions == [decision]
    assert (decision.candidate, len(decision.nulls), decision.accepted) == ("junk", met, accepted)
    assert decision.z == min(decision.nulls.values())


def test_the_summary_records_each_decision(small, small_result):
    first, *later = small_result.summary["decisions"]
    assert (first["candidate"], first["particles"], first["accepted"]) == ("cut", len(small.labels), True)
    assert first["shares"] == pytest.approx(sorted(np.bincount(small.labels) / len(small.labels))[::-1], abs=0.03)
    assert all(one["accepted"] == (one["z"] > one["level"]) for one in [first, *later])


def spoiled(factor):
    def spoiled_m_step(fit):
        estimate = m_step(fit)
        return estimate.with_model(maps=estimate.model.maps[..., ::-1] * np.float32(factor))

    return bisection, "m_step", spoiled_m_step


def singular(*_):
    return np.linalg.inv(np.zeros((2, 2)))


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        (spoiled(np.nan), "no longer finite"),
        (spoiled(1e3), "far worse than one map"),
        ((denoiser, "non_negative_solve", singular), "LinAlgError"),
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
        return None if hold_mean else bisection.bisect(sample, whole, sides, hold_mean)

    monkeypatch.setattr(candidates, "bisect", first_only)
    results = small.classify(4, tmp_path)
    assert small.accuracy(results) > 0.98
    assert results.summary["search_ended_by"] == "failure"
    assert ["there may be more" in warning for warning in results.warnings] == [True]


@pytest.mark.parametrize(("energy", "kept", "is_junk"), [(33, 1, False), (33, 0.2, True), (100, 0.2, False)])
def test_a_faint_class_is_junk_sooner_if_most_of_its_images_are(energy, kept, is_junk, small, consensus):
    fit = fit_from(consensus, np.eye(2)[small.labels] * 0.98 + 0.01)
    fit = fit.with_estimate(fit.estimate.with_state(inlier=np.where(small.labels == 1, kept, 1.0)))
    assert junk_classes._incoherent(fit, np.array([330, energy])).tolist() == [False, is_junk]
