"""The residual graph of an estimate: built from its residuals, and measured against noise."""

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
from ..kernels.likelihood import Expectations
from .e_step import refined_poses, stream_residuals
from .estimate import Estimate
from .sample import Sample

_PADDING = 1.25  # residuals are nearly all noise, which hides the coarser interpolation
# Shares of the expected signal whose shells a graph takes: to find a difference, and to show one that is known.
_FINE, _ROUGH = 0.85, 0.5
_LEAST_RADIUS = 5
_SPECTRUM_PRODUCTS = 5
_OUTSIDE_WEIGHT = 0.3  # of a place outside the molecule's envelope, where a rare ligand may lie


@dataclass(frozen=True)
class MixtureGraph:
    """The graph of what an estimate leaves unexplained. Its vertices are the particles of all ranks."""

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
    def centred(self) -> Graph:
        """The edges to cut."""
        return CentredGraph(self.residual)

    def eigenpairs(self, rng: np.random.Generator, guess: np.ndarray | None = None, count: int = VECTORS) -> Eigenpairs:
        """Return the lowest `count` eigenpairs, started from the columns of `guess` if there is one."""
        start = rng.standard_normal((self.sample.total, count))
        if guess is not None:
            start[:, : guess.shape[1]] = guess[:, :count]
        return lowest_eigenpairs(self.centred.multiply, start, _SPECTRUM_PRODUCTS)

    def noise_level(self, rng: np.random.Generator, count: int = VECTORS) -> float:
        """Return the lowest eigenvalue when each residual is turned in its plane, so that no common lines meet."""
        total = self.sample.total
        turns = np.c_[np.zeros((total, 2)), rng.uniform(0, 360, total)][self.sample.local]
        scrambled = replace(self, rotations=self.rotations @ from_euler(turns))
        return float(scrambled.eigenpairs(rng, None, count).values[0])

    def embed(self, sample: Sample, estimate: Estimate, anchors: np.ndarray) -> np.ndarray:
        """Return coordinates for the particles of another `sample`, from their edges to this graph's `anchors`."""
        volumes = self.residual.volumes(anchors - anchors.mean(0))
        rotations = refined_poses(sample, estimate.state).rotations
        out = np.empty((len(sample), anchors.shape[1]), np.float32)

        def keep(rows: slice, block: Spectra, expectations: Expectations) -> None:
            images = _times_ctf(self.lattice, block, expectations)
            out[rows] = self.residual.overlaps(volumes, images, rotations[rows])

        stream_residuals(sample, estimate, keep)
        return out

    def coarsen(self, mask: np.ndarray) -> np.ndarray:
        """Return a `mask` of the sample's lattice on the graph's."""
        lattice = self.lattice
        return np.clip(lattice.resampled(mask) * (lattice.size / len(mask)) ** 1.5, 0, 1) * lattice.sphere


def graph_of_unknown_differences(sample: Sample, estimate: Estimate) -> MixtureGraph:
    """Return the graph for any difference within the model's region."""
    fine, model = sample.lattice, estimate.model
    signal = weighting.expected_signal(fine, model.consensus, sample.density, sample.total)
    graph = _unmasked_graph(sample, estimate, signal, _FINE)
    region = graph.coarsen(model.region)
    return replace(graph, mask=np.maximum(graph.coarsen(envelope(fine, model.consensus)), _OUTSIDE_WEIGHT) * region)


def graph_of_known_differences(sample: Sample, estimate: Estimate) -> MixtureGraph:
    """Return the graph of the residuals from one map, weighted to show how the estimate's classes differ."""
    differences = estimate.model.differences
    signal = weighting.shell_signal(sample.lattice, differences, sample.density) + 1e-12
    graph = _unmasked_graph(sample, estimate.as_one_class(), signal, _ROUGH)
    places = graph.coarsen(weighting.where_they_differ(sample.lattice, differences))
    return replace(graph, mask=places * graph.coarsen(estimate.model.region))


def _unmasked_graph(sample: Sample, estimate: Estimate, signal: np.ndarray, detail: float) -> MixtureGraph:
    """Return the graph of the shells that hold the share `detail` of the `signal`."""
    fine = sample.lattice
    energy = np.cumsum(signal[1:-1] * np.arange(1, fine.radius + 1) ** 2)
    needed = int(np.searchsorted(energy, detail * energy[-1])) + 1
    lattice = Lattice(min(fine.radius, max(_LEAST_RADIUS, needed)), fine.symmetry, _PADDING)
    images = np.empty((len(sample), len(lattice.disc)), np.complex64)

    def keep(rows: slice, block: Spectra, expectations: Expectations) -> None:
        _times_ctf(lattice, block, expectations, images[rows])

    stream_residuals(sample, estimate, keep)
    rotations = refined_poses(sample, estimate.state).rotations
    return MixtureGraph(sample, lattice, images, rotations, frequency_gain(sample, lattice, signal), lattice.sphere)


def _times_ctf(lattice: Lattice, block: Spectra, expected: Expectations, out: np.ndarray | None = None) -> np.ndarray:
    pixels = len(lattice.disc)
    return np.multiply(expected.residuals[:, :pixels], block.ctf[:, :pixels], out=out)


def frequency_gain(sample: Sample, lattice: Lattice, signal: np.ndarray) -> np.ndarray:
    """Return the weight of each frequency of a graph's `lattice`, for differences with this `signal` in each shell."""
    wrap = np.r_[: lattice.size // 2, -(lattice.size // 2) : 0]
    density = sample.density[np.ix_(wrap, wrap, np.arange(lattice.size // 2 + 1))]
    return weighting.frequency_gain(lattice, signal, density)
