"""Conditions, and the work that follows a first result: applying it, focusing on it, and selecting from it."""

import json
from pathlib import Path

import mrcfile
import numpy as np
import pytest
from helpers import (
    ball,
    ligand_maps,
    make_data,
    output_table,
    refined_in,
    relion30,
    rotations_of,
    save_star,
    set_places,
    set_rotations,
    symmetric_molecule,
    two_conditions,
    without,
)

import cryomaxcut
from cryomaxcut import InputError, cli
from cryomaxcut.analysis.agreement import compare
from cryomaxcut.imaging.poses import angles_between, from_euler
from cryomaxcut.io.focus import read_focus
from cryomaxcut.io.mrc import write_map
from cryomaxcut.io.optics import ANGLES, SHIFTS_ANGSTROM
from cryomaxcut.io.star import read_particle_table, read_star
from cryomaxcut.report.html import report_html
from cryomaxcut.report.results import Results
from cryomaxcut.simulation.phantom import phantom_states

pytestmark = pytest.mark.usefixtures("undrawn")


def run(*words):
    assert cli.main([*map(str, words)]) == 0


def number_of(state, results, labels):
    return next(number for number, matched in compare(results.labels, labels).matches if matched == state)


@pytest.fixture(scope="module")
def three(tmp_path_factory):
    """Three states, and their result."""
    data = make_data(tmp_path_factory.mktemp("three"), states=3, particles=900, shares=(5, 3, 2), snr=0.6)
    return data, data.classify("auto", data.folder / "out")


def test_two_files_are_two_conditions_with_intervals(tmp_path):
    sets = two_conditions(tmp_path, (0.1, 0.76), snr=0.08)
    save_star(sets[1].star, [relion30(*sets[1].tables())])
    run("classify", *(one.star for one in sets), "-k", "auto", "-o", tmp_path / "out", "--quiet")
    results = Results.load(tmp_path / "out")
    label = number_of(1, results, np.concatenate([one.labels for one in sets])) - 1
    assert [one["name"] for one in results.conditions] == ["a", "b"]
    for one, share in zip(results.conditions, (0.1, 0.76)):
        assert one["intervals"][label][0] < share < one["intervals"][label][1] < share + 0.12
    assert results.summary["comparison"]["text"].startswith("The populations differ between the conditions")
    assert not any("follows" in warning for warning in results.warnings)
    assert 'alt="The conditions"' in report_html(results)
    again = cryomaxcut.apply(
        results.folder, results.folder / "particles.star", tmp_path / "b2", condition="cmcCondition"
    )
    assert again.conditions[1]["populations"][label] == pytest.approx(0.76, abs=0.07)


def test_optics_ice_and_scale_are_neither_a_state_nor_a_shift(tmp_path):
    sets = two_conditions(tmp_path, (0.4, 0.4), snr=0.5, scale=1.03)
    results = cryomaxcut.classify([one.star for one in sets], "auto", tmp_path / "out")
    assert results.summary["evidence"]["supported_classes"] == 2
    assert results.summary["comparison"]["text"].startswith("There is no evidence that the populations differ")


@pytest.mark.parametrize(
    ("values", "column", "words"),
    [(["a", "b", ""], "own", "own is empty in row 3"), (range(300), "own", "at most 64"), ("ab", "other", "no column")],
)
def test_a_column_that_names_no_conditions_is_refused(values, column, words, small, tmp_path):
    optics, table = small.tables()
    table.set("own", map(str, np.resize(list(values), len(table))), "%s")
    with pytest.raises(InputError, match=words):
        cryomaxcut.classify(small.variant(tmp_path, [optics, table]), 2, tmp_path / "out", condition=column)


def test_inputs_that_cannot_be_joined_are_refused(small, tmp_path):
    for other, words in (("no_poses.star", "has no 3D angles"), ("particles.star", "given twice")):
        with pytest.raises(InputError, match=words):
            cryomaxcut.classify([small.star, small.folder / other], 2, tmp_path)


