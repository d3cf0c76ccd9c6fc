"""Data sets that were refined apart, or at a wrong pixel size, and then joined."""

import subprocess

import mrcfile
import numpy as np
import pytest
from geometry_cases import PIXEL, poses_of, random_symmetric, set_poses, two_data_sets
from helpers import command, correlation, job_of, low_pass, output_table, relion30, require, save_star

import cryomaxcut
from cryomaxcut.analysis.agreement import compare
from cryomaxcut.imaging.poses import angles_between, from_euler
from cryomaxcut.imaging.similarity import Similarity
from cryomaxcut.io.optics import Columns
from cryomaxcut.io.star import read_star
from cryomaxcut.report.results import Results
from cryomaxcut.stages.geometry import with_geometry

pytestmark = pytest.mark.usefixtures("undrawn")
TURN = from_euler(np.array([[30.0, 80, -40]]))[0]


@pytest.fixture(scope="module")
def joined(tmp_path_factory):
    """The second set has another hand and frame, a pixel that is 7% larger than stated, and other populations."""
    folder, change = tmp_path_factory.mktemp("joined"), Similarity(-TURN, np.array([0.02, 0, -0.03]), 1.07)
    sets = two_data_sets(folder, change, (0.2, 0.7), particles=700, snr=0.4)
    return sets, cryomaxcut.classify([one.star for one in sets], "auto", folder / "out", threads=2)


def test_the_states_and_the_difference_between_the_conditions_survive(joined):
    sets, results = joined
    assert len(results.classes) == 2
    assert compare(results.labels, np.concatenate([one.labels for one in sets])).accuracy > 0.95
    shares = [np.mean(own == 2) for own in np.split(results.labels, 2)]
    assert shares == pytest.approx([0.2, 0.7], abs=0.05)


def test_the_change_is_reported_and_written(joined):
    sets, results = joined
    (change,) = results.summary["frames"]
    assert (change["data_set"], change["mirrored"]) == (str(sets[1].star), True)
    assert change["scale"] == pytest.approx(1.07, abs=0.007)
    assert any("has the other hand" in warning for warning in results.warnings)
    optics, table = read_star(results.folder / "particles.star")
    assert optics.numbers("rlnImagePixelSize") == pytest.approx([PIXEL, PIXEL * change["scale"]])
    assert np.array_equal(Columns(table, optics).optics_rows, np.repeat([0, 1], 700))
    assert np.median(angles_between(poses_of(table).rotations[700:], sets[1].simulation.poses.rotations)) < 2
    assert not with_geometry(job_of(results.folder / "particles.star")).frame_changes


def test_relion_makes_the_first_sets_map_from_the_second(joined, tmp_path):
    require("relion_reconstruct")
    sets, results = joined
    optics, table = read_star(results.folder / "particles.star")
    table.set("rlnOpticsGroup", np.ones(len(table)), "%d")
    optics.set("rlnOpticsGroup", [2, 1], "%d")
    second = save_star(tmp_path / "second.star", [optics.take(np.array([1])), table.take(np.arange(700, 1400))])
    subprocess.run(["relion_reconstruct", "--i", second, "--o", tmp_path / "map.mrc", "--ctf"], check=True)
    assert (
        correlation(*(low_pass(one, 0.6) for one in (mrcfile.read(tmp_path / "map.mrc"), sets[1].simulation.maps[1])))
        > 0.9
    )


def test_two_ranks_make_the_same_change(joined, tmp_path):
    require("mpirun", "mpi4py")
    sets, results = joined
    launcher = ["mpirun", "--allow-run-as-root", "--oversubscribe", "-n", "2"]
    done = command("classify", *(one.star for one in sets), "-o", tmp_path, "--threads", 1, launcher=launcher)
    assert done.returncode == 0, done.stderr
    assert Results.load(tmp_path).summary["frames"] == results.summary["frames"]
    assert np.mean(Results.load(tmp_path).labels == results.labels) > 0.97
    assert np.array_equal(*(output_table(one).numbers("rlnDefocusU") for one in (Results.load(tmp_path), results)))


def test_a_result_gives_the_frame_when_it_is_applied(joined, tmp_path):
    sets, results = joined
    applied = cryomaxcut.apply(results.folder, [one.star for one in sets[::-1]], tmp_path)
    (change,) = applied.summary["frames"]
    assert (change["data_set"], change["scale"]) == (str(sets[1].star), pytest.approx(1.07, abs=0.01))
    assert np.mean(np.roll(applied.labels, 700) == results.labels) > 0.97
    assert not applied.summary["unexplained"]


def test_the_pixel_size_is_carried_to_a_table_of_another_dialect(joined):
    sets, results = joined
    old = save_star(sets[1].folder / "old.star", [relion30(*sets[1].tables())])
    chosen = cryomaxcut.select(results.folder, sets[1].folder / "chosen.star", onto=old)
    assert job_of(chosen.path).particles.pixel_size_angstrom == pytest.approx(1.07 * PIXEL, rel=0.007)


def test_a_named_symmetry_does_not_hide_another_frame(tmp_path):
    sets = [random_symmetric(tmp_path / name, "C3", Similarity(), particles=300, snr=0.5, seed=3)[0] for name in "ab"]
    set_poses(sets[1], Similarity(TURN).of(poses_of(sets[1].tables()[1])))
    job = with_geometry(job_of([one.star for one in sets], symmetry="C3"))
    first, second = np.split(job.particles.rotations, 2)
    assert np.min([angles_between(turn @ first, second) for turn in job.symmetry], 0).max() < 2


def test_poses_that_must_stay_are_refused_in_two_frames(joined, tmp_path):
    with pytest.raises(cryomaxcut.InputError, match=r"has the other hand.*would pass for states"):
        cryomaxcut.classify([one.star for one in joined[0]], "auto", tmp_path, refine_poses=False)


@pytest.mark.parametrize("motion", ["binding", "hinge"])
def test_two_sets_of_one_state_each_are_left_as_they_are(motion, tmp_path):
    sets = two_data_sets(tmp_path, Similarity(), (0, 1), motion, particles=600, snr=0.5)
    assert not with_geometry(job_of([one.star for one in sets])).frame_changes
