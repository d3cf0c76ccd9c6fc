"""Into which sites a spread divides, and what its shape says of each."""

from __future__ import annotations

from itertools import compress

import numpy as np

from ..continuum.clusters import principal
from ..continuum.latent import FOR_RARE_STATES, Latent, least_variance
from ..continuum.places import Places
from ..continuum.sites import Site, stack_spreads
from ..thresholds import THRESHOLDS
from .wells import cost_of_a_cluster

_SHAPE_COSTS = 2  # of a cluster. A Gaussian wobble that was learned as two classes gains up to one
# Disorder has more directions than this. A curve's bends do not count, but one is allowed for if there are any: two
# swings of one domain also vary along their product.
_ORDERED_AXES = 2


def is_displacement(spread: np.ndarray, places: Places) -> bool:
    """Return whether density moves along `spread`, and does not come and go."""
    return places.one_signed_share(spread) < THRESHOLDS.displacement


def conserves_density(spread: np.ndarray, places: Places) -> bool:
    """Return whether as much density is gained as is lost along `spread`, as when a rigid domain moves."""
    return places.one_signed_share(spread) < THRESHOLDS.rigid


def is_artefact(spread: np.ndarray, places: Places) -> bool:
    """Return whether `spread` is mostly a change of pose, background, scale or filter."""
    return places.artefact_share(spread) > THRESHOLDS.explained


def is_shapeless(site: Site) -> bool:
    """Return whether a `site` shows neither a gap nor a bend, nor anything else that a Gaussian lacks."""
    return site.curve.nats < site.gaussian.nats + _SHAPE_COSTS * cost_of_a_cluster(site.latent)


def is_disordered(site: Site) -> bool:
    """Return whether a `site` varies in many independent ways."""
    if len(site.spread) <= _ORDERED_AXES:
        return False
    notable = THRESHOLDS.further_direction * site.variance
    is_bent = len(principal(site.curve.clusters.between @ site.axes, notable)) > 1
    return 1 + len(principal(site.across, notable)) > _ORDERED_AXES + is_bent


def sites_of(latent: Latent, spread: np.ndarray, places: Places) -> list[Site]:
    """Return the sites of the part of `spread` that the particles can show, strongest first."""
    spread = principal(spread, least_variance(latent.count, FOR_RARE_STATES))
    parts = places.separate(spread) if len(spread) else []
    sites = [
        Site(latent, principal(part), stack_spreads(parts[:index] + parts[index + 1 :], latent.dimensions))
        for index, part in enumerate(parts)
    ]
    sites = _strongest_first(sites)
    return _join_belts(latent, sites, places) if len(spread) > THRESHOLDS.wobbles else sites


def _join_belts(latent: Latent, sites: list[Site], places: Places) -> list[Site]:
    """Make one site of each long chain of shapeless ones: a belt varies all around, and each stretch in its own way."""
    numbered = dict(enumerate(sites))
    moving = [index for index, site in numbered.items() if is_displacement(site.spread, places)]
    shapeless = list(compress(moving, places.sample.executor.map(lambda index: is_shapeless(sites[index]), moving)))
    for chain in places.touching([sites[index].spread for index in shapeless]):
        members = [shapeless[link] for link in chain]
        belt = np.concatenate([sites[index].spread for index in members])
        if len(members) > 1 and len(belt) > THRESHOLDS.wobbles:
            numbered = {index: site for index, site in numbered.items() if index not in members}
            elsewhere = stack_spreads([site.spread for site in numbered.values()], latent.dimensions)
            numbered[members[0]] = Site(latent, principal(belt), elsewhere)
    return _strongest_first(list(numbered.values()))


def _strongest_first(sites: list[Site]) -> list[Site]:
    return sorted(sites, key=lambda site: -site.variance)
