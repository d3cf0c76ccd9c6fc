"""The typed facts of a finished classification, from which the verdict, the warnings and summary.json are made."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple, Sequence

import numpy as np

from ..analysis.confounders import confounders, covered_share
from ..options import Options
from ..selection.states import Ending
from ..stages.classification import Classification, equal_steps
from ..stages.findings import Findings
from ..stages.job import Job

_FEW_VIEWS = 0.3  # of the directions. Even views fill 0.7, and those of a barrel that lies or stands 0.1
_MOTION_STEPS = 4  # as which a motion is checked for confounders, when there are no classes

_FAINT = 0.8  # an expected accuracy


class Counts(NamedTuple):
    """Numbers of particles. The names are the keys of `particles` in summary.json."""

    input: int
    classified: int
    unsure: int
    set_aside: int
    junk: int
    unsure_junk: int
    inverted: int
    duplicates: int = 0  # among the classified particles that are not junk


class ClassFacts(NamedTuple):
    """The facts of one class. An empty one has no map, and so no probability or density."""

    number: int  # from 1
    particles: int  # with its junk and its duplicates
    junk: int
    mean_probability: float | None
    density: float | None  # how much of the first class's map is in its own
    duplicates: int = 0  # that are not junk


@dataclass(frozen=True)
class Facts:
    """All that the verdict rests on."""

    findings: Findings
    options: Options
    poses_were_given: bool
    counts: Counts
    classes: list[ClassFacts]
    expected_accuracy: float
    confounders: dict[str, float]  # the share of the split that each explains
    covered_views: float = 1.0  # the share of all directions in which most particles are seen
    part_confounders: Sequence[dict[str, float]] = ()  # as `confounders`, for each part

    @property
    def has_few_views(self) -> bool:
        """Whether the views are too few to tell a state from an error that many poses share."""
        return self.covered_views < _FEW_VIEWS

    @property
    def may_have_more_states(self) -> bool:
        """Whether the count of states is only a lower bound. Among faint states, one more could hide."""
        findings = self.findings
        was_cut_short = findings.search.ending in (Ending.MEMORY, Ending.FAILURE)
        return was_cut_short or bool(findings.may_hide_states and findings.motions) or self.expected_accuracy < _FAINT

    @staticmethod
    def of(job: Job, classification: Classification, sure: np.ndarray, projections: dict[int, np.ndarray]) -> Facts:
        """Return the facts, from the booleans `sure` that mark the classified particles, and the maps' projections."""
        particles, junk, probability = job.particles, classification.junk, classification.probability
        repeats = particles.duplicates[classification.rows] & ~junk
        was_all_read = classification.findings.search.ending != Ending.POSES
        counts = Counts(
            input=len(particles),
            classified=int(sure.sum()),
            unsure=int((~sure).sum()),
            set_aside=(len(particles) - len(sure)) * was_all_read,
            junk=int((junk & sure).sum()),
            unsure_junk=int((junk & ~sure).sum()),
            inverted=int(particles.inverted.sum()),
            duplicates=int((repeats & sure).sum()),
        )
        classes = []
        for number in range(1, classification.probabilities.shape[1] + 1):
            members = sure & (classification.labels == number - 1)
            mean_probability = density = None
            if number in projections:
                mean_probability = round(float(probability[members].mean()), 4)
                density = _density(projections[number], projections[min(projections)])
            size, of_junk, of_repeats = (int(np.sum(members & some)) for some in (True, junk, repeats))
            classes.append(ClassFacts(number, size, of_junk, mean_probability, density, of_repeats))
        accuracy = 0.0 if junk.all() else round(float(_chance_of_being_right(classification)[~junk].mean()), 4)
        follows = _confounders(job, classification)
        views = covered_share(classification.rotations[~junk], job.symmetry)
        rows, rotations = classification.rows[~junk], classification.rotations[~junk]
        of_parts = [
            confounders(particles, rows, (own[~junk] > 0.5).astype(int), rotations) for own in classification.parts.T
        ]
        findings = classification.findings
        return Facts(findings, job.options, job.has_poses, counts, classes, accuracy, follows, views, of_parts)


def _chance_of_being_right(classification: Classification) -> np.ndarray:
    """Return each particle's probability, less the chance that its class is only a slice of a larger one's motion."""
    labels, classes = classification.labels, classification.probabilities.shape[1]
    counts, is_a_state = np.bincount(labels, minlength=classes), np.ones(classes)
    for first, second, doubt in classification.findings.unresolved_pairs:
        lesser = first if counts[first] < counts[second] else second
        is_a_state[lesser] = min(is_a_state[lesser], 1 - doubt)
    return classification.probability * is_a_state[labels]


def _density(pictures: np.ndarray, first: np.ndarray) -> float:
    return round(float(np.vdot(pictures, first) / (np.vdot(first, first) + 1e-30)), 3)


def _confounders(job: Job, classification: Classification) -> dict[str, float]:
    labels = classification.labels
    if classification.motions.size and not labels.any():
        labels = equal_steps(classification.motions[:, 0], ~classification.junk, _MOTION_STEPS)
    rotations = classification.rotations if classification.findings.poses.molecules == 1 else None
    return confounders(job.particles, classification.rows, labels, rotations)
