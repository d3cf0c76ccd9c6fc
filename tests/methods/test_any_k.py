"""K is an upper limit that does no harm."""

import os

import numpy as np
import pytest
from helpers import ball, expanded_by_symmetry, make_data, output_table, symmetric

import cryomaxcut
from cryomaxcut import Options
from cryomaxcut.analysis.agreement import compare
from cryomaxcut.io.mrc import write_map
from cryomaxcut.runtime import resources
from cryomaxcut.simulation.phantom import phantom_states

pytestmark = pytest.mark.usefixtures("undrawn")

DRAWS = int(os.environ.get("CRYOMAXCUT_DRAWS", 6))
FAULTS = dict(neighbours=2, ice=0.6, junk=0.2, misaligned=0.1, belt=0.2, angle_error_degrees=5, contrast_spread=0.2)
REALIGNED_EARLY = 88  # a draw in which some particles find other poses before their state has a class
BETWEEN_FAMILIES = 330  # one in which a state lies between two that are learned apart


def drawn_case(rng):
    """Arguments of `make_data`: a molecule, its states, and each fault half of the time."""
    states = int(rng.integers(2, 6))
    return dict(
        molecule=int(rng.integers(10**6)),
        motion=rng.choice(["binding", "hinge"]),
        box=int(rng.choice([24, 28, 32])),
        states=states,
        shares=rng.uniform(1, 3, states),
        particles=350 * states,
        snr=float(np.exp(rng.uniform(np.log(0.3), np.log(3)))),
        motion_degrees=[rng.uniform(0, 20)][: rng.integers(2)],
        seed=int(rng.integers(10**6)),
        **{name: rng.uniform(0, value) * rng.integers(2) for name, value in FAULTS.items()},
    )


def merged_accuracy(data, results):
    """The share of the sound particles that are kept, in a class that mostly holds their state."""
    sound = ~data.simulation.junk & ~data.simulation.misaligned
    kept = sound & (output_table(results).numbers("cmcJunk") == 0)
    return compare(results.labels[kept], data.labels[kept]).confusion.max(1).sum() / sound.sum()


@pytest.mark.parametrize("draw", sorted({*range(DRAWS), REALIGNED_EARLY, BETWEEN_FAMILIES}))
def test_any_k_is_as_good_as_the_best(draw, tmp_path, record_property):
    rng = np.random.default_rng([10, draw])
    case = drawn_case(rng)
    data, asked = make_data(tmp_path, **case), int(rng.integers(case["states"], 33))
    runs = {k: data.classify(k, tmp_path / str(k), threads=1) for k in {case["states"], asked}}
    if runs[asked].summary["search_ended_by"] == "limit" and asked < 32:  # else a larger K changes nothing
        runs[32] = data.classify(32, tmp_path / "32", threads=1)
    merged = {k: round(merged_accuracy(data, results), 3) for k, results in runs.items()}
    record_property("outcome", f"{case['states']} states, {len(runs[asked].classes)} found with K = {asked}: {merged}")
    assert runs[asked].summary["evidence"]["supported_classes"] == case["states"], case
    assert merged[asked] >= max(merged.values()) - 0.02, (case, asked, merged)


def with_a_mask(folder):
    data = make_data(folder, states=3, particles=900, snr=0.7, molecule=4)
    write_map(folder / "mask.mrc", ball(32, (0, 0, 0), 0.36), 8.0)
    return data.star, data.labels, dict(mask=folder / "mask.mrc")


def with_symmetry(folder):
    maps = [symmetric(volume, "C3") for volume in phantom_states(32, 3, 5)]
    data = make_data(folder, maps=maps, particles=900, snr=0.7)
    return data.star, data.labels, dict(symmetry="C3")


def with_copies(folder):
    base = symmetric(phantom_states(32, 1, 6)[0], "C2")
    maps = [base + symmetric(ball(32, (0.28, 0, 0), 0.08), "C2") * base.max() * amount for amount in (0, 1)]
    data = make_data(folder, maps=maps, particles=400, snr=0.7)
    return expanded_by_symmetry(data, "C2", folder / "expanded"), np.tile(data.labels, 2), {}


def without_angles(folder):
    data = make_data(folder, particles=1000, snr=0.7, shift_pixels=0.7, molecule=7)
    return folder / "no_poses.star", data.labels, {}


@pytest.mark.parametrize("case", [with_a_mask, with_symmetry, with_copies, without_angles])
def test_the_largest_k_gives_the_states_that_are_there(case, tmp_path):
    star, truth, options = case(tmp_path)
    results = cryomaxcut.classify(star, 32, tmp_path / "out", threads=1, **options)
    assert (len(results.classes), results.summary["search_ended_by"]) == (truth.max() + 1, "evidence")
    assert compare(results.labels, truth).accuracy > 0.95


def test_every_k_above_the_states_gives_the_same_classes(small, small_result, tmp_path):
    for classes in (3, 17, "auto"):
        assert np.array_equal(small.classify(classes, tmp_path / str(classes)).labels, small_result.labels)


def test_auto_finds_many_states(tmp_path):
    data = make_data(tmp_path, box=24, states=14, particles=2100, snr=2.0, molecule=8)
    results = data.classify("auto", tmp_path / "out", threads=1)
    assert len(results.classes) == 14
    assert data.accuracy(results) > 0.95


def test_the_papers_method_with_far_too_many_classes(small, tmp_path):
    results = small.classify(24, tmp_path, method="paper")
    assert results.summary["evidence"]["supported_classes"] == 2
    assert any("show the same one" in warning for warning in results.warnings)


def test_a_large_k_costs_no_resolution_and_is_not_refused():
    few, many = (resources.plan(20_000, 128, 300.0, Options(k, memory_gb=2), True, 2) for k in (4, 32))
    assert (many.radius, many.memory_bytes) == (few.radius, few.memory_bytes)
    assert 4 <= many.most_classes(many.radius) < many.most_classes(16) <= 32


def test_a_search_that_memory_ends_says_so(tmp_path, monkeypatch):
    monkeypatch.setattr(resources.Plan, "most_classes", lambda *_: 2)
    results = make_data(tmp_path, states=3, particles=600, snr=1.0).classify(8, tmp_path / "out")
    assert [warning for warning in results.warnings if "states" in warning] == [
        "The search stopped at 2 states, and there may be more: another class would not fit in memory. "
        "Allow more, or give a coarser resolution."
    ]
