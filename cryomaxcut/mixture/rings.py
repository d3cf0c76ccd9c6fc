"""How crowded a particle is shows as rings around it. Every pose sees them alike, so any two maps could fit them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh
from scipy.special import j0, j1

from ..imaging.lattice import Lattice

_RIDGE = 1e-3  # for rings that lie closer than the shells resolve
# A blend of rings with v times the variance of the noise keeps v to the minus this of its amplitude. With ½ it would be
# left as strong as noise, which loses least of a state's mass; but v is only roughly known.
_SHRINKAGE = 0.75


class RingFit(NamedTuple):
    """The least squares of N images by their slices and Q rings."""

    residuals: np.ndarray  # (N, P) what the slices leave, which still holds the rings
    amounts: np.ndarray  # (N, Q)
    grams: np.ndarray  # (N, 1 + Q, 1 + Q) of the slice and the rings

    @property
    def errors(self) -> np.ndarray:
        """The (N, Q, Q) covariance of the amounts in unit noise."""
        return np.linalg.inv(self.grams)[:, 1:, 1:]


def rings_beyond(lattice: Lattice, edge: float) -> np.ndarray:
    """Return the (Q, P) spectra of thin rings, a voxel apart, from the radius `edge` to the side of the box.

    The last is all that lies beyond them. An image has no mean, so that is the negative of a disc.
    """
    radii = np.arange(edge, 0.5 + 0.5 / lattice.size, 1 / lattice.size)
    phases = 2 * np.pi * np.outer(radii, np.hypot(*lattice.disc.points))
    return np.r_[j0(phases), j1(phases[-1:]) / phases[-1:]].astype(np.float32)


def fit_rings(values: np.ndarray, ctf: np.ndarray, slices: np.ndarray, rings: np.ndarray) -> RingFit:
    """Fit the centred (N, P) `values` with their `slices` and the (Q, P) `rings`, all seen through the `ctf`."""
    seen, count = slices * ctf, len(rings)
    grams, overlaps = (
        np.empty((len(ctf), count + 1, count + 1), np.float32),
        np.empty((len(ctf), count + 1), np.float32),
    )
    grams[:, 0, 0], overlaps[:, 0] = (np.einsum("np,np->n", _floats(seen), _floats(other)) for other in (seen, values))
    grams[:, 0, 1:] = grams[:, 1:, 0] = (seen.real * ctf) @ rings.T
    grams[:, 1:, 1:] = (ctf**2 @ (rings[:, None] * rings).reshape(count**2, ctf.shape[1]).T).reshape(
        len(ctf), count, count
    )
    overlaps[:, 1:] = (values.real * ctf) @ rings.T
    grams += np.eye(count + 1, dtype=np.float32) * (_RIDGE * grams + np.float32(1e-9))
    amounts = np.linalg.solve(grams, overlaps[:, :, None])[:, :, 0]
    return RingFit(values - amounts[:, :1] * seen, amounts[:, 1:], grams)


def _floats(values: np.ndarray) -> np.ndarray:
    return values.view(np.float32)


def crowding_part(moments: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Return the (Q, Q) matrix that takes an image's amounts to their part that is crowding.

    `moments` is the mean outer product of the amounts, and `errors` the part of that which noise would give.
    """
    variances, axes = eigh(moments, (errors + errors.T) / 2)
    removed = 1 - np.maximum(variances, 1) ** -_SHRINKAGE
    return ((axes * removed) @ np.linalg.inv(axes)).astype(np.float32)
