"""The two loops of E and M steps. `refine` keeps only steps that predict better, and `iterate` takes every step."""

from __future__ import annotations

from typing import Callable, Optional

import numpy as np

from .blends import place_classes
from .e_step import Evaluator, Fit, e_step, score
from .estimate import Estimate
from .gain import gain_over
from .m_step import m_step

Proposer = Callable[[Fit], Optional[Estimate]]  # which gives None if it has nothing to propose
Convergence = Callable[[Fit, Fit], bool]  # takes the fits before and after a step

_FRACTIONS = (1, 1 / 2, 1 / 4, 1 / 8)  # of a proposed step; one that fails at all of them does not lead uphill
_WITHIN_NOISE = 2  # standard errors
# The classes have converged when a step moves this share of the particles, times the root of the smallest class's
# share. From 0.01 to 0.1 gives the same accuracy.
_CONVERGED = 0.03
_MOST_STEPS = 30  # a bound on the time only


def accelerated_m_step(fit: Fit) -> Estimate:
    """Take an M step, and then place the classes if there are several and the E step has kept its inner products."""
    estimate = m_step(fit)
    can_place = estimate.model.classes > 1 and fit.sample.keeps_grams
    return place_classes(fit, estimate) if can_place else estimate


def line_search(
    fit: Fit, proposal: Estimate, floor: np.ndarray | None = None, evaluate: Evaluator = e_step
) -> Fit | None:
    """Return the longest move toward `proposal` that raises the log-likelihood, or keeps it above an (N,) `floor`."""
    to_beat = fit.log_likelihood if floor is None else floor
    for fraction in _FRACTIONS:
        trial = evaluate(fit.sample, fit.estimate.toward(proposal, fraction))
        gain = gain_over(trial, to_beat)
        # A wild self-overlap can seem to explain more of the images than there is.
        if gain.nats > 0 and fit.sample.mean(trial.expectations.misfit) > 0:
            return trial
        if floor is None and fraction < 1 and -_WITHIN_NOISE < gain.z <= 0:
            break  # not an overshoot: there is nothing left to gain
    return None


def refine(
    fit: Fit,
    steps: int,
    propose: Proposer = accelerated_m_step,
    until: Convergence | None = None,
    prepare: Callable[[Fit], Fit] | None = None,
) -> Fit:
    """Return the fit after at most so many `steps`, each of which has raised the cross-validated likelihood.

    The loop ends early when no step does, or when `until` holds. `prepare` may change the model before each step.
    """
    for remaining in reversed(range(steps)):
        if prepare:
            fit = prepare(fit)
        proposal = propose(fit)
        if proposal is None:
            break
        better = line_search(fit, proposal, evaluate=e_step if remaining else score)
        if better is None:
            break
        has_converged = until is not None and until(fit, better)
        fit = better
        if has_converged:
            break
    return fit


def converge(fit: Fit) -> Fit:
    """Refine until the steps no longer move particles between the classes."""
    return refine(fit, _MOST_STEPS, until=_classes_have_converged)


def iterate(fit: Fit, steps: int, propose: Callable[[Fit], Estimate] = m_step, priors: np.ndarray | None = None) -> Fit:
    """Return the fit after so many `steps` without a line search, in which the particles have these (N, K) `priors`.

    This is for a start from labels or from other poses, whose likelihood is not yet cross-validated.
    """
    for _ in range(steps):
        fit = e_step(fit.sample, propose(fit), priors)
    return fit


def _classes_have_converged(before: Fit, after: Fit) -> bool:
    changes = np.abs(after.responsibilities - before.responsibilities).sum(1)
    moved = before.mean(changes) / 2
    return bool(moved < _CONVERGED * np.sqrt(after.model.shares.min()))
