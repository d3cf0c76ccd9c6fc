"""Where new difference volumes come from. Each proposer takes a linear model, and refines it with some more."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Callable, NamedTuple, Optional

import numpy as np

from ..continuum.factors import add_factors, as_linear_model, fit_further_factors
from ..cut import DenseGraph, Effort, max_cut
from ..cut.spectrum import Eigenpairs
from ..kernels.slices import LANES
from ..mixture.e_step import Fit
from ..mixture.estimate import Estimate
from ..mixture.gain import Gain, gain_over
from ..mixture.graph import MixtureGraph, graph_of_unknown_differences
from ..mixture.sample import Sample
from ..mixture.variance_map import blobs_at, variance_peaks
from ..thresholds import THRESHOLDS
from .bisection import bisect
from .decision import Route
from .evidence import is_significant
from .null_models import gain_over_one_map
from .rare_state import LEAST_PARTICLES, split_off_rare_state

_QUICK = Effort(relaxation=2, flips=0, bound=0, rank=LANES, random_starts=0)  # a cut only starts a volume
_AT_ONCE = 6  # volumes from one graph, whose eighth eigenvalue stands for its noise
_LOOSE = 3  # times the deviation of the known volumes' amounts: two classes then gain nothing by dividing those


class Proposal(NamedTuple):
    """A linear model, and its gain in cross-validated log-likelihood over the one from which it started."""

    estimate: Estimate
    gain: Gain


# Takes the fit of a linear model and the most volumes to add. Returns None if there is nothing to try.
Proposer = Callable[[Fit, int], Optional[Proposal]]


@dataclass(frozen=True)
class Proposers:
    """The sources of new volumes in one search."""

    # (n, n, n): where differences are sought first. Beyond the molecule, its neighbours differ from image to image.
    near: np.ndarray
    rng: np.random.Generator
    exact: bool = False  # whether cuts are solved with cvxpy
    groups: np.ndarray | None = None  # (N, J) probabilities: of the user's references, or of the paper's classes
    only_groups: bool = False

    @property
    def in_order(self) -> list[tuple[Route, Proposer]]:
        """The proposers, in the order in which they are tried."""
        proposers: list[tuple[bool, Route, Proposer]] = [
            (self.groups is not None, Route.CUT if self.only_groups else Route.REFERENCES, self.by_groups),
            (not self.only_groups, Route.CUT, self.by_cut),
            (not self.only_groups, Route.VARIANCE, self.by_variance),
            (not self.only_groups, Route.MISFITS, self.by_misfits),
            (not self.only_groups, Route.SECOND_CUT, self.by_wide_cut),
        ]
        return [(route, proposer) for is_used, route, proposer in proposers if is_used]

    def among(self, members: np.ndarray) -> Proposers:
        """Return the proposers for the particles that the booleans `members` mark."""
        return self if self.groups is None else replace(self, groups=self.groups[members])

    def by_cut(self, fit: Fit, most: int, region: np.ndarray | None = None) -> Proposal | None:
        """Start a volume from each eigenvector of the residual graph that stands out, or else from its maximum cut."""
        fit = _within(fit, self.near if region is None else region)
        graph = graph_of_unknown_differences(fit.sample, fit.estimate)
        pairs = graph.eigenpairs(self.rng)
        if proposal := from_eigenvectors(fit, pairs, most):
            return proposal
        sides = cut_in_two(graph, pairs, self.rng, self.exact)[fit.sample.local]
        return _of_two_classes(fit, lambda sample, whole: bisect(sample, whole, sides))

    def by_wide_cut(self, fit: Fit, most: int) -> Proposal | None:
        """Cut in the model's whole region, if nothing has been found near the molecule."""
        return None if fit.model.rank else self.by_cut(fit, most, fit.model.region)

    def by_groups(self, fit: Fit, most: int) -> Proposal | None:
        """Start a volume from the heaviest cut that keeps each of the `groups` together."""
        assert self.groups is not None
        fit, groups = _within(fit, self.near), fit.sample.executor.gather(self.groups)
        weights = groups.T @ graph_of_unknown_differences(fit.sample, fit.estimate).centred.multiply(groups)
        np.fill_diagonal(weights, 0)
        sides = self.groups @ max_cut(DenseGraph((weights + weights.T) / 2), 2, self.rng).labels
        share = float(fit.sample.mean(sides))
        if min(share, 1 - share) * fit.sample.total < 1:
            return None
        return _of_two_classes(fit, lambda sample, whole: bisect(sample, whole, sides))

    def by_variance(self, fit: Fit, most: int) -> Proposal | None:
        """Start a small volume at each peak of the residuals' variance."""
        peaks = variance_peaks(fit.sample, fit.estimate, self.near, self.rng)
        peaks = [peak for peak in peaks if peak.z > THRESHOLDS.peak_z][: min(most, _AT_ONCE)]
        if not peaks:
            return None
        return _of_factors(fit, add_factors(_within(fit, self.near), blobs_at(fit.sample, peaks)))

    def by_misfits(self, fit: Fit, most: int) -> Proposal | None:
        """Start a volume from a rare state among the particles that fit worst."""
        if fit.sample.total < LEAST_PARTICLES:
            return None
        return _of_two_classes(_within(fit, self.near), split_off_rare_state)


def from_eigenvectors(fit: Fit, pairs: Eigenpairs, most: int) -> Proposal | None:
    """Return at most so many more volumes, if some of the graph's eigen`pairs` stand out and give evidence."""
    strengths, (first, further) = pairs.values / pairs.values[-1], THRESHOLDS.eigenvalues
    if strengths[0] <= first:
        return None
    strong = pairs.vectors[fit.sample.local][:, strengths > further][:, : min(most, _AT_ONCE)]
    proposal = _of_factors(fit, fit_further_factors(fit, strong * np.sqrt(fit.sample.total)))
    has_grown = proposal and proposal.estimate.model.rank > fit.model.rank and is_significant(proposal.gain)
    return proposal if has_grown else None


def cut_in_two(graph: MixtureGraph, pairs: Eigenpairs, rng: np.random.Generator, exact: bool) -> np.ndarray:
    """Return the side of the maximum cut, 0 or 1, for the particles of all ranks."""
    return max_cut(graph.centred, 2, rng, _QUICK, exact, pairs).labels


def _within(fit: Fit, region: np.ndarray) -> Fit:
    return fit.with_estimate(fit.estimate.with_model(region=region))


def _of_factors(fit: Fit, trial: Fit | None) -> Proposal | None:
    return None if trial is None else Proposal(trial.estimate, gain_over(trial, fit.log_likelihood))


def _of_two_classes(fit: Fit, divide: Callable[[Sample, Estimate], Fit | None]) -> Proposal | None:
    """Return the proposal whose new volume is the difference of the two classes that `divide` makes of one.

    Amounts with two values find a fainter or rarer difference than Gaussian ones do.
    """
    unit = np.eye(fit.model.rank)
    halves = divide(fit.sample, fit.estimate.blend_factors(unit * _LOOSE).with_model(learns_factors=False))
    if halves is None:
        return None
    return Proposal(
        as_linear_model(fit.sample, halves.estimate.blend_factors(unit / _LOOSE)), gain_over_one_map(halves)
    )
