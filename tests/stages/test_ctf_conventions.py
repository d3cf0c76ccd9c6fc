"""Phase flipping and premultiplication: found when nothing says so, and always written to the outputs."""

import subprocess

import mrcfile
import numpy as np
import pytest
from helpers import (
    assert_same_particles,
    correlation,
    ctf_of,
    filtered,
    make_data,
    output_table,
    relion30,
    require,
    without,
)

import cryomaxcut
from cryomaxcut import Options
from cryomaxcut.io.particles import read_particles
from cryomaxcut.reconstruction.fsc import shell_correlation

pytestmark = pytest.mark.usefixtures("undrawn")
TREATMENTS = {"phase_flipped": np.sign, "premultiplied": np.asarray}


@pytest.fixture(scope="module")
def ringed(tmp_path_factory):
    """One state, with the first zero of its CTFs between shells 6 and 10 of 15."""
    return make_data(tmp_path_factory.mktemp("ringed"), states=1, particles=400, snr=0.5, pixel_size_angstrom=4.4)


def treated(data, name, folder, tables=None, rows=slice(None)):
    images = data.images()
    images[rows] = filtered(images, TREATMENTS[name](ctf_of(data.star)))[rows]
    return data.variant(folder, tables, images)


def agreement_past_the_first_zero(path, data):
    return shell_correlation(mrcfile.read(path), data.simulation.maps[0])[9:12].mean()


@pytest.mark.parametrize("name", TREATMENTS)
def test_an_unmarked_treatment_is_found_and_allowed_for(name, ringed, tmp_path):
    results = cryomaxcut.classify(treated(ringed, name, tmp_path), "auto", tmp_path / "out")
    (warning,) = results.warnings
    assert f"--{name.replace('_', '-')}" in warning
    assert agreement_past_the_first_zero(results.folder / "class001.mrc", ringed) > 0.7
    assert getattr(read_particles(results.folder / "class001.star", Options()), name).all()


def test_one_flipped_optics_group_makes_no_state(ringed, tmp_path):
    (optics, table), second = ringed.tables(), np.arange(400) >= 240
    optics = optics.take([0, 0])
    optics.set("rlnOpticsGroup", [1, 2], "%d")
    table.set("rlnOpticsGroup", second + 1, "%d")
    star = treated(ringed, "phase_flipped", tmp_path, [optics, table], second)
    results = cryomaxcut.classify(star, "auto", tmp_path / "out")
    assert not results.heterogeneous
    assert np.array_equal(read_particles(results.folder / "particles.star", Options()).phase_flipped, second)


def test_it_is_found_with_poses_of_our_own(tmp_path):
    data = make_data(tmp_path, box=24, states=1, particles=250, snr=3, pixel_size_angstrom=5)
    star = treated(data, "premultiplied", tmp_path / "x")
    found, told = (
        cryomaxcut.classify(star, 2, tmp_path / str(on), ab_initio=True, premultiplied=on) for on in (False, True)
    )
    assert any("--premultiplied" in warning for warning in found.warnings)
    assert output_table(found).texts("rlnAngleRot") == output_table(told).texts("rlnAngleRot")


@pytest.mark.parametrize("snr", [0.02, 1e6])
def test_plain_images_are_left_alone(snr, tmp_path):
    data = make_data(tmp_path, states=1, particles=300, snr=snr, pixel_size_angstrom=4.4)
    results = data.classify("auto", tmp_path / "out")
    assert results.summary["mended"] == []
    assert not any("premultiplied" in warning for warning in results.warnings)


@pytest.mark.parametrize("name", TREATMENTS)
def test_a_wrong_mark_is_mended(name, ringed, tmp_path):
    results = ringed.classify("auto", tmp_path, **{name: True})
    assert any("still have the signs of their CTF" in warning for warning in results.warnings)
    assert agreement_past_the_first_zero(results.folder / "class001.mrc", ringed) > 0.7
    assert not getattr(read_particles(results.folder / "class001.star", Options()), name).any()


@pytest.mark.parametrize("old", [False, True], ids=["RELION 3.1", "RELION 3.0"])
@pytest.mark.parametrize("name", TREATMENTS)
def test_a_second_run_needs_none_of_the_options(name, old, ringed, tmp_path):
    told = ("rlnVoltage", "rlnSphericalAberration", "rlnAmplitudeContrast", "rlnImagePixelSize", "rlnMagnification")
    tables = [without(table, *told) for table in ([relion30(*ringed.tables())] if old else ringed.tables())]
    options = {name: True, "pixel_size_angstrom": 4.4, "voltage_kv": 300, "cs_mm": 2.7, "amplitude_contrast": 0.1}
    results = cryomaxcut.classify(treated(ringed, name, tmp_path, tables), "auto", tmp_path / "out", **options)
    again = read_particles(results.folder / "particles.star", Options())
    assert_same_particles(again, ringed)
    assert getattr(again, name).all()
    assert results.warnings == again.warnings == []


def test_relion_reads_that_the_images_are_premultiplied(ringed, tmp_path):
    require("relion_reconstruct")
    star = treated(ringed, "premultiplied", tmp_path)
    cryomaxcut.classify(star, "auto", tmp_path / "out", premultiplied=True)
    arguments = ["relion_reconstruct", "--i", "out/class001.star", "--o", "map.mrc", "--ctf"]
    subprocess.run(arguments, cwd=tmp_path, capture_output=True, check=True)
    assert agreement_past_the_first_zero(tmp_path / "map.mrc", ringed) > 0.7
    assert correlation(mrcfile.read(tmp_path / "map.mrc"), ringed.simulation.maps[0]) > 0.8
