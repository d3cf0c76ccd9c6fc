"""Which of a model's factors are motions, and which are disorder."""

from __future__ import annotations

import numpy as np

from ..continuum.clusters import Clusters, principal, variances
from ..continuum.latent import Span
from ..continuum.motions import FAINT, Motion, Variation
from ..continuum.places import Places
from ..continuum.sites import Site, stack_spreads
from ..mixture.e_step import Fit
from ..thresholds import THRESHOLDS
from .kinds import Kind, judge_site
from .sites import is_artefact, is_disordered, is_displacement, sites_of

_COMPARABLE = 0.5  # of the strongest variance: a faint displacement that has less beside it counts as disorder
_SECOND_MOTION = 0.2  # of a site's variance: what lies across its curve with less is the curve's own error


def find_variation(fit: Fit, has_more_states: bool) -> Variation:
    """Return the motions and the disorder of a `fit` that has factors, and has kept its inner products.

    If it `has_more_states` than it may have classes, the factors hold those too. They are neither, and nor is a part.
    """
    span = Span.of(fit)
    centres = fit.sample.executor.gather(fit.responsibilities) @ span.classes
    latent, places = span.gather(fit).about(centres), Places.of(fit, span)
    motions, disorder = [], []
    sites = sites_of(latent, span.factors, places)
    while sites:
        site = sites.pop()
        sign = places.one_signed_share(site.spread)
        is_part = sign > THRESHOLDS.one_signed and not is_disordered(site)
        if is_part or (has_more_states and judge_site(site, sign).kind in (Kind.WELLS, Kind.STATES)):
            continue
        if is_disordered(site) or not is_displacement(site.spread, places) or is_artefact(site.spread, places):
            disorder.append(site.spread)
            continue
        motions.append(Motion.at(site))
        second = principal(site.across, _SECOND_MOTION * site.variance)
        if 0 < len(second) < len(site.spread):
            sites.append(Site(latent, second, np.r_[site.elsewhere, motions[-1].spread]))
    motions.sort(key=lambda motion: -motion.variance)
    between = principal(Clusters(span.classes, fit.model.shares, span.factors).between)
    strongest = max([0, *variances(between), *(motion.variance for motion in motions)])
    listed = sum(motion.variance > np.clip(_COMPARABLE * strongest, THRESHOLDS.notable, FAINT) for motion in motions)
    rest = stack_spreads([*disorder, *(motion.spread for motion in motions[listed:])], latent.dimensions)
    return Variation(span, motions[:listed], rest if len(principal(rest, THRESHOLDS.notable)) else rest[:0])
