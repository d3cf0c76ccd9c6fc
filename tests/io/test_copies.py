"""No image vouches for itself: not through symmetry, nor through a copy with a name of its own."""

import numpy as np
import pytest
from helpers import Data, expanded_by_symmetry, make_data, output_table, set_places, symmetric_molecule, without
from hypothesis import given
from hypothesis import strategies as st

import cryomaxcut
from cryomaxcut.imaging.poses import random_rotations
from cryomaxcut.io.copies import find_copies
from cryomaxcut.io.optics import ANGLES, SHIFTS_ANGSTROM
from cryomaxcut.io.particles import read_particles
from cryomaxcut.io.same_place import Places, pairs_at_one_place
from cryomaxcut.io.star import read_star

pytestmark = pytest.mark.usefixtures("undrawn")


def restacked(data, optics, table, rows, folder, images=None):
    """A STAR file whose `table`, of these `rows` of the data, names a new image in each row."""
    table.set("rlnImageName", np.arange(len(rows)) + 1, "%d@particles.mrcs")
    return data.variant(folder, [optics, table], data.images()[rows] if images is None else images)


@pytest.mark.parametrize("group", ["C2", "C7", "D7", "O", "I"])
def test_one_symmetric_state_is_one(group, tmp_path):
    data = make_data(tmp_path, maps=[symmetric_molecule(group, 1)], particles=500, snr=0.3)
    results = data.classify("auto", tmp_path / "out", symmetry=group, threads=1)
    assert (results.heterogeneous, results.warnings) == (False, [])
    assert abs(results.summary["evidence"]["z"]) < 4


@pytest.mark.parametrize("known_by", ["name", "place"])
def test_expanded_particles_with_new_images_are_still_copies(known_by, tmp_path):
    data, rows = make_data(tmp_path, maps=[symmetric_molecule("C9", 2)], particles=120, snr=0.3), np.tile(range(120), 9)
    optics, table = read_star(expanded_by_symmetry(data, "C9", tmp_path / "expanded"))
    if known_by == "name":
        table.columns["rlnImageOriginalName"] = table.columns["rlnImageName"]
    else:
        set_places(table, rows)
    results = cryomaxcut.classify(restacked(data, optics, table, rows, tmp_path / "new"), "auto", tmp_path / "out")
    assert (results.heterogeneous, results.warnings) == (False, [])
    assert not np.ptp(output_table(results).numbers("rlnRandomSubset").reshape(9, 120), axis=0).any()


def test_duplicates_are_counted_and_change_neither_verdict_nor_fsc(tmp_path):
    data, rows = make_data(tmp_path, states=1, particles=400, snr=0.3), np.r_[:400, :120]
    (optics, table), again = data.tables(), np.arange(520) >= 400
    table = table.take(rows)
    set_places(table, rows, -2 * again)
    table.set("rlnOriginXAngst", table.numbers("rlnOriginXAngst") - 16 * again)
    table.set("rlnRandomSubset", np.where(again, 2 - rows % 2, 1 + rows % 2), "%d")
    images = np.r_[data.images(), np.roll(data.images()[:120], 2, 2)]
    results = cryomaxcut.classify(restacked(data, optics, table, rows, tmp_path / "x", images), "auto", tmp_path / "a")
    single = cryomaxcut.classify(data.variant(tmp_path / "y", [optics, table.take(~again)]), "auto", tmp_path / "b")
    assert not results.heterogeneous
    assert [warning.split(":")[0] for warning in results.warnings] == ["120 particles are duplicates"]
    assert len(results.labels) == 520
    assert np.allclose(results.classes[0]["fsc"], single.classes[0]["fsc"], atol=0.01)


class ByTruth:
    """Stands for the images: those of one molecule were cut as far apart as their coordinates say."""

    def __init__(self, molecules, picked):
        self.molecules, self.picked = molecules, picked

    def offsets(self, pairs):
        first, second = pairs.T
        is_one = self.molecules[first] == self.molecules[second]
        return np.where(is_one[:, None], self.picked[second] - self.picked[first], np.nan)


