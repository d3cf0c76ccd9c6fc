"""Where in the molecule the directions of a spread lie. What moves independently mostly lies apart."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
from scipy.sparse.csgraph import connected_components

from ..imaging.lattice import gaussian_matrix, separable
from ..mixture.artefacts import artefact_part
from ..mixture.e_step import Fit
from ..mixture.sample import Sample
from ..thresholds import THRESHOLDS
from .latent import Span

_WIDTH = 0.04  # of the box: it joins the two lobes of a displacement
_PLACES = np.linspace(-0.5, 0.5, 21)
_SWEEPS = 8


@dataclass(frozen=True)
class Places:
    """The volumes of a latent space's d axes."""

    sample: Sample
    consensus: np.ndarray
    volumes: np.ndarray  # (d, n, n, n)

    @staticmethod
    def of(fit: Fit, span: Span) -> Places:
        """Return the volumes of the `span` of this fit's model."""
        return Places(fit.sample, fit.model.consensus, span.volumes(fit.model))

    @cached_property
    def _products(self) -> np.ndarray:
        """(d, d, m): the blurred products of the volumes, in the fewest numbers that keep their inner products."""
        down, volumes, count = (
            gaussian_matrix(_PLACES, self.sample.lattice.axis, _WIDTH),
            self.volumes,
            len(self.volumes),
        )
        products = np.array(self.sample.executor.map(lambda volume: separable(volumes * volume, down), volumes), float)
        products = products.reshape(count**2, -1)
        energies, axes = np.linalg.eigh(products @ products.T)
        return (axes * np.sqrt(np.maximum(energies, 0)))[:, -count * (count + 1) // 2 :].reshape(count, count, -1)

    def volumes_of(self, directions: np.ndarray) -> np.ndarray:
        """Return the (S, n, n, n) volumes of (S, d) `directions`."""
        return np.tensordot(directions.astype(np.float32), self.volumes, 1)

    def separate(self, spread: np.ndarray) -> list[np.ndarray]:
        """Return the same (S, d) `spread` in parts that lie apart."""
        rows = self.localised(spread)
        return [rows[members] for members in self._linked(list(rows[:, None]), THRESHOLDS.same_site)]

    def coincide(self, spreads: list[np.ndarray]) -> bool:
        """Return whether all `spreads` lie at one site."""
        return not spreads or len(self._linked(spreads, THRESHOLDS.same_site)) == 1

    def touching(self, spreads: list[np.ndarray]) -> list[np.ndarray]:
        """Return the indices of each chain of `spreads` that touch one another."""
        return self._linked(spreads, THRESHOLDS.touching) if spreads else []

    def one_signed_share(self, spread: np.ndarray) -> float:
        """Return how far the volumes of `spread` have one sign: 1 if density comes and goes, and 0 if it only moves."""
        volumes = self.volumes_of(self.localised(spread))
        net = np.abs(np.sum(volumes * np.abs(volumes), (1, 2, 3))).sum()
        return float(net / (np.sum(volumes**2) + 1e-30))

    def artefact_share(self, spread: np.ndarray) -> float:
        """Return the share of the energy of `spread` that is a change of pose, background, scale or filter."""
        part, whole = np.tensordot(self.slice_products, spread.T @ spread)
        return float(part / (whole + 1e-30))

    @cached_property
    def slice_products(self) -> np.ndarray:
        """(2, d, d): the inner products of the slices of the volumes' artefact parts, and of their own.

        All ranks compute this together, so it must be there before threads ask for it.
        """
        both = np.array([artefact_part(self.sample, self.consensus, self.volumes), self.volumes])
        spectra = self.sample.lattice.fft(both) * np.sqrt(self.sample.metric)
        spectra = spectra.view(np.float32).reshape(2, len(self.volumes), -1).astype(float)
        return spectra @ spectra.transpose(0, 2, 1)

    def _linked(self, spreads: list[np.ndarray], cosine: float) -> list[np.ndarray]:
        power = np.array([np.tensordot(spread.T @ spread, self._products) for spread in spreads])
        power /= np.linalg.norm(power, axis=1, keepdims=True) + 1e-30
        count, numbers = connected_components(power @ power.T > cosine)
        return [np.flatnonzero(numbers == number) for number in range(count)]

    def localised(self, spread: np.ndarray) -> np.ndarray:
        return _localising(np.tensordot(spread, spread @ self._products, 1)) @ spread if len(spread) > 1 else spread


def _localising(products: np.ndarray) -> np.ndarray:
    """Return the (S, S) rotation after which the volumes overlap least.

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
