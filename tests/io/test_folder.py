"""Only what cryomaxcut wrote is ever deleted, and an earlier result stays whole until a new one is ready."""

import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from helpers import make_data, snapshot, write_stack

import cryomaxcut
from cryomaxcut import InputError
from cryomaxcut.io.folder import ResultFolder, withdraw_result
from cryomaxcut.simulate import simulate

pytestmark = pytest.mark.usefixtures("undrawn")


@pytest.fixture
def earlier(small_result, tmp_path):
    return shutil.copytree(small_result.folder, tmp_path / "out")


def names(folder):
    return sorted(path.name for path in folder.iterdir())


def test_other_results_are_replaced_only_on_request(small, tmp_path):
    small.classify(2, tmp_path, min_probability=0.999999)
    before = snapshot(tmp_path)
    small.classify(2, tmp_path, min_probability=0.999999)
    with pytest.raises(InputError, match="another run"):
        small.classify(3, tmp_path)
    assert snapshot(tmp_path) == before
    results = small.classify(2, tmp_path, overwrite=True)
    assert names(tmp_path) == sorted(results.summary["files"])
    assert Path("unsure.star") in before
    assert not (tmp_path / "unsure.star").exists()


@pytest.mark.parametrize("release", ["a1becce", "3a992ad"])
def test_the_result_of_a_release_is_replaced_whole(release, small, tmp_path):
    folder = shutil.copytree(Path(__file__).parents[1] / "released" / release / "result", tmp_path / "out")
    with pytest.raises(InputError, match=r"another run, by cryomaxcut 0\.1\.0"):
        small.classify(2, folder)
    results = small.classify(2, folder, overwrite=True)
    assert names(folder) == sorted(results.summary["files"])


@pytest.mark.parametrize("work", [".work/notes.txt", ".work/results/class001.mrc", ".work"])
def test_files_that_only_look_like_ours_stay(work, small, earlier):
    own = [earlier / name for name in (work, "class007.mrc", "particles.cs", "motion1_step1.mrc", "junk.star")]
    for path in own:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text("mine")
    results = small.classify(2, earlier, overwrite=True, seed=1)
    assert [path.read_text() for path in own] == ["mine"] * 5
    assert names(earlier) == sorted([*results.summary["files"], ".work", *(path.name for path in own[1:])])


def test_a_file_that_was_put_into_our_work_folder_stays(small, tmp_path):
    interrupted = ResultFolder(tmp_path, "0" * 64)
    interrupted.claim([], [], False)
    interrupted.release()
    (tmp_path / ".work" / "notes.txt").write_text("mine")
    small.classify(2, tmp_path)
    assert names(tmp_path / ".work") == ["cryomaxcut.lock", "notes.txt"]


@pytest.mark.parametrize("name", ["report.html", "summary.json", "class002.star"])
def test_a_file_of_the_user_is_not_replaced_by_a_result_of_its_name(name, small, small_result, tmp_path):
    (tmp_path / name).write_text('{"files": ["mine"]}')
    with pytest.raises(InputError, match=f"{name}: has the name of a result"):
        small.classify(2, tmp_path, overwrite=True)
    assert set(names(tmp_path)) - {".work"} == {name}
    (tmp_path / name).rename(tmp_path / "mine")
    assert np.array_equal(small.classify(2, tmp_path).labels, small_result.labels)


def test_a_summary_cannot_name_files_outside_its_folder(small, earlier):
    summary = json.loads((earlier / "summary.json").read_text())
    (earlier / "summary.json").write_text(json.dumps({**summary, "files": [*summary["files"], "../mine.txt"]}))
    (earlier.parent / "mine.txt").write_text("mine")
    with pytest.raises(InputError):
        small.classify(2, earlier, overwrite=True)
    assert (earlier.parent / "mine.txt").exists()


def test_a_late_refusal_leaves_the_earlier_result(small, earlier, tmp_path):
    before, star = snapshot(earlier), small.variant(tmp_path, images=small.images() * 0)
    with pytest.raises(InputError, match="only 0 of 300"):
        cryomaxcut.classify(star, 2, earlier, overwrite=True)
    assert snapshot(earlier) == before


def test_a_withdrawn_result_is_still_known_as_ours(small, earlier):
    withdraw_result(earlier)
    assert not (earlier / "summary.json").exists()
    results = small.classify(2, earlier, min_probability=0.5)
    assert names(earlier) == sorted(results.summary["files"])


@pytest.mark.parametrize("moment", ["Reading particles", "Reconstructing maps", "Writing results"])
@pytest.mark.parametrize("in_place", [True, False])
def test_a_stack_that_is_rewritten_stops_the_run(moment, in_place, small, tmp_path):
    star = small.variant(tmp_path)

    def rewrite(line):
        if moment in line:
            write_stack(tmp_path / ("particles.mrcs" if in_place else "new.mrcs"), small.images()[::-1])
            in_place or os.replace(tmp_path / "new.mrcs", tmp_path / "particles.mrcs")

    with pytest.raises(InputError, match=r"particles\.mrcs: was rewritten during the run"):
        cryomaxcut.classify(star, 2, tmp_path / "out", log=rewrite, threads=1)
    assert not (tmp_path / "out" / "summary.json").exists()


def test_the_input_is_never_overwritten(small, earlier, tmp_path):
    for star in (small.variant(tmp_path), earlier / "class002.star"):
        before = star.read_bytes()
        with pytest.raises(InputError, match="is an input"):
            cryomaxcut.classify(star, 2, star.parent, overwrite=True)
        assert star.read_bytes() == before


def test_two_runs_cannot_share_a_folder(small, tmp_path):
    other = ResultFolder(tmp_path, "another")
    other.claim([], [], False)
    with pytest.raises(InputError, match="is writing"):
        small.classify(2, tmp_path)
    other.release()


def test_a_simulation_replaces_only_a_simulation(small, tmp_path):
    small.variant(tmp_path / "real")
    before, data = snapshot(tmp_path / "real"), make_data(tmp_path / "simulated", box=16, particles=5)
    with pytest.raises(InputError, match="is not of a simulation"):
        simulate(data.simulation.maps, tmp_path / "real", overwrite=True)
    assert snapshot(tmp_path / "real") == before
    simulate(data.simulation.maps, data.folder, overwrite=True)
    assert len(data.images()) == 2000
