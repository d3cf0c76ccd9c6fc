"""The residual graph, weighted toward the places where the subunits vary more than noise does."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..graphs.weighting import expected_signal
from ..mixture.e_step import Fit
from ..mixture.graph import MixtureGraph, frequency_gain, graph_of_unknown_differences
from ..mixture.variance_map import gaussians_at, variance_peaks
from ..thresholds import THRESHOLDS

# Where the residuals clearly vary more than noise, that place gives this much of the spectrum, and the rest of the
# molecule loses this much of its weight. Neither is 1, since a second difference may lie elsewhere.
_HOT_SPECTRUM, _HOT_FOCUS = 0.7, 0.6
_HOT_WIDTH = 0.07  # of the box


def focused_graph(fit: Fit, rng: np.random.Generator) -> MixtureGraph:
    """Return the graph of what a `fit` leaves, with most weight at the places and frequencies of excess variance."""
    sample, graph = fit.sample, graph_of_unknown_differences(fit.sample, fit.estimate)
    peaks = [peak for peak in variance_peaks(sample, fit.estimate, fit.model.region, rng) if peak.z > THRESHOLDS.peak_z]
    if not peaks:
        return graph
    excess = np.array([peak.z / THRESHOLDS.peak_z - 1 for peak in peaks], np.float32)
    hot = np.tensordot(excess, gaussians_at(graph.lattice, [peak._replace(width=_HOT_WIDTH) for peak in peaks]), 1)
    hot = np.maximum(graph.lattice.symmetrised(hot[None], sample.executor)[0], 0)
    hot *= min(excess[0], 1) / hot.max()
    signal = expected_signal(sample.lattice, fit.model.consensus, sample.density, sample.total)
    shells = np.arange(len(signal))
    spectrum = np.exp(-((2 * np.pi * peaks[0].width * shells) ** 2))
    signal = signal + _HOT_SPECTRUM * hot.max() * (spectrum * (signal @ shells**2) / (spectrum @ shells**2) - signal)
    mask = np.maximum(graph.mask * (1 - _HOT_FOCUS * hot.max()), np.sqrt(hot) * graph.coarsen(fit.model.region))
    return replace(graph, gain=frequency_gain(sample, graph.lattice, signal), mask=mask)
