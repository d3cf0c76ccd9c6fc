"""Whether some of a search's classes are pieces of a motion or of disorder, which factors then take over."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from ..continuum.clusters import principal, variances
from ..continuum.factors import fit_further_factors, room_for_factors
from ..continuum.latent import Span, least_variance
from ..continuum.narrow_clusters import WIDEST
from ..continuum.places import Places
from ..continuum.sites import stack_spreads
from ..mixture.e_step import Fit, e_step
from ..mixture.estimate import Estimate
from ..mixture.gain import gain_over
from ..mixture.graph import graph_of_unknown_differences
from .evidence import is_significant
from .landscape import Kind, Landscape, survey
from .sites import conserves_density, is_displacement
from .wells import class_valleys, groups_of

_MORE_ROUNDS = 2  # of factors. The strong ones fill the graph's eigenvectors, and hide the weak ones
# The first eigenvalue over the eighth, from which factors are tried: when nothing else speaks of a continuum, and when
# something does. Noise reaches 1.1 to 1.3, and a variance of a quarter of the noise's 1.5.
WORTH_A_LOOK, _WORTH_A_TRY = 1.4, 1.3
# Times the eighth eigenvalue, the directions that are tried: as the first factors, and beside others, which makes each
# step dearer. A factor of noise costs only time.
_TRIED_FIRST, _TRIED_LATER = 1.1, 1.17
_AT_ONCE = 6
_MOSTLY_CONTINUOUS = 0.5  # of the variance along a factor. A motion has about all of it, and states have none


class Absorption(NamedTuple):
    """The outcome of a test for continua."""

    fit: Fit | None = None  # with factors for all that is continuous; None if nothing is
    is_final: bool = True  # else a displacement was left undecided, to be judged again when the search is exhausted
    is_close: bool = False  # whether the factors took a displacement that states would explain about as well
    only_releases: bool = False  # whether all that has changed is that factors have given up what is not continuous


class UnresolvedPair(NamedTuple):
    """Two neighbouring states between which a valley is not sure."""

    first: int
    second: int
    doubt: float  # the chance that they are one state which moves, at even odds before the data


def unresolved_pairs(fit: Fit) -> list[UnresolvedPair]:
    """Return these pairs of a `fit`. Density that comes or goes is no motion, so it is not in doubt."""
    valleys = [valley for valley in class_valleys(fit) if not valley.is_sure]
    if not valleys:
        return []
    span = Span.of(fit)
    places, pairs = Places.of(fit, span), []
    for valley in valleys:
        first, second = valley.pair
        may_move = conserves_density(span.classes[[first]] - span.classes[[second]], places)
        pairs.append(UnresolvedPair(first, second, round(float(expit(-valley.nats)), 3) if may_move else 0.0))
    return pairs


def may_be_slices(fit: Fit) -> bool:
    """Return whether two classes that differ by a displacement have no plain valley between them. This is cheap."""
    pairs = [valley.pair for valley in class_valleys(fit) if not valley.is_plain]
    if not pairs:
        return False
    span = Span.of(fit)
    places = Places.of(fit, span)
    return any(is_displacement(span.classes[[a]] - span.classes[[b]], places) for a, b in pairs)


class _Judged(NamedTuple):
    """The kinds of the sites in the latent space of a fit."""

    fit: Fit
    span: Span
    places: Places
    landscape: Landscape

    @staticmethod
    def of(fit: Fit) -> _Judged:
        span = Span.of(fit)
        places = Places.of(fit, span)
        return _Judged(fit, span, places, survey(span.gather(fit), places))

    @property
    def has_undecided(self) -> bool:
        """Whether states and a motion explain some displacement about as well."""
        return any(one.kind == Kind.UNDECIDED for one in self.landscape.judgements)

    def continuous_kinds(self, exhausted: bool) -> list[Kind]:
        """Return the kinds of site that go to the factors.

        An undecided displacement is a state's breathing. But while all that varies lies at one place, further classes
        may yet show a valley, so it waits until the search is `exhausted`.
        """
        spreads = [one.spread for one in self.landscape.judgements if one.kind != Kind.DISORDER]
        waits = not exhausted and self.places.coincide(spreads)
        return [Kind.MOTION, Kind.DISORDER] + ([] if waits else [Kind.UNDECIDED])

    def spread_of(self, kinds: list[Kind]) -> np.ndarray:
        """Return the rows of the spreads of all sites of these `kinds`."""
        return stack_spreads(
            [one.spread for one in self.landscape.judgements if one.kind in kinds], len(self.span.axes)
        )


@dataclass(frozen=True)
class ContinuumTest:
    """Tells motions and disorder from states, during one search."""

    near: np.ndarray  # see `Divider.near`
    most_volumes: int  # classes and factors together, for which there is memory
    rng: np.random.Generator

    def absorb(self, fit: Fit, exhausted: bool) -> Absorption:
        """Give factors all that is continuous, in the place of any classes along it, and nothing else.

        If the search is `exhausted`, the residuals are known to hold no further class.
        """
        wider = None if exhausted else self.add_factors(fit, WORTH_A_LOOK)
        if wider is None and all(valley.is_plain for valley in class_valleys(fit)):
            return _release(fit, _Judged.of(fit)) if fit.model.rank else Absorption()
        judged = _Judged.of(wider or fit)
        if (exhausted or wider) and any(one.is_open for one in judged.landscape.judgements):
            widest = self._add_weaker_factors(judged.fit)
            if widest:
                wider, judged = widest, _Judged.of(widest)
        continuous = judged.continuous_kinds(exhausted)
        spread = principal(judged.spread_of(continuous), least_variance(fit.sample.total))
        estimate = _replace_by_factors(judged, spread, self.most_volumes)
        is_unchanged = wider is None and estimate.model.classes == fit.model.classes
        is_close = judged.has_undecided and Kind.UNDECIDED in continuous
        is_final = exhausted or is_close or not judged.has_undecided
        if is_unchanged or not estimate.model.rank:
            return _release(fit, judged) if is_final and fit.model.rank else Absorption(None, is_final)
        disorder = judged.places.covered_by(judged.spread_of([Kind.DISORDER]))
        states = judged.places.covered_by(judged.spread_of([kind for kind in Kind if kind not in continuous]))
        ordered = np.minimum(fit.model.ordered, np.maximum(1 - disorder, states))
        estimate = estimate.with_model(learns_factors=False, region=fit.model.region, ordered=ordered)
        return Absorption(e_step(fit.sample, estimate), is_final, is_close)

    def _add_weaker_factors(self, fit: Fit) -> Fit | None:
        widest = None
        for _ in range(_MORE_ROUNDS):
            wider = self.add_factors(widest or fit, _WORTH_A_TRY)
            if wider is None:
                break
            widest = wider
        return widest

    def add_factors(self, fit: Fit, stands_out: float) -> Fit | None:
        """Return the fit with factors for what its residuals still share, or None if there is no evidence for any.

        Nothing is tried unless the graph's first eigenvalue `stands_out` so many times from its eighth.
        """
        sample = fit.sample
        room = room_for_factors(fit.model.classes, self.most_volumes) - fit.model.rank
        if room < 1:
            return None
        near = fit.with_estimate(fit.estimate.with_model(region=self.near))
        pairs = graph_of_unknown_differences(sample, near.estimate, self.rng).eigenpairs(self.rng)
        if pairs.values[0] > stands_out * pairs.values[-1]:  # they are negative
            return None
        least = _TRIED_LATER if fit.model.rank else _TRIED_FIRST
        strong = pairs.vectors[sample.local][:, pairs.values < least * pairs.values[-1]]
        trial = fit_further_factors(near, strong[:, : min(room, _AT_ONCE)] * np.sqrt(sample.total))
        if trial is None or not trial.model.rank:
            return None
        return trial if is_significant(gain_over(trial, fit.log_likelihood)) else None


def _release(fit: Fit, judged: _Judged) -> Absorption:
    """Leave the factors only what is continuous, unless that is most of the variance along each of them.

    Three faint states look like a motion on the line through two classes, and show their wells only when a later
    class adds a dimension.
    """
    least = least_variance(fit.sample.total)
    factors = principal(judged.span.factors, least)
    spread = principal(judged.spread_of([Kind.MOTION, Kind.DISORDER, Kind.UNDECIDED]), least)
    if np.all(variances(factors @ spread.T) > _MOSTLY_CONTINUOUS * variances(factors) ** 2):
        return Absorption()
    estimate = judged.fit.estimate.with_factors(spread[: fit.model.rank] @ judged.span.axes)
    estimate = estimate.with_model(learns_factors=False, region=fit.model.region)
    return Absorption(e_step(fit.sample, estimate), is_close=judged.has_undecided, only_releases=True)


def _replace_by_factors(judged: _Judged, spread: np.ndarray, most_volumes: int) -> Estimate:
    """Merge the classes of one well that differ mostly along `spread`. As many of its rows as fit become factors."""
    fit, span, estimate, model = judged.fit, judged.span, judged.fit.estimate, judged.fit.model
    well_of = (fit.sample.executor.gather(fit.responsibilities).T @ judged.landscape.wells).argmax(1)
    pairs = [(a, b) for a, b in combinations(range(model.classes), 2) if well_of[a] == well_of[b]]
    links = [(a, b) for a, b in pairs if _is_covered(span.classes[a] - span.classes[b], spread)]
    members = groups_of(model.classes, links).T * model.shares
    shares = members.sum(1)
    means = np.c_[np.zeros((len(shares), model.rank)), members / shares[:, None]]
    return estimate.recombine(means, shares, spread[: room_for_factors(len(shares), most_volumes)] @ span.axes)


def _is_covered(difference: np.ndarray, spread: np.ndarray) -> bool:
    """Return whether most of `difference` lies along rows of `spread` that are too wide for two such states."""
    square = difference @ difference
    wide = spread[variances(spread) > WIDEST**2 * square]
    return bool(np.sum((wide @ difference) ** 2 / variances(wide)) > square / 2)
