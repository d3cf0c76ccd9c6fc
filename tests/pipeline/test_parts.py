"""Parts that come and go, from the images to the result folder."""

import mrcfile
import numpy as np
import pytest
from helpers import command, make_data, output_table, two_conditions
from parts_cases import independent, make_parts
from scipy import ndimage

import cryomaxcut
from cryomaxcut import InputError
from cryomaxcut.io.star import read_particle_table
from cryomaxcut.selection.reading import Reader
from cryomaxcut.selection.states import Ending

OCCUPANCIES = (0.6, 0.3, 0.45)


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    faults = dict(junk=0.05, angle_error_degrees=2, contrast_spread=0.1)
    folder, radii = tmp_path_factory.mktemp("parts"), (0.085, 0.075, 0.065)
    return make_parts(folder, *independent(OCCUPANCIES), radii, particles=2500, snr=0.4, **faults)


@pytest.fixture(scope="module")
def result(case):
    """Two classes can show only one of the parts."""
    return case.data.classify(2, case.data.folder / "out", molecular_mass_kda=500)


def check_parts(case, results):
    table, sound = output_table(results), case.data.simulation.junk_kinds == ""
    assert case.matches(results) == [0, 1, 2]
    for part, has, occupancy, mass in zip(results.parts, case.has.T, OCCUPANCIES, case.masses):
        accuracy = np.mean((table.numbers(f"cmcPart{part['number']}") > 0.5) == has, where=sound)
        assert part["occupancy_interval"][0] < occupancy < part["occupancy_interval"][1]
        assert part["mass_fraction"] == pytest.approx(mass, rel=0.25)
        assert accuracy > 0.8
        assert part["expected_accuracy"] == pytest.approx(accuracy, abs=0.03)
        assert part["needs"] == part["excludes"] == []


def test_parts_that_the_classes_do_not_show_are_found(case, result):
    check_parts(case, result)
    assert len(result.classes) == 2
    assert sorted(part["shown_by_classes"] for part in result.parts)[0] < 0.5
    assert "3 parts of the molecule come and go" in result.summary["verdict"]
    assert result.parts[0]["mass_kda"] == pytest.approx(500 * result.parts[0]["mass_fraction"], abs=0.1)
    assert "What comes and goes?" in (result.folder / "report.html").read_text()


@pytest.mark.usefixtures("undrawn")
def test_particles_beyond_those_that_are_learned_from_get_their_parts(case, tmp_path, monkeypatch):
    monkeypatch.setattr("cryomaxcut.stages.subset.SUBSET", 800)
    monkeypatch.setattr("cryomaxcut.stages.parts._MOST_PARTICLES", 1500)
    monkeypatch.setattr("cryomaxcut.results.part_maps._MOST_PARTICLES", 500)
    check_parts(case, case.data.classify(2, tmp_path))


def test_each_pair_of_maps_differs_most_at_its_part(case, result):
    for part, place in zip(result.parts, case.places):
        having, lacking = (mrcfile.read(result.folder / part[key]) for key in ("map_with", "map_without"))
        smooth = ndimage.gaussian_filter(having - lacking, 1.5)
        assert 8 * np.array(np.unravel_index(smooth.argmax(), smooth.shape))[::-1] == pytest.approx(place, abs=8)
        assert f"open {part['map_with']}" in (result.folder / "maps.cxc").read_text()


def test_select_chooses_by_parts(result, tmp_path):
    table = output_table(result)
    first, second, third = (table.numbers(f"cmcPart{number}") for number in (1, 2, 3))
    names, sound = np.array(table.texts("rlnImageName")), table.numbers("cmcJunk") == 0
    done = command("select", result.folder, "--part", 1, 3, "--without-part", 2, "-o", tmp_path / "a.star")
    assert done.returncode == 0, done.stderr
    chosen = sound & (first > 0.5) & (third > 0.5) & (second < 0.5)
    assert read_particle_table(tmp_path / "a.star").texts("rlnImageName") == names[chosen].tolist()
    sure = cryomaxcut.select(result.folder, tmp_path / "b.star", parts=[3], probability=(0.9, 1))
    assert 0 < sure.particles == np.sum(sound & (third >= 0.9)) < np.sum(sound & (third > 0.5))
    doubtful = cryomaxcut.select(result.folder, tmp_path / "d.star", parts=[3], probability=(0.2, 0.8))
    assert doubtful.particles == np.sum(sound & (third >= 0.2) & (third <= 0.8))
    with pytest.raises(InputError, match="has no part 4"):
        cryomaxcut.select(result.folder, tmp_path / "c.star", parts=[4])


