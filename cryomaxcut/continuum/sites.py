"""A site: a place in the molecule with all that varies there, seen apart from what varies elsewhere."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .clusters import Fitted, one_gaussian, principal, variances
from .curves import best_curve
from .gaps import cost_of_a_cluster
from .latent import Latent, least_variance
from .places import Places

_SHAPE_COSTS = 2  # of a cluster. A Gaussian wobble that was learned as two classes gains up to one
MOST_AXES = 4  # a swing's fifth has too little variance to show a gap
# Disorder has more directions than this, each with this much of the variance of the strongest. A curve's bends do not
# count, but one is allowed for if there are any: two swings of one domain also vary along their product.
_ORDERED_AXES, _NOTABLE_VARIANCE = 2, 0.05
_MOST_WOBBLES = 3  # so many touching sites may be domains


@dataclass(frozen=True, eq=False)
class Site:
    """Some directions of the `whole` latent space, whose origin is the particles' mean."""

    whole: Latent
    spread: np.ndarray  # (S, d) orthogonal rows, strongest first
    elsewhere: np.ndarray  # (T, d) the spread of all else, which is integrated out

    @property
    def variance(self) -> float:
        """Along its strongest direction, over that of the noise."""
        return float(variances(self.spread)[0])

    @cached_property
    def hidden(self) -> np.ndarray:
        """The spread that `latent` has integrated out."""
        return np.r_[self.elsewhere, self.spread[MOST_AXES:]]

    @cached_property
    def axes(self) -> np.ndarray:
        """Those of `latent`, in the whole space."""
        return self._rest.whitened(self.spread[:MOST_AXES])

    @cached_property
    def latent(self) -> Latent:
        """Of the strongest directions alone."""
        return self._rest.along(self.axes)

    @cached_property
    def gaussian(self) -> Fitted:
        """The best one, in `latent`."""
        return one_gaussian(self.latent)

    @cached_property
    def curve(self) -> Fitted:
        """The best one, in `latent`."""
        return best_curve(self.latent, self.gaussian.clusters)

    @cached_property
    def across(self) -> np.ndarray:
        """The part of `spread` that the curve leaves."""
        rows = np.r_[self.curve.clusters.spread @ self.axes, self.spread[MOST_AXES:]]
        return principal(rows, least_variance(self.whole.count))

    @property
    def is_shapeless(self) -> bool:
        """Whether it shows neither a gap nor a bend, nor anything else that a Gaussian lacks."""
        return self.curve.nats < self.gaussian.nats + _SHAPE_COSTS * cost_of_a_cluster(self.latent)

    @property
    def is_disordered(self) -> bool:
        """Whether it varies in many independent ways."""
        if len(self.spread) <= _ORDERED_AXES:
            return False
        along = principal(self.curve.clusters.between @ self.axes, _NOTABLE_VARIANCE * self.variance)
        across = principal(self.across, _NOTABLE_VARIANCE * self.variance)
        return 1 + len(across) > _ORDERED_AXES + (len(along) > 1)

    @cached_property
    def _rest(self) -> Latent:
        return self.whole.given(self.hidden)[0]


def sites_of(latent: Latent, spread: np.ndarray, places: Places) -> list[Site]:
    """Strongest first, for the part of `spread` that the particles can show.

    A belt varies all around, and each stretch of it in its own way. So a long chain of shapeless sites is one site.
    """
    spread = principal(spread, least_variance(latent.count))
    sites = _sites(latent, places.separated(spread) if len(spread) else [])
    if len(spread) <= _MOST_WOBBLES:
        return sites
    shapeless = [site for site in sites if places.moves(site.spread) and site.is_shapeless]
    for chain in places.touching([site.spread for site in shapeless]):
        members = [shapeless[index] for index in chain]
        joined = np.concatenate([site.spread for site in members])
        if len(members) > 1 and len(joined) > _MOST_WOBBLES:
            sites = [site for site in sites if site not in members]
            sites.append(
                Site(latent, principal(joined), np.concatenate([joined[:0], *(site.spread for site in sites)]))
            )
    return sorted(sites, key=lambda site: -site.variance)


def _sites(latent: Latent, parts: list[np.ndarray]) -> list[Site]:
    others = [np.concatenate([part[:0], *(other for other in parts if other is not part)]) for part in parts]
    sites = [Site(latent, principal(part), elsewhere) for part, elsewhere in zip(parts, others)]
    return sorted(sites, key=lambda site: -site.variance)
