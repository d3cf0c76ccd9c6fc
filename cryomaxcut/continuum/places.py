"""Where in the molecule the directions of a spread lie. What moves independently mostly lies apart."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
from scipy.sparse.csgraph import connected_components

from ..imaging.lattice import gaussian_matrix, separable
from ..states.assessment import Pass
from ..states.evidence import not_states
from ..states.sample import Sample
from .latent import Span

_WIDTH = 0.04  # of the box: it joins the two lobes of a displacement
_PLACES = np.linspace(-0.5, 0.5, 21)
_SWEEPS = 8
_SAME_SITE, _TOUCHING = 0.5, 0.15  # cosines between two directions' maps of power
_CORE = 0.25  # of the peak power, which is half of the peak deviation
_ONE_SIGNED = 0.5  # a domain that moves has up to 0.15, a belt 0.35, and a subunit that binds 0.7 or more
_HARMLESS = 0.75  # of a direction's energy. A large domain's motion is up to half a turn of the whole


@dataclass(frozen=True)
class Places:
    """The volumes of a latent space's d axes."""

    sample: Sample
    consensus: np.ndarray
    volumes: np.ndarray  # (d, n, n, n)

    @staticmethod
    def of(found: Pass, span: Span) -> Places:
        """For the `span` of this pass's model."""
        return Places(found.sample, found.model.consensus, span.volumes(found.model))

    @cached_property
    def _products(self) -> np.ndarray:
        down, volumes = gaussian_matrix(_PLACES, self.sample.lattice.axis, _WIDTH), self.volumes
        return np.array([separable(volumes * volume, down).reshape(len(volumes), -1) for volume in volumes], float)

    def volumes_of(self, directions: np.ndarray) -> np.ndarray:
        """(S, n, n, n) for (S, d) `directions`."""
        return np.tensordot(directions.astype(np.float32), self.volumes, 1)

    def separated(self, spread: np.ndarray) -> list[np.ndarray]:
        """The same (S, d) `spread` in parts that lie apart."""
        rows = self._localised(spread)
        return [rows[members] for members in self._linked(list(rows[:, None]), _SAME_SITE)]

    def coincide(self, first: np.ndarray, second: np.ndarray) -> bool:
        """Whether two spreads lie at the same site."""
        return len(self._linked([first, second], _SAME_SITE)) == 1

    def touching(self, spreads: list[np.ndarray]) -> list[np.ndarray]:
        """For each chain of `spreads` that touch one another, their indices."""
        return self._linked(spreads, _TOUCHING) if spreads else []

    def covered_by(self, spread: np.ndarray) -> np.ndarray:
        """(n, n, n) from 0 to 1: where `spread` lies."""
        power = separable(np.sum(self.volumes_of(spread) ** 2, 0), self.sample.lattice.blur(_WIDTH / 2))
        return np.clip(power / np.float32(_CORE * power.max() + 1e-30), 0, 1)

    def moves(self, spread: np.ndarray) -> bool:
        """Whether density moves along `spread`, and does not come and go."""
        volumes = self.volumes_of(self._localised(spread))
        return bool(np.abs(np.sum(volumes * np.abs(volumes), (1, 2, 3))).sum() < _ONE_SIGNED * np.sum(volumes**2))

    def is_harmless(self, spread: np.ndarray) -> bool:
        """Whether `spread` is mostly a change of pose, background, scale or filter."""
        part, whole = (self.sample.energies(np.tensordot(spread, v, 1)).sum() for v in (self._harmless, self.volumes))
        return bool(part > _HARMLESS * whole)

    @cached_property
    def _harmless(self) -> np.ndarray:
        return self.sample.part_in_span(self.volumes, not_states(self.sample, self.consensus))

    def _linked(self, spreads: list[np.ndarray], cosine: float) -> list[np.ndarray]:
        power = np.array([np.tensordot(spread.T @ spread, self._products) for spread in spreads])
        power /= np.linalg.norm(power, axis=1, keepdims=True) + 1e-30
        count, numbers = connected_components(power @ power.T > cosine)
        return [np.flatnonzero(numbers == number) for number in range(count)]

    def _localised(self, spread: np.ndarray) -> np.ndarray:
        return _localising(np.tensordot(spread, spread @ self._products, 1)) @ spread if len(spread) > 1 else spread


def _localising(products: np.ndarray) -> np.ndarray:
    """The (S, S) rotation after which the volumes overlap least.

    Jacobi's angles for many matrices at once: Cardoso and Souloumiac, SIAM J. Matrix Anal. Appl. 17 (1996) 161.
    """
    products, turn = products.copy(), np.eye(len(products))
    for a, b in list(combinations(range(len(turn)), 2)) * _SWEEPS:
        unequal, shared = products[a, a] - products[b, b], 2 * products[a, b]
        angle = np.arctan2(2 * unequal @ shared, unequal @ unequal - shared @ shared) / 4
        step = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
        turn[[a, b]], products[[a, b]] = step @ turn[[a, b]], np.tensordot(step, products[[a, b]], 1)
        products[:, [a, b]] = step @ products[:, [a, b]]
    return turn