@given(st.integers(0, 10**6))
def test_copies_are_the_same_in_any_order_of_the_rows(seed):
    rng = np.random.default_rng(seed)
    molecules, order = rng.permutation(np.r_[:30, rng.integers(30, size=5)]), rng.permutation(35)
    picked = np.c_[molecules % 10, 0 * molecules] + rng.uniform(-0.04, 0.04, (35, 2))
    rotations = random_rotations(30, rng)[molecules]

    def copies(rows):
        places = Places(molecules[rows] // 10, picked[rows], np.zeros((35, 2)))
        pairs = pairs_at_one_place(places, rows, ByTruth(molecules[rows], picked[rows]))
        return find_copies(rows, None, pairs, rotations[rows])

    ids, duplicates = copies(np.arange(35))
    assert np.array_equal(ids[:, None] == ids, molecules[:, None] == molecules)
    assert sorted(molecules[~duplicates]) == list(range(30))
    assert np.array_equal(copies(order)[0], ids[order])
    assert np.array_equal(copies(order)[1], duplicates[order])


def with_places(data, folder, micrographs, x, y, images=None, **optics_columns):
    optics, table = data.tables()
    table.set("rlnMicrographName", micrographs, "%s")
    table.set("rlnCoordinateX", x)
    table.set("rlnCoordinateY", y)
    table.set("rlnRandomSubset", np.arange(len(table)) % 2 + 1, "%d")
    for name, value in optics_columns.items():
        optics.set(name, [value])
    return read_particles(data.variant(folder, [optics, table], images), cryomaxcut.Options())


ROWS = np.arange(300)
NAMES, X, Y = np.array([f"mic{row // 20}.mrc" for row in ROWS]), 40.0 * (ROWS % 5), 40.0 * (ROWS % 20 // 5)
MISLEADING = {
    "placeholders for most": dict(micrographs=np.where(ROWS < 100, NAMES, "unknown.mrc"), x=X * (ROWS < 100), y=0 * Y),
    "placeholder coordinates for some": dict(micrographs=NAMES, x=X * (ROWS < 100), y=Y * (ROWS < 100)),
    "lost micrographs": dict(micrographs=["1"] * 300, x=X + ROWS // 20 % 3, y=Y),
    "another binning": dict(micrographs=NAMES, x=X, y=Y, rlnMicrographOriginalPixelSize=0.5),
}


@pytest.mark.parametrize("name", MISLEADING)
def test_coordinates_that_the_images_do_not_bear_out_make_no_copies(name, small, tmp_path):
    particles = with_places(small, tmp_path, **MISLEADING[name])
    assert len(np.unique(particles.image_ids)) == 300
    assert np.array_equal(particles.halves, ROWS % 2)
    assert particles.warnings == []


def test_a_placeholder_for_the_original_images_makes_no_copies(small, tmp_path):
    optics, table = small.tables()
    table.set("rlnImageOriginalName", [f"{row + 1}@a.mrcs" if row < 50 else "unknown" for row in ROWS], "%s")
    particles = read_particles(small.variant(tmp_path, [optics, table]), cryomaxcut.Options())
    assert len(np.unique(particles.image_ids)) == 300


@pytest.mark.parametrize("pixel", [8, 1], ids=["true coordinates", "at another binning"])
def test_overlapping_neighbours_are_told_from_repeated_picks(pixel, small, tmp_path):
    """Boxes of 32 px are cut from noise, 12 px apart, and every tenth lies 2 px from the one before it."""
    rng, repeated = np.random.default_rng(0), ROWS % 10 == 9
    x = 12 * (ROWS % 20) - 10 * repeated
    micrographs = rng.normal(size=(15, 32, 300)).astype("f4")
    images = np.array([micrographs[row // 20, :, x[row] : x[row] + 32] for row in ROWS])
    optics, table = small.tables()
    data = Data(small.variant(tmp_path / "a", [optics, without(table, *ANGLES, *SHIFTS_ANGSTROM)]).parent, None)
    particles = with_places(data, tmp_path, NAMES, x, 0 * x, images, rlnMicrographPixelSize=pixel)
    assert np.array_equal(particles.duplicates, repeated)
