"""The default method on rough data. The molecules are phantoms, not those of the benchmarks."""

import mrcfile
import numpy as np
import pytest
from helpers import ball, correlation, expanded_by_symmetry, low_pass, make_data, output_table, rotations_of, symmetric

import cryomaxcut
from cryomaxcut.analysis.agreement import compare
from cryomaxcut.analysis.confounders import explained_share
from cryomaxcut.imaging.poses import angles_between
from cryomaxcut.io.mrc import write_map
from cryomaxcut.simulation.phantom import phantom_states

pytestmark = pytest.mark.usefixtures("undrawn")

ROUGH = dict(angle_error_degrees=4, contrast_spread=0.2)


@pytest.fixture(scope="module")
def three(tmp_path_factory):
    return make_data(tmp_path_factory.mktemp("three"), states=3, particles=1500, shares=(5, 3, 2), snr=0.5, **ROUGH)


def test_result_folder(small, small_result):
    summary, table, (_, given) = small_result.summary, output_table(small_result), small.tables()
    assert small.accuracy(small_result) > 0.98
    assert (summary["format_version"], summary["heterogeneous"], summary["warnings"]) == (1, True, [])
    assert sorted(path.name for path in small_result.folder.iterdir()) == sorted(summary["files"])
    assert [entry["particles"] for entry in summary["classes"]] == sorted(
        np.bincount(small_result.labels)[1:], reverse=True
    )
    assert all(np.array_equal(table.columns[name], column) for name, column in given.columns.items())
    assert summary["cut"]["weight"] <= summary["cut"]["bound"]
    assert summary["spectrum"]["values"][0] > summary["spectrum"]["noise_level"]
    with mrcfile.open(small_result.folder / "class002.mrc") as file:
        assert file.voxel_size.x == 8
        assert correlation(low_pass(file.data, 0.5), low_pass(small.simulation.maps[1], 0.5)) > 0.9
    peak = mrcfile.read(small_result.folder / "difference.mrc").argmax()
    change = small.simulation.maps[1] - small.simulation.maps[0]
    assert change.ravel()[peak] > 0.5 * change.max()


def test_k_is_chosen_and_poses_improve(three, tmp_path):
    results, truth = three.classify("auto", tmp_path), three.simulation.poses.rotations
    assert len(results.summary["classes"]) == 3
    assert three.accuracy(results) > 0.95
    before, after = (
        np.median(angles_between(rotations_of(table), truth)) for table in (three.tables()[1], output_table(results))
    )
    assert after < 0.8 * before


def test_too_large_a_k_leaves_the_true_classes_whole(three, tmp_path):
    results = three.classify(5, tmp_path, refine_poses=False)
    assert three.accuracy(results) > 0.95
    assert (len(results.summary["classes"]), results.warnings) == (3, [])
    assert np.array_equal(output_table(results).columns["rlnAngleRot"], three.tables()[1].columns["rlnAngleRot"])


@pytest.mark.parametrize("snr", [0.1, 20])
def test_noise_is_not_split(snr, tmp_path):
    data = make_data(tmp_path, states=1, particles=1200, snr=snr, molecule=2, **ROUGH)
    results = data.classify(3, tmp_path / "three")
    assert not results.heterogeneous
    assert sorted(path.name for path in results.folder.glob("class???.*")) == ["class001.mrc", "class001.star"]
    assert (len(results.summary["classes"]), set(results.labels)) == (1, {1})


