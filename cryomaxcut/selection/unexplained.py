"""Whether particles that were sorted into known classes hold something that those classes do not explain."""

from __future__ import annotations

import numpy as np

from ..mixture.e_step import Fit, e_step
from ..mixture.gain import Gain
from ..mixture.graph import graph_of_unknown_differences
from ..mixture.refinement import iterate
from .evidence import LEAST_MEMBERS, SIGNIFICANT
from .junk_classes import class_from_junk

_MORE_JUNK = 0.1  # of the particles, beyond the share that the result had
_ABOVE_NOISE = 1.3  # times the graph's noise level: the errors of another run's maps raise it a little
# Of what a class gains over its nearest. A map that lies halfway to that one would lose a quarter.
_FAR_OFF, _LEAST_NATS = 1 / 4, 1


def unexplained(
    fit: Fit, numbers: list[int], junk_before: float, may_vary: bool, rng: np.random.Generator
) -> str | None:
    """Return what the `fit` of classes with these `numbers` leaves, but for what `may_vary` within each."""
    junk = fit.sample.count(fit.junk) / fit.sample.total
    if junk > junk_before + _MORE_JUNK:
        return f"{junk:.0%} fit no class and were flagged as junk, where the result had {junk_before:.0%}"
    if class_from_junk(fit) is not None:
        return "some of those that were flagged as junk resemble each other, as those of a state do"
    own = iterate(
        e_step(fit.sample, fit.estimate), 1
    )  # with maps of these particles, and so without the others' errors
    for label in np.flatnonzero(_is_far_off(fit, own))[:1]:
        return f"those of class {numbers[label]} differ from its map"
    graph = graph_of_unknown_differences(own.sample, own.estimate)
    if not may_vary and graph.eigenpairs(rng, count=4).values[0] < _ABOVE_NOISE * graph.noise_level(rng, 4):
        return "they differ within a class by more than noise does"
    return None


def _is_far_off(known: Fit, own: Fit) -> np.ndarray:
    """Return which classes gain much from a map of their `own` particles, beside what tells them from the others."""
    weights, scores = known.responsibilities * known.state.weight[:, None], known.expectations.scores
    members = known.sample.executor.sum(weights.sum(0)) + 1e-9

    def means(values: np.ndarray) -> np.ndarray:
        return known.sample.executor.sum(weights.T @ values) / members[:, None]

    gains, levels = own.expectations.scores - scores, means(scores)
    mean, square = np.diag(means(gains)), np.diag(means(gains**2))
    leads = np.diag(levels)[:, None] - levels + np.diag(np.full(len(members), np.inf))
    nearest = np.where(len(members) > 1, leads.min(1), 0)
    z = np.array([Gain.of(*moments).z for moments in zip(mean, square, members)])
    return (z > SIGNIFICANT) & (members > LEAST_MEMBERS) & (mean > np.maximum(_FAR_OFF * nearest, _LEAST_NATS))
