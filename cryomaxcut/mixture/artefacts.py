"""The ways in which two maps of one state can differ: by a pose, a scale, a background, a filter or wrong poses."""

from __future__ import annotations

import numpy as np

from ..imaging.lattice import Lattice
from ..imaging.molecule import distortions, envelope, image_radius, pose_derivatives, without_spherical_mean
from .sample import Sample

_SHELLS, _SHELL_WIDTH = 4, 0.05  # around the molecule; a fraction of the box
_FILTER_SHELLS = 2  # between the knots of a filter


def artefact_part(sample: Sample, consensus: np.ndarray, differences: np.ndarray) -> np.ndarray:
    """Return the part of (L, n, n, n) `differences` from the `consensus` that artefacts can explain."""
    return sample.part_in_span(differences, _artefact_volumes(sample, consensus))


def _artefact_volumes(sample: Sample, consensus: np.ndarray) -> np.ndarray:
    lattice = sample.lattice
    if sample.is_cut_out:  # there, a change of pose is a domain that moves, and a filter one that is absent
        ramps = np.broadcast_arrays(*np.ix_(lattice.axis, lattice.axis, lattice.axis))
        return np.array(ramps) * lattice.sphere
    mask = envelope(lattice, consensus)
    parts = [pose_derivatives(lattice, consensus, mask), _backgrounds(lattice, consensus, mask)]
    if not sample.subtracted:  # of a small remainder, these together can make it vanish
        blur_and_scale = distortions(lattice, consensus, mask)[:2]
        parts += [blur_and_scale, _filters(lattice, consensus), _wrong_poses(lattice, consensus)]
    return np.concatenate(parts)


def _backgrounds(lattice: Lattice, consensus: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Return volumes that span a ramp in the ice, and the smooth mean of neighbours: more, or more on some side."""
    z, y, x = np.broadcast_arrays(*np.ix_(lattice.axis, lattice.axis, lattice.axis))
    radii = np.linspace(image_radius(lattice, consensus) + _SHELL_WIDTH, 0.5, _SHELLS, dtype=np.float32)
    shells = [np.exp(-0.5 * ((lattice.distance - radius) / _SHELL_WIDTH) ** 2) for radius in radii]
    around = [shell * side for shell in shells for side in (1, x, y, z)]
    around += [x * y, y * z, z * x, x * x - y * y, y * y - z * z]
    return np.concatenate([[x, y, z], around * (1 - mask)]) * lattice.sphere


def _filters(lattice: Lattice, consensus: np.ndarray) -> np.ndarray:
    """Return volumes that span any filter of the `consensus`: a contrast, a blur, or a wrong CTF."""
    knots = np.arange(0, lattice.radius + _FILTER_SHELLS, _FILTER_SHELLS)[:, None, None, None]
    bands = np.maximum(1 - np.abs(lattice.frequency - knots) / _FILTER_SHELLS, 0) * lattice.passband
    return lattice.filtered(consensus, bands)


def _wrong_poses(lattice: Lattice, consensus: np.ndarray) -> np.ndarray:
    """Return, band by band, what particles at random poses lose of the `consensus`: all but its spherical mean."""
    return lattice.filtered(without_spherical_mean(lattice, consensus[None]), lattice.bands)
