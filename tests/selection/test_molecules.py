"""Which maps need a frame of their own, judged on images of the maps themselves."""

import numpy as np
import pytest
from helpers import ball, symmetric_molecule
from scipy.ndimage import affine_transform

from cryomaxcut.alignment.ab_initio import Aligner, MoleculeSorter, Reference
from cryomaxcut.alignment.centring import Centring
from cryomaxcut.imaging.lattice import Lattice
from cryomaxcut.imaging.poses import Poses, angles_between, from_euler, random_rotations
from cryomaxcut.imaging.spectra import Spectra
from cryomaxcut.runtime.executor import Executor
from cryomaxcut.selection.molecules import MapComparison
from cryomaxcut.simulation.phantom import phantom_states

RADIUS, EACH = 12, 150
LATTICE = Lattice(RADIUS)
BOX = len(LATTICE.sphere)
TURN = from_euler(np.array([[40.0, 70, 110]]))[0]


def compared(*maps):
    """A comparison on whitened images of two `maps`, the maps that those give, and their rotations."""
    rng, labels = np.random.default_rng(0), np.repeat([0, 1], EACH)
    poses = Poses(random_rotations(2 * EACH, rng), np.zeros((2 * EACH, 2)))
    slices = LATTICE.project(np.array(maps, "f4"), poses.rotations.astype("f4"), Executor())
    clean = slices[labels, np.arange(2 * EACH)]
    values = clean * np.sqrt(8 / np.mean(np.abs(clean) ** 2)) + rng.normal(size=(*clean.shape, 2)) @ [1, 1j]
    images, aligner = Spectra(values.astype("c8"), np.ones(values.shape, "f4")), Aligner(RADIUS, 0, rng, Executor())
    centring = Centring.of(images, poses.shifts, 0)
    volumes = (aligner.map_from(LATTICE, images.take(labels == k), poses[labels == k]) for k in range(2))
    return MapComparison(images, aligner), [Reference(one, RADIUS, centring) for one in volumes], poses.rotations


def turned(volume):
    return affine_transform(volume, TURN, BOX // 2 - TURN @ np.full(3, BOX // 2))


@pytest.mark.parametrize("molecule", [phantom_states(BOX, 1)[0], symmetric_molecule("D2", 1, BOX)], ids=["C1", "D2"])
@pytest.mark.parametrize("hand", [1, -1])
def test_a_molecule_in_another_frame_or_hand_is_a_repeat(molecule, hand):
    comparison, (first, second), _ = compared(molecule, turned(np.roll(molecule[::hand], hand < 0, 0)))
    assert comparison.is_repeat(second, [first])
    assert not comparison.is_unlike(second, [first])


def test_a_state_whose_poses_another_map_finds_needs_no_frame():
    first, second = phantom_states(BOX, 2)
    comparison, maps, _ = compared(first, turned(second))
    assert comparison.drop_states(maps) == maps[:1]


def test_a_dense_domain_that_draws_the_images_to_wrong_poses_makes_a_molecule():
    """Either map explains much of the other's images, by laying its own domain on theirs."""
    core = phantom_states(BOX, 1)[0]
    domains = (core.max() * ball(BOX, centre, 0.1) for centre in ((0.16, -0.22, 0.12), (-0.12, 0.19, -0.16)))
    comparison, maps, rotations = compared(*(core + domain for domain in domains))
    assert comparison.is_unlike(maps[1], maps[:1])
    assert len(comparison.drop_states(maps)) == 2
    poses, found = MoleculeSorter(maps, np.ones(len(LATTICE.disc)), Executor())(comparison.images)
    assert np.mean(found == np.repeat([0, 1], EACH)) > 0.98
    assert np.mean(angles_between(poses.rotations, rotations) < 15) > 0.9
