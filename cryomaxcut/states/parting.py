"""Classes for molecules that are already told apart. Against one map for all, the rarer ones are taken for junk."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .assessment import Pass, assess
from .screening import screened
from .update import update

_STEPS = 4  # in which the classes' maps forget the one that they start from
_SCREENINGS = 2  # the junk and the maps depend on each other
_LEAST_PROBABILITY = 1e-6


def parted(found: Pass, labels: np.ndarray) -> Pass:
    """The screened pass with a class for each of the (N,) `labels`. What is junk is decided anew."""
    sample, ones = found.sample, np.ones(len(labels))
    start = (labels[:, None] == np.unique(sample.executor.gather(labels))) + _LEAST_PROBABILITY
    model = found.model.disowned().as_one_class().blended(np.ones((start.shape[1], 1)), sample.mean(start))
    model = replace(model, real=ones, noise=ones, trust=ones)
    for _ in range(_STEPS):
        model = update(assess(sample, model, start))
    for _ in range(_SCREENINGS):
        model = update(screened(assess(sample, model)))
    return screened(assess(sample, model))
