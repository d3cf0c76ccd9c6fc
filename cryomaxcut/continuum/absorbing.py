"""Takes what is continuous out of a search's classes, and gives it to factors."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from ..states.assessment import Pass, assess
from ..states.model import Model
from .clusters import principal, variances
from .factors import room_for_factors, with_more_factors
from .gaps import WIDEST, Gap, gaps_between, groups_of
from .judging import Judgement, Kind, continuous_ones, judged
from .latent import Span, least_variance
from .places import Places

_MORE_ROUNDS = 2  # of factors. The strong ones fill the graph's eigenvectors, and hide the weak ones
# The first eigenvalue over the eighth, from which factors are tried: when nothing else speaks of a continuum, and when
# something does. Noise reaches 1.1 to 1.3, and a variance of a quarter of the noise's 1.5.
_WORTH_A_LOOK, _WORTH_A_TRY = 1.4, 1.15


def class_gaps(found: Pass) -> list[Gap]:
    """Between the neighbouring classes of a pass."""
    if found.model.classes == 1:
        return []
    span = Span.of(found)
    latent = span.gathered(found).given(span.factors)[0]
    return gaps_between(latent, span.classes, found.sample.executor.gather(found.probabilities))


@dataclass(frozen=True)
class Absorber:
    """A `search.Continuum`."""

    near: np.ndarray  # see `Search.near`
    most_volumes: int  # classes and factors together, for which there is memory
    rng: np.random.Generator

    def doubts(self, found: Pass) -> bool:
        """Whether two classes that differ by a displacement have no plain gap between them."""
        span = Span.of(found)
        places, pairs = Places.of(found, span), [gap.pair for gap in class_gaps(found) if not gap.is_plain]
        return any(places.moves(span.classes[[a]] - span.classes[[b]]) for a, b in pairs)

    def absorbed(self, found: Pass, exhausted: bool) -> Pass:
        """The pass with factors for all that is continuous; the same object if nothing is.

        If the search is `exhausted`, the residuals are known to hold no further class.
        """
        wider = found if exhausted else self._widened(found, _WORTH_A_LOOK)
        if wider is found and all(gap.is_plain for gap in class_gaps(found)):
            return found
        span, judgements = _judged(wider)
        if any(one.is_open for one in judgements) and (exhausted or wider is not found):
            first = wider
            for _ in range(_MORE_ROUNDS):
                before, wider = wider, self._widened(wider, _WORTH_A_TRY)
                if wider is before:
                    break
            span, judgements = (span, judgements) if wider is first else _judged(wider)
        continuous = continuous_ones(judgements)
        spread = principal(_joined(span, continuous), least_variance(found.sample.total))
        model = _with_factors_for(wider.model, span, spread, self.most_volumes)
        if not model.rank or (wider is found and model.classes == found.model.classes):
            return found
        places = Places.of(wider, span)
        disorder = places.covered_by(_joined(span, [one for one in continuous if one.kind is Kind.DISORDER]))
        states = places.covered_by(_joined(span, [one for one in judgements if one not in continuous]))
        order = np.minimum(found.model.order, np.maximum(1 - disorder, states))
        return assess(found.sample, replace(model, learns_factors=False, region=found.model.region, order=order))

    def _widened(self, found: Pass, stands_out: float) -> Pass:
        near = replace(found, model=replace(found.model, region=self.near))
        room = room_for_factors(found.model.classes, self.most_volumes) - found.model.rank
        wider = with_more_factors(near, room, stands_out, self.rng)
        return found if wider is near else wider


def _judged(found: Pass) -> tuple[Span, list[Judgement]]:
    span = Span.of(found)
    return span, judged(span.gathered(found), Places.of(found, span))


def _joined(span: Span, judgements: list[Judgement]) -> np.ndarray:
    return np.concatenate([span.factors[:0], *(one.spread for one in judgements)])


def _with_factors_for(model: Model, span: Span, spread: np.ndarray, most_volumes: int) -> Model:
    """With the classes joined that differ mostly along `spread`, and as many of its rows as fit for its factors."""
    pairs = combinations(range(model.classes), 2)
    links = [(a, b) for a, b in pairs if _is_covered(span.classes[a] - span.classes[b], spread)]
    members = groups_of(model.classes, links).T * model.shares
    shares = members.sum(1)
    means = np.c_[np.zeros((len(shares), model.rank)), members / shares[:, None]]
    return model.recombined(means, shares, spread[: room_for_factors(len(shares), most_volumes)] @ span.axes)


def _is_covered(difference: np.ndarray, spread: np.ndarray) -> bool:
    """Whether most of `difference` lies along rows of `spread` that are too wide for the inside of two such states."""
    square = difference @ difference
    wide = spread[variances(spread) > WIDEST**2 * square]
    return bool(np.sum((wide @ difference) ** 2 / variances(wide)) > square / 2)
