"""Without angles: picks that are far off centre, junk, and different molecules."""

import subprocess

import mrcfile
import numpy as np
import pytest
from helpers import ball, correlation, low_pass, make_data, output_table, require, rotations_of, write_stack

import cryomaxcut
from cryomaxcut.analysis.agreement import compare
from cryomaxcut.imaging.poses import angles_between, registered
from cryomaxcut.simulation.phantom import phantom_states

pytestmark = pytest.mark.usefixtures("undrawn")


def share_of_right_poses(results, data, rows):
    """Within 15 degrees, up to a frame and a hand."""
    found, truth = rotations_of(output_table(results))[rows], data.simulation.poses.rotations[rows]
    return np.mean(angles_between(registered(found, truth), truth) < 15)


def test_picks_that_are_off_centre_and_junk_give_the_poses_and_one_state(tmp_path):
    data = make_data(tmp_path, states=1, particles=700, snr=0.5, shift_pixels=2.6, junk=0.4, molecule=1)
    junk = data.simulation.junk
    assert np.quantile(np.hypot(*data.simulation.poses.shifts.T), 0.96) > 0.2
    results = data.classify("auto", tmp_path / "out", "no_poses.star")
    flagged = output_table(results).numbers("cmcJunk") == 1
    assert (results.heterogeneous, results.summary["molecules"]) == (False, 1)
    assert share_of_right_poses(results, data, ~junk) > 0.9
    assert flagged[junk].mean() > 0.8
    assert flagged[~junk].mean() < 0.05


def test_experimental_picks_end_in_relions_d2(betagal, tmp_path):
    require("relion_refine")
    results = cryomaxcut.classify(betagal / "picks.star", "auto", tmp_path / "out", threads=2)
    assert [(one["symmetry"], one["symmetry_file"]) for one in results.classes] == [("D2", None)]
    write_stack(tmp_path / "picks.mrcs", mrcfile.read(betagal / "picks.mrcs").astype("f4"))  # RELION 3.1 has no float16
    arguments = "--i out/class001.star --ref out/class001.mrc --sym D2 --o ./next --iter 1 --ctf --ctf_corrected_ref"
    arguments += " --particle_diameter 200 --ini_high 20 --skip_align --skip_gridding --tau2_fudge 4"
    subprocess.run(["relion_refine", *arguments.split()], cwd=tmp_path, check=True, capture_output=True)
    maps = (mrcfile.read(tmp_path / name) for name in ("next_it001_class001.mrc", "out/class001.mrc"))
    assert correlation(*(ball(64, (0, 0, 0), 0.4) * low_pass(one, 0.3) for one in maps)) > 0.9


def test_the_papers_method_on_averages_that_are_off_centre_and_junk(tmp_path):
    data = make_data(tmp_path, box=48, particles=300, snr=20, ctf=False, shift_pixels=3.9, junk=0.4)
    good = ~data.simulation.junk
    results = data.classify(2, tmp_path / "out", "no_poses.star", method="paper")
    assert share_of_right_poses(results, data, good) > 0.9
    assert compare(results.labels[good], data.labels[good]).accuracy > 0.9
    assert np.mean(output_table(results).numbers("cmcJunk")[~good]) > 0.8


def test_different_molecules_each_get_a_map_and_poses(tmp_path):
    rng, grid = np.random.default_rng(2), np.arange(32) - 16
    chain = np.cumsum(rng.normal(0, 1.3, (3, 70, 1)), 1)
    x, y, z = np.exp(-0.5 * (grid - (chain - chain.mean(1, keepdims=True)).clip(-10, 10)) ** 2)
    maps = [phantom_states(32, 1)[0], 0.7 * np.einsum("bz,by,bx->zyx", z, y, x).astype("f4")]
    data = make_data(tmp_path, maps=maps, particles=700, shares=(3, 2), snr=1.0)
    results = data.classify(2, tmp_path / "out", "no_poses.star")
    assert results.summary["molecules"] == results.summary["evidence"]["supported_classes"] == 2
    assert data.accuracy(results) > 0.98
    assert min(share_of_right_poses(results, data, data.labels == label) for label in range(2)) > 0.9
    assert correlation(*(mrcfile.read(results.folder / entry["map"]) for entry in results.classes)) < 0.8
    assert not any("follows view" in warning for warning in results.warnings)
