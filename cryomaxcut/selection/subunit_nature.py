"""Whether a change makes states. All its sites are pooled into one, which is judged as any other site is."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..continuum.clusters import one_gaussian, principal
from ..continuum.curves import nats_of_turned_curve
from ..continuum.latent import Latent
from ..continuum.motions import FAINT
from ..continuum.places import Places
from ..continuum.sites import Site
from ..mixture.e_step import Fit
from ..subunits.changes import Nature, Subunits
from ..subunits.learning import bind, sight
from ..subunits.patterns import MOST_LISTED_SITES
from ..thresholds import THRESHOLDS
from .kinds import Kind, judge_site
from .wells import cost_of_a_cluster

_MOST_POOLED = 20_000  # subunits


def with_natures(consensus: Fit, subunits: Subunits, wants_classes: bool) -> Subunits:
    """Return the `subunits` with the nature of their last change.

    The shadow of a swing on one volume can have a valley. So earlier changes at the same place are judged again with
    it, and if together they are continuous, each of them is.
    """
    sighting, latent = sight(consensus, subunits)
    volumes = sighting.fit.model.factors.mean(0)[: sighting.sites]
    changes, last = list(subunits.changes), int(subunits.site_of[-1, 0])
    at_its_place = _sites_with(last, subunits, Places(consensus.sample, consensus.model.consensus, volumes))

    def nature_of(sites: list[int]) -> tuple[Nature, bool]:
        places = Places(consensus.sample, consensus.model.consensus, volumes[sites])
        return _nature(_pooled(latent, subunits, sites), places, wants_classes)

    nature, has_valley = nature_of(at_its_place)
    if nature.is_continuous:
        for number, owner in enumerate(subunits.owners[at_its_place]):  # the later ones are bends of the first
            changes[owner] = replace(changes[owner], nature=Nature.DISORDER if number else nature)
        return subunits.with_changes(*changes)
    if len(at_its_place) > 1:
        nature, has_valley = nature_of([last])
    moves = Places(consensus.sample, consensus.model.consensus, volumes[[last]]).one_signed_share(np.ones((1, 1)))
    if nature == Nature.STATES and moves < THRESHOLDS.displacement and _moves_as_a_whole(latent, subunits):
        nature, has_valley = Nature.MOTION, False
    of_states = [change.nature == Nature.STATES for change in changes[:-1]]
    sites = np.bincount(subunits.owners) @ [*of_states, True]
    if nature == Nature.STATES and any(of_states) and sites > MOST_LISTED_SITES:
        nature = Nature.UNCLASSIFIED
    return subunits.with_changes(*changes[:-1], replace(changes[-1], nature=nature, has_valley=has_valley))


def _sites_with(site: int, subunits: Subunits, places: Places) -> list[int]:
    """Return for each earlier change one site that lies at the place of a `site`, if it has one, and then that."""
    unit, sizes, found = np.eye(len(places.volumes))[:, None], np.bincount(subunits.owners), {}
    for other in np.flatnonzero((subunits.owners < subunits.owners[site]) & (sizes == sizes[-1])[subunits.owners]):
        pair = replace(places, volumes=places.volumes[[other, site]])
        if pair.coincide(list(unit[:2, :, :2])):
            found[subunits.owners[other]] = int(other)
    return [*found.values(), site]


def _pooled(latent: Latent, subunits: Subunits, sites: list[int]) -> Latent:
    """Return the space of some `sites`, with a row for each subunit. All others have Gaussian amounts."""
    latent, axes = latent.about(subunits.offsets + subunits.occupancies), np.eye(latent.dimensions)
    turns = subunits.elements[subunits.owners == subunits.owners[sites[-1]]]
    parts = []
    for turn in turns[: max(_MOST_POOLED // len(latent.weights), 1)]:
        own = subunits.permutations[turn, sites]
        parts.append(latent.given(np.delete(axes * np.sqrt(subunits.variances), own, 0))[0].along(axes[own]))
    return Latent.joined(parts)


def _moves_as_a_whole(latent: Latent, subunits: Subunits) -> bool:
    """Return whether one motion of the whole molecule, at any of its equal poses, beats the last change's patterns.

    A trimer that bends displaces all its subunits at once, each by another amount. One of them alone seems to have
    states.
    """
    own, axes = subunits.owners == subunits.owners[-1], np.eye(latent.dimensions)
    if own.sum() > MOST_LISTED_SITES:
        return False
    latent = latent.among(np.arange(len(latent.weights)) < _MOST_POOLED // own.sum())
    latent = latent.given((axes * np.sqrt(subunits.variances))[~own])[0].along(axes[own])
    alone = subunits.with_changes(subunits.changes[-1])
    spread = one_gaussian(latent).clusters.spread
    copies = [latent.along(np.eye(own.sum())[order]) for order in np.unique(alone.permutations, axis=0)]
    direction = spread[:, 0] @ spread / (np.linalg.norm(spread[:, 0]) + 1e-9)
    return nats_of_turned_curve(copies, direction) > bind(latent, alone).nats + cost_of_a_cluster(latent)


def _nature(pooled: Latent, places: Places, wants_classes: bool) -> tuple[Nature, bool]:
    """Return the nature of a space whose axes are the volumes of `places`, and whether it has a valley."""
    axes = pooled.whitened(np.eye(pooled.dimensions))
    pooled, places = pooled.along(axes), replace(places, volumes=places.volumes_of(axes))
    gaussian = one_gaussian(pooled).clusters
    if not len(gaussian.spread):
        return Nature.DISORDER, False
    site = Site(pooled.about(gaussian.means[0]), principal(gaussian.spread), gaussian.spread[:0])
    kind = judge_site(site, places.one_signed_share(site.spread)).kind
    if kind in (Kind.WELLS, Kind.STATES) or (kind == Kind.UNDECIDED and wants_classes):
        return Nature.STATES, kind == Kind.WELLS
    return Nature.MOTION if kind != Kind.DISORDER and site.variance > FAINT else Nature.DISORDER, False
