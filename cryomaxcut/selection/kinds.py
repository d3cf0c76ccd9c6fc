"""What one site holds: separate states, a motion, or disorder."""

from __future__ import annotations

from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np

from ..continuum.clusters import ClusterFit
from ..continuum.curves import further_parameters
from ..continuum.sites import Site
from ..thresholds import THRESHOLDS
from .sites import is_disordered, is_shapeless
from .wells import best_clusters, cost_of_a_cluster, find_wells

FEW_STATES = 3  # a curve has about the freedom of so many clusters


class Kind(Enum):
    """What a site holds."""

    WELLS = auto()  # states with a density minimum between them
    STATES = auto()  # between which the noise hides any minimum
    UNDECIDED = auto()  # a displacement that states and a motion explain about as well
    MOTION = auto()
    DISORDER = auto()
    NOISE = auto()  # too little to judge


@dataclass(frozen=True, eq=False)
class Judgement:
    """The kind of one site, and the states into which it would divide its particles."""

    kind: Kind
    site: Site
    clusters: ClusterFit
    states: np.ndarray  # (clusters, J) of 0 and 1: which state takes each cluster

    @property
    def members(self) -> np.ndarray:
        """The (N, J) probability of each state."""
        return self.clusters.posterior @ self.states

    @property
    def certainty(self) -> float:
        """The share of the variance of a particle's state that its image explains, from 0 to 1."""
        members, mean = self.members, self.site.latent.mean
        return float(1 - mean(1 - np.sum(members**2, 1)) / (1 - np.sum(mean(members) ** 2) + 1e-12))

    @property
    def is_clear(self) -> bool:
        """Whether single particles show their state."""
        return self.certainty > THRESHOLDS.certain

    def beside_disorder(self, variance: float) -> Judgement:
        """Return the judgement where disorder has this `variance`. Faint states then need a minimum between them."""
        is_crowded = variance > THRESHOLDS.crowding * self.site.variance
        if self.kind == Kind.STATES and is_crowded and not self.is_clear:
            return replace(self, kind=Kind.DISORDER)
        return self

    @property
    def within(self) -> np.ndarray:
        """The rows of the site's spread that remain within the states."""
        clusters, site = self.clusters.clusters, self.site
        weights = self.states.T * clusters.shares
        centres = self.states @ (weights / weights.sum(1, keepdims=True)) @ clusters.means
        rows = np.r_[(clusters.means - centres) * np.sqrt(clusters.shares)[:, None], clusters.spread]
        return np.r_[rows @ site.axes, site.spread[len(site.axes) :]]


def judge_site(site: Site, sign: float) -> Judgement:
    """Look for minima of the density first. Without one, states compete with a continuum.

    `sign` is how far density comes and goes at the site, from 0 to 1: see `Places.one_signed_share`.
    """
    fit = best_clusters(site.latent, site.gaussian)
    each = np.eye(len(fit.clusters.means))
    if max(fit.nats, site.gaussian.nats) < 2 * THRESHOLDS.tentative**2:  # z is at most the root of half the nats
        return Judgement(Kind.NOISE, site, fit, each)
    wells = find_wells(fit)
    if wells.shape[1] > 1:
        return Judgement(Kind.WELLS, site, fit, wells)
    return Judgement(_kind(site, fit, sign), site, fit, each)


def strength_of_disorder(judgements: list[Judgement]) -> float:
    """Return the variance of the strongest disorder. Many sites without any shape are disorder together."""
    vague = [one.site for one in judgements if one.kind not in (Kind.WELLS, Kind.NOISE) and is_shapeless(one.site)]
    of_many = sum(site.variance for site in vague) * (len(vague) > THRESHOLDS.wobbles)
    return max([of_many, *(one.site.variance for one in judgements if one.kind == Kind.DISORDER)])


def _kind(site: Site, states: ClusterFit, sign: float) -> Kind:
    """Return the kind of a site without a minimum.

    The *lead* is the log-likelihood of the better continuum less that of the `states`, in costs of a cluster. The
    more the density comes and goes, and the less it moves, the more a continuum must lead by.
    """
    if sign > THRESHOLDS.displacement:
        # A curve can take the shape of the states too, and then leads by what its further parameters fit of the noise.
        curve = site.curve.nats - further_parameters(states.clusters)  # Akaike's correction
        lead = (max(curve, site.gaussian.nats) - states.nats) / cost_of_a_cluster(site.latent)
        needed = np.interp(sign, (THRESHOLDS.displacement, THRESHOLDS.one_signed), (0, 1))
        return Kind.DISORDER if lead > needed else Kind.STATES
    lead = (max(site.curve.nats, site.gaussian.nats) - states.nats) / cost_of_a_cluster(site.latent)
    if is_disordered(site) and lead > -1:
        return Kind.DISORDER
    further = max(len(states.clusters.means) - FEW_STATES, 0)
    if lead + 2 * further > THRESHOLDS.motion_lead:
        return Kind.MOTION
    # Enough particles pay for any number of clusters along a skewed motion, but never show a minimum in it.
    return Kind.UNDECIDED if further or lead > -(sign < THRESHOLDS.rigid) else Kind.STATES
