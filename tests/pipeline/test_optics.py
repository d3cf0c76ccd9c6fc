"""Recorded aberrations are applied as RELION applies them, and small unrecorded faults of the optics make no class."""

import subprocess

import mrcfile
import numpy as np
import pytest
from helpers import correlation, job_of, low_pass, make_data, require
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import gaussian_filter

import cryomaxcut
from cryomaxcut import InputError, Options
from cryomaxcut.imaging.disc import disc, measured, to_images, transform_stretched
from cryomaxcut.io.optics import MAGNIFICATION
from cryomaxcut.io.particles import read_particles
from cryomaxcut.results.map_maker import MapMaker
from cryomaxcut.stages.classification import Classification

pytestmark = pytest.mark.usefixtures("undrawn")

# Far stronger than a microscope's, so that they show at 8 Å a pixel.
ABERRATIONS = {
    "magnification": dict(zip(MAGNIFICATION, ("1.08", "0.07", "-0.02", "0.94"))),
    "tilt": {"rlnBeamTiltX": "400", "rlnBeamTiltY": "-250"},
    "odd": {"rlnOddZernike": "[10,-20,15000,-8,12,-20000]"},
    "even": {"rlnEvenZernike": "[0.3,500,150,-700,2e5,100,-30,50,-3e5]"},
}
ABERRATIONS["all"] = {name: value for columns in ABERRATIONS.values() for name, value in columns.items()}
# Beside a tilt, RELION writes 0 for the coma. Its versions disagree on what another value means; we add the two.
ABERRATIONS["all"]["rlnOddZernike"] = "[10,-20,15000,0,0,-20000]"


def in_two_groups(data, second, columns):
    """The tables, with the rows `second` in a second optics group. `columns` has a pair of values for each name."""
    optics, table = data.tables()
    optics = optics.take([0, 0])
    for name, values in {"rlnOpticsGroup": "12", "rlnOpticsGroupName": "ab", **columns}.items():
        optics.set(name, list(values), "%s")
    table.set("rlnOpticsGroup", second + 1, "%d")
    return [optics, table]


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    return make_data(tmp_path_factory.mktemp("clean"), states=1, particles=600, snr=50, shift_pixels=1.5)


@pytest.mark.parametrize("kind", [*ABERRATIONS, "scale"])
def test_maps_follow_the_optics_as_relion_reconstructs_do(kind, clean, tmp_path):
    require("relion_reconstruct")
    optics, table = clean.tables()
    for name, value in ABERRATIONS.get(kind, {}).items():
        optics.set(name, [value], "%s")
    images = clean.images()
    if kind == "scale":  # weights show only where the images disagree
        images[::2] = images[::2, ::-1]
        table.set("rlnCtfScalefactor", np.tile([0.4, 1.5], 300))
    plain, star = clean.variant(tmp_path / "plain", None, images), clean.variant(tmp_path, [optics, table], images)
    job, rows = job_of(star), np.arange(len(table))
    given = Classification(rows, *[None] * 4, job.particles.rotations, job.particles.shifts, *[None] * 4)
    maps = MapMaker(job, given).maps(rows >= 0, 0, with_halves=False)
    for source in (star, plain):
        run = ["relion_reconstruct", "--i", source, "--o", tmp_path / "relion.mrc", "--ctf"]
        subprocess.run(run, cwd=source.parent, check=True, capture_output=True)
        maps.append(mrcfile.read(tmp_path / "relion.mrc"))
    ours, applied, ignored = (low_pass(volume, 0.7) - low_pass(volume, 0.2) for volume in maps)
    assert 1 - correlation(ours, applied) < min(0.01, (1 - correlation(ours, ignored)) / 3)


@given(st.integers(0, 10**6), st.integers(16, 33))
def test_a_stretched_transform_is_the_plain_sum(seed, box):
    rng, pixels = np.random.default_rng(seed), disc(6)
    stretch, (y, x) = np.eye(2) + rng.uniform(-0.04, 0.04, (2, 2)), np.indices((box, box)) - box // 2
    image = sum(np.exp(-((x - a) ** 2 + (y - b) ** 2) / 5) for a, b in rng.uniform(-2, 2, (3, 2))).astype("f4")
    kx, ky = (stretch @ pixels.points)[:, :, None, None]
    exact = np.sum(image * np.exp(-2j * np.pi * (kx * x + ky * y) / box), (1, 2)) / box * measured(pixels, stretch, box)
    assert np.abs(transform_stretched(image[None], pixels, stretch)[0] - exact).max() < 1e-3 * np.abs(exact).max()


