"""Each fault of the simulator is what it says, measured in the images or against another way to make it."""

import gzip
import subprocess

import gemmi
import mrcfile
import numpy as np
import pytest
from helpers import command, correlation, low_pass, make_data, require, rotations_of, write_model
from scipy.ndimage import affine_transform, center_of_mass

from cryomaxcut import InputError
from cryomaxcut.imaging.poses import angles_between, from_rotation_vectors, random_rotations
from cryomaxcut.io.star import read_star
from cryomaxcut.simulate import simulate_files
from cryomaxcut.simulation.particles import Simulation
from cryomaxcut.simulation.phantom import phantom_states
from cryomaxcut.simulation.picks import JUNK_KINDS
from cryomaxcut.simulation.recipe import Recipe

BOX = 32
MAPS = phantom_states(BOX, 1)
DISTANCE = np.hypot(*(np.indices((BOX, BOX)) - BOX // 2)) / BOX
PLAIN = dict(particles=200, snr=1e4, ctf=False, shift_pixels=0)


def simulated(maps=MAPS, rotations=None, **recipe):
    simulation = Simulation(maps, Recipe(**{**PLAIN, **recipe}))
    if rotations is not None:
        simulation.poses.rotations[:] = rotations
    return simulation, np.concatenate(list(simulation.images()))


def test_neighbours_crowd_the_edge_and_leave_the_centre():
    alone = simulated()[1]
    few, many = (np.var(simulated(neighbours=count)[1] - alone, 0) for count in (1, 3))
    assert few[DISTANCE > 0.45].mean() > 5 * few[DISTANCE < 0.15].mean()
    assert many[DISTANCE > 0.45].mean() / few[DISTANCE > 0.45].mean() == pytest.approx(3, rel=0.3)


def test_a_layer_is_patchy_and_lies_in_contact():
    (simulation, images), alone = simulated(layer=0.6), simulated()[1]
    crowding = images - alone
    assert crowding[:, DISTANCE > 0.45].std(1).mean() > 3 * crowding[:, DISTANCE < 0.15].std(1).mean()
    assert 0.03 < np.mean(crowding.max((1, 2)) < 0.1) < 0.25  # the share of those that are alone
    assert 0.1 < np.mean(angles_between(simulation.given_poses.rotations, simulation.poses.rotations)) < 10


def test_ice_has_its_share_of_the_noise_and_differs_between_micrographs():
    simulation, images = simulated(particles=1000, snr=1e-6, ice=0.5, ctf=True)
    assert images.var() == pytest.approx(1, abs=0.02)
    expected = 0.5 + 0.5 * simulation.thickness
    assert np.allclose(images.reshape(20, -1).var(1), expected[::50], atol=0.06)
    assert np.ptp(expected) > 0.25
    power = np.mean(np.abs(np.fft.fft2(images, norm="ortho")) ** 2, 0)
    assert power[0, 1] < 0.6 < 1 < power[0, 12]  # the CTF is near 0 at first, and then near 1


def test_thick_ice_fades_the_particles():
    simulation, images = simulated(particles=500, ice=0.5)
    assert correlation(simulation.thickness, images.std((1, 2)) / simulated(particles=500)[1].std((1, 2))) < -0.98


def test_junk_of_every_kind_replaces_the_particle():
    (simulation, images), (_, alone) = simulated(junk=0.4), simulated()
    assert (simulation.junk.sum(), set(simulation.junk_kinds)) == (80, {"", *JUNK_KINDS})
    assert np.allclose(images[~simulation.junk], alone[~simulation.junk], atol=1e-2)
    assert images[simulation.junk_kinds == "empty"].std() == pytest.approx(1, abs=0.05)
    assert np.mean([correlation(*pair) for pair in zip(images[simulation.junk], alone[simulation.junk])]) < 0.6


def test_junk_and_misaligned_particles_fit_their_poses_in_relions_projection(tmp_path):
    require("relion_project")
    data = make_data(tmp_path, states=1, particles=120, snr=2.0, junk=0.3, misaligned=0.3)
    simulation, images, given = data.simulation, data.images(), rotations_of(data.tables()[1])
    errors = angles_between(given, simulation.poses.rotations)
    assert errors[simulation.misaligned].min() > 29.99
    assert errors[~simulation.misaligned & ~simulation.junk].max() < 0.01
    arguments = "relion_project --i true_map_1.mrc --ang particles.star --o posed --angpix 8 --ctf"
    subprocess.run(arguments.split(), cwd=tmp_path, check=True, capture_output=True)
    posed = mrcfile.read(tmp_path / "posed.mrcs")
    for lost in (simulation.misaligned, np.isin(simulation.junk_kinds, ["ice", "broken", "overlap"])):
        fits = np.array([[correlation(image, view) for view in posed] for image in images[lost]])
        own = fits[np.arange(lost.sum()), np.flatnonzero(lost)]
        assert np.median(np.mean(fits < own[:, None], 1)) > 0.95


def test_a_domain_swings_as_a_turned_map_does():
    box, rotation = 48, random_rotations(1, np.random.default_rng(0))
    volume = phantom_states(box, 1)[0]
    simulation, images = simulated([volume], rotation, particles=6, motion_degrees=[120])
    (domain,), still = simulation.molecule.domains, simulated([volume], rotation, particles=1)[1][0]
    assert (volume * domain.mask).sum() / volume.sum() == pytest.approx(0.15, abs=0.04)
    assert 60 < np.ptp(simulation.motions) <= 120
    row = np.abs(simulation.motions).argmax()
    back = from_rotation_vectors(np.radians(simulation.motions[row]) * domain.axis[None])[0].T[::-1, ::-1]
    hinge = domain.hinge[::-1] * box + box // 2
    turned = volume * (1 - domain.mask) + affine_transform(volume * domain.mask, back, hinge - back @ hinge)
    expected = simulated([turned], rotation, particles=1)[1][0]
    assert correlation(images[row], expected) > 0.998 > 0.99 > correlation(images[row], still)


def test_two_domains_are_apart_and_independent():
    simulation = Simulation(MAPS, Recipe(motion_degrees=[40, 20]))
    first, second = simulation.molecule.domains
    assert np.linalg.norm(first.hinge - second.hinge) > 0.15
    assert abs(correlation(*simulation.motions.T)) < 0.1
    assert np.ptp(simulation.motions, 0) == pytest.approx([40, 20], rel=0.02)


def test_a_belt_rings_the_axis_and_has_many_weak_directions():
    alone = simulated(rotations=np.eye(3))[1]
    belts = simulated(rotations=np.eye(3), belt=0.5)[1] - alone
    mean, molecule = (images.mean(0) - images[:, DISTANCE > 0.55].mean() for images in (belts, alone))
    assert mean.sum() / molecule.sum() == pytest.approx(0.5, rel=0.1)
    assert mean[DISTANCE < 0.1].max() < 0.05 * mean.max()
    variances = np.linalg.svd((belts - belts.mean(0)).reshape(len(belts), -1), compute_uv=False) ** 2
    assert variances[0] < 0.25 * variances.sum()


@pytest.mark.parametrize("name", ["model.pdb", "model.pdb.gz", "model.cif"])
def test_an_atomic_model_gives_gemmis_density(name, tmp_path):
    places = np.random.default_rng(1).normal(0, (9, 6, 4), (80, 3))
    places -= places.mean(0)
    structure = gemmi.read_structure(str(write_model(tmp_path / "model.pdb", places + 50)))
    structure.setup_entities()
    structure.make_mmcif_document().write_file(str(tmp_path / "model.cif"))
    (tmp_path / "model.pdb.gz").write_bytes(gzip.compress((tmp_path / "model.pdb").read_bytes()))
    simulate_files([tmp_path / name], tmp_path / "out", 2, 50, False, particles=2, pixel_size_angstrom=2)
    structure.remove_waters()
    structure.cell, structure.spacegroup_hm = gemmi.UnitCell(100, 100, 100, 90, 90, 90), "P 1"
    calculator = gemmi.DensityCalculatorE()
    calculator.grid.setup_from(structure)
    calculator.d_min, calculator.blur = 6, 100
    calculator.put_model_density_on_grid(structure[0])
    ours = mrcfile.read(tmp_path / "out" / "true_map_1.mrc")
    assert correlation(low_pass(ours, 0.8), low_pass(np.array(calculator.grid).T, 0.8)) > 0.98


def test_the_command_keeps_models_aligned_and_writes_the_truth(tmp_path):
    places = np.random.default_rng(2).normal(0, 10, (60, 3))
    models = [write_model(tmp_path / f"{shift}.pdb", places + (shift, 0, 0)) for shift in (0, 6)]
    faults = [
        "--neighbours",
        "1",
        "--ice",
        "0.3",
        "--junk",
        "0.1",
        "--misaligned",
        "0.2",
        "--motion",
        "20",
        "30",
        "--belt",
        "0.1",
    ]
    done = command("simulate", *models, "-o", tmp_path, "-n", 50, "--box", 32, *faults)
    assert (done.returncode, done.stderr) == (0, "")
    optics, truth = read_star(tmp_path / "truth.star")
    first, second = (np.array(center_of_mass(mrcfile.read(tmp_path / f"true_map_{k}.mrc"))) for k in (1, 2))
    assert first == pytest.approx([16] * 3, abs=0.1)
    assert (second - first) * optics.numbers("rlnImagePixelSize") == pytest.approx([0, 0, 6], abs=0.3)
    assert (truth.numbers("cmcJunk").sum(), truth.numbers("cmcMisaligned").sum()) == (5, 10)
    assert np.array_equal(truth.numbers("rlnClassNumber") == 0, truth.numbers("cmcJunk") == 1)
    assert not [name for name in read_star(tmp_path / "particles.star")[1].columns if name.startswith("cmc")]


@pytest.mark.parametrize(
    ("names", "recipe", "words"),
    [
        ([], {"junk": 0.7, "misaligned": 0.4}, "at most 1 together"),
        ([], {"ice": 1}, "below 1"),
        ([], {"layer": 1.5}, "from 0 to 1"),
        ([], {"neighbours": float("nan")}, "from 0 to 10"),
        ([], {"motion_degrees": [10] * 4}, "At most 3 domains"),
        ([], {"belt": -1}, "0 or more"),
        (["model.pdb"], {"pixel_size_angstrom": 0.5}, "does not fit"),
        (["model.pdb", "map.mrc"], {}, "in one form"),
        (["text.pdb"], {}, "text.pdb: holds no atoms"),
        (["text.cif"], {}, "text.cif: cannot be read"),
        (["absent.pdb"], {}, "absent.pdb: cannot be read"),
    ],
)
def test_bad_recipes_are_refused_before_anything_is_written(names, recipe, words, tmp_path):
    write_model(tmp_path / "model.pdb", np.eye(3) * 30)
    for name in ("text.pdb", "text.cif"):
        (tmp_path / name).write_text("no model")
    with pytest.raises(InputError, match=words):
        simulate_files([tmp_path / name for name in names], tmp_path / "out", 2, 32, False, **recipe)
    assert not (tmp_path / "out").exists()
