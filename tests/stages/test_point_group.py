"""The symmetry is found from the data, and is used as far as the poses and the focus allow."""

import mrcfile
import numpy as np
import pytest
from geometry_cases import BOX, PIXEL, blobs, poses_of, random_subunit, random_symmetric, set_poses
from helpers import (
    ball,
    command,
    correlation,
    expanded_by_symmetry,
    job_of,
    low_pass,
    make_data,
    output_table,
    require,
)
from hypothesis import given
from hypothesis import strategies as st

import cryomaxcut
from cryomaxcut.imaging.poses import Poses, angles_between, from_euler, random_rotations
from cryomaxcut.imaging.similarity import Similarity
from cryomaxcut.imaging.symmetry import operators
from cryomaxcut.report.results import Results
from cryomaxcut.stages.geometry import with_geometry

pytestmark = pytest.mark.usefixtures("undrawn")
ASKEW = Similarity(from_euler(np.array([[20.0, 50, 70]]))[0], np.array([0.04, -0.03, 0.02]))
LIGAND = np.array([0.27, 0.05, -0.05]) + np.random.default_rng(0).normal(0, 0.015, (5, 3))
SITES = LIGAND @ operators("C3").transpose(0, 2, 1)


def group_of(star, **options):
    return with_geometry(job_of(star, **options)).setting.group


def degrees_off(found, true):
    return max(angles_between(true, np.broadcast_to(one, true.shape)).min() for one in found)


@given(st.integers(0, 10**6), st.sampled_from([1, -1]), st.floats(0.8, 1.2))
def test_a_point_is_seen_at_the_same_place_in_any_frame(seed, hand, scale):
    rng = np.random.default_rng(seed)
    change = Similarity(hand * random_rotations(1, rng)[0], rng.normal(0, 0.1, 3), scale)
    poses, point = Poses(random_rotations(5, rng), rng.normal(0, 0.1, (5, 2))), rng.normal(0, 0.2, 3)

    def seen(poses, point):
        return point @ poses.rotations[:, :, :2] - poses.shifts

    assert np.allclose(seen(change.of(poses), change(point)), scale * seen(poses, point))
    assert np.allclose(np.linalg.det(change.of(poses).rotations), 1)
    assert np.allclose(change.inverse(change(point)), point)


@pytest.mark.parametrize("name", ["C1", "C2", "C6", "D2", "D4", "D7", "T", "O", "I"])
def test_a_group_is_found_in_any_orientation(name, tmp_path):
    frame = ASKEW._replace(translation=ASKEW.translation / 2)
    data, true = random_symmetric(tmp_path, name, frame, particles=600, snr=0.1, junk=0.05, seed=3)
    found = group_of(data.star)
    assert len(found) == len(true)
    assert degrees_off(found.rotations, true) < 2


def test_axes_that_are_relions_are_taken_exactly_and_c1_turns_it_off(tmp_path):
    data, _ = random_symmetric(tmp_path, "D3", Similarity(), particles=600, snr=0.1)
    setting = with_geometry(job_of(data.star)).setting
    assert (setting.group.name, setting.group.is_standard, setting.centre.any()) == ("D3", True, False)
    assert len(group_of(data.star, symmetry="C1")) == 1
    assert len(group_of(expanded_by_symmetry(data, "D3", tmp_path / "expanded"))) == 1


@pytest.mark.parametrize("name", ["D3", "O"])
def test_views_within_one_asymmetric_unit_show_their_group(name, tmp_path):
    extras = [(), LIGAND @ operators(name)]
    data, group = random_symmetric(tmp_path, name, Similarity(), extras, particles=1000, snr=0.3)
    poses = poses_of(data.tables()[1])
    nearest = np.argmax(np.array([0.3, 0.2, 0.9]) @ group @ poses.rotations[:, :, 2].T, 0)
    set_poses(data, Poses(group[nearest] @ poses.rotations, poses.shifts))
    assert group_of(data.star).equals(group)


@pytest.mark.parametrize("ab_initio", [False, True])
def test_a_ring_that_is_nearly_dihedral_gets_its_true_group(ab_initio, tmp_path):
    data, _ = random_symmetric(tmp_path, "C3", Similarity(), particles=700, snr=0.5)
    symmetry = data.classify("auto", tmp_path / "out", ab_initio=ab_initio).summary["symmetry"]
    assert (symmetry["group"], symmetry["nearly"]) == ("C3", "D3")