def test_probabilities_are_calibrated_and_seeds_agree(tmp_path):
    data = make_data(tmp_path, particles=4000, snr=0.06, motion="hinge", molecule=1, **ROUGH)
    results, other = data.classify(2, tmp_path / "a"), data.classify(2, tmp_path / "b", seed=7, min_probability=0.9)
    probability, matches = (
        output_table(results).numbers("rlnMaxValueProbDistribution"),
        dict(compare(results.labels, data.labels).matches),
    )
    right, near = (
        np.array([matches[label] for label in results.labels]) == data.labels,
        np.abs(probability - 0.9) < 0.05,
    )
    assert near.sum() > 200
    assert 0.85 < right[near].mean() < 0.95
    assert results.summary["expected_accuracy"] == pytest.approx(right.mean(), abs=0.03)
    sure, unsure = output_table(other), output_table(other, "unsure.star")
    assert len(sure) + len(unsure) == 4000
    assert (
        unsure.numbers("rlnMaxValueProbDistribution").max() <= 0.9 <= sure.numbers("rlnMaxValueProbDistribution").min()
    )
    rows = [int(name.split("@")[0]) - 1 for name in sure.texts("rlnImageName")]
    assert compare(other.labels, results.labels[rows]).accuracy > 0.99


def test_a_rare_state_is_found(tmp_path):
    data = make_data(tmp_path, particles=3000, shares=(96, 4), snr=0.4, molecule=3)
    assert compare(data.classify(2, tmp_path / "out").labels, data.labels).precision > 0.85


