"""Reading: the states in a latent space, and what varies within them. No image is read here."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..continuum.clusters import (
    ClusterFit,
    Clusters,
    fit_clusters,
    one_gaussian,
    place_freely,
    posterior_of,
    principal,
    variances,
)
from ..continuum.latent import Latent, least_variance
from ..continuum.one_signed import BLUR, one_signed_blends
from ..continuum.places import Places
from ..continuum.sites import stack_spreads
from ..imaging.lattice import separable
from ..mixture.gain import Gain
from ..thresholds import THRESHOLDS
from .evidence import LEAST_MEMBERS
from .kinds import Judgement, Kind, judge_site, strength_of_disorder
from .sites import is_artefact, sites_of
from .wells import neighbours


class Reading(NamedTuple):
    """The states, whose `Clusters.spread` is all that varies within them."""

    clusters: Clusters
    is_undecided: bool  # whether more states would explain some of that spread about as well


@dataclass(frozen=True)
class Reader:
    """Reads the latent space whose d axes are the volumes of `places`."""

    places: Places
    covariance: np.ndarray  # (S, d) rows: the spread of all particles
    most_states: int
    discrete: frozenset[Kind] = frozenset({Kind.WELLS, Kind.STATES})  # the kinds of site that divide a state
    has_parts: bool = False  # whether parts are reported, so that a faint one need not multiply the states
    hidden: np.ndarray | None = None  # rows along which sites are sought even if they seem not to vary

    def read(self, whole: Latent, known: np.ndarray) -> Reading:
        """Divide each state at one of its sites, fit all states together, and again until none divides.

        Disorder and faint parts show best in all particles, so they are judged there and then integrated out. A faint
        part comes back if only one state has it, since it then multiplies nothing.

        Args:
            whole: The likelihoods of N particles.
            known: Their (N, J) probabilities for the states that have evidence already. The reading starts from them
                if it would else find fewer, unless they prove to be pieces of one motion.
        """
        # A rare state adds so little variance that a slight error in the level of the noise can hide it.
        least = least_variance(whole.count)
        seen = np.linalg.qr(principal(one_gaussian(whole).clusters.spread, least).T)[0]
        hidden = principal(self.covariance - self.covariance @ seen @ seen.T, least)
        reader = replace(self, hidden=hidden)
        of_all = reader._judge(whole)
        reading = reader._read(whole, np.ones((len(known), 1)), of_all)
        if len(reading.clusters.means) >= known.shape[1] or any(self._stays(one, Kind.MOTION) for one in of_all[:1]):
            return reading
        within = whole.about(known @ place_freely(whole, known.T * whole.weights)[0])
        return reader._read(whole, known, reader._judge(within))

    def _read(self, whole: Latent, known: np.ndarray, of_all: list[Judgement]) -> Reading:
        """Start from the `known` states, within which the sites `of_all` the particles have been judged."""
        crowd = strength_of_disorder(of_all)
        of_all = [one.beside_disorder(crowd) for one in of_all]
        apart = [one for one in of_all if self._is_faint_part(one) or self._stays(one, Kind.DISORDER)]
        others = [one for one in of_all if one not in apart]

        latent = whole.given(_spread_of(apart, whole))[0]
        fit = _fit_states(latent, known, _spread_of(others, whole))
        judged = [others] if known.shape[1] == 1 else self._judge_states(latent, fit, crowd)
        while len(judged) < self.most_states:
            fit = self._divide(latent, fit, judged)
            if len(fit.clusters.means) <= len(judged):
                alone = [one for one in apart if one.kind in self.discrete and _count_states_with(one, fit) == 1]
                if not alone:
                    break
                apart.remove(alone[0])
                latent = whole.given(_spread_of(apart, whole))[0]
                fit = _fit_states(latent, fit.posterior, np.r_[fit.clusters.spread, alone[0].site.spread])
            judged = self._judge_states(latent, fit, crowd)

        # States that there is no room for stay in the spread, where their parts can still be read.
        left_out = {Kind.NOISE} if len(judged) >= self.most_states and self.has_parts else {*self.discrete, Kind.NOISE}
        kept = [[one for one in own if one.kind not in left_out] for own in judged]
        within = _pooled(latent, [[one.site.spread for one in own] for own in kept], judged)
        spread = principal(np.r_[_spread_of(apart, whole), within], least_variance(whole.count))
        is_undecided = any(self._stays(one, Kind.UNDECIDED) for own in kept for one in own)
        return Reading(replace(fit.clusters, spread=spread), is_undecided)

    def _judge(self, state: Latent) -> list[Judgement]:
        """Return a judgement of each site at which the particles of one `state` vary, the strongest first."""
        if state.count < LEAST_MEMBERS:
            return []
        gaussian = one_gaussian(state).clusters
        sites = sites_of(state.about(gaussian.means[0]), np.r_[gaussian.spread, self.hidden], self.places)
        sites = [one for one in sites if not is_artefact(one.spread, self.places)]
        return self.places.sample.executor.map(lambda one: judge_site(one, self._sign(one.spread)), sites)

    def _judge_states(self, latent: Latent, fit: ClusterFit, crowd: float) -> list[list[Judgement]]:
        _ = self.places.slice_products
        judged = self.places.sample.executor.map(lambda own: self._judge(latent.among(own)), fit.posterior.T)
        return [[one.beside_disorder(crowd) for one in own] for own in judged]

    def _sign(self, spread: np.ndarray) -> float:
        """Return how far density comes and goes along a `spread`. One part that takes another's place is no motion."""
        made_of_parts = np.sum((spread @ self._span_of_parts) ** 2) / np.sum(spread**2)
        return max(self.places.one_signed_share(spread), THRESHOLDS.one_signed * float(made_of_parts) ** 2)

    @cached_property
    def _span_of_parts(self) -> np.ndarray:
        """An orthonormal (d, P) basis of the directions whose volumes are sums of one-signed ones."""
        rows = principal(self.covariance)
        if not len(rows):
            return rows.T
        volumes = separable(self.places.volumes_of(rows), self.places.sample.lattice.blur(BLUR))
        return np.linalg.qr((one_signed_blends(volumes.reshape(len(rows), -1).astype(float)) @ rows).T)[0]

    def _stays(self, one: Judgement, kind: Kind) -> bool:
        """Return whether a site is of this `kind`, and that makes no states."""
        return one.kind == kind and kind not in self.discrete

    def _is_faint_part(self, one: Judgement) -> bool:
        is_faint = one.kind in self.discrete and not one.is_clear
        return self.has_parts and is_faint and self.places.one_signed_share(one.site.spread) > THRESHOLDS.one_signed

    def _divide(self, latent: Latent, fit: ClusterFit, judged: list[list[Judgement]]) -> ClusterFit:
        """Divide each state at its strongest discrete site, if it has one. Faint sites wait for the clear ones."""
        discrete = [[one for one in own if one.kind in self.discrete] for own in judged]
        clear = [[one for one in own if one.is_clear] for own in discrete]
        chosen = [own[0] if own else None for own in (clear if any(clear) else discrete)]
        if not any(chosen):
            return fit
        members = np.hstack([_divided(latent, *pair) for pair in zip(fit.posterior.T, chosen)])
        spreads = [[one.within if one in chosen else one.site.spread for one in own] for own in judged]
        return self._merged(latent, _fit_states(latent, members, _pooled(latent, spreads, judged)))

    def _merged(self, latent: Latent, fit: ClusterFit) -> ClusterFit:
        """Merge the neighbours that differ least, while that loses too little or there are too many states."""
        while len(means := fit.clusters.means) > 1:
            losses = {
                (a, b): 0 if is_artefact(means[[a]] - means[[b]], self.places) else _loss(fit, [a, b])
                for a, b in neighbours(means)
            }
            pair = min(losses, key=lambda one: losses[one])
            if losses[pair] > THRESHOLDS.tentative and len(means) <= self.most_states:
                break
            members = np.c_[np.delete(fit.posterior, pair, 1), fit.posterior[:, pair].sum(1)]
            fit = _fit_states(latent, members, fit.clusters.spread)
        return fit