def test_shifts_are_written_back_as_they_were_read(clean, tmp_path):
    optics, table = clean.tables()
    for name, value in ABERRATIONS["magnification"].items():
        optics.set(name, [value], "%s")
    particles, rows = read_particles(clean.variant(tmp_path, [optics, table]), Options()), np.arange(len(table))
    particles.write_poses(particles.table, rows, particles.poses(rows))
    assert np.allclose(particles.table.numbers("rlnOriginYAngst"), table.numbers("rlnOriginYAngst"), atol=1e-4)


@pytest.mark.parametrize(
    ("name", "value", "words"),
    [("rlnOddZernike", "[1,x]", "a list of numbers"), ("rlnMagMat00", "0", "must lie between")],
)
def test_senseless_aberrations_are_refused(name, value, words, clean, tmp_path):
    optics, table = clean.tables()
    optics.set(name, [value], "%s")
    with pytest.raises(InputError, match=f"{name}.*{words}"):
        read_particles(clean.variant(tmp_path, [optics, table]), Options())


def stretched(images, matrix):
    """The images of a molecule that is larger by the (x, y) `matrix`."""
    pixels = disc(images.shape[1] // 2 - 1)
    return to_images(transform_stretched(images, pixels, matrix.T), pixels, images.shape[1])


@pytest.fixture(scope="module")
def one(tmp_path_factory):
    return make_data(tmp_path_factory.mktemp("one"), states=1, particles=1500, snr=1.0, molecule=5, shift_pixels=0)


def with_noise(clean_images, snr=1.0):
    noise = np.random.default_rng(0).normal(size=clean_images.shape)
    return (clean_images * snr**0.5 / clean_images.std() + noise).astype("f4")


@pytest.mark.parametrize("recorded", [True, False])
def test_another_magnification_makes_no_class(recorded, one, tmp_path):
    matrix = np.array([[1.06, 0.03], [0.03, 0.98]]) if recorded else np.diag([1.02, 1.01])
    second, images = np.arange(1500) % 2 == 1, one.simulation.clean(np.arange(1500))
    images[second] = stretched(images[second], matrix)
    columns = {name: (str(plain), str(value)) for name, plain, value in zip(MAGNIFICATION, np.eye(2).flat, matrix.flat)}
    star = one.variant(tmp_path, in_two_groups(one, second, columns) if recorded else None, with_noise(images))
    results = cryomaxcut.classify(star, "auto", tmp_path / "out", threads=1)
    assert (results.heterogeneous, results.warnings) == (False, [])


def test_blurred_micrographs_make_no_class(one, tmp_path):
    images = one.simulation.clean(np.arange(1500))
    images[::2] = gaussian_filter(images[::2], (0, 0.6, 0.6))
    results = cryomaxcut.classify(one.variant(tmp_path, None, with_noise(images)), "auto", tmp_path / "out", threads=1)
    assert (results.heterogeneous, results.warnings) == (False, [])


def test_a_wrong_defocus_makes_no_class(one, tmp_path):
    optics, table = one.tables()
    for name in ("rlnDefocusU", "rlnDefocusV"):
        table.set(name, np.where(np.arange(1500) < 400, 40_000 - table.numbers(name), table.numbers(name)))
    assert not cryomaxcut.classify(one.variant(tmp_path, [optics, table]), "auto", tmp_path / "out").heterogeneous


def test_ramps_in_the_ice_make_no_class(one, tmp_path):
    slopes = np.random.default_rng(0).normal(0, 0.6 / 32, (1500, 2))
    images = one.images() + np.tensordot(slopes, np.indices((32, 32)) - 16, 1).astype("f4")
    assert not cryomaxcut.classify(one.variant(tmp_path, None, images), "auto", tmp_path / "out").heterogeneous