def test_a_second_molecule_does_not_get_the_group_of_the_first(tmp_path):
    rng = np.random.default_rng(5)
    maps = [blobs((random_subunit(name, rng) @ operators(name)).reshape(-1, 3)) for name in ("D3", "C1")]
    maps[1] *= np.linalg.norm(maps[0]) / np.linalg.norm(maps[1])
    data = make_data(tmp_path, BOX, maps=maps, pixel_size_angstrom=PIXEL, particles=1000, shares=(6, 1), snr=0.5)
    results = data.classify("auto", tmp_path / "out")
    assert (results.summary["symmetry"]["nearly"], len(results.classes)) == ("D3", 2)
    assert data.accuracy(results) > 0.95
    assert correlation(*(low_pass(one, 0.6) for one in (mrcfile.read(results.folder / "class002.mrc"), maps[1]))) > 0.9


def test_objects_that_are_far_denser_than_the_molecule_stay_out_of_its_class(tmp_path):
    rng = np.random.default_rng(5)
    maps = [blobs((random_subunit(name, rng) @ operators(name)).reshape(-1, 3)) for name in ("D3", "C1")]
    assert np.linalg.norm(maps[1]) > 4 * np.linalg.norm(maps[0])
    data = make_data(tmp_path, BOX, maps=maps, pixel_size_angstrom=PIXEL, particles=1000, shares=(6, 1), snr=0.5)
    table = output_table(data.classify("auto", tmp_path / "out"))
    is_kept = (table.numbers("rlnClassNumber") == 1) & (table.numbers("cmcJunk") == 0)
    assert np.mean(is_kept == (data.labels == data.labels.min())) > 0.99


def test_a_named_group_is_placed_where_the_map_has_it(tmp_path):
    data, true = random_symmetric(tmp_path, "D2", ASKEW, particles=500, snr=0.2)
    results = data.classify("auto", tmp_path / "out", symmetry="D2")
    assert degrees_off(np.array(results.summary["symmetry"]["rotations"]), true) < 1
    assert [(one["symmetry"], bool(one["symmetry_file"])) for one in results.classes] == [("D2", True)]
    assert any("that group with other axes" in warning for warning in results.warnings)
    assert any("recentre the particles" in warning for warning in results.warnings)


@pytest.fixture(scope="module")
def trimer(tmp_path_factory):
    """It lies askew and off centre, with a ligand at none, one or two of its sites, and was refined in C1."""
    folder, extras = tmp_path_factory.mktemp("askew"), [SITES[:count] for count in range(3)]
    data, group = random_symmetric(folder, "C3", ASKEW, extras, particles=1200, snr=0.4, shares=(2, 3, 1))
    return data, group, data.classify("auto", folder / "out")


def test_states_are_counted_once_and_stay_in_the_frame_of_the_input(trimer):
    data, group, results = trimer
    assert [entry["symmetry"] for entry in results.classes] == ["C1", "C3", "C1"]
    assert data.accuracy(results) > 0.95
    assert "The symmetry C3 was found in the consensus map." in results.lines()
    maps = mrcfile.read(results.folder / "class002.mrc"), data.simulation.maps[0]
    assert correlation(*(low_pass(one, 0.6) for one in maps)) > 0.97

    given, final = (poses_of(table) for table in (data.tables()[1], output_table(results)))
    assert np.median(np.min([angles_between(turn @ given.rotations, final.rotations) for turn in group], 0)) < 2
    centre_in_images = [ASKEW.translation @ poses.rotations[:, :, :2] - poses.shifts for poses in (given, final)]
    assert np.median(np.abs(np.subtract(*centre_in_images))) * BOX < 0.2

    place = np.array(results.subunits["changes"][0]["place_angstrom"]) / (BOX * PIXEL) - 0.5
    assert np.linalg.norm(ASKEW(SITES.mean(1)) - place, axis=1).min() < 0.03
    strongest = np.unravel_index(mrcfile.read(results.folder / "difference.mrc").argmax(), (BOX,) * 3)
    assert np.linalg.norm(ASKEW(SITES.mean(1)) - (np.array(strongest)[::-1] / BOX - 0.5), axis=1).min() < 0.04


def test_subunits_are_written_with_their_ligand_at_the_first_site(trimer, tmp_path):
    _, _, results = trimer
    place = np.array(results.subunits["changes"][0]["place_angstrom"]) / (BOX * PIXEL) - 0.5
    densities = []
    for name, choice in (("with", dict(changes=[1])), ("without", dict(without_changes=[1]))):
        chosen = cryomaxcut.select(results.folder, tmp_path / f"{name}.star", **choice)
        options = dict(symmetry="C1", refine_poses=False, resolution_angstrom=40, impose_symmetry=True)
        again = cryomaxcut.classify(chosen.path, "auto", tmp_path / name, **options)
        volume = sum(entry["share"] * mrcfile.read(again.folder / entry["map"]) for entry in again.classes)
        densities.append(np.sum(volume * ball(BOX, place, 0.03)))
    assert abs(densities[1]) < 0.25 * densities[0]


