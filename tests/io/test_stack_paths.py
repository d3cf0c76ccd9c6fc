"""Stacks are found where other programs and moved projects leave them, and another file is never taken for one."""

import os
import shutil
import unicodedata
from pathlib import Path

import numpy as np
import pytest
from helpers import command, save_star, write_stack

import cryomaxcut
from cryomaxcut import InputError, Options
from cryomaxcut.io.particles import read_particles
from cryomaxcut.report.results import Results

pytestmark = pytest.mark.usefixtures("undrawn")


def laid_out(data, folder, written, on_disk, star="project/Refine3D/job007/run_data.star"):
    """A table whose rows take turns among the `written` names, and stacks `on_disk`."""
    (optics, table), names = data.tables(), [written] if isinstance(written, str) else written
    table.set("rlnImageName", (f"{row + 1}@{names[row % len(names)]}" for row in range(len(table))), "%s")
    for path in (folder / star, *(folder / name for name in on_disk)):
        path.parent.mkdir(parents=True, exist_ok=True)
    for name in on_disk:
        write_stack(folder / name, data.images())
    return save_star(folder / star, [optics, table])


def stacks_of(star, **options):
    return [file.path for file in read_particles(star, Options(**options)).stacks.files]


@pytest.mark.parametrize(
    ("written", "on_disk", "is_guess"),
    [
        (">J1/imported/a.mrcs", "project/J1/imported/a.mrcs", False),
        ("Extract/a.mrc:mrcs", "project/Extract/a.mrc", False),
        ("Extract\\job012\\a.mrcs", "project/Extract/job012/a.mrcs", False),
        (unicodedata.normalize("NFD", "données/a.mrcs"), "project/données/a.mrcs", False),
        ("J1/extract/a.mrc", "project/J1/extract/a.mrcs", True),
        ("/old/cluster/Extract/job012/a.mrcs", "project/Extract/job012/a.mrcs", True),
        ("/old/cluster/Extract/job012/a.mrcs", "project/Refine3D/job007/a.mrcs", True),
        ("D:\\work\\Extract\\a.mrcs", "project/Extract/a.mrcs", True),
        ("../../../../Extract/a.mrcs", "project/Extract/a.mrcs", True),
    ],
)
def test_paths_of_other_programs(written, on_disk, is_guess, small, tmp_path):
    particles = read_particles(laid_out(small, tmp_path, written, [on_disk]), Options())
    assert [file.path for file in particles.stacks.files] == [tmp_path / on_disk]
    assert any(str(tmp_path / on_disk) in warning for warning in particles.warnings) == is_guess


@pytest.mark.parametrize("on_disk", ["disk/Extract/job012/a.mrcs", "disk/job012/a.mrcs", "disk/a.mrcs"])
def test_datadir_comes_first(on_disk, small, tmp_path):
    star = laid_out(small, tmp_path, "Extract/job012/a.mrcs", [on_disk, "project/Extract/job012/a.mrcs"])
    assert stacks_of(star, datadir=tmp_path / "disk") == [tmp_path / on_disk]


def test_two_stacks_of_one_name_never_become_one(small, tmp_path):
    star = laid_out(small, tmp_path, ["/old/job1/a.mrcs", "/old/job2/a.mrcs"], ["project/Refine3D/job007/a.mrcs"])
    with pytest.raises(InputError, match="would both be"):
        stacks_of(star)


@pytest.mark.parametrize("near", ["project/Extract/stack_1.mrcs", "project/Extract/0123_stack_01.mrcs", None])
def test_a_missing_stack_names_where_we_looked_and_a_near_match(near, small, tmp_path):
    star = laid_out(small, tmp_path, "Extract/stack_01.mrcs", [near or "project/Extract/other.mrcs"])
    with pytest.raises(InputError, match="--datadir") as refusal:
        stacks_of(star)
    assert all(str(folder) in str(refusal.value) for folder in (star.parent, os.getcwd()))
    assert f"near match is {tmp_path / near}" in str(refusal.value) if near else "near match" not in str(refusal.value)


@pytest.mark.parametrize("link", ["project/Extract/a.mrcs", "project/Extract"])
def test_a_dead_link_is_named_with_its_target(link, small, tmp_path):
    star = laid_out(small, tmp_path, "Extract/a.mrcs", [])
    (tmp_path / link).parent.mkdir(exist_ok=True)
    (tmp_path / link).symlink_to("/unmounted/disk")
    with pytest.raises(InputError, match="dead link to '/unmounted/disk'"):
        stacks_of(star)


def test_a_second_round_finds_the_same_stack_and_no_other(small, tmp_path):
    small.variant(tmp_path / "project/data")
    os.chdir(tmp_path / "project")
    first = cryomaxcut.classify("data/particles.star", 2, "round1").labels
    for decoy in ("", "project", "project/round1"):
        write_stack(tmp_path / decoy / "particles.mrcs", small.images()[::-1])
    os.chdir(tmp_path)
    assert stacks_of(tmp_path / "project/round1/class001.star") == [tmp_path / "project/data/particles.mrcs"]
    shutil.copy("project/round1/class002.star", "copied.star")
    assert stacks_of(tmp_path / "copied.star") == [tmp_path / "project/data/particles.mrcs"]

    shutil.move("project", "moved")
    second = cryomaxcut.classify("moved/round1/particles.star", 2, "round2")
    assert np.mean(second.labels == first) > 0.99
    assert stacks_of(tmp_path / "round2/class001.star") == [tmp_path / "moved/data/particles.mrcs"]

    shutil.move("moved/data", "archive")
    with pytest.raises(InputError, match="is missing"):
        stacks_of(tmp_path / "moved/round1/particles.star")
    assert stacks_of(tmp_path / "round2/class001.star", datadir=Path("archive")) == [
        tmp_path / "archive/particles.mrcs"
    ]
    (tmp_path / "moved/data").mkdir()
    write_stack(tmp_path / "moved/data/particles.mrcs", small.images()[::-1])
    with pytest.raises(InputError, match="no longer the stack that was classified"):
        stacks_of(tmp_path / "round2/class001.star")


def test_the_command_takes_datadir_and_its_outputs_remember_it(small, small_result, tmp_path):
    star = laid_out(small, tmp_path, "/old/Extract/a.mrcs", ["disk/a.mrcs"])
    done = command("classify", star, "-k", 2, "-o", "out", "--datadir", "disk", "--threads", 2, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert np.array_equal(Results.load(tmp_path / "out").labels, small_result.labels)
    assert stacks_of(tmp_path / "out/class002.star") == [tmp_path / "disk/a.mrcs"]
