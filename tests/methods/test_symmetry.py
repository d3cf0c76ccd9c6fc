import subprocess

import mrcfile
import numpy as np
import pytest
from cryosparc_files import fields_of, saved
from helpers import (
    at_sites,
    ball,
    command,
    correlation,
    ligand_maps,
    low_pass,
    output_table,
    refined_in,
    require,
    rotations_of,
    save_star,
    set_rotations,
    symmetric,
    symmetric_molecule,
)
from scipy.spatial.transform import Rotation

import cryomaxcut
from cryomaxcut.analysis.agreement import compare
from cryomaxcut.imaging.poses import from_euler
from cryomaxcut.report.results import Results

pytestmark = pytest.mark.usefixtures("undrawn")
COUNTS = [[0, 0, 0], [1, 0, 0], [1, 1, 0], [1, 1, 1]]


def same_in_relion(results, entry, folder):
    """The correlation of a class's map with that of relion_reconstruct from its table, in its symmetry."""
    require("relion_reconstruct")
    group = results.folder / entry["symmetry_file"] if entry["symmetry_file"] else entry["symmetry"]
    table, out = results.folder / f"class{entry['number']:03d}.star", results.folder / "relion.mrc"
    arguments = ["relion_reconstruct", "--i", table, "--o", out, "--ctf", "--sym", group, "--skip_gridding"]
    subprocess.run(arguments, cwd=folder, check=True, capture_output=True)
    inside = ball(32, (0, 0, 0), 0.4)
    return correlation(*(inside * low_pass(mrcfile.read(path), 0.5) for path in (out, results.folder / entry["map"])))


@pytest.fixture(scope="module")
def trimer(tmp_path_factory):
    """A ligand at three independent sites, each of which has it 40% of the time."""
    maps, shares = ligand_maps("C3", COUNTS, density=0.8), (27, 54, 36, 8)
    data = refined_in("C3", tmp_path_factory.mktemp("trimer"), maps, particles=1200, snr=0.5, shares=shares)
    return data, data.classify("auto", data.folder / "out", symmetry="C3")


def test_each_count_of_sites_is_a_class_with_its_own_symmetry(trimer):
    data, results = trimer
    assert data.accuracy(results) > 0.95
    assert [entry["symmetry"] for entry in results.classes] == ["C1", "C1", "C3", "C3"]
    assert [entry["population"] for entry in results.classes] == pytest.approx([0.432, 0.288, 0.216, 0.064], abs=0.03)
    (change,) = results.subunits["changes"]
    assert (change["sites"], change["coupling"]) == (3, "independent")
    assert change["occupancy_interval"][0] < 0.4 < change["occupancy_interval"][1]
    assert [(one["pattern"], one["class"]) for one in results.subunits["patterns"]] == [
        ("000", 3),
        ("100", 1),
        ("110", 2),
        ("111", 4),
    ]


def test_particles_are_written_at_the_poses_of_their_map(trimer):
    data, results = trimer
    core, one_site = data.simulation.maps[:2]
    sites = np.array([at_sites(one_site - core, "C3", pattern) for pattern in np.eye(3)])
    found = mrcfile.read(results.folder / results.classes[0]["map"])
    fitted = np.linalg.lstsq(np.c_[core.ravel(), sites.reshape(3, -1).T, np.ones(core.size)], found.ravel(), None)[0]
    assert np.sort(fitted[1:4] / fitted[0]) == pytest.approx([0, 0, 1], abs=0.2)
    assert same_in_relion(results, results.classes[0], data.folder) > 0.98


def test_the_expanded_table_gives_each_subunit_its_state(trimer):
    data, results = trimer
    table, particles = output_table(results, "subunits.star"), output_table(results)
    kept = particles.numbers("cmcJunk") == 0
    states = table.numbers("cmcSubunitState1").reshape(-1, 3)
    assert np.mean(states.sum(1) == data.labels[kept]) > 0.95
    # In the true frame, a particle with one ligand has it at one place. Its row must bring that to the same place.
    rows = (states * (data.labels[kept] == 1)[:, None]).ravel() == 1
    turns = rotations_of(table) @ np.repeat(data.simulation.poses.rotations[kept], 3, 0).transpose(0, 2, 1)
    assert np.linalg.norm(turns[rows].mean(0)) > 0.95 * 3**0.5


