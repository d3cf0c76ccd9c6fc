"""Noise is no evidence, and a failure is never a verdict."""

import numpy as np
import pytest
from helpers import ball, consensus_of, decide_split, fit_from, job_of, make_data

import cryomaxcut
from cryomaxcut import SearchError, cli
from cryomaxcut.analysis.agreement import compare
from cryomaxcut.mixture import denoiser
from cryomaxcut.mixture.blends import best_single_map
from cryomaxcut.mixture.e_step import e_step
from cryomaxcut.mixture.gain import gain_over
from cryomaxcut.mixture.graph import graph_of_unknown_differences
from cryomaxcut.mixture.m_step import m_step
from cryomaxcut.mixture.refinement import converge, iterate
from cryomaxcut.selection import bisection, proposals
from cryomaxcut.selection.decision import Judge, Route
from cryomaxcut.selection.evidence import SIGNIFICANT
from cryomaxcut.selection.null_models import MERGED_PAIR, Candidate, Null, gain_over_one_map, merged_null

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
        graph = graph_of_unknown_differences(sample, estimate)
        sides = proposals.cut_in_two(graph, graph.eigenpairs(rng), rng, exact=False)
        assert not decide_split(bisection.bisect(sample, estimate, sides)).accepted


def test_a_faint_split_is_checked_on_folds(tmp_path):
    data = make_data(tmp_path, particles=800, snr=0.15)
    whole, _ = consensus_of(job_of(data.star), 15)
    halves = bisection.bisect(whole.sample, whole.estimate, data.labels)
    usual = decide_split(halves)
    assert usual.accepted
    assert list(usual.nulls) == ["junk", "one map", "views", "artefacts", "one map on folds"]
    assert usual.nulls["one map"] == round(gain_over_one_map(halves).z, 2)
    assert usual.nulls["one map on folds"] == pytest.approx(usual.nulls["one map"], rel=0.3)


@pytest.mark.parametrize(
    ("values", "met", "accepted"), [((19, 15, 17), 3, True), ((19, None, 15), 2, True), ((19, 4, 17), 2, False)]
)
def test_a_candidate_must_beat_every_null_that_applies(values, met, accepted, small, consensus):
    judge, fit = Judge(), fit_from(consensus, np.eye(2)[small.labels] * 0.9 + 0.05)
    nulls = [Null(str(index), lambda *_, z=z: z) for index, z in enumerate(values)]
    decision = judge.accept(Route.JUNK, Candidate(fit), nulls)
    assert judge.decisions == [decision]
    assert (decision.candidate, len(decision.nulls), decision.accepted) == ("junk", met, accepted)
    assert decision.z == min(decision.nulls.values())


def test_the_summary_records_each_decision(small, small_result):
    (first, *later), (division,) = small_result.summary["proposals"], small_result.summary["decisions"]
    assert (first["source"], first["particles"], first["accepted"]) == ("cut", len(small.labels), True)
    assert not any(one["accepted"] for one in later)
    assert (division["candidate"], division["accepted"]) == ("division", True)
    assert division["shares"] == pytest.approx(sorted(np.bincount(small.labels) / len(small.labels))[::-1], abs=0.03)
    assert division["z"] > division["level"]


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
    monkeypatch.setattr(proposals, "from_eigenvectors", lambda *_: None)  # so that the cut is the only start
    monkeypatch.setattr(proposals, "variance_peaks", lambda *_: [])
    with pytest.raises(SearchError, match=words):
        small.classify(2, tmp_path)
    assert cli.main(["classify", str(small.star), "-k", "2", "-o", str(tmp_path), "--quiet"]) == 1
    out, error = capsys.readouterr()
    assert not out
    assert error.startswith("cryomaxcut: error: The search for states failed")
    assert len(error.splitlines()) == 1
    assert not (tmp_path / "summary.json").exists()


def test_a_later_cut_that_fails_keeps_the_classes_and_warns(small, tmp_path, monkeypatch):
    monkeypatch.setattr(*spoiled(1e3))
    results = small.classify(4, tmp_path)
    assert small.accuracy(results) > 0.98
    assert results.summary["search_ended_by"] == "failure"
    assert ["there may be more" in warning for warning in results.warnings] == [True]


def test_a_class_of_empty_picks_loses_to_the_junk_and_is_set_apart(tmp_path):
    data = make_data(tmp_path, box=24, states=1, particles=1000, snr=0.5, junk=0.4)
    fit, is_empty = consensus_of(job_of(data.star), 9)[0], data.simulation.junk_kinds == "empty"
    unscreened = dict(inlier=(is_empty | ~data.simulation.junk) * 1.0, robust_weight=np.ones(1000))
    fit = fit.with_estimate(fit.estimate.with_state(**unscreened))
    judge = Judge()
    priors = np.eye(2)[is_empty * 1] * 0.998 + 0.001
    settled = judge.settle(Route.DIVISION, iterate(fit_from(fit, priors), 6, priors=priors))
    assert (settled.model.classes, list(judge.decisions[0].nulls)) == (1, ["junk"])
    assert settled.junk[is_empty].mean() > 0.9 > 0.02 > settled.junk[~data.simulation.junk].mean()


def test_two_classes_of_one_state_lose_to_one_map_and_are_merged(small, consensus):
    labels = np.where(small.labels == 0, np.arange(len(small.labels)) % 2, 2)
    judge = Judge()
    settled = judge.settle(Route.DIVISION, converge(fit_from(consensus, np.eye(3)[labels] * 0.97 + 0.01)))
    assert [decision.accepted for decision in judge.decisions] == [False, True, True]
    assert compare(settled.labels, small.labels).accuracy > 0.98


def test_noise_that_is_not_gaussian_gains_and_is_refused_by_its_rotated_control(tmp_path):
    """Each image has a bright spot somewhere on the molecule. Some of them lie where any class map puts its own."""
    data = make_data(tmp_path, box=24, states=1, particles=3000, snr=0.5)
    places = 0.25 * np.exp(2j * np.pi * np.random.default_rng(0).random(3000))
    spots = np.array([ball(24, (place.real, place.imag, 0), 0.08)[12] for place in places])
    star, rng = data.variant(tmp_path / "spots", images=data.images() + 2 * spots), np.random.default_rng(0)
    whole = consensus_of(job_of(star), 9)[0]
    graph = graph_of_unknown_differences(whole.sample, whole.estimate)
    sides = proposals.cut_in_two(graph, graph.eigenpairs(rng), rng, exact=False)
    halves = bisection.bisect(whole.sample, whole.estimate, sides)
    decision = Judge().accept(Route.CUT, Candidate(halves), [MERGED_PAIR])
    assert SIGNIFICANT < decision.z < decision.level
    results = cryomaxcut.classify(star, "auto", tmp_path / "out")
    assert not results.heterogeneous
    assert any(one["z"] > SIGNIFICANT and not one["accepted"] for one in results.summary["proposals"])
