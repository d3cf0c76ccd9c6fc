"""Several inputs as one, the names of their conditions, and counting each particle once."""

import numpy as np
import pytest
from helpers import ligand_maps, make_data, output_table, refined_in, save_star, without

import cryomaxcut
from cryomaxcut import InputError
from cryomaxcut.io.optics import Columns
from cryomaxcut.io.star import read_particle_table, read_star

pytestmark = pytest.mark.usefixtures("undrawn")


def in_two_files(data, folder, tables, names=("day1", "day2")):
    data.variant(folder)
    halves = (slice(150), slice(150, None))
    return [
        save_star(folder / f"{name}.star", [optics, table.take(rows)])
        for name, (optics, table), rows in zip(names, tables, halves)
    ]


def grouped(data, names, voltage=300):
    """The tables with an optics group for each state."""
    optics, table = data.tables()
    optics = optics.take([0, 0])
    optics.set("rlnOpticsGroup", [1, 2], "%d")
    optics.set("rlnOpticsGroupName", names, "%s")
    optics.set("rlnVoltage", [voltage] * 2)
    table.set("rlnOpticsGroup", data.labels + 1, "%d")
    return optics, table


@pytest.mark.parametrize("voltage", [300, 300.1], ids=["the same optics", "other optics"])
@pytest.mark.parametrize(("column", "names"), [("rlnOpticsGroupName", ["ligand", "apo"]), ("rlnOpticsGroup", "12")])
def test_joined_optics_groups_keep_their_names_and_name_the_conditions(column, names, voltage, small, tmp_path):
    stars = in_two_files(small, tmp_path, [grouped(small, ["ligand", "apo"], own) for own in (300, voltage)])
    results = cryomaxcut.classify(stars, "auto", tmp_path / "out", condition=column)
    first_class = {one["name"]: one["populations"][0] for one in results.conditions}
    assert first_class == pytest.approx(dict(zip(names, (1, 0))), abs=0.02)
    optics, table = read_star(results.folder / "particles.star")
    groups = small.labels + 2 * (voltage > 300) * (np.arange(300) >= 150)
    written = np.array([b"ligand", b"apo", b"ligand_3", b"apo_4"])  # RELION would merge two groups of one name
    assert np.array_equal(Columns(table, optics).tokens("rlnOpticsGroupName"), written[groups])
    assert np.array_equal(table.numbers("rlnOpticsGroup"), groups + 1)


