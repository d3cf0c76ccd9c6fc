"""Junk, neighbours and misaligned particles are not states, and a coherent class is not junk."""

import subprocess

import mrcfile
import numpy as np
import pytest
from helpers import (
    ball,
    correlation,
    low_pass,
    make_data,
    output_table,
    require,
    rotations_of,
    set_rotations,
    symmetric_molecule,
)

import cryomaxcut
from cryomaxcut.analysis.agreement import compare
from cryomaxcut.imaging.poses import angles_between
from cryomaxcut.imaging.symmetry import operators
from cryomaxcut.io.mrc import write_map
from cryomaxcut.selection.junk_classes import seed_of_a_class
from cryomaxcut.simulation.phantom import phantom_states
from cryomaxcut.simulation.picks import JUNK_KINDS

DIRTY = dict(junk=0.15, misaligned=0.1, neighbours=1.5, ice=0.4, angle_error_degrees=3, contrast_spread=0.1)


@pytest.fixture(scope="module")
def dirty(tmp_path_factory):
    return make_data(tmp_path_factory.mktemp("dirty"), states=3, particles=1800, snr=0.7, molecule=11, **DIRTY)


@pytest.fixture(scope="module")
def sorted_dirty(dirty, tmp_path_factory):
    return dirty.classify(3, tmp_path_factory.mktemp("sorted"), threads=1)


def flagged(results):
    return output_table(results).numbers("cmcJunk") == 1


def at_true_pose(data, results):
    return angles_between(rotations_of(output_table(results)), data.simulation.poses.rotations) < 10


def check_sorting(data, results):
    truth, junk = data.simulation, flagged(results)
    sound = ~truth.junk & ~truth.misaligned
    assert compare(results.labels[sound], data.labels[sound]).accuracy > 0.97
    assert junk[sound].mean() < 0.02
    assert all(junk[truth.junk_kinds == kind].mean() > 0.8 for kind in JUNK_KINDS)
    assert (at_true_pose(data, results) & ~junk)[truth.misaligned].mean() > 0.7
    assert results.summary["realigned"] == pytest.approx(truth.misaligned.sum(), rel=0.3)


def test_junk_takes_none_of_the_k_classes_and_misfits_are_realigned(dirty, sorted_dirty):
    check_sorting(dirty, sorted_dirty)
    assert f"{sorted_dirty.summary['realigned']:,} realigned" in (sorted_dirty.folder / "report.html").read_text(
        "utf-8"
    )


def test_so_too_beyond_the_subset_and_with_a_larger_k(dirty, tmp_path, monkeypatch):
    monkeypatch.setattr("cryomaxcut.stages.subset.SUBSET", 1100)
    monkeypatch.setattr("cryomaxcut.stages.store.BLOCK", 500)
    results = dirty.classify("auto", tmp_path, threads=1)
    assert len(results.classes) == 3
    check_sorting(dirty, results)


def test_with_fixed_poses_misfits_are_set_apart(dirty, tmp_path):
    results = dirty.classify("auto", tmp_path, refine_poses=False, threads=1)
    assert (len(results.classes), results.summary["realigned"], results.summary["poses_changed"]) == (3, 0, False)
    assert np.array_equal(output_table(results).columns["rlnAnglePsi"], dirty.tables()[1].columns["rlnAnglePsi"])
    assert flagged(results)[dirty.simulation.misaligned].mean() > 0.7


def test_relion_reads_each_class_without_its_junk_and_the_junk(dirty, sorted_dirty, tmp_path):
    require("relion_reconstruct")
    names, junk = np.array(output_table(sorted_dirty).texts("rlnImageName")), flagged(sorted_dirty)
    members = {f"class{k:03d}": ~junk & (sorted_dirty.labels == k) for k in (1, 2, 3)}
    for name, rows in {**members, "junk": junk}.items():
        assert list(output_table(sorted_dirty, f"{name}.star").texts("rlnImageName")) == list(names[rows])
    for name in ("class002", "junk"):
        run = [
            "relion_reconstruct",
            "--i",
            sorted_dirty.folder / f"{name}.star",
            "--o",
            tmp_path / f"{name}.mrc",
            "--ctf",
        ]
        subprocess.run(run, cwd=dirty.folder, check=True, capture_output=True)
    ours, theirs, of_junk = (
        low_pass(mrcfile.read(path), 0.5)
        for path in (sorted_dirty.folder / "class002.mrc", tmp_path / "class002.mrc", tmp_path / "junk.mrc")
    )
    assert correlation(ours, theirs) > 0.97 > correlation(ours, of_junk)


def test_the_gallery_shows_junk_beside_particles(sorted_dirty):
    """Particles are more alike than junk is, in their mass at the centre."""
    kept, junk = (
        sorted_dirty.diagnostics[name][:, 16:32, 16:32].mean((1, 2)) for name in ("kept_images", "junk_images")
    )
    assert len(kept) == len(junk) == 30
    assert junk.std() > 1.5 * kept.std()


@pytest.mark.parametrize(
    "faults",
    [dict(neighbours=3, ice=0.5, snr=2.0), dict(DIRTY, snr=0.5), dict(junk=0.3, snr=1.5)],
    ids=["neighbours", "everything", "much junk"],
)
def test_one_state_stays_one(faults, tmp_path):
    data = make_data(tmp_path, box=28, states=1, particles=2000, molecule=12, **faults)
    results = data.classify("auto", tmp_path / "out", threads=1)
    assert (results.heterogeneous, len(results.classes)) == (False, 1)
    assert flagged(results)[~data.simulation.junk & ~data.simulation.misaligned].mean() < 0.02


