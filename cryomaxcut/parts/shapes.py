"""The blends of a linear model's volumes that add density and take none away. They are the candidates for parts."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.linalg import null_space

from ..continuum.one_signed import BLUR, one_signed_blends
from ..imaging.lattice import Lattice, separable
from ..imaging.molecule import solvent_level
from ..mixture.model import Model
from ..reconstruction.level import body_density
from ..reconstruction.masks import molecule_in

_OUTLINE, _CORE = 0.1, 0.5  # of a volume's peak
_NEAR, _MARGIN = 0.15, 0.04  # of the box


@dataclass(frozen=True)
class Shapes:
    """P candidates. Each has an amount with a mean of 0 and a variance of 1, and the amounts may be correlated."""

    directions: np.ndarray  # (P, R): blends of the model's factors, for an amount of 1
    volumes: np.ndarray  # (P, n, n, n) the same, blurred, in units of the density inside the molecule
    consensus: np.ndarray  # likewise
    rest: np.ndarray  # (n, n, n) likewise: the standard deviation that the factors' other directions give

    @staticmethod
    def of(model: Model, lattice: Lattice, near: np.ndarray) -> Shapes:
        """Return the candidates of a linear model, within the mask `near`."""
        consensus = separable(model.consensus, lattice.blur(BLUR))
        consensus -= solvent_level(lattice, consensus)
        unit = body_density(consensus) or 1.0
        volumes = separable(model.factors.mean(0), lattice.blur(BLUR)) * near / unit
        directions = one_signed_blends(volumes.reshape(model.rank, -1).astype(float))
        directions *= np.sqrt(np.diag(np.linalg.inv(directions @ directions.T)))[:, None]
        rest = np.linalg.norm(
            np.tensordot(null_space(np.r_[directions, np.zeros((1, model.rank))]).T, volumes, 1), axis=0
        )
        return Shapes(directions, np.tensordot(directions, volumes, 1), consensus / unit, rest)

    @property
    def correlations(self) -> np.ndarray:
        """The (P, P) correlations of the amounts. The factors' other directions are independent of them."""
        return np.linalg.inv(self.directions @ self.directions.T)

    @property
    def densities(self) -> np.ndarray:
        """The (P,) density in the core of each volume."""
        return np.array([np.average(one, weights=np.maximum(one - _CORE * one.max(), 0)) for one in self.volumes])

    @property
    def crowding(self) -> np.ndarray:
        """The (P, P + 1) peaks of each other candidate, and of the `rest`, near each one and over its own peak."""
        rows = []
        for volume in self.volumes:
            is_near = ndimage.distance_transform_edt(volume < _CORE * volume.max()) < _NEAR * len(volume)
            rows.append(np.r_[self.volumes[:, is_near].max(1), self.rest[is_near].max()] / volume.max())
        return np.array(rows) * (1 - np.eye(len(rows), len(rows) + 1))

    @property
    def surroundings(self) -> np.ndarray:
        """A soft (n, n, n) mask of the candidates' cores, with a margin."""
        cores = (self.volumes >= _CORE * self.volumes.max((1, 2, 3), keepdims=True)).any(0)
        distance = ndimage.distance_transform_edt(~cores) / len(cores)
        return np.clip(2 - distance / _MARGIN, 0, 1).astype(np.float32)

    def place(self, index: int) -> list[float]:
        """Return (z, y, x) in fractions of the box, from its corner: the centre of one volume's heaviest piece."""
        volume = self.volumes[index]
        pieces, _ = ndimage.label(volume > _CORE * volume.max())
        heaviest = 1 + np.bincount(pieces.ravel(), volume.ravel())[1:].argmax()
        return [round(float(at) / len(volume), 4) for at in ndimage.center_of_mass(volume, pieces, heaviest)]

    def masses(self, values: dict[int, np.ndarray]) -> dict[int, float]:
        """Return some candidates' shares of the molecule that has them all, from their amounts absent and present."""
        whole = self.consensus + sum(present * self.volumes[index] for index, (_, present) in values.items())
        total = whole[molecule_in(whole)].sum()
        pieces = {index: np.ptp(own) * self.volumes[index] for index, own in values.items()}
        return {index: float(piece[piece > _OUTLINE * piece.max()].sum() / total) for index, piece in pieces.items()}
