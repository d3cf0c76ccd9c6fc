import subprocess

import numpy as np
import pytest
from helpers import require
from hypothesis import given
from hypothesis import strategies as st

from cryomaxcut.imaging.groups import Group, named_settings
from cryomaxcut.imaging.lattice import Lattice
from cryomaxcut.imaging.poses import random_rotations
from cryomaxcut.imaging.symmetry import operators
from cryomaxcut.runtime.executor import Executor
from cryomaxcut.subunits.changes import Change, Subunits

# From the tables of group theory: D_n has τ(n) + σ(n) subgroups, and A4, S4 and A5 have 10, 30 and 59.
SUBGROUPS = {"C1": 1, "C6": 4, "D2": 5, "D7": 10, "T": 10, "O": 30, "I2": 59}


@pytest.mark.parametrize(("name", "count"), SUBGROUPS.items())
def test_all_subgroups_are_found(name, count):
    group = Group(operators(name))
    assert len(group.subgroups) == count
    assert group.name == name
    assert group.is_standard


def test_a_subgroup_is_standard_only_with_relions_axes():
    group = Group(operators("D7"))
    found = sorted((group.part(one).name, group.part(one).is_standard) for one in group.subgroups)
    assert found == [("C1", True), *[("C2", False)] * 7, ("C7", True), ("D7", True)]


@pytest.mark.parametrize("name", ["D3", "T", "O", "I"])
def test_relion_reads_a_symmetry_file_as_the_same_group(name, tmp_path):
    require("relion_refine")
    group = named_settings(Group(operators(name)))[-1].group
    (tmp_path / "own.sym").write_text(group.relion_definition())
    listing = subprocess.run(
        ["relion_refine", "--sym", "own.sym", "--print_symmetry_ops"], cwd=tmp_path, capture_output=True, text=True
    ).stdout
    rows = [line.split() for line in listing.splitlines()]
    numbers = [row for row in rows if len(row) == 3 and all(word.lstrip("-")[:1].isdigit() for word in row)]
    overlaps = np.array(numbers, float).reshape(-1, 9) @ group.rotations.reshape(-1, 9).T
    assert overlaps.shape == (len(group), len(group))
    assert overlaps.max(0) == pytest.approx(3, abs=1e-3)


@given(st.sampled_from(["C4", "D3", "T"]), st.integers(0, 1000))
def test_turning_a_pose_permutes_the_slices_of_the_sites(name, seed):
    rng, group, lattice, executor = np.random.default_rng(seed), Group(operators(name)), Lattice(6), Executor()
    stabiliser = group.subgroups[rng.integers(len(group.subgroups))]
    points = np.stack(np.meshgrid(*[lattice.axis] * 3, indexing="ij")[::-1], -1)
    places = group.rotations[stabiliser] @ rng.uniform(-0.14, 0.14, 3)
    volume = sum(np.exp(-np.sum((points - place) ** 2, -1) / 0.02) for place in places).astype("f4")
    subunits = Subunits(group, np.zeros(0), (Change(volume[None], stabiliser),))
    pose, element = random_rotations(1, rng), rng.integers(len(group))
    (volumes,) = subunits.volumes(lattice, executor)
    at_pose, turned = (lattice.project(volumes, one, executor) for one in (pose, group.rotations[element] @ pose))
    assert len(volumes) * stabiliser.sum() == len(group)
    assert np.linalg.norm(turned - at_pose[subunits.permutations[element]]) < 0.1 * np.linalg.norm(turned)