@pytest.mark.parametrize(("group", "refine_poses"), [("C2", True), ("C5", True), ("C2", False)])
def test_a_nearly_symmetric_molecule_at_its_other_poses_is_no_state(group, refine_poses, tmp_path):
    core, turns = symmetric_molecule(group, 4, 24), operators(group)[1:]
    maps = [core + 0.4 * core.max() * ball(24, (0.15, 0.2, -0.1), 0.08)]
    data = make_data(tmp_path, box=24, maps=maps, particles=1000, snr=1.0)
    (optics, table), wrong = data.tables(), np.arange(1000) % 5 == 0
    rotations = rotations_of(table)
    rotations[wrong] = turns[np.arange(200) % len(turns)] @ rotations[wrong]
    set_rotations(table, rotations)
    star, log = data.variant(tmp_path / "turned", [optics, table]), []
    for symmetry in ("C1", "auto"):
        options = dict(symmetry=symmetry, refine_poses=refine_poses, threads=1, log=log.append)
        results = cryomaxcut.classify(star, "auto", tmp_path / symmetry, **options)
        assert not results.heterogeneous
        assert np.mean(at_true_pose(data, results) ^ flagged(results)) > 0.97
    assert any("another one at a wrong pose" in line for line in log)


def test_a_ligand_on_one_subunit_of_a_symmetric_molecule_is_a_state(tmp_path):
    core = symmetric_molecule("C3", 5, 24)
    maps = [core, core + 0.4 * core.max() * ball(24, (0.15, 0.2, -0.1), 0.08)]
    data = make_data(tmp_path, box=24, maps=maps, particles=600, snr=0.5)
    results = data.classify("auto", tmp_path / "out", threads=1)
    assert data.accuracy(results) > 0.97
    assert results.summary["realigned"] == 0


def test_another_molecule_is_a_class_and_not_junk(tmp_path):
    maps = [phantom_states(32, 1, molecule)[0] for molecule in (13, 14)]
    data = make_data(tmp_path, maps=maps, shares=(85, 15), particles=1200, snr=1.0, junk=0.1)
    results, sound = data.classify("auto", tmp_path / "out", threads=1), ~data.simulation.junk
    assert len(results.classes) == 2
    assert compare(results.labels[sound], data.labels[sound]).accuracy > 0.98
    assert flagged(results)[sound & (data.labels == 1)].mean() < 0.05
    assert flagged(results)[~sound].mean() > 0.8


def test_the_junk_is_searched_with_the_misaligned_particles_and_without_them(tmp_path, monkeypatch):
    data, shares = make_data(tmp_path, box=24, states=1, particles=800, snr=1.5, junk=0.15, misaligned=0.15), []

    def watched(fit, pool):
        shares.append(data.simulation.misaligned[fit.sample.rows[pool]].mean())
        return seed_of_a_class(fit, pool)

    monkeypatch.setattr("cryomaxcut.selection.leftovers.seed_of_a_class", watched)
    assert not data.classify("auto", tmp_path / "out", threads=1).heterogeneous
    assert shares[0] > 0.3
    assert shares[-1] < 0.1


@pytest.mark.parametrize(("height", "radius", "snr", "least_accuracy"), [(1.5, 0.15, 1.5, 0.98), (0.7, 0.13, 0.7, 0.9)])
def test_a_large_difference_outside_the_mask_is_neither_junk_nor_a_class(height, radius, snr, least_accuracy, tmp_path):
    base, site = phantom_states(32, 1, 15)[0], (-0.2, -0.15, -0.1)
    small, large = 0.6 * base.max() * ball(32, site, 0.08), height * base.max() * ball(32, (0.2, 0.2, 0.1), radius)
    maps = [base, base + small, base + large, base + small + large]
    data = make_data(tmp_path, maps=maps, shares=(4, 4, 1, 1), particles=1200, snr=snr)
    write_map(tmp_path / "mask.mrc", ball(32, site, 0.13), 8.0)
    results = data.classify("auto", tmp_path / "out", mask=tmp_path / "mask.mrc", threads=1)
    assert flagged(results).mean() < 0.02
    assert len(results.classes) == 2
    assert compare(results.labels, data.labels % 2).accuracy > least_accuracy


@pytest.mark.parametrize("states", [1, 2])
def test_the_contrast_does_not_absorb_a_faint_remainder_that_some_particles_lack(states, tmp_path):
    subunit = ball(32, (0.16, -0.1, 0.08), 0.09)
    data = make_data(tmp_path, maps=[subunit, 0 * subunit][:states], particles=1200, snr=0.004)
    optics, table = data.tables()
    table.columns["rlnImageOriginalName"] = np.char.replace(table.columns["rlnImageName"], b"particles", b"whole")
    results = cryomaxcut.classify(data.variant(tmp_path / "x", [optics, table]), "auto", tmp_path / "out", threads=1)
    assert (len(results.classes), results.summary["subtracted"]) == (states, True)
    assert data.accuracy(results) > 0.8


def test_a_class_that_subtraction_has_emptied_is_not_junk(tmp_path):
    subunit = ball(32, (0.06, -0.03, 0.02), 0.09)
    data = make_data(tmp_path, maps=[subunit, 0 * subunit], particles=600, snr=0.03)
    results = data.classify("auto", tmp_path / "out", threads=1)
    assert data.accuracy(results) > 0.95
    assert flagged(results).mean() < 0.02
    assert any("signal-subtracted" in warning for warning in results.warnings)


def test_images_that_were_masked_show_one_state(tmp_path):
    data = make_data(tmp_path, states=1, particles=1000, snr=0.3, molecule=16)
    star = data.variant(tmp_path / "masked", images=data.images() * ball(32, (0, 0, 0), 0.38)[16])
    results = cryomaxcut.classify(star, "auto", tmp_path / "out", threads=1)
    assert (results.heterogeneous, results.warnings) == (False, [])
