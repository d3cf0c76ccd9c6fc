"""The residual graph of a mixture: built from its residuals, cut, and measured against noise."""

from __future__ import annotations

import numpy as np

from ..cut import CentredGraph, Graph, lowest_eigenpairs
from ..cut.spectrum import Eigenpairs
from ..graphs import weighting
from ..graphs.residual import ResidualGraph
from ..imaging.lattice import Lattice
from ..imaging.poses import from_euler
from ..imaging.slices import LANES
from ..imaging.spectra import Spectra
from .mixture import Mixture

_PADDING = 1.25  # residuals are nearly all noise, which hides the coarser interpolation
_SIGNAL_KEPT = 0.85
_SPECTRUM_PRODUCTS = 5


class MixtureGraph:
    """The graph of what `mixture` leaves unexplained, within `region`.

    Its weights come from `differences` between classes if those are known, else from the consensus
    and from the residuals' variance.
    """

    def __init__(
        self, mixture: Mixture, region: np.ndarray, rng: np.random.Generator, differences: np.ndarray | None = None
    ) -> None:
        sample, fine, self._rng = mixture.sample, mixture.sample.lattice, rng
        if differences is None:
            signal = weighting.expected_signal(fine, mixture.model.consensus, sample.density, sample.total)
        else:
            signal = weighting.shell_signal(fine, differences, sample.density) + 1e-12
        energy = np.cumsum(signal[1:-1] * np.arange(1, fine.radius + 1) ** 2)
        radius = min(fine.radius, max(5, int(np.searchsorted(energy, _SIGNAL_KEPT * energy[-1])) + 1))
        self.lattice = lattice = Lattice(radius, fine.symmetry, _PADDING)
        self._team, self._folds = sample.team, sample.folds
        self._own = self._team.own(len(sample))
        self._rotations = mixture.poses.rotations
        self._images = np.empty((len(sample), len(lattice.disc)), np.complex64)
        mixture.copy().look(
            lambda rows, block, residuals: self._images.__setitem__(rows, self._weighted(block, residuals))
        )
        wrap = np.r_[: lattice.size // 2, -(lattice.size // 2) : 0]
        density = sample.density[np.ix_(wrap, wrap, np.arange(lattice.size // 2 + 1))]
        region = self._shrunk(fine, region)
        if differences is None:
            signs = rng.choice([-1.0, 1.0], (sample.total, LANES - 1))[self._own]
            hot, spectrum = weighting.excess_variance(
                lattice, self._images, self._rotations, signal, signs, region, self._team
            )
            if spectrum.any():
                weights = np.arange(len(signal)) ** 2
                signal = signal + 0.7 * hot.max() * (spectrum * (signal @ weights) / (spectrum @ weights) - signal)
            usual = np.maximum(self._shrunk(fine, mixture.envelope), 0.3) * (1 - 0.6 * hot.max())
            self._mask = np.maximum(usual, np.sqrt(hot)) * region
        else:
            self._mask = self._shrunk(fine, weighting.where_they_differ(fine, differences)) * region
        self._gain = weighting.frequency_gain(lattice, signal, density)
        self.residual = ResidualGraph(
            lattice, self._images, self._rotations, self._gain, self._mask, self._team, self._folds
        )
        self.graph = CentredGraph(self.residual)

    def _shrunk(self, fine: Lattice, mask: np.ndarray) -> np.ndarray:
        return (
            np.clip(self.lattice.resampled(mask) * (self.lattice.size / fine.size) ** 1.5, 0, 1) * self.lattice.sphere
        )

    def _weighted(self, block: Spectra, residuals: np.ndarray) -> np.ndarray:
        return residuals[:, : len(self.lattice.disc)] * block.ctf[:, : len(self.lattice.disc)]

    def place(self, mixture: Mixture, anchors: np.ndarray) -> np.ndarray:
        """Coordinates for the particles of another one-class `mixture`, from their edges to this graph's `anchors`."""
        volumes, rotations = self.residual.volumes(anchors - anchors.mean(0)), mixture.poses.rotations
        out = np.empty((len(rotations), anchors.shape[1]), np.float32)
        mixture.copy().look(
            lambda rows, block, residuals: out.__setitem__(
                rows, self.residual.overlaps(volumes, self._weighted(block, residuals), rotations[rows])
            )
        )
        return out

    def eigenpairs(self, guess: np.ndarray | None = None) -> Eigenpairs:
        return self._spectrum(self.graph, guess)

    def noise_level(self) -> float:
        """The lowest eigenvalue when each residual is turned in its plane, so that no common lines meet."""
        turns = np.c_[np.zeros((self.graph.size, 2)), self._rng.uniform(0, 360, self.graph.size)][self._own]
        scrambled = ResidualGraph(
            self.lattice,
            self._images,
            self._rotations @ from_euler(turns),
            self._gain,
            self._mask,
            self._team,
            self._folds,
        )
        return float(self._spectrum(CentredGraph(scrambled), None).values[0])

    def _spectrum(self, graph: Graph, guess: np.ndarray | None) -> Eigenpairs:
        start = self._rng.standard_normal((graph.size, LANES))
        if guess is not None:
            start[:, : guess.shape[1]] = guess[:, :LANES]
        return lowest_eigenpairs(graph.multiply, start, _SPECTRUM_PRODUCTS)
