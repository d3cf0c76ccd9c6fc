"""The populations of each condition, and whether they differ."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.special import chdtrc

from ..analysis.populations import Populations, count_molecules
from ..stages.classification import Classification
from ..stages.job import Job
from .format import listed
from .verdict import Verdict

_LEVEL = 0.01  # the chance below which conditions are said to differ
_MOST_NAMED = 4  # conditions in the sentence; of more, it names the two that are furthest apart


def condition_keys(job: Job, classification: Classification, verdict: Verdict) -> dict[str, Any]:
    """Return `conditions` and `comparison` of summary.json."""
    names, classes = job.particles.conditions.names, classification.probabilities.shape[1]
    if not names:
        return {"conditions": [], "comparison": None}
    of_rows, junk = job.particles.conditions.of_rows[classification.rows], classification.junk
    molecules = np.where(junk, -1, job.particles.counted_ids[classification.rows])
    of_each = [np.where(of_rows == number, molecules, -1).astype(np.int32) for number in range(len(names))]
    populations = classification.of_conditions or Populations.joined(
        [Populations.of_labels(classification.labels, classes, own) for own in of_each]
    )
    table = populations.table().reshape(len(names), classes, 3).round(5)
    are_states = verdict.states > 1
    motions = [_means(values, of_each) for values in classification.motions.T]
    entries = [
        {
            "name": name,
            "particles": int(np.sum(of_each[number] >= 0)),
            "junk": int(np.sum(junk & (of_rows == number))),
            "populations": table[number, :, 0].tolist(),
            "intervals": table[number, :, 1:].tolist(),
            "motion_means": [round(float(one.shares[number]), 3) for one in motions],
        }
        for number, name in enumerate(names)
    ]
    parts = [part.occupancies for part in classification.findings.parts]
    if len(names) == 1 or not (are_states or motions or parts):
        reason = "There is one condition" if len(names) == 1 else "No states and no motion were found"
        return {"conditions": entries, "comparison": _comparison(None, f"{reason}, so there is nothing to compare.")}
    chances = [_chance_if_equal(one, len(names)) for one in [populations] * are_states + motions + parts]
    sentences = [_on_populations(names, table, populations, chances[0] * len(chances))] if are_states else []
    for number, (means, chance) in enumerate(zip(motions, chances[are_states:]), 1):
        sentences.append(_on_motion(names, number, means.shares, chance * len(chances)))
    for number, (part, chance) in enumerate(zip(parts, chances[are_states + len(motions) :]), 1):
        sentences.append(_on_part(names, number, part.table(), chance * len(chances)))
    return {
        "conditions": entries,
        "comparison": _comparison(min(min(chances) * len(chances), 1.0), " ".join(sentences)),
    }


def _comparison(chance: float | None, text: str) -> dict[str, Any]:
    return {"differ": chance is not None and chance < _LEVEL, "p": chance and float(f"{chance:.2g}"), "text": text}


def _means(values: np.ndarray, of_each: list[np.ndarray]) -> Populations:
    """Return each condition's mean in the place of a share. Each numbers its molecules, with -1 for all other rows."""
    means = np.array([values[own >= 0].sum() / max(np.sum(own >= 0), 1) for own in of_each])
    variance = values[np.any([own >= 0 for own in of_each], 0)].var()
    return Populations(means, np.diag([variance / max(count_molecules(own), 1) for own in of_each]))


def _chance_if_equal(values: Populations, conditions: int) -> float:
    """Return the probability of such differences between equal conditions, by Wald's test."""
    each = len(values.shares) // conditions
    differences = values.blended(np.kron(np.diff(np.eye(conditions), axis=0), np.eye(each)))
    variances, axes = np.linalg.eigh(differences.covariance)
    is_free = variances > 1e-8 * variances.max()  # shares sum to 1, and an empty class has none
    statistic = np.sum((differences.shares @ axes[:, is_free]) ** 2 / variances[is_free])
    return float(chdtrc(max(is_free.sum(), 1), statistic))


def _on_populations(names: list[str], table: np.ndarray, populations: Populations, chance: float) -> str:
    label = int(np.ptp(table[:, :, 0], axis=0).round(4)[::-1].argmax())
    label, shares = table.shape[1] - 1 - label, table[:, -1 - label, 0]  # of two that change alike, the rarer
    if chance >= _LEVEL:
        ends = np.eye(len(names))[shares.argmax()] - np.eye(len(names))[shares.argmin()]
        widest = populations.blended(np.kron(ends, np.eye(table.shape[1])))
        bound = np.max(np.abs(widest.shares) + 1.96 * np.sqrt(np.diag(widest.covariance)))
        return (
            f"There is no evidence that the populations differ between the conditions ({_p(chance)}). A difference of "
            f"up to {100 * bound:.0f} percentage points could have gone unseen."
        )
    shares_in_words = _in_each(names, table[:, label])
    return f"The populations differ between the conditions ({_p(chance)}): class {label + 1} has {shares_in_words}."


def _in_each(names: list[str], table: np.ndarray) -> str:
    """Return each condition's share and its interval, from their (C, 3) `table`, if anything is known of it."""
    known = [number for number in np.argsort(table[:, 0], kind="stable") if np.ptp(table[number, 1:]) < 1]
    named = sorted(known if len(known) <= _MOST_NAMED else [known[0], known[-1]])
    words = ["{:.0%} ({:.0%} to {:.0%}) in ".format(*table[number]) + names[number] for number in named]
    return listed(words)


def _on_part(names: list[str], number: int, table: np.ndarray, chance: float) -> str:
    if chance >= _LEVEL:
        return f"There is no evidence that the conditions differ in part {number} ({_p(chance)})."
    return f"The occupancy of part {number} is {_in_each(names, table)} ({_p(chance)})."


def _on_motion(names: list[str], number: int, means: np.ndarray, chance: float) -> str:
    if chance >= _LEVEL:
        return f"There is no evidence that the conditions differ along motion {number} ({_p(chance)})."
    return (
        f"Along motion {number}, {names[int(means.argmax())]} lies {np.ptp(means):.2f} standard deviations further "
        f"than {names[int(means.argmin())]} ({_p(chance)})."
    )


def _p(chance: float) -> str:
    return "p < 0.0001" if chance < 1e-4 else f"p = {min(chance, 1):.2g}"