@pytest.mark.parametrize("star", ["particles.star", "no_poses.star"])
def test_new_particles_get_the_numbers_of_the_result(star, three, tmp_path):
    data, first = three
    new = make_data(tmp_path, states=3, particles=300, shares=(1e-9, 1, 4), snr=0.6, seed=5, junk=0.05)
    run("apply", first.folder, tmp_path / star, "-o", tmp_path / "out", "--quiet")
    results, sound = Results.load(tmp_path / "out"), ~new.simulation.junk
    numbers = np.array([number_of(state, first, data.labels) for state in range(3)])
    assert np.mean(results.labels[sound] == numbers[new.labels[sound]]) > 0.97
    assert [results.summary["classes"][one - 1]["population"] for one in numbers] == pytest.approx(
        [0, 0.2, 0.8], abs=0.04
    )
    assert output_table(results).numbers("cmcJunk")[~sound].mean() > 0.7
    assert results.summary["unexplained"] is None
    assert not results.summary["decisions"]


def test_a_state_that_the_result_lacks_is_warned_of(three, tmp_path):
    new = make_data(tmp_path, states=4, particles=500, snr=0.6, seed=6)
    results = cryomaxcut.apply(three[1].folder, new.star, tmp_path / "out")
    assert any("do not explain" in warning for warning in results.warnings)


def test_particles_in_another_frame_are_turned_into_that_of_the_result(three, tmp_path):
    data, first = three
    optics, table = data.tables()
    set_rotations(table, from_euler(np.array([[70.0, 80, 10]])) @ rotations_of(table))
    results = cryomaxcut.apply(first.folder, data.variant(tmp_path, [optics, table]), tmp_path / "out")
    assert [one["degrees"] for one in results.summary["frames"]] == [pytest.approx(108, abs=2)]
    assert np.mean(results.labels == first.labels) > 0.97


def test_particles_of_another_molecule_are_refused(three, tmp_path):
    other = make_data(tmp_path, maps=[symmetric_molecule("C5", 1)], particles=400, snr=0.5)
    with pytest.raises(InputError, match="do not resemble"):
        cryomaxcut.apply(three[1].folder, other.star, tmp_path / "out")


def test_a_released_result_is_applied_from_its_maps(tmp_path):
    folder = Path(__file__).parents[1] / "released" / "3a992ad" / "result"
    maps, summary = [mrcfile.read(folder / f"class00{number}.mrc") for number in (1, 2)], Results.load(folder).summary
    new = make_data(tmp_path, maps=maps, pixel_size_angstrom=summary["pixel_size_angstrom"], particles=200, snr=2)
    assert np.mean(cryomaxcut.apply(folder, new.star, tmp_path / "out").labels == new.labels + 1) > 0.95


def test_classes_that_break_a_symmetry_are_applied(tmp_path):
    maps = ligand_maps("C3", [[0, 0, 0], [1, 0, 0]], density=1)
    old = refined_in("C3", tmp_path / "old", maps, particles=500, snr=0.7, shares=(3, 2))
    new = refined_in("C3", tmp_path / "new", maps, particles=300, snr=0.7, shares=(1, 3), seed=1)
    results = cryomaxcut.apply(old.classify(2, tmp_path / "a", symmetry="C3").folder, new.star, tmp_path / "b")
    assert np.mean(results.labels == new.labels + 1) > 0.95
    assert [entry["symmetry"] for entry in results.classes] == ["C3", "C1"]
    assert results.classes[1]["population_interval"][0] < 0.75 < results.classes[1]["population_interval"][1]


@pytest.mark.parametrize(("shown", "wanted"), [([2, 3, 0], [3, 4, 1]), ([3, 1], None)])
def test_class_k_is_reference_k(shown, wanted, three, tmp_path):
    maps = list(phantom_states(32, 3))
    maps.append(maps[0] + maps[0].max() * ball(32, (-0.2, 0.2, 0.1), 0.08))  # which no particle has
    data = three[0] if wanted else make_data(tmp_path, maps=maps[1:2], particles=200, snr=0.6)
    paths = [tmp_path / f"{state}.mrc" for state in shown]
    for state, path in zip(shown, paths):
        write_map(path, maps[state], 8.0)
    results = data.classify("auto", tmp_path / "out", references=paths, keep_reference_order=True)
    assert np.mean(results.labels == np.array(wanted or [2])[data.labels]) > 0.97
    assert results.summary["classes"][1 if wanted else 0]["particles"] == 0
    assert not any("noise" in warning for warning in results.warnings)


