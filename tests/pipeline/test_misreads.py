"""Faults of a conversion that would pass in silence, and become a state: each is mended or named."""

import mrcfile
import numpy as np
import pytest
from helpers import assert_same_particles, make_data, output_table, relion30

import cryomaxcut
from cryomaxcut import Options
from cryomaxcut.analysis.agreement import compare
from cryomaxcut.io.particles import read_particles
from cryomaxcut.io.star import read_star

pytestmark = pytest.mark.usefixtures("undrawn")


@pytest.fixture(scope="module")
def ringed(tmp_path_factory):
    """One state, with pixels fine enough for Thon rings."""
    return make_data(tmp_path_factory.mktemp("rings"), box=48, states=1, particles=300, snr=0.5, pixel_size_angstrom=4)


def with_header(star, pixel_size, name="particles.mrcs"):
    with mrcfile.open(star.with_name(name), "r+") as file:
        file.voxel_size = pixel_size
    return star


def with_pixel_sizes(data, folder, in_table, in_header, images=None):
    optics, table = data.tables()
    optics.set("rlnImagePixelSize", [in_table])
    return with_header(data.variant(folder, [optics, table], images), in_header)


@pytest.mark.parametrize(("in_table", "in_header"), [(1, 4), (2, 4), (8, 4), (4, 2), (4, 8), (4, 4.1)])
def test_of_two_pixel_sizes_the_true_one_is_used_and_both_are_named(in_table, in_header, ringed, tmp_path):
    particles = read_particles(with_pixel_sizes(ringed, tmp_path, in_table, in_header), Options())
    assert_same_particles(particles, ringed)
    (warning,) = particles.warnings
    assert f" {in_table:g} Å" in warning
    assert f" {in_header:g} Å" in warning
    assert not particles.pixel_size_in_doubt.any()


@pytest.mark.parametrize("in_header", [0, 1, 4.001])
def test_a_header_without_a_pixel_size_is_no_fault(in_header, ringed, tmp_path):
    assert read_particles(with_pixel_sizes(ringed, tmp_path, 4, in_header), Options()).warnings == []


def test_images_without_rings_leave_the_choice_to_the_user(ringed, tmp_path):
    noise = np.random.default_rng(0).normal(size=(300, 48, 48)).astype("f4")
    star = with_pixel_sizes(ringed, tmp_path, 2, 4, noise)
    undecided, chosen = (read_particles(star, Options(pixel_size_angstrom=size)) for size in (None, 4))
    assert (undecided.pixel_size_angstrom, chosen.pixel_size_angstrom) == (2, 4)
    assert "--pixel-size" in undecided.warnings[0]
    assert undecided.pixel_size_in_doubt.all()
    assert chosen.warnings == []


def test_a_merged_set_with_a_stale_pixel_size_has_one_state(ringed, tmp_path):
    optics, table = ringed.tables()
    optics = optics.take([0, 0])
    optics.set("rlnOpticsGroup", [1, 2], "%d")
    optics.set("rlnImagePixelSize", [4, 3.2])
    table.set("rlnOpticsGroup", np.arange(300) % 2 + 1, "%d")
    results = cryomaxcut.classify(with_header(ringed.variant(tmp_path, [optics, table]), 4), "auto", tmp_path / "out")
    assert (results.heterogeneous, results.summary["mended"]) == (False, ["pixel size"])
    assert read_star(results.folder / "particles.star")[0].numbers("rlnImagePixelSize").tolist() == [4, 4]


@pytest.mark.parametrize("old", [False, True])
@pytest.mark.parametrize(
    ("factors", "words"),
    [
        ([-1], "300 particles is negative"),
        ([1, -1], "150 particles is negative"),
        ([1e-4], "300 particles is in micrometres"),
        ([1, 1, -1e-4], "100 particles is in micrometres"),
        ([0.1], "nanometres"),
    ],
)
def test_defocus_in_another_convention(factors, words, old, ringed, tmp_path):
    optics, table = ringed.tables()
    given = table.numbers("rlnDefocusU")
    for name in ("rlnDefocusU", "rlnDefocusV"):
        table.set(name, table.numbers(name) * np.resize(factors, 300), "%.9g")
    particles = read_particles(
        ringed.variant(tmp_path, [relion30(optics, table)] if old else [optics, table]), Options()
    )
    assert_same_particles(particles, ringed)
    assert words in particles.warnings[0]
    assert np.allclose(particles.table.numbers("rlnDefocusU"), given)


def test_a_phase_plate_near_focus_is_left_alone(ringed, tmp_path):
    (optics, table), defocus = ringed.tables(), np.linspace(-500, 3000, 300)
    for name, values in dict(rlnDefocusU=defocus, rlnDefocusV=defocus, rlnPhaseShift=[80] * 300).items():
        table.set(name, values)
    noise = np.random.default_rng(0).normal(size=(300, 48, 48)).astype("f4")
    particles = read_particles(ringed.variant(tmp_path, [optics, table], noise), Options())
    assert (particles.warnings, particles.mended) == ([], [])


@pytest.mark.parametrize(
    "inverted", [np.arange(300) >= 200, np.arange(300) % 2 == 0, np.arange(300) % 20 == 0], ids=["run", "half", "few"]
)
def test_inverted_images_are_found_and_make_no_state(inverted, ringed, tmp_path):
    star = ringed.variant(tmp_path, images=np.where(inverted[:, None, None], -1, 1).astype("f4") * ringed.images())
    results = cryomaxcut.classify(star, "auto", tmp_path / "out")
    assert not results.heterogeneous
    assert results.summary["particles"]["junk"] == 0
    assert compare(output_table(results).numbers("cmcInverted").astype(int), inverted.astype(int)).accuracy == 1
    assert results.summary["particles"]["inverted"] == inverted.sum()
    assert any("sign of contrast" in warning for warning in results.warnings)


def test_states_are_found_among_inverted_images_and_again_in_a_second_round(small, small_result, tmp_path):
    images = small.images()
    images[::3] *= -1
    first = cryomaxcut.classify(small.variant(tmp_path, images=images), 2, tmp_path / "one")
    assert np.mean(first.labels == small_result.labels) > 0.99
    again = read_particles(first.folder / "particles.star", Options())
    assert np.array_equal(again.inverted, np.arange(300) % 3 == 0)


def test_junk_is_not_taken_for_inverted_particles(tmp_path):
    data = make_data(tmp_path, box=24, particles=500, snr=0.3, junk=0.3, neighbours=1.5, ice=0.4)
    assert data.classify(2, tmp_path / "out").summary["particles"]["inverted"] == 0
