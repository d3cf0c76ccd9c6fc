"""Whether a site holds states or a continuum. docs/motion.md gives the rules with their reasons."""

from __future__ import annotations

from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np

from ..continuum.clusters import one_gaussian
from ..continuum.latent import Latent
from ..continuum.motions import FAINT
from ..continuum.places import Places
from ..continuum.sites import Site, stack_spreads
from .evidence import LEAST_MEMBERS
from .gaps import best_states, cost_of_a_cluster, gaps_between, groups_of
from .sites import is_artefact, is_disordered, is_displacement, is_shapeless, sites_of

# So many clusters in a row may be states that the noise hides. More are how any continuum is cut up, so each further
# one must pay for itself.
_FEW_STATES = 3
_SWING_LEAD = 0.5  # in costs of a cluster: a likelihood ratio of √N or more. True states stay at or below 0
_MOST_DEPTH = 3  # a bound on the time: how often groups are judged within groups


class Kind(Enum):
    """What a site holds."""

    APART = auto()  # states with a plain gap
    STATES = auto()  # states, or what cannot be told from them
    WOBBLE = auto()  # a faint displacement that shows no gap
    MOTION = auto()
    DISORDER = auto()


@dataclass(frozen=True, eq=False)
class Judgement:
    """The kind of one site, in all particles or in a group of them."""

    kind: Kind
    spread: np.ndarray  # (S, d), as a part of the covariance of all the particles
    moves: bool  # see `is_displacement`
    lead: float  # of a continuum over states, in costs of a cluster
    groups: np.ndarray | None = None  # for `Kind.APART`: (N, groups) probabilities

    @property
    def has_gap(self) -> bool:
        """Whether it holds states that beat a continuum by the cost of a cluster."""
        return self.lead < -1 and self.kind in (Kind.APART, Kind.STATES)

    @property
    def is_open(self) -> bool:
        """Whether more factors could change the outcome, or describe it better."""
        return self.kind == Kind.DISORDER or (self.moves and self.kind != Kind.APART)


def judge_sites(latent: Latent, places: Places, depth: int = 0) -> list[Judgement]:
    """Judge every site. States that are plainly apart are judged one by one, since each may move in its own way."""
    if latent.count < 2 * LEAST_MEMBERS:
        return []
    gaussian = one_gaussian(latent).clusters
    sites = sites_of(latent.about(gaussian.means[0]), gaussian.spread, places)
    of_all = [_judge_site(site, places) for site in sites if not is_artefact(site.spread, places)]
    apart = next((one for one in of_all if one.groups is not None), None)
    if apart is None or apart.groups is None or depth == _MOST_DEPTH:
        return of_all
    within = [one for one in of_all if one.kind == Kind.DISORDER]
    ordered, _ = latent.given(stack_spreads([one.spread for one in within], latent.dimensions))
    for group in map(ordered.among, apart.groups.T):
        scale = np.sqrt(group.count / latent.count)
        within += [replace(one, spread=one.spread * scale) for one in judge_sites(group, places, depth + 1)]
    # Different states of different groups can add up to what looks like a motion of all.
    gaps = [one for one in within if one.has_gap]
    swings = [one for one in of_all if one.kind == Kind.MOTION and not _shares_site(one, gaps, places)]
    swings += [one for one in within if one.kind == Kind.MOTION]
    return [apart, *(_judge_beside_swings(one, swings, places) for one in within)]


def continuous_kinds(judgements: list[Judgement]) -> list[Kind]:
    """Return the kinds of site that hold no states. A wobble is among them if something else moves too."""
    moving = sum(one.moves and one.kind != Kind.DISORDER for one in judgements)
    return [Kind.MOTION, Kind.DISORDER, Kind.WOBBLE] if moving > 1 else [Kind.MOTION, Kind.DISORDER]


def _shares_site(one: Judgement, others: list[Judgement], places: Places) -> bool:
    return any(places.coincide(one.spread, other.spread) for other in others)


def _judge_beside_swings(one: Judgement, swings: list[Judgement], places: Places) -> Judgement:
    """Where a domain is known to swing, a displacement in one of the states needs a gap to count as states."""
    is_undecided = one.kind in (Kind.STATES, Kind.WOBBLE) and one.moves and not one.has_gap
    return replace(one, kind=Kind.MOTION) if is_undecided and _shares_site(one, swings, places) else one


def _judge_site(site: Site, places: Places) -> Judgement:
    moves, states = is_displacement(site.spread, places), best_states(site.latent, site.gaussian)
    clusters = len(states.clusters.means)
    lead = (max(site.curve.nats, site.gaussian.nats) - states.nats) / cost_of_a_cluster(site.latent)
    kind = _kind(site, clusters, lead, moves)
    if kind == Kind.STATES:
        gaps = gaps_between(site.latent, states.clusters.means, states.posterior)
        groups = groups_of(clusters, [gap.pair for gap in gaps if not gap.is_plain])
        if groups.shape[1] > 1:
            return Judgement(Kind.APART, site.spread, moves, lead, states.posterior @ groups)
    return Judgement(kind, site.spread, moves, lead)


def _kind(site: Site, clusters: int, lead: float, moves: bool) -> Kind:
    """A curve can come as near as it likes to a few clusters, so it must beat them by a margin."""
    if not moves:
        return Kind.DISORDER if lead > 1 else Kind.STATES
    if is_disordered(site) and lead > -1:
        return Kind.DISORDER
    if lead + 2 * max(clusters - _FEW_STATES, 0) > _SWING_LEAD:
        return Kind.MOTION
    return Kind.WOBBLE if site.variance < FAINT and is_shapeless(site) else Kind.STATES
