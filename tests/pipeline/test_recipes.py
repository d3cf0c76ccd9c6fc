"""The commands of docs/recipes.md, as they are written there."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import mrcfile
import numpy as np
from cryosparc_files import fields_of, saved
from helpers import correlation, ligand_maps, make_data, refined_in, require, save_star

from cryomaxcut.io.star import read_particle_table
from cryomaxcut.report.results import Results

RECIPES = (Path(__file__).parents[2] / "docs" / "recipes.md").read_text()
OPEN_MPI = dict.fromkeys(
    ["OMPI_ALLOW_RUN_AS_ROOT", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM", "OMPI_MCA_rmaps_base_oversubscribe"], "1"
)


def follow(title, folder):
    commands = re.search(rf"## {title}\n.*?```sh\n(.*?)```", RECIPES, re.DOTALL)[1]
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    env = {**os.environ, **OPEN_MPI, "PATH": path}
    done = subprocess.run(["bash", "-ec", commands], cwd=folder, env=env, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-2000:]


def rows_of(star):
    return np.array([int(name.split(b"@")[0]) - 1 for name in read_particle_table(star).columns["rlnImageName"]])


def test_clean_raw_picks(tmp_path):
    make_data(tmp_path, states=1, particles=600, snr=0.5, junk=0.2, shift_pixels=2)
    shutil.copy(tmp_path / "no_poses.star", tmp_path / "picks.star")
    follow("Clean raw picks", tmp_path)
    junk, kept = read_particle_table(tmp_path / "truth.star").numbers("cmcJunk") > 0, rows_of(tmp_path / "clean.star")
    assert np.sum(junk[kept]) < 0.4 * junk.sum()
    assert np.sum(~junk[kept]) > 0.95 * np.sum(~junk)


def test_find_a_rare_state(tmp_path):
    data = make_data(tmp_path, box=24, particles=1500, snr=0.5, shares=(95, 5))
    shutil.copy(data.star, tmp_path / "run_data.star")
    follow("Find a rare state", tmp_path)
    labels = data.labels[rows_of(tmp_path / "rare.star")]
    assert labels.mean() > 0.9
    assert labels.sum() > 0.6 * data.labels.sum()


def test_a_symmetric_molecule(tmp_path):
    maps = ligand_maps("C3", [[0, 0, 0], [1, 0, 0]], density=0.8)
    shutil.copy(refined_in("C3", tmp_path, maps, particles=500, snr=0.8).star, tmp_path / "run_data.star")
    follow("A symmetric molecule", tmp_path)
    assert {entry["symmetry"] for entry in Results.load(tmp_path / "classes").classes} == {"C1", "C3"}
    assert {entry["symmetry"] for entry in Results.load(tmp_path / "symmetric").classes} == {"C3"}
    assert len(rows_of(tmp_path / "classes" / "subunits.star")) > 1400


def test_compare_conditions(tmp_path):
    data = make_data(tmp_path, box=24, particles=900, snr=0.8, shares=(2, 1))
    optics, table = data.tables()
    order = np.argsort(data.labels, kind="stable")
    for name, rows in (
        ("apo", np.r_[:270, 600:630]),
        ("ligand", np.r_[270:360, 630:840]),
        ("washed", np.r_[360:600, 840:900]),
    ):
        save_star(tmp_path / f"{name}.star", [optics, table.take(order[rows])])
    follow("Compare conditions", tmp_path)
    assert Results.load(tmp_path / "both").summary["comparison"]["differ"]
    low, high = Results.load(tmp_path / "washed_sorted").classes[1]["population_interval"]
    assert low < data.labels[order[np.r_[360:600, 840:900]]].mean() < high


def test_go_back_to_relion(tmp_path):
    require("relion_refine_mpi")
    data = make_data(tmp_path, particles=400, snr=1.5, shares=(3, 2), shift_pixels=0.5)
    shutil.copy(data.star, tmp_path / "run_data.star")
    follow("Go back to RELION", tmp_path)
    assert correlation(mrcfile.read(tmp_path / "Refine3D/class1/run_class001.mrc"), data.simulation.maps[0]) > 0.8


def test_go_back_to_cryosparc(small, tmp_path):
    require(module="cryosparc")
    from cryosparc.dataset import Dataset

    fields = fields_of(small, tmp_path)
    fields["blob/path"] = np.array([path.lstrip(">") for path in fields["blob/path"]], object)
    saved(tmp_path / "J42" / "J42_005_particles.cs", fields)
    follow("Go back to cryoSPARC", tmp_path)
    assert sorted(Dataset.load(tmp_path / "merged.cs")["uid"]) == sorted(fields["uid"])
    assert (tmp_path / "merged.csg").exists()
    assert (tmp_path / "classes" / "class001.csg").exists()