def test_subunits_are_chosen_by_their_state_and_go_to_cryosparc(trimer, tmp_path):
    from cryosparc.dataset import Dataset

    data, fields = trimer[0], fields_of(trimer[0], tmp_path)
    results = cryomaxcut.classify(saved(tmp_path / "J2/particles.cs", fields), "auto", tmp_path / "out", threads=2)
    table, everything = output_table(results, "subunits.star"), Dataset.load(str(results.folder / "subunits.cs"))
    assert len(set(everything["uid"]) - set(fields["uid"])) == len(table)
    assert np.array_equal(everything["sym_expand/idx"] + 1, table.numbers("cmcSubunit"))
    assert np.array_equal(everything["sym_expand/src_uid"], fields["uid"][everything["blob/idx"]])
    assert np.allclose(
        Rotation.from_rotvec(everything["alignments3D/pose"]).as_matrix(), rotations_of(table), atol=1e-3
    )

    done = command("select", results.folder, "--change", 1, "-o", tmp_path / "with.cs")
    assert done.returncode == 0, done.stderr
    chosen = Dataset.load(str(tmp_path / "with.cs"))
    assert np.array_equal(chosen["uid"], everything["uid"][table.numbers("cmcSubunitState1") == 1])
    assert np.mean(np.bincount(chosen["blob/idx"], minlength=1200) == data.labels) > 0.9
    others = cryomaxcut.select(results.folder, tmp_path / "without.star", without_changes=[1])
    assert others.particles + len(chosen) == len(table)
    with pytest.raises(cryomaxcut.InputError, match="has no change 2"):
        cryomaxcut.select(results.folder, tmp_path / "none.star", changes=[2])


def test_a_result_without_subunits_has_none_to_choose(small_result, tmp_path):
    with pytest.raises(cryomaxcut.InputError, match="has no subunits"):
        cryomaxcut.select(small_result.folder, tmp_path / "none.star", subunits=True)


def test_the_symmetry_can_be_imposed(trimer, tmp_path):
    results = trimer[0].classify(2, tmp_path, symmetry="C3", impose_symmetry=True)
    assert {entry["symmetry"] for entry in results.classes} == {"C3"}
    assert results.subunits is None


def test_patterns_beyond_the_subset_in_a_focus_and_in_two_conditions(trimer, tmp_path, monkeypatch):
    monkeypatch.setattr("cryomaxcut.stages.subset.SUBSET", 700)
    data, (optics, table) = trimer[0], trimer[0].tables()
    is_treated = np.random.default_rng(0).random(len(table)) < np.where(data.labels > 1, 0.8, 0.3)
    table.set("sample", np.where(is_treated, "treated", "plain"), "%s")
    star, on_one_site = data.variant(tmp_path, [optics, table]), (*(96 + 192 * np.array([0.17, 0.12, -0.08])), 25)
    results = cryomaxcut.classify(star, "auto", tmp_path / "out", symmetry="C3", condition="sample", sphere=on_one_site)
    agreement = compare(results.labels, data.labels)
    assert agreement.accuracy > 0.9
    for condition in results.conditions:
        states = data.labels[is_treated == (condition["name"] == "treated")]
        for number, state in agreement.matches:
            assert condition["populations"][number - 1] == pytest.approx(np.mean(states == state), abs=0.04)


def test_two_ranks_find_the_same_patterns(trimer, tmp_path):
    require("mpirun", "mpi4py")
    data, results = trimer
    launcher = ["mpirun", "--allow-run-as-root", "--oversubscribe", "-n", "2"]
    done = command("classify", data.star, "-k", "auto", "--sym", "C3", "-o", tmp_path, launcher=launcher)
    assert done.returncode == 0, done.stderr
    assert np.mean(Results.load(tmp_path).labels == results.labels) > 0.97


