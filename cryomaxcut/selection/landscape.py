"""The landscape: the particles' density in the latent space. A state is a well, and a motion the spread in one."""

from __future__ import annotations

from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from ..continuum.clusters import one_gaussian
from ..continuum.latent import Latent
from ..continuum.places import Places
from ..continuum.sites import Site, stack_spreads
from .evidence import LEAST_MEMBERS
from .sites import conserves_density, is_artefact, is_disordered, is_displacement, sites_of
from .wells import best_clusters, cost_of_a_cluster, find_wells

# A curve has about the freedom of so many clusters. More are how any continuum is cut up, so each further one must pay.
_FEW_STATES = 3
_SWING_LEAD = 0.5  # in costs of a cluster: a likelihood ratio of √N or more. True states stay at or below 0
_MOST_DEPTH = 4  # a bound on the time: how often wells are sought within wells


class Kind(Enum):
    """What a site holds."""

    WELLS = auto()  # states with a valley between them
    STATES = auto()  # that the noise hides a valley between
    UNDECIDED = auto()  # a displacement that states and a motion explain about as well
    MOTION = auto()
    DISORDER = auto()


@dataclass(frozen=True, eq=False)
class Judgement:
    """The kind of one site, in all particles or in one well."""

    kind: Kind
    spread: np.ndarray  # (S, d), as a part of the covariance of all the particles
    moves: bool  # see `is_displacement`
    wells: np.ndarray | None = None  # for `Kind.WELLS`: (N, wells) probabilities

    @property
    def is_open(self) -> bool:
        """Whether more factors could change the outcome, or describe it better."""
        return self.kind == Kind.DISORDER or (self.moves and self.kind != Kind.WELLS)


class Landscape(NamedTuple):
    """The wells of some particles, and what varies within each."""

    wells: np.ndarray  # (N, wells) probabilities
    judgements: list[Judgement]


def survey(latent: Latent, places: Places, depth: int = 0) -> Landscape:
    """Judge every site. If one has wells, each of those is surveyed anew, since each may move in its own way."""
    one_well = np.ones((len(latent.weights), 1))
    if latent.count < 2 * LEAST_MEMBERS:
        return Landscape(one_well, [])
    gaussian = one_gaussian(latent).clusters
    sites = sites_of(latent.about(gaussian.means[0]), gaussian.spread, places)
    of_all = [judge_site(site, places) for site in sites if not is_artefact(site.spread, places)]
    parted = next((one for one in of_all if one.wells is not None), None)
    if parted is None or parted.wells is None or depth == _MOST_DEPTH:
        return Landscape(one_well, of_all)
    disorder = [one for one in of_all if one.kind == Kind.DISORDER]
    ordered, _ = latent.given(stack_spreads([one.spread for one in disorder], latent.dimensions))
    wells, judgements = [], [parted, *disorder]
    for probabilities in parted.wells.T:
        well = ordered.among(probabilities)
        inner = survey(well, places, depth + 1)
        wells.append(np.zeros((len(probabilities), inner.wells.shape[1])))
        wells[-1][ordered.members(probabilities)] = inner.wells
        wells[-1] *= probabilities[:, None]
        scale = np.sqrt(well.count / latent.count)
        judgements += [replace(one, spread=one.spread * scale) for one in inner.judgements]
    return Landscape(np.hstack(wells), judgements)


def judge_site(site: Site, places: Places) -> Judgement:
    """Look for valleys first. Without one, states compete with a continuum."""
    moves, states = is_displacement(site.spread, places), best_clusters(site.latent, site.gaussian)
    wells = find_wells(states)
    if wells.shape[1] > 1:
        return Judgement(Kind.WELLS, site.spread, moves, states.posterior @ wells)
    lead = (max(site.curve.nats, site.gaussian.nats) - states.nats) / cost_of_a_cluster(site.latent)
    return Judgement(_kind(site, len(states.clusters.means), lead, places), site.spread, moves)


def _kind(site: Site, clusters: int, lead: float, places: Places) -> Kind:
    """Return the kind of a site without a valley, where a continuum has this `lead` over states, in costs of one."""
    if not is_displacement(site.spread, places):
        return Kind.DISORDER if lead > 1 else Kind.STATES
    if is_disordered(site) and lead > -1:
        return Kind.DISORDER
    lead += 2 * max(clusters - _FEW_STATES, 0)
    if lead > _SWING_LEAD:
        return Kind.MOTION
    least_lead = -1 if conserves_density(site.spread, places) else 0
    return Kind.UNDECIDED if lead > least_lead else Kind.STATES
