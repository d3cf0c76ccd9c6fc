"""Which maps need a frame of their own, judged on images of the maps themselves."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import ball, symmetric_molecule
from scipy.ndimage import affine_transform

from cryomaxcut.alignment.ab_initio import Aligner, MoleculeSorter, Reference
from cryomaxcut.alignment.centring import Centring
from cryomaxcut.alignment.search import best_of
from cryomaxcut.imaging.lattice import Lattice
from cryomaxcut.imaging.poses import Poses, angles_between, from_euler, random_rotations, registered
from cryomaxcut.imaging.spectra import Spectra
from cryomaxcut.runtime.executor import Executor
from cryomaxcut.selection.molecules import MapComparison, is_worth_trying
from cryomaxcut.simulation.phantom import phantom_states
from cryomaxcut.stages.molecules import _consensus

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


def test_a_map_that_began_as_a_blend_gets_a_new_start():
    """What is left of it has the poses of another molecule, which refining does not mend for this pair."""
    comparison, (first, second), rotations = compared(symmetric_molecule("D2", 2, BOX), phantom_states(BOX, 1, 2)[0])
    own = np.arange(2 * EACH) >= EACH
    lent = comparison.match([first])[0].poses[own]
    left = replace(second, volume=comparison.aligner.map_from(LATTICE, comparison.images.take(own), lent))

    def share_of_right_poses():
        matches = comparison.match(comparison.refine_on_own_images([first, left]))
        found = (registered(match.poses.rotations[own], rotations[own]) for match in matches)
        return max(np.mean(angles_between(one, rotations[own]) < 15) for one in found)

    comparison.origins[left] = own
    assert share_of_right_poses() < 0.5
    comparison.origins[left] = np.ones_like(own)
    assert share_of_right_poses() > 0.9


def test_a_part_of_the_images_that_gave_no_molecule_is_tried():
    def first(count):
        return np.arange(3000) < count

    assert is_worth_trying(first(1400), [first(2000)])
    assert not is_worth_trying(first(1900), [first(400), first(2000)])
    assert not is_worth_trying(first(90), [])


def test_a_new_molecule_takes_the_place_of_a_map_that_adds_nothing():
    comparison, (first, _), _ = compared(phantom_states(BOX, 1)[0], symmetric_molecule("D2", 2, BOX))
    second, again = np.arange(2 * EACH) >= EACH, replace(first, volume=0.3 * turned(first.volume))
    *_, proposed = comparison.proposals(_consensus(comparison, first), second, [first, again])
    agree = np.mean(best_of(comparison.match(proposed))[1] == second)
    assert len(proposed) == 2
    assert max(agree, 1 - agree) > 0.98