def test_a_cap_on_one_end_of_a_barrel_with_cryosparcs_axes(tmp_path):
    core = symmetric_molecule("D5", 2)
    maps = [core, core + core.max() * ball(32, (0, 0, 0.24), 0.08)]
    data = refined_in("D5", tmp_path, maps, particles=700, snr=0.5, shares=(3, 2))
    optics, table = data.tables()
    set_rotations(table, from_euler(np.array([[90.0, 0, 0]])) @ rotations_of(table))
    results = cryomaxcut.classify(save_star(data.star, [optics, table]), "auto", tmp_path / "out", symmetry="D5")
    assert data.accuracy(results) > 0.98
    assert any("two-fold axis along Y" in warning for warning in results.warnings)
    assert [(one["symmetry"], one["symmetry_file"]) for one in results.classes] == [
        ("D5", "class001_symmetry/C1"),
        ("C5", None),
    ]
    capped = mrcfile.read(results.folder / results.classes[1]["map"])
    ends = sorted(np.sum(capped * ball(32, (0, 0, z), 0.06)) for z in (0.24, -0.24))
    assert abs(ends[0]) < 0.25 * ends[1]
    assert all(same_in_relion(results, entry, tmp_path) > 0.98 for entry in results.classes)

    require("relion_refine")
    first = results.classes[0]
    arguments = ["--i", "out/class001.star", "--ref", f"out/{first['map']}", "--sym", f"out/{first['symmetry_file']}"]
    arguments += [
        "--o",
        "./next",
        "--iter",
        "1",
        "--ctf",
        "--ctf_corrected_ref",
        "--particle_diameter",
        "170",
        "--ini_high",
        "25",
    ]
    arguments += [
        "--healpix_order",
        "2",
        "--oversampling",
        "0",
        "--offset_range",
        "0",
        "--skip_gridding",
        "--tau2_fudge",
        "4",
    ]
    subprocess.run(["relion_refine", *arguments], cwd=tmp_path, check=True, capture_output=True)
    maps = (tmp_path / "next_it001_class001.mrc", results.folder / first["map"])
    assert correlation(*(ball(32, (0, 0, 0), 0.4) * low_pass(mrcfile.read(path), 0.5) for path in maps)) > 0.9
    cryomaxcut.classify(data.star, "auto", results.folder, symmetry="C1", overwrite=True)
    assert not (results.folder / "class001_symmetry").exists()


def test_another_icosahedral_setting_is_found(tmp_path):
    data = refined_in("I1", tmp_path, [symmetric_molecule("I1", 3)], particles=250, snr=0.5)
    results = data.classify("auto", tmp_path / "out", symmetry="I")
    assert [entry["symmetry"] for entry in results.classes] == ["I1"]
    assert any("give --sym I1" in warning for warning in results.warnings)


def test_rings_too_unlike_the_symmetric_map_are_states_and_not_junk(tmp_path):
    core = symmetric_molecule("C4", 0)
    lump = core.max() * ball(32, (0.3, 0.1, 0), 0.1)
    maps = [core, core + symmetric(lump, "C2"), core + core.max() * ball(32, (0.1, 0.1, -0.2), 0.11)]
    data = refined_in("C4", tmp_path, maps, particles=1000, snr=0.4, shares=(4, 3, 2))
    results = data.classify("auto", tmp_path / "out", symmetry="C4")
    assert [entry["symmetry"] for entry in results.classes] == ["C4", "C2", "C1"]
    assert data.accuracy(results) > 0.98
    assert results.summary["particles"]["junk"] < 20


def test_a_symmetric_state_does_not_take_the_place_of_the_sites(tmp_path):
    maps = ligand_maps("C2", [[0, 0], [1, 0], [1, 1]], density=0.8)
    ring = 0.5 * maps[0].max() * symmetric(ball(32, (0.1, 0.1, -0.2), 0.08), "C2")
    data = refined_in("C2", tmp_path, [*maps, *(one + ring for one in maps)], particles=1200, snr=0.5)
    assert data.accuracy(data.classify("auto", tmp_path / "out", symmetry="C2")) > 0.93


def test_subunits_that_swing_are_no_states(tmp_path):
    rng, core = np.random.default_rng(1), symmetric_molecule("C2", 0)

    def domain(angle):
        return core.max() * ball(32, (0.28 * np.cos(angle) - 0.05, 0.15, 0.28 * np.sin(angle) - 0.1), 0.06)

    maps = [core + sum(at_sites(domain(rng.uniform(-0.4, 0.4)), "C2", one) for one in np.eye(2)) for _ in range(150)]
    results = refined_in("C2", tmp_path, maps, particles=1500, snr=0.3).classify("auto", tmp_path / "o", symmetry="C2")
    assert results.summary["evidence"]["supported_classes"] == 1
    assert results.subunits["changes"][0]["nature"] == "motion"
    assert "cmcSubunitMotion1" in output_table(results, "subunits.star")