def test_an_inputs_own_conditions_and_half_sets_stay(small, tmp_path):
    (optics, first), second = small.tables(), small.tables()[1]
    first.set("cmcCondition", ["apo", "ATP"] * 150, "%s")
    first.set("rlnRandomSubset", np.arange(300) // 7 % 2 + 1, "%d")
    stars = in_two_files(small, tmp_path, [(optics, first), (optics, without(second, "rlnRandomSubset"))])
    results = cryomaxcut.classify(stars, "auto", tmp_path / "out")
    table = output_table(results)
    assert [one["name"] for one in results.conditions] == ["apo", "ATP", "day2"]
    assert table.texts("cmcCondition") == ["apo", "ATP"] * 75 + ["day2"] * 150
    assert np.array_equal(table.numbers("rlnRandomSubset")[:150], first.numbers("rlnRandomSubset")[:150])
    assert np.mean(table.numbers("rlnRandomSubset")[150:]) == pytest.approx(1.5, abs=0.15)


def test_files_that_have_swapped_names_are_another_run(small, tmp_path):
    stars = in_two_files(small, tmp_path, [small.tables()] * 2)
    cryomaxcut.classify(stars, "auto", tmp_path / "out")
    for star, text in zip(stars, [star.read_bytes() for star in stars[::-1]]):
        star.write_bytes(text)
    with pytest.raises(InputError, match="another run"):
        cryomaxcut.classify(stars[::-1], "auto", tmp_path / "out")
    results = cryomaxcut.classify(stars[::-1], "auto", tmp_path / "out", overwrite=True)
    assert output_table(results).texts("cmcCondition") == ["day2"] * 150 + ["day1"] * 150


@pytest.mark.parametrize("names", [("None", "NA"), ("5µM", "5 µM + $ATP$")])
def test_any_text_names_a_condition(names, small, tmp_path):
    results = cryomaxcut.classify(in_two_files(small, tmp_path, [small.tables()] * 2, names), 2, tmp_path / "out")
    assert tuple(one["name"] for one in results.conditions) == names


def test_a_condition_in_a_legacy_code_page_is_refused_at_once(small, tmp_path):
    optics, table = small.tables()
    table.columns["dose"] = np.array(["0µM".encode("cp1252"), "5µM".encode("cp1252")])[small.labels]
    with pytest.raises(InputError, match=r"condition of row \d+, 0.M, is not UTF-8 text"):
        cryomaxcut.classify(small.variant(tmp_path, [optics, table]), 2, tmp_path / "out", condition="dose")
    assert not (tmp_path / "out").exists()
    assert cryomaxcut.classify(tmp_path / "particles.star", 2, tmp_path / "out").heterogeneous


def test_samples_with_independent_sites_are_not_cooperative_together(tmp_path):
    maps, occupancies = ligand_maps("C3", np.tri(4, 3, -1), density=0.8), (0.3, 0.7)
    sets = [
        refined_in("C3", tmp_path / name, maps, particles=500, snr=0.6, shares=shares, seed=seed)
        for seed, (name, shares) in enumerate((("low", (343, 441, 189, 27)), ("high", (27, 189, 441, 343))))
    ]
    results = cryomaxcut.classify([one.star for one in sets], "auto", tmp_path / "out", symmetry="C3")
    (change,) = results.subunits["changes"]
    assert (change["coupling"], change["hill_coefficient"]) == ("independent", pytest.approx(1, abs=0.1))
    for own, occupancy in zip(change["conditions"], occupancies):
        assert own["coupling"] == "independent"
        assert own["occupancy_interval"][0] < occupancy < own["occupancy_interval"][1]
    expected = [one["if_independent"] for one in results.subunits["patterns"]]
    assert expected == pytest.approx([0.185, 0.315, 0.315, 0.185], abs=0.015)


def test_the_patterns_populations_are_measured_and_not_those_of_independent_sites(tmp_path):
    """These are 4 points off a binomial's, which so few particles cannot tell from chance."""
    shares = np.array([0.15, 0.335, 0.415, 0.1])
    maps = ligand_maps("C3", np.tri(4, 3, -1), density=1)
    data = refined_in("C3", tmp_path, maps, particles=400, snr=1.5, shares=tuple(shares))
    subunits = data.classify("auto", tmp_path / "out", symmetry="C3").subunits
    assert subunits["changes"][0]["coupling"] == "independent"
    assert [one["population"] for one in subunits["patterns"]] == pytest.approx(shares, abs=0.01)


def test_duplicates_are_marked_and_in_no_class_file_or_count(small, small_result, tmp_path):
    (optics, table), rows = small.tables(), np.r_[:300, np.repeat(np.flatnonzero(small.labels == 1), 2)]
    results = cryomaxcut.classify(small.variant(tmp_path, [optics, table.take(rows)]), 2, tmp_path / "out")
    assert np.array_equal(output_table(results).numbers("cmcDuplicate"), np.arange(len(rows)) >= 300)
    assert len(output_table(results, "duplicates.star")) == results.summary["particles"]["duplicates"] == 240
    for entry, once in zip(results.classes, small_result.classes):
        names = output_table(results, f"class00{entry['number']}.star").texts("rlnImageName")
        assert len(names) == len(set(names)) == entry["kept"] == once["kept"]
        assert entry["population_interval"] == pytest.approx(once["population_interval"], abs=0.01)
    cryomaxcut.select(results.folder, tmp_path / "all.star")
    assert len(read_particle_table(tmp_path / "all.star")) == 300


def test_one_repeat_at_another_pose_does_not_make_duplicates_an_expansion(small, tmp_path):
    optics, table = small.tables()
    table = table.take(np.r_[:300, :100])
    table.set("rlnAngleTilt", table.numbers("rlnAngleTilt") + 40 * (np.arange(400) == 300))
    results = cryomaxcut.classify(small.variant(tmp_path, [optics, table]), 2, tmp_path / "out")
    assert results.summary["particles"]["duplicates"] == 100


def test_rows_that_are_listed_four_times_do_not_make_conditions_differ(tmp_path):
    data = make_data(tmp_path, box=24, states=1, particles=1200, snr=1.0, motion_degrees=(50,))
    optics, table = data.tables()
    table.set("sample", np.random.default_rng(0).integers(2, size=1200), "%d")
    chances = []
    for times in (1, 4):
        star = data.variant(tmp_path / str(times), [optics, table.take(np.repeat(np.arange(1200), times))])
        results = cryomaxcut.classify(star, "auto", star.parent / "out", condition="sample")
        assert results.motions
        assert sum(one["particles"] + one["junk"] // times for one in results.conditions) == 1200
        chances.append(results.summary["comparison"]["p"])
    assert chances[1] == pytest.approx(chances[0], abs=0.1)
