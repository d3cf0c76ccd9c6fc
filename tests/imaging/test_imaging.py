"""Geometry, transforms and the CTF, against scipy and RELION."""

import subprocess

import mrcfile
import numpy as np
import pytest
from helpers import correlation, make_data, require, save_star
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm

from cryomaxcut import Options
from cryomaxcut.imaging.disc import centred, disc, nyquist_radius, to_images, transform
from cryomaxcut.imaging.lattice import Lattice
from cryomaxcut.imaging.molecule import pose_derivatives
from cryomaxcut.imaging.poses import Poses, from_euler, random_rotations, registered, to_euler
from cryomaxcut.imaging.symmetry import operators
from cryomaxcut.io.particles import read_particles
from cryomaxcut.io.reader import Reader
from cryomaxcut.runtime.executor import Executor
from cryomaxcut.simulation.phantom import phantom_states

seeds, degrees = st.integers(0, 10**6), st.floats(-360, 360)


@given(degrees, st.one_of(st.sampled_from([0.0, 180.0]), st.floats(0, 180)), degrees)
def test_euler_angles_follow_relions_convention_and_round_trip(rot, tilt, psi):
    (cr, ct, cp), (sr, st_, sp) = np.cos(np.radians([rot, tilt, psi])), np.sin(np.radians([rot, tilt, psi]))
    relions = np.array([[cp, sp, 0], [-sp, cp, 0], [0, 0, 1]]) @ [[ct, 0, -st_], [0, 1, 0], [st_, 0, ct]]
    relions = relions @ [[cr, sr, 0], [-sr, cr, 0], [0, 0, 1]]
    rotation = from_euler(np.array([[rot, tilt, psi]]))
    assert np.allclose(rotation[0], relions.T)
    assert np.allclose(from_euler(to_euler(rotation)), rotation, atol=1e-5)
    assert tilt not in (0, 180) or to_euler(rotation)[0, 0] == 0


@given(seeds, st.sampled_from([0, 1e-9, 0.1, 3]), st.integers(0, 5))
def test_a_step_turns_a_pose_by_the_exponential_of_its_rotation_vector(seed, size, count):
    rng = np.random.default_rng(seed)
    poses, steps = Poses(random_rotations(count, rng), np.zeros((count, 2))), size * rng.normal(size=(count, 6))
    moved = poses.moved(steps)
    assert to_euler(moved.rotations).shape == (count, 3)
    for step, before, after in zip(steps, poses.rotations, moved.rotations):
        assert np.allclose(after, expm(np.cross(np.eye(3), step[:3])) @ before)


@given(seeds, st.booleans())
def test_registration_undoes_frame_and_hand(seed, mirrored):
    rng = np.random.default_rng(seed)
    rotations, mirror = random_rotations(10, rng), np.diag([1, 1, -1 if mirrored else 1])
    assert np.allclose(registered(random_rotations(1, rng) @ mirror @ rotations @ mirror, rotations), rotations)


@given(seeds, st.one_of(st.integers(16, 41), st.integers(170, 171)), st.integers(-3, 3), st.integers(-3, 3))
def test_transform_round_trips_and_shifts_on_any_box(seed, box, dx, dy):
    pixels = disc(nyquist_radius(box))
    values = np.random.default_rng(seed).normal(size=(2, 2 * len(pixels))).astype("f4").view("c8")
    images = to_images(values, pixels, box)
    assert np.allclose(transform(images, pixels), values, atol=1e-3)
    moved = to_images(centred(values, pixels, np.tile([dx / box, dy / box], (2, 1))), pixels, box)
    assert np.allclose(moved, np.roll(images, (dy, dx), (1, 2)), atol=1e-3)


@given(seeds, st.integers(4, 9), st.integers(1, 10))
def test_drain_is_the_adjoint_of_grid_of(seed, radius, lanes):
    rng, lattice = np.random.default_rng(seed), Lattice(radius)
    volumes = rng.normal(size=(lanes, *[lattice.size] * 3)).astype("f4")
    grid = rng.normal(size=lattice.shape_for(lanes)).astype("f4")
    forward = np.sum(lattice.grid_of(volumes, Executor()) * grid, dtype=float)
    assert np.sum(lattice.drain(grid, lanes, Executor()) * volumes, dtype=float) == pytest.approx(
        forward, rel=1e-3, abs=0.1
    )


