"""What was released keeps working: its names, and the files that it wrote.

Each folder of released/ holds what `interface.py` printed at that commit, and a result that it made, less the report.
"""

import json
import shutil
import subprocess
import sys
import tarfile
from pathlib import Path

import mrcfile
import numpy as np
import pytest
from helpers import output_table
from interface import public_names
from pyworkflow import Config
from pyworkflow.project import Project

import cryomaxcut
from cryomaxcut import InputError
from cryomaxcut.report.figures import VIEWS
from cryomaxcut.report.html import report_html
from cryomaxcut.report.results import Results

RELEASES = sorted((Path(__file__).parents[1] / "released").iterdir())
each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)


def layout(value, path=""):
    """Every key of a JSON value, with its kind."""
    if isinstance(value, dict):
        return {entry for key, item in value.items() for entry in layout(item, f"{path}.{key}")}
    if isinstance(value, list) and value and isinstance(value[0], dict):
        return layout(value[0], f"{path}[]")
    return {(path, "number" if type(value) in (int, float) else type(value).__name__)}


@each_release
def test_the_version_is_above_that_of_each_release(release):
    """It is part of a run's fingerprint. With an old one, a folder would be taken to hold today's result."""
    versions = Results.load(release / "result").summary["version"], cryomaxcut.__version__
    then, now = ([int(part) for part in version.split(".")] for version in versions)
    assert now > then


@each_release
def test_released_names_remain(release):
    then, now = json.loads((release / "interface.json").read_text()), public_names()
    options = [{text.partition("=")[0] for text in names["signatures"].pop("Options")} for names in (then, now)]
    assert options[0] <= options[1]  # they are given by name
    for name, parameters in then["signatures"].items():
        assert now["signatures"][name][: len(parameters)] == parameters
        assert all("=" in parameter for parameter in now["signatures"][name][len(parameters) :])
    for group, names in then["names"].items():
        assert set(names) <= set(now["names"][group]), group


@each_release
def test_a_result_of_format_1_opens_whole(release):
    results = Results.load(release / "result")
    assert results.heterogeneous
    assert np.bincount(results.labels).tolist() == [0, *(entry["particles"] for entry in results.classes)]
    assert results.lines()[0].startswith("Strong evidence of 2 distinct states")
    assert all(f'alt="{view.title}"' in page for page in [report_html(results)] for view in VIEWS.values())
    own = np.take_along_axis(results.probabilities, results.labels[:, None] - 1, 1)[:, 0]
    assert own == pytest.approx(output_table(results).numbers("rlnMaxValueProbDistribution"))
    assert results.probabilities.sum(1) == pytest.approx(1, abs=2e-6)  # each has six decimals
    assert mrcfile.read(results.folder / results.classes[1]["map"]).shape == (16, 16, 16)


@each_release
def test_a_new_result_has_all_that_format_1_has(release, small_result):
    old = Results.load(release / "result")
    stored, new = layout(json.loads((old.folder / "summary.json").read_text())), layout(small_result.summary)
    assert {path for path, _ in stored} <= {path for path, _ in new}
    assert {(path, kind) for path, kind in stored if kind != "NoneType" and "b_factor_range" not in path} <= new
    assert set(old.summary["files"]) - {"junk.star"} <= {path.name for path in small_result.folder.iterdir()}
    assert set(output_table(old).columns) - {"cmcProbability3"} <= set(output_table(small_result).columns)
    for name, array in np.load(old.folder / "diagnostics.npz").items():
        assert (small_result.diagnostics[name].ndim, small_result.diagnostics[name].dtype.kind) == (
            array.ndim,
            array.dtype.kind,
        )


@each_release
def test_an_upgraded_summary_has_every_key_of_todays_and_keeps_its_own_values(release, small_result):
    stored, now = json.loads((release / "result" / "summary.json").read_text()), small_result.summary
    upgraded = Results.load(release / "result").summary
    assert set(now) <= set(upgraded)
    for key in ("options", "particles", "overview"):
        assert set(now[key]) <= set(upgraded[key])
        assert stored.get(key, {}).items() <= upgraded[key].items()
    for before, after in zip(stored["classes"], upgraded["classes"]):
        assert set(now["classes"][0]) <= set(after)
        assert before.items() <= after.items()
    assert upgraded["options"]["impose_symmetry"] == (stored["version"] == "0.1.0")
    assert json.loads((small_result.folder / "summary.json").read_text()) == now


@pytest.mark.parametrize(
    ("stored", "words"),
    [
        (dict(search_ended_by="poses", verdict="No verdict on states."), "No verdict"),
        (dict(heterogeneous=False), "split of noise"),
    ],
)
def test_classes_that_a_release_wrote_without_evidence_open_but_are_not_selected(stored, words, tmp_path):
    folder = shutil.copytree(RELEASES[-1] / "result", tmp_path / "result")
    summary = json.loads((folder / "summary.json").read_text())
    (folder / "summary.json").write_text(json.dumps({**summary, **stored}))
    assert len(Results.load(folder).labels) == 300
    with pytest.raises(InputError, match=words):
        cryomaxcut.select(folder, tmp_path / "out.star", classes=[1])


@each_release
def test_a_class_of_each_release_is_selected(release, tmp_path):
    entry = Results.load(release / "result").classes[1]
    assert cryomaxcut.select(release / "result", tmp_path / "out.star", classes=[2]).particles == entry["kept"]


def test_a_later_format_is_refused_by_name(tmp_path):
    (tmp_path / "summary.json").write_text('{"format_version": 99}')
    with pytest.raises(InputError, match="needs a newer cryomaxcut"):
        Results.load(tmp_path)


def test_a_run_of_the_first_release_keeps_its_junk_in_the_classes(released, tmp_path):
    with tarfile.open(released / "a1becce.tar.gz") as file:
        file.extractall(tmp_path)
    project = Project(Config.getDomain(), str(tmp_path / "projects" / "released"))
    project.load()
    (run,) = (run for run in project.getRuns() if run.getClassName() == "ProtMaxCutClassify3D")
    assert run.leaveOutJunk.get() is project.copyProtocol(run).leaveOutJunk.get() is False


@pytest.mark.parametrize("program", ["calls.py", "calls_3a992ad.py", "calls_cc2b927.py", "open_project.py"])
def test_programs_written_against_each_release(program, released, tmp_path):
    """One that is named for a release needs what only that release's archive has."""
    archives = sorted(released.glob(f"{program[6:-3] if program.startswith('calls_') else '*'}.tar.gz"))
    assert archives
    for archive in archives:
        with tarfile.open(archive) as file:
            file.extractall(tmp_path / archive.name)
        done = subprocess.run(
            [sys.executable, released / program, tmp_path / archive.name], capture_output=True, text=True
        )
        assert done.returncode == 0, done.stdout + done.stderr
