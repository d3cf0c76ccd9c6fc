"""The differences between the classes, and along each motion, as summary.json gives them.

Particles are sorted by their noise too, so the maps of faint states, and of a motion's ends, differ more than the
molecules do. Each difference is scaled back by the factor that the model expects.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ..analysis.differences import Change, changes_between
from ..stages.classification import Classification
from ..stages.findings import MotionFacts
from ..stages.job import Job

_SIGNS = {"gain": 1, "loss": -1, "shift": 0}
_RANGE = 2 * 3**0.5  # standard deviations: the whole of an even swing, or 92% of a Gaussian one


def describe_changes(
    job: Job, classification: Classification, coarse: dict[int, np.ndarray], series: list[dict[str, np.ndarray]]
) -> tuple[dict[int, dict[str, Any]], list[dict[str, Any]]]:
    """Return keys for each class, against the first of the `coarse` maps; and for each motion, over its range."""
    findings, first = classification.findings, min(coarse, default=0)
    are_comparable = findings.poses.molecules == 1 and findings.search.states > 1
    numbers = [number for number in coarse if number != first and are_comparable]
    pairs: list[tuple] = [
        (coarse[first], coarse[number], _class_factor(classification, first - 1, number - 1)) for number in numbers
    ]
    pairs += [(*one["ends"], _motion_factor(motion, one)) for motion, one in zip(findings.motions, series)]

    def compare(pair: tuple) -> list[Change]:
        reference, other, factor = pair
        return [change.scaled(factor) for change in changes_between(reference, other, job.particles.box_angstrom)]

    found = job.executor.map(compare, pairs)
    # Masses are shares of the heaviest class, since that is the complex whose mass a user knows.
    heaviest = 1 + max([0.0, *map(_net_gain, found[: len(numbers)])])
    lists = [{"differences": [_entry(job, change, heaviest) for change in changes]} for changes in found]
    of_classes = {
        number: {**listed, **mass_keys(job, "mass_change", _net_gain(changes) / heaviest)}
        for number, listed, changes in zip(numbers, lists, found)
    }
    return of_classes, lists[len(numbers) :]


def _class_factor(classification: Classification, first: int, other: int) -> float:
    """Return how far two states lie apart along their log odds, over how far the particles with their labels do."""
    kept = ~classification.junk
    probabilities, labels = (
        classification.probabilities[kept][:, [first, other]].astype(float),
        classification.labels[kept],
    )
    log_odds = np.log(probabilities + 1e-30) @ [-1, 1]
    of_states, of_labels = (
        np.diff(log_odds @ members / (members.sum(0) + 1e-30))[0]
        for members in (probabilities, labels[:, None] == [first, other])
    )
    return float(np.clip(of_states / of_labels, 0, 1)) if of_labels > 0 else 1.0


def _motion_factor(motion: MotionFacts, series: dict[str, np.ndarray]) -> float:
    """Return a motion's range over that between its end maps, which lie where noise has put their particles."""
    reliability = motion.strength / (1 + motion.strength)
    return float(_RANGE * reliability / max(np.ptp(series["coordinates"]), 1e-6))


def _net_gain(changes: list[Change]) -> float:
    return float(sum(_SIGNS[change.kind] * change.mass_fraction for change in changes))


def mass_keys(job: Job, prefix: str, share: float) -> dict[str, Any]:
    """Return a `share` of the molecule's mass, and the same in kDa if the user gave that mass."""
    given = job.options.molecular_mass_kda
    return {f"{prefix}_fraction": round(share, 4), f"{prefix}_kda": given and round(share * given, 1)}


def _entry(job: Job, change: Change, heaviest: float) -> dict[str, Any]:
    place, shift = (values[::-1] * job.particles.box_angstrom for values in (change.place, change.shift))
    return {
        "kind": change.kind,
        **mass_keys(job, "mass", change.mass_fraction / heaviest),
        "place_angstrom": place.round(1).tolist(),
        "shift_angstrom": round(float(np.linalg.norm(shift)), 1),
        "shift_vector_angstrom": shift.round(1).tolist(),
    }
