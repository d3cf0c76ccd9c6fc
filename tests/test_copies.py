"""No image vouches for itself: not through symmetry, nor through a copy with a name of its own."""

import numpy as np
import pytest
from helpers import expanded_by_symmetry, make_data, output_table, set_places, symmetric_molecule
from hypothesis import given
from hypothesis import strategies as st

import cryomaxcut
from cryomaxcut.imaging.poses import random_rotations
from cryomaxcut.io.copies import Places, find_copies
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


@given(st.integers(0, 10**6))
def test_copies_are_the_same_in_any_order_of_the_rows(seed):
    rng = np.random.default_rng(seed)
    molecules, order = rng.permutation(np.r_[:30, rng.integers(30, size=5)]), rng.permutation(35)
    picked = np.c_[molecules % 10, 0 * molecules] + rng.uniform(-0.04, 0.04, (35, 2))
    places, rotations = Places(molecules // 10, picked, np.zeros((35, 2))), random_rotations(30, rng)[molecules]
    ids, duplicates = find_copies(np.arange(35), None, places, rotations)
    assert np.array_equal(ids[:, None] == ids, molecules[:, None] == molecules)
    assert sorted(molecules[~duplicates]) == list(range(30))
    shuffled = find_copies(order, None, Places(*(column[order] for column in places)), rotations[order])
    assert np.array_equal(shuffled[0], ids[order])
    assert np.array_equal(shuffled[1], duplicates[order])
