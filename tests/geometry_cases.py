"""Molecules whose symmetry lies anywhere, and data sets in different frames."""

import numpy as np
from helpers import make_data, rotations_of, save_star, set_rotations
from scipy.ndimage import affine_transform

from cryomaxcut.imaging.poses import Poses, random_rotations
from cryomaxcut.imaging.symmetry import operators
from cryomaxcut.io.optics import SHIFTS_ANGSTROM
from cryomaxcut.simulation.phantom import phantom_states

BOX, PIXEL = 40, 5.0


def poses_of(table, box_angstrom=BOX * PIXEL):
    return Poses(rotations_of(table), np.stack([table.numbers(name) for name in SHIFTS_ANGSTROM], 1) / box_angstrom)


def set_poses(data, poses, box_angstrom=BOX * PIXEL):
    optics, table = data.tables()
    set_rotations(table, poses.rotations)
    for name, values in zip(SHIFTS_ANGSTROM, poses.shifts.T):
        table.set(name, values * box_angstrom)
    save_star(data.star, [optics, table])


def blobs(places):
    x, y, z = np.exp(-0.5 * (np.arange(BOX) - BOX // 2 - BOX * places.T[:, :, None]) ** 2)
    return np.einsum("bz,by,bx->zyx", z, y, x).astype("f4")


def random_subunit(name, rng):
    """The places of the blobs of one subunit: a few domains anywhere in a ball, so that it has no symmetry itself."""
    order = len(operators(name))
    domains = random_rotations(max(2, 8 // order), rng)[:, 0]
    domains *= rng.uniform(0.5, 1, (len(domains), 1)) * (0.28 if order > 20 else 0.22)
    return np.repeat(domains, max(3, 20 // order), 0) + rng.normal(0, 0.03, (len(domains) * max(3, 20 // order), 3))


def random_symmetric(folder, name, frame, extras=((),), scrambled=True, **recipe):
    """Particles of a molecule whose group lies in a `frame`, and that group's rotations.

    Each state has some `extras` places of blobs. `scrambled` poses are at any of the equal ones.
    """
    rng, group = np.random.default_rng(recipe.get("seed", 0)), operators(name)
    body = (random_subunit(name, rng) @ group).reshape(-1, 3)
    maps = [blobs(frame(np.r_[body, np.reshape(extra, (-1, 3))])) for extra in extras]
    data = make_data(folder, BOX, maps=maps, pixel_size_angstrom=PIXEL, **recipe)
    poses = frame.inverse.of(poses_of(data.tables()[1]))
    turns = group[rng.integers(len(group), size=len(poses.shifts)) * scrambled]
    set_poses(data, frame.of(Poses(turns @ poses.rotations, poses.shifts)))
    return data, frame.matrix @ group @ frame.matrix.T


def two_data_sets(folder, change, shares=(0.5, 0.5), motion="binding", particles=1000, seed=0, **recipe):
    """Two sets with these `shares` of a second state. The `change` takes the second set into the frame of the first."""
    maps, centre, sets = phantom_states(BOX, 2, seed, motion), np.full(3, BOX // 2), []
    for number, (scale, share) in enumerate(zip((1, change.scale), shares)):
        own = [affine_transform(one, np.eye(3) * scale, centre - centre * scale) for one in maps]
        counts = dict(particles=particles, shares=(1.01 - share, share + 0.01), seed=2 * seed + number)
        sets.append(make_data(folder / "ab"[number], BOX, maps=own, pixel_size_angstrom=PIXEL, **counts, **recipe))
    set_poses(sets[1], change._replace(scale=1).inverse.of(poses_of(sets[1].tables()[1])))
    return sets
