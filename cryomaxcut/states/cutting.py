"""The residual graph of a model: built from its residuals, and measured against noise."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..cut import CentredGraph, Graph, lowest_eigenpairs
from ..cut.spectrum import Eigenpairs
from ..graphs import weighting
from ..graphs.residual import VECTORS, ResidualGraph
from ..imaging.lattice import Lattice
from ..imaging.molecule import envelope
from ..imaging.poses import from_euler
from ..imaging.spectra import Spectra
from ..kernels.likelihood import Findings
from .assessment import poses_of, send_residuals
from .model import Model
from .sample import Sample

_PADDING = 1.25  # residuals are nearly all noise, which hides the coarser interpolation
_SIGNAL_KEPT, _LEAST_RADIUS = 0.85, 5  # the cut only starts the classes, so it takes the strongest shells alone
_SPECTRUM_PRODUCTS = 5
_OUTSIDE_WEIGHT = 0.3  # of a place outside the molecule's envelope, where a rare ligand may lie
# Where the residuals clearly vary more than noise, that place gives this much of the spectrum, and the rest of the
# molecule loses this much of its weight. Neither is 1, since a second difference may lie elsewhere.
_HOT_SPECTRUM, _HOT_FOCUS = 0.7, 0.6


@dataclass(frozen=True)
class MixtureGraph:
    """The graph of what a model leaves unexplained. Its vertices are the particles of all ranks."""

    sample: Sample
    lattice: Lattice  # coarser than the sample's
    images: np.ndarray  # (N, P) this rank's residuals, times their CTF
    rotations: np.ndarray
    gain: np.ndarray  # the weight of each frequency
    mask: np.ndarray  # and of each place

    @cached_property
    def residual(self) -> ResidualGraph:
        """The edges as they are."""
        executor, folds = self.sample.executor, self.sample.folds
        return ResidualGraph(self.lattice, self.images, self.rotations, self.gain, self.mask, executor, folds)

    @property
    def graph(self) -> Graph:
        """The edges to cut."""
        return CentredGraph(self.residual)

    def eigenpairs(self, rng: np.random.Generator, guess: np.ndarray | None = None, count: int = VECTORS) -> Eigenpairs:
        """The lowest `count`, started from the columns of `guess` if there is one."""
        start = rng.standard_normal((self.sample.total, count))
        if guess is not None:
            start[:, : guess.shape[1]] = guess[:, :count]
        return lowest_eigenpairs(self.graph.multiply, start, _SPECTRUM_PRODUCTS)

    def noise_level(self, rng: np.random.Generator, count: int = VECTORS) -> float:
        """The lowest eigenvalue when each residual is turned in its plane, so that no common lines meet."""
        total = self.sample.total
        turns = np.c_[np.zeros((total, 2)), rng.uniform(0, 360, total)][self.sample.own]
        return float(replace(self, rotations=self.rotations @ from_euler(turns)).eigenpairs(rng, None, count).values[0])

    def place(self, sample: Sample, model: Model, anchors: np.ndarray) -> np.ndarray:
        """Coordinates for the particles of another `sample`, from their edges to this graph's `anchors`."""
        volumes, rotations = self.residual.volumes(anchors - anchors.mean(0)), poses_of(sample, model).rotations
        out = np.empty((len(sample), anchors.shape[1]), np.float32)

        def keep(rows: slice, block: Spectra, findings: Findings) -> None:
            out[rows] = self.residual.overlaps(volumes, _weighted(self.lattice, block, findings), rotations[rows])

        send_residuals(sample, model, keep)
        return out


def exploring_graph(sample: Sample, model: Model, rng: np.random.Generator) -> MixtureGraph:
    """The graph for unknown differences within the model's region, weighted by where the residuals vary."""
    fine = sample.lattice
    signal = weighting.expected_signal(fine, model.consensus, sample.density, sample.total)
    view = _unmasked(sample, model, signal)
    region, signs = _shrunk(view, model.region), rng.choice([-1.0, 1.0], (sample.total, VECTORS - 1))[sample.own]
    hot, spectrum = weighting.excess_variance(
        view.lattice, view.images, view.rotations, signal, signs, region, sample.executor
    )
    if spectrum.any():
        voxels = np.arange(len(signal)) ** 2
        signal = signal + _HOT_SPECTRUM * hot.max() * (spectrum * (signal @ voxels) / (spectrum @ voxels) - signal)
    usual = np.maximum(_shrunk(view, envelope(fine, model.consensus)), _OUTSIDE_WEIGHT) * (1 - _HOT_FOCUS * hot.max())
    return replace(view, gain=_gain(sample, view.lattice, signal), mask=np.maximum(usual, np.sqrt(hot)) * region)


def guided_graph(sample: Sample, model: Model, like: np.ndarray) -> MixtureGraph:
    """The graph for faint differences with the places and the spectrum of the (L, n, n, n) differences `like`."""
    signal = weighting.shell_signal(sample.lattice, like, sample.density) + 1e-12
    return _where(sample, model, like, weighting.barely_detectable(sample.lattice, signal, sample.total))


def showing_graph(sample: Sample, model: Model) -> MixtureGraph:
    """The graph of the residuals from one map, weighted to show the known differences between the model's classes."""
    signal = weighting.shell_signal(sample.lattice, model.differences, sample.density) + 1e-12
    return _where(sample, model.as_one_class(), model.differences, signal)


def _where(sample: Sample, model: Model, differences: np.ndarray, signal: np.ndarray) -> MixtureGraph:
    view = _unmasked(sample, model, signal)
    places = _shrunk(view, weighting.where_they_differ(sample.lattice, differences))
    return replace(view, mask=places * _shrunk(view, model.region))


def _unmasked(sample: Sample, model: Model, signal: np.ndarray) -> MixtureGraph:
    """The graph of the shells that hold most of `signal`."""
    fine = sample.lattice
    energy = np.cumsum(signal[1:-1] * np.arange(1, fine.radius + 1) ** 2)
    radius = min(fine.radius, max(_LEAST_RADIUS, int(np.searchsorted(energy, _SIGNAL_KEPT * energy[-1])) + 1))
    lattice = Lattice(radius, fine.symmetry, _PADDING)
    images = np.empty((len(sample), len(lattice.disc)), np.complex64)

    def keep(rows: slice, block: Spectra, findings: Findings) -> None:
        _weighted(lattice, block, findings, images[rows])

    send_residuals(sample, model, keep)
    rotations = poses_of(sample, model).rotations
    return MixtureGraph(sample, lattice, images, rotations, _gain(sample, lattice, signal), lattice.sphere)


def _weighted(lattice: Lattice, block: Spectra, findings: Findings, out: np.ndarray | None = None) -> np.ndarray:
    return np.multiply(findings.residuals[:, : len(lattice.disc)], block.ctf[:, : len(lattice.disc)], out=out)


def _gain(sample: Sample, lattice: Lattice, signal: np.ndarray) -> np.ndarray:
    wrap = np.r_[: lattice.size // 2, -(lattice.size // 2) : 0]
    return weighting.frequency_gain(
        lattice, signal, sample.density[np.ix_(wrap, wrap, np.arange(lattice.size // 2 + 1))]
    )


def _shrunk(view: MixtureGraph, mask: np.ndarray) -> np.ndarray:
    """A mask of the sample's lattice, on the graph's."""
    lattice = view.lattice
    return np.clip(lattice.resampled(mask) * (lattice.size / len(mask)) ** 1.5, 0, 1) * lattice.sphere