def test_a_mask_picks_either_of_two_independent_differences(tmp_path):
    base, sites = phantom_states(32, 1)[0], [((0.05, 0.25, -0.1), 0.11), ((-0.2, -0.15, -0.1), 0.065)]
    strong, weak = (0.5 * base.max() * ball(32, *site) for site in sites)
    data = make_data(tmp_path, maps=[base, base + strong, base + weak, base + strong + weak], particles=2000, snr=0.5)
    # The second mask has a box and a pixel size of its own.
    write_map(tmp_path / "strong.mrc", ball(32, sites[0][0], 0.16), 8.0)
    write_map(tmp_path / "weak.mrc", ball(60, np.array(sites[1][0]) * 256 / 300, 0.1), 5.0)
    for name, truth in (("strong", data.labels % 2), ("weak", data.labels // 2)):
        assert compare(data.classify(2, tmp_path / name, mask=tmp_path / f"{name}.mrc").labels, truth).accuracy > 0.9


@pytest.mark.parametrize("group", ["C3", "D2"])
def test_symmetry_sharpens_the_maps(group, tmp_path):
    data = make_data(
        tmp_path, maps=[symmetric(volume, group) for volume in phantom_states(32, 2)], particles=500, snr=0.5
    )
    results, plain = (data.classify(2, tmp_path / name, symmetry=name) for name in (group, "C1"))
    assert data.accuracy(results) > 0.95
    truth = data.simulation.maps[compare(results.labels, data.labels).matches[0][1]]
    with_symmetry, without = (
        max(correlation(mrcfile.read(r.folder / entry["map"]), truth) for entry in r.classes) for r in (results, plain)
    )
    assert with_symmetry > without + 0.01


@pytest.mark.parametrize("states", [1, 2])
def test_copies_of_a_symmetry_expanded_particle_do_not_vouch_for_each_other(states, tmp_path):
    base = symmetric(phantom_states(32, 1)[0], "C4")
    data = make_data(
        tmp_path, maps=[base, base + base.max() * ball(32, (0.28, 0.05, 0.1), 0.08)][:states], particles=400, snr=0.5
    )
    write_map(tmp_path / "mask.mrc", ball(32, (0.28, 0.05, 0.1), 0.14), 8.0)
    results = cryomaxcut.classify(
        expanded_by_symmetry(data, "C4", tmp_path / "x"), 2, tmp_path / "out", mask=tmp_path / "mask.mrc"
    )
    assert results.heterogeneous == (states == 2)
    if states == 2:
        assert compare(results.labels, np.r_[data.labels, np.zeros(1200, int)]).accuracy > 0.95
    halves = output_table(results).numbers("rlnRandomSubset").reshape(4, 400)
    assert np.all(halves == halves[0])


def test_junk_is_flagged_and_captures_no_class(tmp_path):
    data, rng = make_data(tmp_path, particles=1200, snr=0.4), np.random.default_rng(0)
    images, junk = data.images(), np.arange(1200) % 8 == 0
    images[junk] = rng.normal(size=(150, 32, 32))
    images[::16] += np.array([3 * ball(32, (*rng.uniform(-0.3, 0.3, 2), 0), 0.15)[16] for _ in range(75)])
    results = cryomaxcut.classify(data.variant(tmp_path / "x", images=images), 2, tmp_path / "out")
    flagged = output_table(results).numbers("cmcJunk") == 1
    assert compare(results.labels[~junk], data.labels[~junk]).accuracy > 0.95
    assert flagged[junk].mean() > 0.9
    assert flagged[~junk].mean() < 0.01
    assert results.summary["particles"]["junk"] == flagged.sum()


def test_classes_do_not_follow_optics_groups_of_unequal_noise(tmp_path):
    data = make_data(tmp_path, states=1, particles=1200, snr=0.5)
    (optics, table), images = data.tables(), data.images()
    images[600:] += 2 * np.random.default_rng(0).normal(size=images[600:].shape).astype("f4")
    optics = optics.take([0, 0])
    optics.set("rlnOpticsGroup", [1, 2], "%d")
    table.set("rlnOpticsGroup", np.repeat([1, 2], 600), "%d")
    results = cryomaxcut.classify(data.variant(tmp_path / "x", [optics, table], images), "auto", tmp_path / "out")
    assert not results.heterogeneous
    assert results.summary["particles"]["junk"] < 12


@pytest.mark.parametrize(("column", "words"), [("rlnAngleTilt", "follows view"), ("rlnDefocusU", "follows defocus")])
def test_a_split_that_follows_view_or_defocus_is_named(column, words, tmp_path):
    data = make_data(tmp_path, particles=1600, snr=1.0)
    optics, table = data.tables()
    values = table.numbers(column)
    kept = (values > np.median(values)) == (data.labels == 1)
    results = cryomaxcut.classify(data.variant(tmp_path / "x", [optics, table.take(kept)]), 2, tmp_path / "out")
    assert any(words in warning for warning in results.warnings)


def test_chance_explains_nothing():
    rng = np.random.default_rng(0)
    assert explained_share(rng.normal(size=(100, 25)), rng.integers(3, size=100)) < 0.05


def test_particles_beyond_the_subset_are_assigned_also_from_scratch_files(three, tmp_path, monkeypatch):
    monkeypatch.setattr("cryomaxcut.stages.subset.SUBSET", 800)
    monkeypatch.setattr("cryomaxcut.stages.store.BLOCK", 400)
    in_memory = three.classify(3, tmp_path / "a")
    monkeypatch.setattr("cryomaxcut.runtime.resources._KEPT_IN_MEMORY", 1e6)
    (tmp_path / "scratch").mkdir()
    log = []
    spilled = three.classify(3, tmp_path / "b", scratch=tmp_path / "scratch", log=log.append)
    assert three.accuracy(in_memory) > 0.95
    assert np.array_equal(spilled.labels, in_memory.labels)
    assert any("cropped particles go to" in line for line in log)
    assert not list((tmp_path / "scratch").iterdir())
    coordinates = np.stack([output_table(spilled).numbers(f"cmcCoordinate{axis}") for axis in (1, 2, 3)], 1)
    assert explained_share(coordinates, spilled.labels) > 0.4


def test_threads_do_not_change_the_classes(three, tmp_path):
    one, two = (output_table(three.classify(3, tmp_path / str(threads), threads=threads)) for threads in (1, 2))
    assert np.array_equal(one.columns["rlnClassNumber"], two.columns["rlnClassNumber"])


@pytest.mark.parametrize("method", ["residual", "paper"])
def test_the_exact_solver_can_be_chosen(method, tmp_path):
    data = make_data(tmp_path, particles=40, snr=20, ctf=False, shift_pixels=0)
    results = data.classify(2, tmp_path / "out", solver="exact", method=method, refine_poses=False)
    assert len(results.classes) == 2
    assert results.summary["cut"]["weight"] <= results.summary["cut"]["bound"] < 1.5 * results.summary["cut"]["weight"]
