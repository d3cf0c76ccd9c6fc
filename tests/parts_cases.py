"""Molecules with parts that come and go."""

from typing import NamedTuple

import numpy as np
from helpers import Data, ball, make_data
from scipy import ndimage

from cryomaxcut.reconstruction.level import body_density
from cryomaxcut.simulation.phantom import phantom_states

BOX_ANGSTROM = 256


class PartsData(NamedTuple):
    data: Data
    patterns: np.ndarray  # (states, parts) of 0 and 1
    places: np.ndarray  # (parts, 3): x, y and z in Å, from the corner
    masses: np.ndarray  # shares of the whole

    @property
    def has(self):
        return self.patterns[self.data.labels]

    def matches(self, results):
        """For each part of a result, the true one within 15 Å, or -1."""
        distances = [np.linalg.norm(self.places - part["place_angstrom"], axis=1) for part in results.parts]
        return [int(own.argmin()) if own.min(initial=99) < 15 else -1 for own in distances]


def independent(occupancies):
    """All patterns of some parts, and their shares."""
    patterns = (np.arange(2 ** len(occupancies))[:, None] >> np.arange(len(occupancies))) & 1
    return patterns, np.prod(np.where(patterns, occupancies, 1 - np.array(occupancies)), 1)


def make_parts(folder, patterns, shares, radii, box=32, molecule=0, **recipe):
    """Balls of these `radii`, as fractions of the box, lie far apart on the surface of a molecule."""
    core = phantom_states(box, 1, molecule)[0]
    blurred = ndimage.gaussian_filter(core, box / 32)
    outside = ndimage.distance_transform_edt(blurred < 0.4 * body_density(blurred)) / box
    sites = (np.argwhere((outside > 0.03) & (outside < 0.07))[:, ::-1] - box // 2) / box
    sites = np.random.default_rng(molecule).permutation(sites[np.linalg.norm(sites, axis=1) < 0.3])
    centres = sites[:0]
    for _ in radii:
        nearest = np.linalg.norm(sites[:, None] - centres, axis=2).min(1, initial=1)
        centres = np.r_[centres, sites[[nearest.argmax()]]]
    pieces = [body_density(blurred) * ball(box, centre, radius) for centre, radius in zip(centres, radii)]
    maps = [core + sum(piece for piece, has in zip(pieces, pattern) if has) for pattern in patterns]
    data = make_data(folder, box, maps=maps, shares=list(shares), **recipe)
    masses = np.array([piece.sum() for piece in pieces]) / (core + sum(pieces)).sum()
    return PartsData(data, np.array(patterns), (centres + 0.5) * BOX_ANGSTROM, masses)
