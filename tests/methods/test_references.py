"""References start the classes, and are never evidence."""

import mrcfile
import numpy as np
import pytest
from helpers import (
    accuracy_by_id,
    command,
    correlation,
    import_star,
    low_pass,
    make_data,
    new_classification,
    output_table,
    point,
    rotations_of,
)
from hypothesis import given
from hypothesis import strategies as st
from pwem.protocols import ProtImportVolumes
from scipion_home import launch

from cryomaxcut import InputError
from cryomaxcut.imaging.lattice import Lattice
from cryomaxcut.imaging.poses import angles_between
from cryomaxcut.io.known_maps import read_known_map
from cryomaxcut.io.mrc import write_map
from cryomaxcut.report.results import Results
from cryomaxcut.simulation.phantom import phantom_states

pytestmark = pytest.mark.usefixtures("undrawn")


def saved(folder, volumes, pixel=8.0):
    paths = [folder / f"reference{number}.mrc" for number in range(len(volumes))]
    for path, volume in zip(paths, volumes):
        write_map(path, volume, pixel)
    return paths


@given(st.integers(30, 70), st.integers(0, 9), st.integers(0, 9))
def test_a_reference_of_any_box_and_pixel_size_is_the_same_map(tmp_path_factory, box, padding, further):
    volume = np.pad(phantom_states(box, 1)[0], [(padding,) * 2, (padding + further,) * 2, (0, 0)]) + 3
    (path,) = saved(tmp_path_factory.getbasetemp(), [volume], 256 / box)
    lattice = Lattice(11)
    expected = lattice.resampled(phantom_states(48, 1)[0][None])[0]
    assert correlation(read_known_map(path, 32, 256).on(lattice), expected) > 0.99


def test_references_find_a_state_that_is_too_faint_and_rare_for_the_cut(tmp_path):
    data = make_data(tmp_path, box=24, particles=5000, shares=(45, 1), snr=0.16, seed=1)
    assert not data.classify("auto", tmp_path / "blind").heterogeneous
    # They have another box and pixel size, and each has a scale, a sign and a sharpness of its own.
    common, rare = (np.pad(volume, 5) for volume in phantom_states(40, 2))
    paths = saved(tmp_path, [-300 * rare, low_pass(common, 0.7)], 6.4)
    results = data.classify("auto", tmp_path / "out", references=paths)
    assert [entry["class"] for entry in results.summary["references"]] == [2, 1]
    assert np.mean(results.labels[data.labels == 1] == 2) > 0.4
    assert np.mean(data.labels[results.labels == 2]) > 0.6


@pytest.fixture(scope="module")
def one(tmp_path_factory):
    return make_data(tmp_path_factory.mktemp("one"), box=24, states=1, particles=1200, snr=0.2)


@pytest.mark.parametrize("kind", ["noise", "their own noise", "a feature that they lack"])
def test_references_are_no_evidence(kind, one, tmp_path):
    states = phantom_states(24, 3)
    if kind == "noise":
        states = states[0] + np.random.default_rng(0).normal(0, states[0].std(), (3, 24, 24, 24))
    elif kind == "their own noise":
        states = [mrcfile.read(tmp_path / entry["map"]) for entry in one.classify(2, tmp_path).classes]
    results = one.classify("auto", tmp_path / "out", references=saved(tmp_path, states, 256 / 24))
    assert not results.heterogeneous
    assert results.summary["evidence"]["z"] < 3


def test_without_angles_the_poses_are_in_the_references_frame(small, tmp_path):
    paths = saved(tmp_path, phantom_states(32, 2))
    done = command("classify", small.folder / "no_poses.star", "-k", 2, "-o", tmp_path / "out", "--reference", *paths)
    assert "reference0.mrc is most like class 1" in done.stdout, done.stderr
    results = Results.load(tmp_path / "out")
    assert small.accuracy(results) > 0.97
    assert results.summary["molecules"] == 1
    assert np.median(angles_between(rotations_of(output_table(results)), small.simulation.poses.rotations)) < 8


def test_a_reference_in_another_frame_is_named_and_does_no_harm(small, tmp_path):
    (path,) = saved(tmp_path, [phantom_states(32, 1)[0].transpose(1, 2, 0)])
    results = small.classify(2, tmp_path / "out", references=path)
    assert small.accuracy(results) > 0.98
    assert any("No class resembles the reference reference0.mrc" in warning for warning in results.warnings)


@pytest.mark.parametrize(
    ("volume", "pixel", "options", "words"),
    [
        (np.ones((32,) * 3), 8.0, {}, "reference is empty"),
        (phantom_states(32, 1)[0], 40.0, {}, "Is its pixel size of 40 Å right"),
        (phantom_states(32, 1)[0], 0.5, {}, "16 Å wide"),
        (phantom_states(32, 1)[0], 8.0, {"method": "paper"}, "takes no references"),
    ],
)
def test_bad_references_are_refused(volume, pixel, options, words, small, tmp_path):
    with pytest.raises(InputError, match=words):
        small.classify(2, tmp_path / "out", references=saved(tmp_path, [volume], pixel), **options)
    assert not (tmp_path / "out").exists()


def test_a_set_of_volumes_on_the_form(small, project, tmp_path):
    saved(tmp_path, phantom_states(40, 2)[::-1], 0)
    imported = import_star(project, small.variant(tmp_path))
    maps = project.newProtocol(
        ProtImportVolumes, filesPath=str(tmp_path), filesPattern="reference*.mrc", samplingRate=6.4
    )
    protocol = new_classification(project, imported)
    point(protocol.referenceVolumes, launch(project, maps), "outputVolumes")
    protocol = launch(project, protocol)
    assert accuracy_by_id(protocol.outputClasses, small.labels) > 0.98
    assert [entry["class"] for entry in protocol.results().summary["references"]] == [2, 1]
    assert protocol.results().warnings == []
