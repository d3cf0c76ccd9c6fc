"""The pairs of classes between which the data show no density minimum."""

from __future__ import annotations

from typing import NamedTuple

from scipy.special import expit

from ..continuum.latent import Span
from ..continuum.places import Places
from ..mixture.e_step import Fit
from .sites import conserves_density
from .wells import class_valleys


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