def test_pose_derivatives_predict_a_small_move():
    rng, lattice = np.random.default_rng(0), Lattice(11, padding=3)
    volume = lattice.resampled(phantom_states(32, 1)[0])
    poses, steps = (
        Poses(random_rotations(20, rng), np.zeros((20, 2))),
        rng.normal(size=(20, 6)) * np.repeat([0.01, 0.002], 3),
    )
    slices = lattice.project(
        np.concatenate([volume[None], pose_derivatives(lattice, volume, 1)]), poses.rotations, Executor()
    )
    moved = poses.moved(steps)
    change = (
        centred(lattice.project(volume[None], moved.rotations, Executor())[0], lattice.disc, -moved.shifts) - slices[0]
    )
    assert correlation(change.view("f4"), np.einsum("qnp,nq->np", slices[1:], steps).astype("c8").view("f4")) > 0.96


def test_projection_ctf_and_shifts_against_relion_project(tmp_path):
    require("relion_project")
    data = make_data(tmp_path, box=48, states=1, particles=12, shift_pixels=2, pixel_size_angstrom=3.0)
    optics, table = data.tables()
    table.set("rlnDefocusV", table.numbers("rlnDefocusU") - 3000)
    table.set("rlnPhaseShift", np.linspace(0, 120, 12))
    save_star(data.star, [optics, table])
    for output in ("plain", "with_ctf --ctf"):
        run = f"relion_project --i true_map_1.mrc --ang particles.star --angpix 3 --o {output}"
        subprocess.run(run.split(), cwd=tmp_path, check=True, capture_output=True)
    (tmp_path / "with_ctf.mrcs").replace(tmp_path / "particles.mrcs")

    particles, lattice = read_particles(data.star, Options()), Lattice(16)
    spectra = Reader(particles, Executor()).load(np.arange(12), 16).spectra
    ours = (
        lattice.project(lattice.resampled(data.simulation.maps[0])[None], particles.rotations, Executor())[0]
        * spectra.ctf
    )
    for mine, theirs in zip(ours, centred(spectra.values, lattice.disc, particles.shifts)):
        assert correlation(mine.view("f4"), theirs.view("f4")) > 0.995
    plain = make_data(tmp_path / "plain", box=48, states=1, particles=12, shift_pixels=2, ctf=False).simulation
    assert (
        correlation(
            plain.clean(np.arange(12)), [image - image.mean() for image in mrcfile.read(tmp_path / "plain.mrcs")]
        )
        > 0.995
    )


@pytest.mark.parametrize(
    ("name", "order"),
    [("C3", 3), ("D2", 4), ("D7", 14), ("T", 12), ("O", 24), ("I", 60), ("I1", 60), ("I3", 60), ("I4", 60)],
)
def test_point_groups_are_relions(name, order, tmp_path):
    require("relion_refine")
    text = subprocess.run(
        ["relion_refine", "--sym", name, "--print_symmetry_ops"], cwd=tmp_path, capture_output=True, text=True
    ).stdout
    blocks = [block.split("Euler")[0].split("=")[1] for block in text.split("R(")[1:]]
    theirs = np.array([np.array(block.split(), float).reshape(3, 3) for block in blocks])
    assert len(operators(name)) == order <= len(theirs) + 1
    assert np.abs(theirs[:, None] - operators(name)).max((2, 3)).min(1).max() < 2e-3


@given(st.integers(4, 24), seeds)
def test_sums_over_a_slice_read_the_voxels_that_it_crosses(radius, seed):
    """For most radii the lattice has more voxels than the shells need."""
    rng, lattice = np.random.default_rng(seed), Lattice(radius)
    rotations, amplitudes = random_rotations(3, rng), rng.random((3, len(lattice.disc)), np.float32)
    z, y, x = np.broadcast_arrays(*lattice.wavenumbers)
    points = np.rint(rotations[:, :, :2] @ lattice.disc.points)
    expected = np.sum(amplitudes**2 * (np.array([1, 2, 5]) @ points**2), 1)
    fields = np.multiply.outer(np.arange(9), x**2 + 2 * y**2 + 5 * z**2)
    assert np.allclose(
        lattice.sampled_sums(fields, amplitudes, rotations, Executor()), np.outer(range(9), expected), rtol=0.01
    )