@pytest.mark.parametrize("ab_initio", [False, True])
def test_such_a_result_can_be_applied(ab_initio, trimer, tmp_path):
    data, _, results = trimer
    applied = cryomaxcut.apply(results.folder, data.star, tmp_path, ab_initio=ab_initio)
    assert not applied.summary["frames"]
    assert np.mean(applied.labels == results.labels) > 0.95
    maps = (mrcfile.read(one.folder / "class002.mrc") for one in (applied, results))
    assert correlation(*(low_pass(one, 0.4 if ab_initio else 1) for one in maps)) > 0.97  # found poses lie on a grid


def test_two_ranks_find_the_same_symmetry(trimer, tmp_path):
    require("mpirun", "mpi4py")
    data, _, results = trimer
    launcher = ["mpirun", "--allow-run-as-root", "--oversubscribe", "-n", "2"]
    done = command("classify", data.star, "-o", tmp_path, "--threads", 1, launcher=launcher)
    assert done.returncode == 0, done.stderr
    assert np.mean(Results.load(tmp_path).labels == results.labels) > 0.95


def test_a_focus_keeps_the_symmetry_that_it_has(trimer):
    data, _, _ = trimer
    site, centre = ((ASKEW(place) + 0.5) * BOX * PIXEL for place in (LIGAND.mean(0), np.zeros(3)))
    assert len(group_of(data.star, sphere=(*site, 20))) == 1
    assert len(group_of(data.star, sphere=(*centre, 65))) == 3


def test_poses_that_tell_the_copies_apart_are_kept(tmp_path):
    data, _ = random_symmetric(tmp_path, "C3", ASKEW, [(), LIGAND[:3]], scrambled=False, particles=1500, snr=0.15)
    results = data.classify("auto", tmp_path / "out")
    assert any("but the particles tell its copies apart, so C1 was used" in line for line in results.lines())
    given, final = (poses_of(table).rotations for table in (data.tables()[1], output_table(results)))
    assert np.mean(angles_between(given, final) < 10) > 0.99
    assert [part["occupancy"] for part in results.parts] == [pytest.approx(0.5, abs=0.1)]


def test_poses_that_only_favour_one_site_do_not_fix_the_frame(tmp_path):
    extras = [SITES[:count] for count in range(3)]
    data, group = random_symmetric(tmp_path, "C3", Similarity(), extras, scrambled=False, particles=1200, snr=0.4)
    poses, rng = poses_of(data.tables()[1]), np.random.default_rng(0)
    turns = rng.integers(3, size=1200) * (rng.random(1200) < 0.5)
    set_poses(data, Poses(group[turns] @ poses.rotations, poses.shifts))
    results = data.classify("auto", tmp_path / "out")
    assert len(results.classes) == 3
    assert data.accuracy(results) > 0.95


def bending_trimer(folder, particles):
    body = (random_subunit("C3", np.random.default_rng(5)) @ operators("C3")).reshape(-1, 3)
    bends = np.linspace(-0.35, 0.35, 15)
    maps = [blobs(body + np.outer(np.maximum(body[:, 2] - np.median(body[:, 2]), 0), [bend, 0, 0])) for bend in bends]
    return make_data(folder, BOX, maps=maps, particles=particles, snr=0.3, pixel_size_angstrom=PIXEL)


def test_a_trimer_that_bends_in_one_plane_keeps_its_motion(tmp_path):
    data = bending_trimer(tmp_path, 2000)
    results = data.classify("auto", tmp_path / "out")
    assert (len(results.classes), results.summary["symmetry"]["nearly"]) == (1, "C3")
    assert abs(correlation(output_table(results).numbers("cmcMotion1"), data.labels)) > 0.6


def test_a_trimer_that_bends_toward_any_subunit_has_no_states(tmp_path):
    data = bending_trimer(tmp_path, 6000)
    poses, turns = poses_of(data.tables()[1]), np.random.default_rng(0).integers(3, size=6000)
    set_poses(data, Poses(operators("C3")[turns] @ poses.rotations, poses.shifts))
    results = data.classify("auto", tmp_path / "out")
    assert [entry["symmetry"] for entry in results.classes] == ["C3"]
    assert results.subunits["changes"][0]["nature"] == "motion"


def test_poses_that_we_find_have_relions_axes(tmp_path):
    data, _ = random_symmetric(tmp_path, "D2", ASKEW, particles=500, snr=0.5, seed=1)
    results = data.classify("auto", tmp_path / "out", ab_initio=True)
    assert [(one["symmetry"], one["symmetry_file"]) for one in results.classes] == [("D2", None)]
    assert not np.any(results.summary["symmetry"]["offset_angstrom"])
    with pytest.raises(cryomaxcut.InputError, match="does not have the symmetry C5"):
        data.classify("auto", tmp_path / "wrong", ab_initio=True, symmetry="C5")