def test_a_sphere_or_an_earlier_result_gives_the_focus(tmp_path):
    (base,), places = phantom_states(32, 1), [(0.25, 0, 0.1), (-0.1, -0.25, 0)]
    first, second = (base.max() * ball(32, place, 0.08) for place in places)
    data = make_data(tmp_path, maps=[base, base + first, base + second, base + first + second], particles=600, snr=0.5)
    sphere = [*(128 + 256 * np.array(places[1])), 35]
    run("classify", data.star, "-k", "auto", "-o", tmp_path / "a", "--sphere", *sphere, "--quiet")
    results = Results.load(tmp_path / "a")
    assert compare(results.labels, data.labels // 2).accuracy > 0.97
    region = read_focus(cryomaxcut.Options(focus_result=results.folder), 32, 256).on([np.arange(-16, 16) / 32] * 3)
    assert [np.average(region, weights=ball(32, place, 0.05)) for place in places] == pytest.approx([0, 1], abs=0.1)
    with pytest.raises(InputError, match="no 'motion1' to focus on"):
        data.classify(2, tmp_path / "b", focus_result=results.folder, focus_on="motion1")
    with pytest.raises(InputError, match="count from the corner"):
        data.classify(2, tmp_path / "b", sphere=(-25, -64, 0, 35))


def test_classes_are_merged_and_read_again_from_anywhere(three, tmp_path):
    results, out = three[1], tmp_path / "deep" / "chosen.star"
    run("select", results.folder, "--classes", 1, 3, "--probability", 0.99, 1, "-o", out)
    wanted = (results.labels != 2) & (results.probabilities[:, [0, 2]].sum(1) >= 0.99)
    assert read_particle_table(out).texts("rlnImageName") == output_table(results).take(wanted).texts("rlnImageName")
    assert len(cryomaxcut.classify(out, "auto", tmp_path / "again").classes) == 2


@pytest.mark.parametrize(
    ("choice", "words"),
    [
        (dict(classes=[4]), "has no class 4"),
        (dict(motion=(1, -1, 1)), "has no motion 1"),
        (dict(probability=(0.9, 0.1)), "in that order"),
        (dict(probability=(0, 0.01)), "none of its particles"),
        (dict(output="out.cs"), "needs cryoSPARC's own fields"),
        (dict(output="taken.star"), "exists"),
    ],
)
def test_a_choice_that_cannot_be_met_is_refused(choice, words, three, tmp_path):
    (tmp_path / "taken.star").write_text("mine")
    with pytest.raises(InputError, match=words):
        cryomaxcut.select(three[1].folder, **{**choice, "output": tmp_path / choice.get("output", "out.star")})
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_a_choice_and_its_poses_are_carried_to_a_recentred_extraction(three, tmp_path):
    folder, (optics, table) = tmp_path / "result", read_star(three[1].folder / "particles.star")
    folder.mkdir()
    (folder / "summary.json").write_text(json.dumps(three[1].summary))
    set_places(table, np.arange(len(table)))
    table.set("cmcMotion1", np.linspace(-2, 2, len(table)))
    save_star(folder / "particles.star", [optics, table])
    shifts = np.stack([table.numbers(name) for name in SHIFTS_ANGSTROM], 1)
    other, order = without(table, *ANGLES, "rlnImageId", "cmcMotion1"), np.random.default_rng(0).permutation(len(table))
    other.set("rlnImageName", range(1, len(table) + 1), "%d@unbinned.mrcs")
    other.set("ownRow", range(len(table)), "%d")
    for axis, values in zip("XY", shifts.T):
        other.set(f"rlnCoordinate{axis}", table.numbers(f"rlnCoordinate{axis}") - np.round(values / 4))
    optics.set("rlnImagePixelSize", [4.0])
    onto = save_star(tmp_path / "unbinned.star", [optics, other.take(order)])
    run("select", folder, "--motion", 1, 0, 1, "--onto", onto, "-o", tmp_path / "out.star")
    out = read_particle_table(tmp_path / "out.star")
    rows = out.numbers("ownRow").astype(int)
    assert sorted(rows) == np.flatnonzero(np.abs(table.numbers("cmcMotion1") - 0.5) <= 0.5).tolist()
    assert angles_between(rotations_of(out), rotations_of(table)[rows]).max() < 0.01
    left = np.stack([out.numbers(name) for name in SHIFTS_ANGSTROM], 1)
    assert left == pytest.approx((shifts - 4 * np.round(shifts / 4))[rows], abs=1e-3)
