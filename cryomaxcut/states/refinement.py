"""Steps that cannot make a model worse: each is tried on the particles, and kept only if it predicts them better."""

from __future__ import annotations

from itertools import islice
from typing import Callable, Iterator

import numpy as np

from .assessment import Pass, Passing, assess, glance
from .evidence import gain_over
from .model import Model
from .placing import placed
from .update import update

Proposer = Callable[[Pass], Model]

_FRACTIONS = (1, 1 / 2, 1 / 4, 1 / 8)  # of a proposed step; one that fails at all of them does not lead uphill
_WITHIN_NOISE = 2  # standard errors
# The classes have settled when a step moves this share of the particles, times the root of the smallest class's share.
# From 0.01 to 0.1 gives the same accuracy.
_SETTLED = 0.03
_MOST_STEPS = 30  # a bound on the time only


def step(found: Pass, proposal: Model, least_fit: np.ndarray, passing: Passing = assess) -> Pass | None:
    """The pass of the longest move toward `proposal` whose fit beats the (N,) `least_fit`, or None if there is none."""
    for fraction in _FRACTIONS:
        trial = passing(found.sample, found.model.toward(proposal, fraction))
        gain = gain_over(trial, least_fit)
        # A wild `Model.own` can seem to explain more of the images than there is.
        if gain.nats > 0 and found.sample.mean(trial.findings.misfit) > 0:
            return trial
        if fraction < 1 and -_WITHIN_NOISE < gain.z <= 0:  # not an overshoot: there is nothing left to gain
            break
    return None


def proposed(found: Pass) -> Model:
    """`update`, with the classes placed if there are several and the pass has kept what that needs."""
    model = update(found)
    return placed(found, model) if model.classes > 1 and found.sample.keeps_grams else model


def refine(found: Pass, propose: Proposer = proposed) -> Iterator[Pass]:
    """Passes of ever better models, each with a higher cross-validated fit than the last, until none is found."""
    while better := step(found, propose(found), found.fit):
        found = better
        yield found


def refined(found: Pass, steps: int) -> Pass:
    """The pass after at most so many `steps` of `refine`."""
    for remaining in reversed(range(steps)):
        if not (better := step(found, proposed(found), found.fit, assess if remaining else glance)):
            break
        found = better
    return found


def settled(found: Pass, propose: Proposer = proposed) -> Pass:
    """The pass at which `refine` no longer moves particles between the classes."""
    for better in islice(refine(found, propose), _MOST_STEPS):
        moved = found.mean(np.abs(better.probabilities - found.probabilities).sum(1)) / 2
        found = better
        if moved < _SETTLED * np.sqrt(found.model.shares.min()):
            break
    return found
