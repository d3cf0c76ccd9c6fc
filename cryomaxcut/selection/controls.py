"""Which volumes of a linear model show the molecule, and not its surroundings, its views or the microscope."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..continuum.clusters import variances
from ..continuum.latent import Latent, Span, factor_latent, least_variance
from ..continuum.motions import FAINT
from ..continuum.places import Places
from ..mixture.decoys import meet_decoys
from ..mixture.e_step import Fit, e_step, score
from ..mixture.m_step import m_step
from ..mixture.refinement import iterate
from ..mixture.sample import FOLDS
from ..thresholds import THRESHOLDS
from .views import groups_of_views

_MOST_PARTICLES = 4000  # that meet the rotated controls. Their standard error, of 2 or 3% of the noise, is allowed for
_MOST_OVERFITTED = 6000  # particles. With more, the errors of the self-overlap are too small to be reported


def without_artefacts(fit: Fit) -> Fit:
    """Return the fit of a linear model without the directions whose variance a control mostly explains."""
    if not fit.model.rank:
        return fit
    span, some = Span.of(fit), fit.sample.thinned_to(THRESHOLDS.particles)
    places, latent = Places.of(fit, span), span.gather(fit, some)
    rows = places.localised(span.factors)
    views = fit.sample.executor.gather(groups_of_views(fit)[0][some])
    rows, count = rows[np.array([places.artefact_share(row[None]) for row in rows]) < THRESHOLDS.explained], np.inf
    while 0 < len(rows) < count:  # those that remain take up what the others held, so they are tested again
        count, rests = len(rows), (latent.given(np.delete(rows, index, 0))[0] for index in range(len(rows)))
        shares = np.array([_view_share(rest, row, views) for rest, row in zip(rests, rows)])
        follows_views = shares > THRESHOLDS.explained
        least = THRESHOLDS.beside_views * variances(rows[follows_views]).max(initial=0)
        rows = rows[~follows_views & (variances(rows) > least)]
    rows = rows[_beat_decoys(fit, rows @ span.axes, variances(rows))]
    return fit if len(rows) == fit.model.rank else score(fit.sample, fit.estimate.with_factors(rows @ span.axes))


def without_overfitting(fit: Fit) -> Fit:
    """Return the fit of a linear model without its faint directions, if they mostly vanish on folds.

    The self-overlap is an estimate. Where the noise is far from white, as in images that were masked, its errors vary
    as a motion would. Here each fold meets volumes in which its particles truly have no part.
    """
    if not fit.model.rank or fit.sample.folds is not None or fit.sample.total > _MOST_OVERFITTED:
        return fit
    span = Span.of(fit)
    rows = Places.of(fit, span).localised(span.factors)
    estimate = fit.estimate.with_factors(rows @ span.axes).with_model(learns_factors=True)
    sample = replace(fit.sample, folds=fit.sample.global_index % FOLDS)
    folded = score(sample, m_step(iterate(e_step(sample, estimate.in_folds(FOLDS)), 1)))
    remaining, found = _variances(folded), _variances(score(fit.sample, estimate))
    is_faint = variances(rows) < FAINT  # each alone is measured too roughly, and a belt must stay whole
    if remaining[is_faint].sum() >= THRESHOLDS.on_folds * found[is_faint].sum():
        return fit
    holds = ~is_faint | (remaining > THRESHOLDS.on_folds * found)
    return score(fit.sample, fit.estimate.with_factors(rows[holds] @ span.axes))


def _variances(fit: Fit) -> np.ndarray:
    """Return the (R,) variance along each factor, over that of the noise, with the others integrated out."""
    latent, unit = factor_latent(fit, np.arange(len(fit.sample))), np.eye(fit.model.rank)
    lines = [latent.given(np.delete(unit, index, 0))[0].along(unit[[index]]) for index in range(len(unit))]
    overlap, precision = np.array([[line.overlap[:, 0], line.precision[:, 0, 0]] for line in lines]).transpose(1, 2, 0)
    return fit.mean(overlap**2 - precision) / (fit.mean(precision) + 1e-30)


def _view_share(latent: Latent, row: np.ndarray, views: np.ndarray) -> float:
    """Return the share of the variance along a `row` that particles of one group of `views` have in common."""
    line = latent.along(row[None])
    overlap, precision = line.overlap[:, 0] * line.weights, line.precision[:, 0, 0] * line.weights
    shared, most = (np.sum(np.bincount(views, own) ** 2) - own @ own for own in (overlap, precision))
    return float(shared / (most + 1e-30))


def _beat_decoys(fit: Fit, spreads: np.ndarray, strengths: np.ndarray) -> np.ndarray:
    """Return booleans for the (S, R + 1) `spreads` whose `strengths` are well above those of their rotated controls.

    The controls meet what the volumes that have passed leave of the images. The others would take up the very noise
    that is to be measured, so those that fail are tried again whenever more have passed.
    """
    few, passed = fit.take(fit.sample.thinned_to(_MOST_PARTICLES)), np.zeros(len(spreads), bool)
    volumes = fit.estimate.with_factors(spreads).model.factors.mean(0)
    while not passed.all():
        overlap, power = meet_decoys(few.with_estimate(few.estimate.with_factors(spreads[passed])), volumes[~passed])
        excess, noise = (few.mean((values * few.state.robust_weight).T) for values in (overlap**2 - power, power))
        more = THRESHOLDS.over_decoy * (excess / noise - least_variance(few.sample.total, 1)) < strengths[~passed]
        if not more.any():
            break
        passed[~passed] = more
    return passed
