"""`select --onto`: the same particles are found in another table, or the table is refused."""

import json

import numpy as np
import pytest
from helpers import rotations_of, save_star, set_rotations, without
from hypothesis import given
from hypothesis import strategies as st

import cryomaxcut
from cryomaxcut import InputError
from cryomaxcut.imaging.poses import angles_between, from_rotation_vectors, random_rotations
from cryomaxcut.imaging.symmetry import operators
from cryomaxcut.io.optics import ANGLES, COORDINATES, SHIFTS_ANGSTROM
from cryomaxcut.io.star import Table, read_particle_table

PLACES = ("rlnMicrographName", *COORDINATES)
DEFOCUS = ("rlnDefocusU", "rlnDefocusV")


def picks(count=400, seed=0, stack="Extract/job1/particles.mrcs"):
    """Particles of 8 Å pixels on micrographs of 40, with a defocus for each micrograph."""
    rng, table, rows = np.random.default_rng(seed), Table("particles", {}), np.arange(count)
    table.set("rlnImageName", (f"{row + 1:06d}@{stack}" for row in rows), "%s")
    table.set("rlnOpticsGroup", np.ones(count), "%d")
    table.set("rlnImageId", rows + 1, "%d")
    table.set("rlnMicrographName", rows // 40, "Motion/job0/mic%04d.mrc")
    for name, cells in zip(COORDINATES, np.divmod(rows % 40, 7)):
        table.set(name, (100 + 90 * cells + rng.uniform(0, 60, count)).round())
    for name in DEFOCUS:
        table.set(name, np.random.default_rng(seed).uniform(8000, 30000, count)[rows // 40])
    for name in SHIFTS_ANGSTROM:
        table.set(name, rng.normal(0, 12, count))
    set_rotations(table, random_rotations(count, rng))
    table.set("row", rows, "%d")
    return table


def renamed(table, stack, renumber=False):
    """The same rows after a new extraction."""
    table, numbers = table.take(slice(None)), np.arange(len(table)) + 1
    table.set("rlnImageName", (f"{number:06d}@{stack}" for number in numbers), "%s")
    if renumber:
        table.set("rlnImageId", numbers, "%d")
    return table


def shifts_of(table):
    return np.stack([table.numbers(name) for name in SHIFTS_ANGSTROM], 1)


def rows_of(table, name="row"):
    return table.numbers(name).astype(int)


def expanded(table, group):
    elements = operators(group)
    rows, copies = np.divmod(np.arange(len(table) * len(elements)), len(elements))
    copied = table.take(rows)
    set_rotations(copied, elements[copies] @ rotations_of(table)[rows])
    copied.set("copy", copies, "%d")
    return copied


def shuffled(table):
    return table.take(np.random.default_rng(5).permutation(len(table)))


@pytest.fixture(scope="module")
def carry(small, small_result, tmp_path_factory):
    """Makes a result whose class 1 is the `chosen` rows, by default every third particle, and carries that class."""

    def carried(own, other, chosen=None, other_optics=None):
        folder, optics, own = tmp_path_factory.mktemp("carry"), small.tables()[0], own.take(slice(None))
        own.set("rlnClassNumber", 2 - (rows_of(own) % 3 == 0 if chosen is None else chosen), "%d")
        own.set("rlnMaxValueProbDistribution", np.ones(len(own)))
        own.set("rlnRandomSubset", rows_of(own) % 2 + 1, "%d")
        own.set("cmcJunk", np.zeros(len(own)), "%d")
        (folder / "summary.json").write_text(json.dumps(small_result.summary))
        save_star(folder / "particles.star", [optics, own])
        onto = save_star(folder / "b.star", [other_optics or optics, other])
        cryomaxcut.select(folder, folder / "out.star", classes=[1], onto=onto)
        return read_particle_table(folder / "out.star")

    return carried


def assert_chosen(out, among=range(400)):
    assert sorted(rows_of(out)) == [row for row in among if row % 3 == 0]


@given(lost=st.sets(st.integers(0, 399), min_size=1, max_size=60), has_new_stack=st.booleans())
def test_names_and_ids_that_count_other_particles_give_way_to_the_coordinates(lost, has_new_stack, carry):
    own, kept = picks(), np.setdiff1d(np.arange(400), list(lost))
    other = renamed(own.take(kept), f"Extract/job{1 + has_new_stack}/particles.mrcs", renumber=True)
    assert_chosen(carry(own, shuffled(other)), kept)


@pytest.mark.parametrize("lacks", [(), PLACES, DEFOCUS], ids=["all columns", "no places", "no defocus"])
@pytest.mark.parametrize("stack", ["Extract/job1/particles.mrcs", "Other/particles.mrcs", "b.mrcs"])
def test_another_data_set_with_the_same_counters_is_refused(stack, lacks, carry):
    with pytest.raises(InputError, match="cannot be shown to hold the result's particles"):
        carry(picks(), without(picks(seed=1, stack=stack), *lacks))


def test_ids_alone_count_only_where_the_defocus_bears_them_out(carry):
    own = without(picks(), *PLACES)
    other = renamed(own, "unbinned.mrcs")
    for name in DEFOCUS:  # refined, and in micrometres
        other.set(name, (own.numbers(name) + np.random.default_rng(0).normal(0, 150, 400)) / 1e4)
    assert_chosen(carry(own, shuffled(other)))
    slipped = renamed(own.take(np.arange(400) != 300), "unbinned.mrcs", renumber=True)
    for table, cause in ((without(other, *DEFOCUS), "neither coordinates nor defocus"), (slipped, "another defocus")):
        with pytest.raises(InputError, match=cause):
            carry(own, table)


def test_two_keys_that_nothing_decides_between_are_refused(carry):
    own = without(picks(), *PLACES, *DEFOCUS)
    own.set("cmcUid", 10**17 + rows_of(own), "%d")
    with pytest.raises(InputError, match="the uid and the image name point to different rows"):
        carry(own, renamed(shuffled(own), "Extract/job1/particles.mrcs"))


@pytest.mark.parametrize("lacks", [PLACES, ("rlnImageName",)], ids=["by stack", "by micrograph"])
def test_cryosparcs_names_are_those_without_their_uid(lacks, carry):
    other = without(picks(), "rlnImageId")
    own = renamed(other, "J1/imported/001234567890123456789_particles.mrc" if lacks == PLACES else "J3/a.mrc")
    own.set("rlnMicrographName", rows_of(own) // 40, "J2/012345678901234567890_mic%04d_patch_aligned_doseweighted.mrc")
    assert_chosen(carry(without(own, *PLACES) if lacks == PLACES else own, shuffled(other)))


def test_stacks_of_one_name_in_two_folders_stay_apart(carry):
    own = without(picks(), "rlnImageId", *PLACES)
    names = [f"{row % 200 + 1}@{{}}/day{row // 200}/a.mrcs" for row in range(400)]
    other = own.take(slice(None))
    own.set("rlnImageName", (name.format("here") for name in names), "%s")
    other.set("rlnImageName", (name.format("/moved/there") for name in names), "%s")
    assert_chosen(carry(own, shuffled(other)))


def test_flipped_coordinates_do_not_contradict_the_names(carry):
    own = picks()
    other = own.take(slice(None))
    other.set("rlnCoordinateY", 2 * (4000 - own.numbers("rlnCoordinateY")))
    out = carry(own, shuffled(other))
    assert_chosen(out)
    assert shifts_of(out) == pytest.approx(shifts_of(own)[rows_of(out)])


def test_a_table_that_also_names_originals_is_matched_by_its_images(carry):
    own = without(picks(), "rlnImageId", *PLACES)
    other = own.take(slice(None))
    other.set("rlnImageOriginalName", rows_of(own) + 1, "%d@Polish/shiny.mrcs")
    assert_chosen(carry(own, shuffled(other)))


def test_placeholder_coordinates_are_never_searched(carry, monkeypatch):
    """A tree of equal points takes quadratic time."""
    own = picks()
    own.set("rlnMicrographName", ["unknown.mrc"] * 400, "%s")
    for name in COORDINATES:
        own.set(name, np.zeros(400))
    monkeypatch.setattr("cryomaxcut.io.match_checks.cKDTree", None)
    assert_chosen(carry(own, shuffled(own)))


@pytest.mark.parametrize("has_places", [True, False])
@pytest.mark.parametrize("to_originals", [True, False])
def test_recentred_subtraction_leaves_shifts_that_fit_the_other_images(to_originals, has_places, carry):
    original = without(picks(), "rlnImageId", *PLACES * (not has_places))
    subtracted = renamed(original, "Subtract/subtracted.mrcs")
    subtracted.columns["rlnImageOriginalName"] = original.columns["rlnImageName"]
    offsets = shifts_of(original) - rotations_of(original).transpose(0, 2, 1)[:, :2] @ [40, -25, 10]
    for name, values in zip(SHIFTS_ANGSTROM, (offsets - 8 * np.round(offsets / 8)).T):
        subtracted.set(name, values)
    own, other = (subtracted, original) if to_originals else (original, subtracted)
    out = carry(own, other)
    assert_chosen(out)
    assert shifts_of(out) == pytest.approx(shifts_of(other)[rows_of(out)])


@pytest.mark.parametrize("group", ["C3", "D2", "O"])
def test_every_copy_of_a_chosen_particle_is_written_and_follows_its_refined_pose(group, carry):
    true, rng = picks(120), np.random.default_rng(1)
    given, is_lost = true.take(slice(None)), np.arange(120) % 12 == 0
    errors = rng.normal(0, 0.03, (120, 3)) * np.where(is_lost, 30, 1)[:, None]
    set_rotations(given, rotations_of(true) @ from_rotation_vectors(errors))
    out, elements = carry(true, shuffled(expanded(given, group))), operators(group)
    rows, copies = rows_of(out), rows_of(out, "copy")
    assert sorted(zip(rows, copies)) == [(row, copy) for row in range(0, 120, 3) for copy in range(len(elements))]
    degrees = np.array([angles_between(rotations_of(out), turn @ rotations_of(true)[rows]) for turn in elements])
    assert degrees.min(0).max() < 0.01
    assert np.array_equal(degrees.argmin(0)[~is_lost[rows]], copies[~is_lost[rows]])
    assert len(set(zip(rows, degrees.argmin(0)))) == len(out)
    assert np.array_equal(out.numbers("rlnRandomSubset"), rows % 2 + 1)


def test_a_few_copies_of_each_particle_keep_their_poses(carry):
    own = picks(120)
    other = expanded(own, "C5").take(np.random.default_rng(0).random(600) < 0.3)
    out = carry(own, other)
    assert angles_between(rotations_of(out), rotations_of(other)[rows_of(other) % 3 == 0]).max() < 0.01


def test_a_particle_with_a_chosen_copy_is_written_once(carry):
    plain = picks(120)
    own, chosen = expanded(plain, "C3"), np.random.default_rng(0).random(360) < 0.3
    assert sorted(rows_of(carry(own, shuffled(plain), chosen))) == sorted(set(rows_of(own)[chosen]))


def test_between_two_expansions_each_copy_finds_its_own(carry):
    own, chosen = expanded(picks(120), "D3"), np.random.default_rng(0).random(720) < 0.3
    present = np.random.default_rng(1).random(720) < 0.8
    out = carry(own, shuffled(renamed(own, "unbinned.mrcs").take(present)), chosen)
    assert sorted(6 * rows_of(out) + rows_of(out, "copy")) == np.flatnonzero(chosen & present).tolist()


def test_the_condition_is_carried_and_old_priors_are_not(carry):
    own, other = picks(), picks()
    own.set("cmcCondition", ["apo", "with ATP"] * 200, "%s")
    other.columns.update({f"{name}Prior": other.columns[name][::-1] for name in ANGLES})
    out = carry(own, other)
    assert out.texts("cmcCondition") == [["apo", "with ATP"][row % 2] for row in rows_of(out)]
    assert not any("Prior" in name for name in out.columns)


def test_one_conditions_table_is_enough(carry):
    own = picks()
    assert_chosen(carry(own, own.take(slice(120))), range(120))


def with_defocus(table, values):
    table = table.take(slice(None))
    for name in DEFOCUS:
        table.set(name, values)
    return table


def coordinates_of(table):
    return np.stack([table.numbers(name) for name in COORDINATES], 1)


def moved(table, steps, shifts):
    table = table.take(slice(None))
    for name, values in zip((*COORDINATES, *SHIFTS_ANGSTROM), np.c_[coordinates_of(table) + steps, shifts].T):
        table.set(name, values)
    return table


def stacked(*tables):
    return Table(
        "particles", {name: np.concatenate([one.columns[name] for one in tables]) for name in tables[0].columns}
    )


@pytest.mark.parametrize("micrograph_pixel", [1, 2, 4])
def test_a_recentred_extraction_gets_its_own_shifts_whatever_the_micrographs_pixel(micrograph_pixel, carry, small):
    own, optics = picks(), small.tables()[0]
    steps = (shifts_of(own) / micrograph_pixel).round()
    other = renamed(moved(own, -steps, shifts_of(own) - steps * micrograph_pixel), "Extract/job9/particles.mrcs")
    optics.set("rlnImagePixelSize", [2])
    out = carry(own, shuffled(other), other_optics=optics)
    assert_chosen(out)
    assert shifts_of(out) == pytest.approx(shifts_of(other)[rows_of(out)], abs=0.2)


def test_shifts_of_recentred_images_do_not_go_to_a_table_without_poses(carry):
    original = without(picks(), *ANGLES, *SHIFTS_ANGSTROM)
    subtracted = renamed(moved(picks(), 0, np.random.default_rng(0).uniform(-4, 4, (400, 2))), "subtracted.mrcs")
    subtracted.columns["rlnImageOriginalName"] = original.columns["rlnImageName"]
    out = carry(subtracted, original)
    assert_chosen(out)
    assert SHIFTS_ANGSTROM[0] not in out


def test_a_refined_defocus_on_a_tilted_micrograph_contradicts_nothing(carry):
    own = with_defocus(picks(), np.repeat(np.linspace(9000, 13000, 10), 40))
    assert_chosen(carry(own, with_defocus(own, own.numbers(DEFOCUS[0]) + 7 * (own.numbers(COORDINATES[0]) - 350))))


def test_equal_names_without_places_need_their_defocus(carry):
    rng, bare = np.random.default_rng(0), without(picks(), "rlnImageId", *PLACES)
    narrow, foreign = (with_defocus(bare, rng.normal(15000, 500, 400)) for _ in range(2))
    wide = with_defocus(bare, rng.uniform(8000, 30000, 400))
    for own, other in (
        (narrow, foreign),
        (wide, renamed(wide.take(np.arange(400) != 370), "Extract/job1/particles.mrcs")),
    ):
        with pytest.raises(InputError, match="another defocus"):
            carry(own, other)


def test_a_uid_holds_for_a_subparticle_that_was_cut_elsewhere(carry):
    whole = without(picks(), "rlnImageId")
    whole.set("cmcUid", 10**17 + rows_of(whole), "%d")
    parts = moved(whole, (rotations_of(whole)[:, 2, :2] * 25).round(), shifts_of(whole))
    assert_chosen(carry(renamed(parts, "J9/parts.mrcs"), shuffled(whole)))


def test_the_other_pick_of_a_molecule_stands_in_for_the_chosen_one(carry):
    first = without(picks(), "rlnImageId")
    second = renamed(moved(first, 1, shifts_of(first) + 8).take(slice(60)), "again.mrcs")
    own = stacked(first, second)
    own.set("cmcDuplicate", np.arange(460) >= 400, "%d")
    assert_chosen(carry(own, stacked(second, first.take(slice(60, None)))))


def test_conditions_with_equal_micrograph_names_and_places_stay_apart(carry):
    first = without(picks(), "rlnImageId")
    second = with_defocus(renamed(first, "day2.mrcs"), picks(seed=1).numbers(DEFOCUS[0]))
    second.set("row", rows_of(first) + 400, "%d")
    own = stacked(first, second)
    own.set("cmcCondition", np.repeat(["apo", "ATP"], 400), "%s")
    out = carry(own, shuffled(second))
    assert_chosen(out, range(400, 800))
    assert set(out.texts("cmcCondition")) == {"ATP"}
