"""Whether classes are real: how much better they predict particles that did not help to build them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .mixture import Mixture
from .placing import blended_scores

SIGNIFICANT = 4.0  # standard errors
_LEAST_NATS = 15  # classes that have all but merged can gain a nat or two with hardly any scatter


@dataclass(frozen=True)
class Gain:
    nats: float  # of cross-validated log-likelihood, summed over the particles
    z: float  # the same in standard errors

    @property
    def is_significant(self) -> bool:
        return self.z > SIGNIFICANT and self.nats > _LEAST_NATS


def gain_over(mixture: Mixture, joined: list[int]) -> Gain:
    """What is lost when the classes `joined` are replaced by their mean. Uses the last pass."""
    model, sample, scores = mixture.model, mixture.sample, mixture.fit.scores.copy()
    blend = np.zeros((1, model.classes))
    blend[0, joined] = model.shares[joined] / model.shares[joined].sum()
    apart = np.logaddexp.reduce(scores + np.log(model.shares), axis=1)
    scores[:, joined] = blended_scores(mixture, blend)[0]
    gains = (apart - np.logaddexp.reduce(scores + np.log(model.shares), axis=1)) * mixture.fit.trust
    mean, square = sample.mean(np.c_[gains, gains**2])
    return Gain(float(mean * sample.total), float(mean * np.sqrt(sample.total / max(square - mean**2, 1e-30))))


def overall_gain(mixture: Mixture) -> Gain:
    return gain_over(mixture, list(range(mixture.model.classes))) if mixture.model.classes > 1 else Gain(0, 0)


def weakest_pair(mixture: Mixture) -> tuple[list[int], Gain]:
    """The two classes that are told apart with the least evidence."""
    flat, shares = mixture.model.maps.mean(0).reshape(mixture.model.classes, -1), mixture.model.class_shares
    gram = (flat - flat.mean(0)) @ (flat - flat.mean(0)).T
    cost = (np.diag(gram)[:, None] + np.diag(gram) - 2 * gram) / (1 / shares[:, None] + 1 / shares)
    pairs = sorted(zip(*np.triu_indices(len(flat), 1)), key=lambda pair: cost[pair])[: 2 * len(flat)]
    return min(((list(pair), gain_over(mixture, list(pair))) for pair in pairs), key=lambda found: found[1].z)
