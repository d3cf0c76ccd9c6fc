"""The residual graph, weighted toward the places where the subunits vary more than noise does."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..graphs.residual import VECTORS
from ..graphs.weighting import expected_signal
from ..imaging.disc import disc, squared
from ..imaging.lattice import Lattice, separable
from ..imaging.poses import view_order
from ..kernels import slices
from ..mixture.e_step import Fit
from ..mixture.graph import MixtureGraph, frequency_gain, graph_of_unknown_differences
from ..runtime.executor import Executor

_VARIANCE_RADIUS = 7
_BLOB_WIDTHS = (2.5, 4.5)  # shells: the spectra of a large and of a middling compact difference
_BLOB_REACH = 2.5  # in widths: beyond lies 0.2% of the power
_CHUNK = 128  # images that stay in the cache
_SIGNIFICANT = 5.0  # standard deviations, over a few hundred independent places
# Where the residuals clearly vary more than noise, that place gives this much of the spectrum, and the rest of the
# molecule loses this much of its weight. Neither is 1, since a second difference may lie elsewhere.
_HOT_SPECTRUM, _HOT_FOCUS = 0.7, 0.6


def focused_graph(fit: Fit, rng: np.random.Generator) -> MixtureGraph:
    """Return the graph of what a `fit` leaves, with most weight at the places and frequencies of excess variance."""
    sample, graph = fit.sample, graph_of_unknown_differences(fit.sample, fit.estimate)
    signal = expected_signal(sample.lattice, fit.model.consensus, sample.density, sample.total)
    signs, region = rng.choice([-1.0, 1.0], (sample.total, VECTORS - 1))[sample.local], graph.coarsen(fit.model.region)
    hot, spectrum = _excess_variance(
        graph.lattice, graph.images, graph.rotations, signal, signs, region, sample.executor
    )
    if spectrum.any():
        voxels = np.arange(len(signal)) ** 2
        signal = signal + _HOT_SPECTRUM * hot.max() * (spectrum * (signal @ voxels) / (spectrum @ voxels) - signal)
    mask = np.maximum(graph.mask * (1 - _HOT_FOCUS * hot.max()), np.sqrt(hot) * region)
    return replace(graph, gain=frequency_gain(sample, graph.lattice, signal), mask=mask)


def _excess_variance(
    lattice: Lattice,
    images: np.ndarray,
    rotations: np.ndarray,
    signal: np.ndarray,
    signs: np.ndarray,
    region: np.ndarray,
    executor: Executor,
) -> tuple[np.ndarray, np.ndarray]:
    """Where the residual `images` vary more than noise does (0 to 1), and in which shells. All 0 if nowhere.

    A small difference is lost among the noise of a whole molecule's worth of voxels, but stands out
    in the back-projection of the squared residuals, which needs no classes. `signs` is (n, 7).
    """
    coarse = Lattice(min(_VARIANCE_RADIUS, lattice.radius), lattice.symmetry)
    shells = np.arange(len(signal))
    bands = [*(np.exp(-0.5 * (shells / width) ** 2) for width in _BLOB_WIDTHS), np.sqrt(signal / signal.max())]
    order, coefficients = view_order(rotations), np.c_[np.ones(len(images)), signs].astype(np.float32)

    discs = [*(disc(min(round(_BLOB_REACH * width), lattice.radius)) for width in _BLOB_WIDTHS), lattice.disc]
    gains = [band[pixels.shell].astype(np.float32) for band, pixels in zip(bands, discs)]
    rotations = np.ascontiguousarray(rotations, np.float32)

    def back_project(part: np.ndarray) -> np.ndarray:
        grids = [coarse.new_grid(VECTORS) for _ in bands]
        for rows in np.array_split(part, len(part) // _CHUNK + 1):
            some = images[rows]
            for pixels, gain, grid in zip(discs, gains, grids):
                squares = squared(some[:, : len(gain)] * gain, pixels, coarse.disc)
                slices.back_project(
                    grid, coarse.points, squares, rotations[rows], np.arange(len(rows)), coefficients[rows]
                )
        return np.array([coarse.drain(grid, VECTORS) for grid in grids])

    excess = np.zeros((lattice.size,) * 3, np.float32)
    ramp = coarse.frequency * np.exp(-2 * (coarse.frequency / coarse.radius) ** 2) * coarse.passband
    spectrum = np.zeros(len(signal))
    for band, volumes in zip(bands, np.sum(executor.map(back_project, np.array_split(order, executor.parts)), 0)):
        volumes = coarse.filtered(coarse.symmetrised(executor.sum(volumes), executor), ramp)
        noise = np.sqrt(separable(np.mean(volumes[1:] ** 2, 0), coarse.blur(0.12))) + np.float32(1e-20)
        score = lattice.resampled((volumes[0] / noise)[None])[0] * (lattice.size / coarse.size) ** 1.5
        # Pose and contrast, once fitted, leave a deficit of variance; its depth gauges such systematic errors.
        score = np.maximum(score * region * (lattice.distance < 0.45) - max(_SIGNIFICANT, -score.min()), 0)
        excess += score
        spectrum += float(score.max()) ** 2 * band**2 / np.sum(band**2 * shells**2)
    strongest = float(excess.max())
    excess = separable(excess, lattice.blur(0.05))
    return excess / (float(excess.max()) + 1e-20) * min(1.0, strongest / 5), spectrum
