"""Poses that do not belong to the images are mended or named, and give no verdict."""

import numpy as np
import pytest
from helpers import ball, make_data, output_table, snapshot, symmetric_molecule, write_stack

import cryomaxcut
from cryomaxcut import cli
from cryomaxcut.imaging.poses import from_euler
from cryomaxcut.io.particles import SHIFTS_ANGSTROM
from cryomaxcut.report.results import Results

pytestmark = pytest.mark.usefixtures("undrawn")

SPOILED = {
    "top to bottom": lambda images: images[:, ::-1],
    "left to right": lambda images: images[:, :, ::-1],
    "transposed": lambda images: images.transpose(0, 2, 1),
    "another order": lambda images: np.roll(images, 1, 0),
}


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    return make_data(tmp_path_factory.mktemp("poses"), particles=600, snr=0.7, molecule=17, shift_pixels=0.8)


def with_shifts_times(factor, data, folder):
    optics, table = data.tables()
    for name in SHIFTS_ANGSTROM:
        table.set(name, table.numbers(name) * factor)
    return data.variant(folder, [optics, table])


def check_no_verdict(star, words, **options):
    """The run fails with the cause, and leaves its diagnostics and no classes."""
    folder = star.parent / "out"
    with pytest.raises(cryomaxcut.InputError, match=f"No verdict.*{words}"):
        cryomaxcut.classify(star, 2, folder, threads=1, **options)
    left = sorted(str(path.relative_to(folder)) for path in folder.rglob("*") if ".work" not in path.parts)
    assert left == [
        "no_verdict",
        *(f"no_verdict/{name}" for name in ("diagnostics.npz", "report.html", "summary.json")),
    ]
    summary = Results.load(folder / "no_verdict").summary
    assert not any(name in (folder / "no_verdict/report.html").read_text() for name in ("class001", "For a paper"))
    assert words in summary["warnings"][0]
    assert (summary["particles"]["junk"], summary["particles"]["set_aside"], summary["classes"]) == (0, 0, [])


def test_the_command_fails_and_an_earlier_result_stays_until_a_sound_run_replaces_it(data, tmp_path, monkeypatch):
    monkeypatch.setattr("cryomaxcut.stages.subset.SUBSET", 400)
    wrong, out = data.variant(tmp_path, images=data.images()[:, ::-1]), tmp_path / "out"
    before = snapshot(data.classify(2, out).folder)
    for _ in range(2):
        assert cli.main(["classify", str(wrong), "-o", str(out), "--overwrite"]) == 2
        assert before.items() < snapshot(out).items()
    with pytest.raises(cryomaxcut.InputError, match="No verdict"):
        cryomaxcut.select(out / "no_verdict", tmp_path / "chosen.star")
    assert set(snapshot(data.classify(2, out, overwrite=True).folder)) == set(before)


@pytest.mark.parametrize("words", SPOILED)
def test_poses_of_other_images_are_named(words, data, tmp_path):
    star = data.variant(tmp_path, images=SPOILED[words](data.images()))
    check_no_verdict(star, words)


def test_the_papers_method_gives_no_verdict_on_them_either(data, tmp_path):
    star = data.variant(tmp_path, images=np.roll(data.images(), 1, 0))
    check_no_verdict(star, "another order", method="paper", refine_poses=False)


@pytest.mark.parametrize("factor", [4, 0.25, -1])
def test_shifts_of_another_binning_or_sign_are_mended(factor, data, tmp_path):
    results = cryomaxcut.classify(with_shifts_times(factor, data, tmp_path), "auto", tmp_path / "out", threads=1)
    assert data.accuracy(results) > 0.97
    assert "shifts are far off" in results.warnings[0]
    written, true = (table.numbers(SHIFTS_ANGSTROM[0]) for table in (output_table(results), data.tables()[1]))
    assert np.std(written - true) < 0.3 * true.std()


def test_shifts_that_may_not_be_mended_give_no_verdict(data, tmp_path):
    check_no_verdict(with_shifts_times(4, data, tmp_path), "shifts are far off", refine_poses=False)


@pytest.mark.parametrize(("true", "given"), [("C5", "I"), ("C3", "D3")])
def test_a_symmetry_that_the_poses_lack_gives_no_verdict(true, given, tmp_path):
    """The ring has a cap: a flat one is nearly dihedral about its own centre."""
    ring = symmetric_molecule(true, 3)
    data = make_data(tmp_path, maps=[ring + 0.6 * ring.max() * ball(32, (0, 0, -0.12), 0.1)], particles=500, snr=0.5)
    check_no_verdict(data.star, f"not refined in {given}", symmetry=given)


def test_a_reordered_stack_is_not_blamed_on_its_shifts(tmp_path):
    data = make_data(tmp_path, box=48, particles=600, snr=0.7, molecule=17, shift_pixels=2)
    star = data.variant(tmp_path / "reordered", images=np.roll(data.images(), 1, 0))
    check_no_verdict(star, "another order")


def test_images_that_were_centred_again_are_named(data, tmp_path):
    centred = make_data(tmp_path / "centred", particles=600, snr=0.7, molecule=17, shift_pixels=0)
    star = with_shifts_times(3, data, tmp_path)
    write_stack(star.with_suffix(".mrcs"), centred.images())
    results = cryomaxcut.classify(star, "auto", tmp_path / "out", threads=1)
    assert "Were they centred" in results.warnings[0]
    assert data.accuracy(results) > 0.97


@pytest.mark.parametrize(("tilt", "states"), [(0, 1), (55, 1), (90, 2)])
def test_true_poses_of_one_view_are_called_that(tilt, states, tmp_path, monkeypatch):
    def one_view(count, rng):
        return from_euler(np.c_[rng.normal((30, tilt), 1, (count, 2)), rng.uniform(0, 360, count)])

    monkeypatch.setattr("cryomaxcut.simulation.particles.random_rotations", one_view)
    results = make_data(tmp_path, states=states, particles=500, snr=0.5).classify("auto", tmp_path / "out", threads=1)
    assert results.warnings[0].startswith("All particles show nearly one view")
    assert results.summary["evidence"]["supported_classes"] == states
