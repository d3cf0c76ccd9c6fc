"""The last cut, into all the classes. It gives the coordinates, the figures, and any classes that K asks for."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..cut import Cut, Effort, max_cut
from ..states.assessment import Pass
from ..states.cutting import MixtureGraph, exploring_graph, showing_graph
from ..states.model import Model
from .finding import Classes
from .job import Job, equal_steps, with_every_class

_FINAL_CUT = Effort(relaxation=4, flips=2, bound=4, rank=8, random_starts=0)


@dataclass(frozen=True)
class Picture:
    """Of the subset."""

    view: MixtureGraph
    cut: Cut
    labels: np.ndarray  # of the graph's vertices: the classes, a motion's steps, or else the cut's
    facts: dict[str, Any]


def _owed_classes(job: Job, classes: Classes) -> int:
    """How many classes must be delivered although there is only one state; else 0."""
    return int(job.options.classes) if classes.states.classes == 1 and job.options.classes != "auto" else 0


def steps_of_motion(job: Job, classes: Classes) -> int:
    """How many of `_owed_classes` are steps along a motion: all or none."""
    return _owed_classes(job, classes) * bool(classes.motions)


def classes_of_noise(job: Job, classes: Classes) -> int:
    """And how many are a cut of noise."""
    return _owed_classes(job, classes) - steps_of_motion(job, classes)


def undivided(classes: Classes, model: Model) -> Model:
    """What the last cut's residuals are taken from: one map and, unless there is only motion, the factors."""
    only_motion = classes.motions and model.classes == 1
    return model.without_factors() if only_motion else model.as_one_class()


def last_cut(job: Job, classes: Classes) -> Picture:
    """Of the subset's graph."""
    states, found, rng, noise_classes = classes.states, classes.states.found, job.rng(7), classes_of_noise(job, classes)
    if states.classes == 1:
        view, guess = exploring_graph(found.sample, undivided(classes, found.model), rng), None
    else:
        view = showing_graph(found.sample, found.model)
        guess = job.executor.gather(found.probabilities - found.model.shares)[:, 1:]
    pairs = view.eigenpairs(rng, guess)
    cut = max_cut(
        view.graph, noise_classes or max(states.classes, 2), rng, _FINAL_CUT, job.options.solver == "exact", pairs
    )
    facts = {
        "cut": {"weight": cut.weight, "bound": cut.bound},
        "spectrum": {"values": (-pairs.values).tolist(), "noise_level": -view.noise_level(rng)},
    }
    labels = with_every_class(cut.labels, noise_classes) if noise_classes else most_probable(found)
    if classes.variation and (steps := steps_of_motion(job, classes)):
        labels = equal_steps(
            job.executor.gather(classes.variation.coordinates(found))[:, 0], ~job.executor.gather(found.junk), steps
        )
    return Picture(view, cut, labels, facts)


def most_probable(found: Pass) -> np.ndarray:
    """The class of each particle of all ranks."""
    return found.sample.executor.gather(found.probabilities.argmax(1))
