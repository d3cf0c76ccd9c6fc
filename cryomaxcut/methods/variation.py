"""Motions and disorder as an outcome gives them: coordinates for all particles, maps, and keys of summary.json."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ..continuum.motions import Variation
from ..continuum.places import Places
from ..states.assessment import Pass
from .diagnostics import deviation_map
from .job import Job, Outcome, equal_steps

_STRONGEST_PLACES = 0.25  # of a motion's peak variance: the voxels whose middle is its place


def with_variation(job: Job, outcome: Outcome, variation: Variation, found: Pass, steps: int) -> Outcome:
    """With what the pass `found` of all particles says of `variation`. Any `steps` take the place of the classes."""
    places, gather = Places.of(found, variation.span), job.executor.gather
    spreads, coordinates = (
        [variation.disorder, *(m.spread for m in variation.motions)],
        gather(variation.coordinates(found)),
    )
    disorder, *deviations = (
        found.sample.window.pasted(deviation_map(places.volumes_of(spread), places.consensus)) for spread in spreads
    )
    facts: dict[str, Any] = {
        "heterogeneous": outcome.facts["heterogeneous"] or bool(deviations),
        "motions": [
            {
                "z": round(motion.gain.z, 2),
                "nats": round(motion.gain.nats, 1),
                "strength": round(motion.variance, 3),
                "place": _place(deviation),
            }
            for motion, deviation in zip(variation.motions, deviations)
        ],
        "disorder": {"strength": round(float(np.sum(variation.disorder**2)), 3)} if disorder.any() else None,
        "classes_are_steps": bool(steps),
    }
    outcome = replace(outcome, motions=coordinates, disorder=disorder, facts={**outcome.facts, **facts})
    if deviations and found.model.classes == 1:
        outcome = replace(outcome, difference=deviations[0])
    if not steps:
        return outcome
    labels, probabilities = (
        equal_steps(coordinates[:, 0], ~outcome.junk, steps),
        variation.step_probabilities(found, steps),
    )
    return replace(outcome, labels=labels, probabilities=gather(probabilities.astype(np.float32)))


def _place(deviation: np.ndarray) -> list[float]:
    """(z, y, x) in fractions of the box, from its corner."""
    weights = np.maximum(deviation**2 - _STRONGEST_PLACES * np.max(deviation**2), 0) + 1e-30
    return [round(float(np.average(axis, weights=weights)) / len(weights), 3) for axis in np.indices(weights.shape)]