@pytest.mark.usefixtures("undrawn")
def test_parts_are_carried_to_another_table_and_not_into_a_later_run(case, result, tmp_path):
    cryomaxcut.select(result.folder, tmp_path / "a.star", parts=[1], onto=case.data.star)
    assert read_particle_table(tmp_path / "a.star").numbers("cmcPart1").min() > 0.5
    later = cryomaxcut.apply(result.folder, result.folder / "class002.star", tmp_path / "out")
    assert (later.parts, later.summary["unexplained"]) == ([], None)
    assert "cmcPart1" not in output_table(later)


@pytest.mark.usefixtures("undrawn")
def test_a_part_that_needs_another_says_so(tmp_path):
    case = make_parts(tmp_path, [(0, 0), (1, 0), (1, 1)], (4, 3, 3), (0.09, 0.075), particles=1200, snr=0.5)
    results = case.data.classify("auto", tmp_path / "out")
    assert [(part["needs"], part["excludes"]) for part in results.parts] == [([], []), ([1], [])]
    assert any(line.startswith("Part 2") and line.endswith("needs part 1") for line in results.lines())


@pytest.mark.usefixtures("undrawn")
@pytest.mark.parametrize(
    "recipe",
    [dict(states=1, motion_degrees=(60,)), dict(states=2, motion="hinge"), dict(states=1, belt=0.3, neighbours=1)],
    ids=["a swing", "a jump", "a belt and neighbours"],
)
def test_what_moves_is_no_part(recipe, tmp_path):
    results = make_data(tmp_path, particles=1500, snr=0.5, **recipe).classify("auto", tmp_path / "out")
    assert results.parts == []


def test_one_class_with_a_part_is_heterogeneous_and_gives_a_focus(case, tmp_path, monkeypatch):
    monkeypatch.setattr(Reader, "_divide", lambda _, latent, fit, judged: fit)
    monkeypatch.setattr(Reader, "_is_faint_part", lambda *_: True)
    monkeypatch.setattr("cryomaxcut.selection.reading._count_states_with", lambda *_: 2)
    results = case.data.classify("auto", tmp_path / "out")
    check_parts(case, results)
    assert results.heterogeneous
    assert results.summary["overview"]["headline"] == "3 parts that some particles lack"
    difference = mrcfile.read(results.folder / "difference.mrc")
    assert all(
        difference[tuple(np.rint(place[::-1] / 8).astype(int))] > 0.5 * difference.max() for place in case.places
    )


@pytest.mark.usefixtures("undrawn")
def test_each_condition_has_its_occupancy(tmp_path):
    sets = two_conditions(tmp_path, (0.25, 0.65))
    results = cryomaxcut.classify([one.star for one in sets], "auto", tmp_path / "out")
    (part,) = results.parts
    for own, share in zip(part["conditions"], (0.25, 0.65)):
        assert own["occupancy_interval"][0] < share < own["occupancy_interval"][1]
    assert "The occupancy of part 1 is" in results.summary["comparison"]["text"]


def test_a_part_that_follows_the_optics_is_doubted_and_one_without_a_verdict_is_not_reported(
    case, tmp_path, monkeypatch
):
    optics, table = case.data.tables()
    optics = optics.take([0, 0])
    optics.set("rlnOpticsGroup", [1, 2], "%d")
    optics.set("rlnOpticsGroupName", ["a", "b"], "%s")
    table.set("rlnOpticsGroup", case.has[:, 2] + 1, "%d")
    star = case.data.variant(tmp_path, [optics, table])
    doubts = cryomaxcut.classify(star, 2, tmp_path / "out").summary["overview"]["doubts"]
    assert [doubt[:27] for doubt in doubts if doubt.startswith("Part")] == ["Part 3 follows optics group"]
    monkeypatch.setattr("cryomaxcut.results.verdict.fault_behind_classes", lambda *_: Ending.PIXEL_SIZE)
    with pytest.raises(InputError, match="No verdict"):
        cryomaxcut.classify(star, 2, tmp_path / "failed")
    assert "What comes and goes" not in (tmp_path / "failed/no_verdict/report.html").read_text()