def _fit_states(latent: Latent, members: np.ndarray, spread: np.ndarray) -> ClusterFit:
    """Return the states that start from the (N, J) probabilities `members`, and have a given `spread`."""
    start = Clusters(*place_freely(latent.given(spread)[0], members.T * latent.weights), spread)
    return fit_clusters(latent, start, bound=lambda clusters: replace(clusters, spread=spread))


def _divided(latent: Latent, members: np.ndarray, judgement: Judgement | None) -> np.ndarray:
    """Return the (N, J) probabilities of the states into which a `judgement` divides one with these `members`."""
    if judgement is None:
        return members[:, None]
    divided = np.zeros((len(members), judgement.states.shape[1]))
    divided[latent.members(members)] = judgement.members
    return divided * members[:, None]


def _spread_of(judgements: list[Judgement], latent: Latent) -> np.ndarray:
    return stack_spreads([one.site.spread for one in judgements], latent.dimensions)


def _pooled(latent: Latent, spreads: list[list[np.ndarray]], judged: list[list[Judgement]]) -> np.ndarray:
    """Return the spread that all states share, from some `spreads` of each of the states that were `judged`."""
    shares = [own[0].site.whole.count / latent.count if own else 0.0 for own in judged]
    scaled = [rows * np.sqrt(share) for own, share in zip(spreads, shares) for rows in own]
    return principal(stack_spreads(scaled, latent.dimensions), least_variance(latent.count))


def _count_states_with(part: Judgement, fit: ClusterFit) -> int:
    """Return how many states of a `fit` vary at the site of a `part`: significantly, and by a fair share of it."""
    line = part.site.latent
    overlap, precision, weights = line.overlap[:, 0], line.precision[:, 0, 0], fit.posterior.T * line.weights
    pulls = overlap - np.outer(weights @ overlap / (weights @ precision + 1e-9), precision)
    excess, information = np.sum(weights * (pulls**2 - precision), 1), weights @ precision**2 + 1e-9
    fair = THRESHOLDS.shared * variances(part.site.gaussian.clusters.spread).sum()
    return int(np.sum(excess / information > np.maximum(fair, 2 * np.sqrt(2 / information))))


def _loss(fit: ClusterFit, pair: list[int]) -> float:
    """Return the standard errors by which a `pair` of the states fits better than one state in their place."""
    rest, means, log_shares = fit.rest, fit.clusters.means.copy(), np.log(fit.clusters.shares)
    means[pair] = place_freely(rest, (fit.posterior[:, pair].sum(1) * rest.weights)[None])[0]
    gains = np.subtract(*(posterior_of(rest.scores(one) + log_shares)[1] for one in (fit.clusters.means, means)))
    return Gain.of(float(rest.mean(gains)), float(rest.mean(gains**2)), rest.count).z
