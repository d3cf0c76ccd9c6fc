"""Which sites of a particle have their change. The patterns that the group turns into each other are one *kind*."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import comb, expit

from ..continuum.clusters import posterior_of
from ..continuum.latent import Latent
from .changes import Subunits

MOST_LISTED_SITES = 8  # each more doubles the patterns. With more, a kind is a count of sites
_SUREST = 30  # nats for one site: products of more would underflow
_LEAST_VARIANCE = 0.01  # of a site, while the others are judged


class Inference(NamedTuple):
    """What N particles say of their S sites."""

    log_likelihood: np.ndarray  # (N,) over that of no change at any site
    kinds: np.ndarray  # (N, kinds) probabilities
    mean: np.ndarray  # (N, S) the probability of each site
    covariance: np.ndarray  # (N, S, S): the slope of `mean` by the latent overlaps


@dataclass(frozen=True)
class Patterns:
    """Every pattern of a few sites."""

    subunits: Subunits

    @cached_property
    def _table(self) -> np.ndarray:
        sites = len(self.subunits.owners)
        return (np.arange(2**sites)[:, None] >> np.arange(sites)) & 1

    @cached_property
    def _kind_of(self) -> np.ndarray:
        codes = self._table[:, self.subunits.permutations] @ 2 ** np.arange(self._table.shape[1])
        return np.unique(codes.min(1), return_inverse=True)[1]

    @cached_property
    def multiplicities(self) -> np.ndarray:
        """The (kinds,) number of patterns of each kind."""
        return np.bincount(self._kind_of)

    @cached_property
    def examples(self) -> np.ndarray:
        """The (kinds, S) pattern at which each kind's particles are posed: if it can be, one with RELION's axes."""
        group, permutations = self.subunits.group, self.subunits.permutations

        def is_unusual(pattern: np.ndarray) -> bool:
            return not group.part(np.all(pattern[permutations] == pattern, 1)).is_standard

        kinds = range(len(self.multiplicities))
        return np.array([min(self._table[self._kind_of == kind], key=is_unusual) for kind in kinds])

    @cached_property
    def counts(self) -> np.ndarray:
        """The (kinds, changes) number of sites that have each change."""
        return self.examples @ np.eye(len(self.subunits.changes), dtype=int)[self.subunits.owners]

    def name(self, kind: int) -> str:
        """Return the like of "110": for each site, whether it has the change. A slash parts the changes."""
        parts = np.split(self.examples[kind], np.flatnonzero(np.diff(self.subunits.owners)) + 1)
        return "/".join("".join(map(str, part)) for part in parts)

    def infer(self, latent: Latent, populations: np.ndarray) -> Inference:
        """Return the posterior, for a `latent` space whose points are the patterns, and the kinds' `populations`."""
        table, sites = self._table.astype(float), self._table.shape[1]
        priors = np.log(populations / self.multiplicities + 1e-300)[self._kind_of]
        posterior, log_likelihood = posterior_of(latent.scores(table) + priors)
        mean = posterior @ table
        squares = (posterior @ (table[:, :, None] * table[:, None]).reshape(len(table), -1)).reshape(-1, sites, sites)
        kinds = posterior @ np.eye(len(populations))[self._kind_of]
        return Inference(log_likelihood, kinds, mean, squares - mean[:, :, None] * mean[:, None])


class Counts(Patterns):
    """The patterns of many sites of one change, known by their count. Each site is judged with the others Gaussian."""

    @cached_property
    def multiplicities(self) -> np.ndarray:
        """The (kinds,) number of patterns of each kind."""
        return comb(len(self.subunits.owners), self.counts[:, 0])

    @cached_property
    def counts(self) -> np.ndarray:
        """The (kinds, 1) number of sites that have the change."""
        return np.arange(len(self.subunits.owners) + 1)[:, None]

    @cached_property
    def examples(self) -> np.ndarray:
        """The (kinds, S) mean pattern, once a site of the rarer sort has been turned to the first place."""
        sites = len(self.subunits.owners)
        first = np.where(self.counts > sites / 2, self.counts == sites, self.counts > 0)
        return np.c_[first, np.repeat((self.counts - first) / (sites - 1), sites - 1, 1)]

    def name(self, kind: int) -> str:
        """Return the like of "3 of 14"."""
        return f"{kind} of {len(self.subunits.owners)}"

    def infer(self, latent: Latent, populations: np.ndarray) -> Inference:
        """Return the posterior, for a `latent` space whose points are the patterns, and the kinds' `populations`."""
        sites = latent.dimensions
        occupancy = float(populations @ self.counts[:, 0]) / sites
        alone = each_site(latent.about(np.full(sites, occupancy)), max(occupancy * (1 - occupancy), _LEAST_VARIANCE))
        without, with_it = (alone.overlap * at - alone.precision * at**2 / 2 for at in (-occupancy, 1 - occupancy))
        kinds, mean = _by_count(expit(np.clip(with_it - without, -_SUREST, _SUREST)), populations / self.multiplicities)
        totals = kinds.sum(1, keepdims=True)
        log_likelihood = latent.scores(np.full((1, sites), occupancy))[:, 0] + alone.rest + np.log(totals[:, 0])
        log_likelihood += np.logaddexp(without, with_it).sum(1)
        mean /= totals
        return Inference(log_likelihood, kinds / totals, mean, (mean * (1 - mean))[:, :, None] * alone.slopes)


def patterns_of(subunits: Subunits) -> Patterns:
    """Return the patterns of all the sites."""
    return (Patterns if len(subunits.owners) <= MOST_LISTED_SITES else Counts)(subunits)


class SiteLikelihoods(NamedTuple):
    """An amount x at one site has the log-likelihood  overlap x - precision x² / 2."""

    overlap: np.ndarray  # (N, S)
    precision: np.ndarray  # (N, S)
    slopes: np.ndarray  # (N, S, S) of `overlap` by the latent's
    rest: np.ndarray  # (N,) what the likelihood of Gaussian amounts has beyond the product of these


def each_site(latent: Latent, variances: np.ndarray | float) -> SiteLikelihoods:
    """Return the likelihood of each site alone, when the others have Gaussian amounts with these `variances`."""
    variances = np.broadcast_to(variances, latent.dimensions)
    sharpness = latent.precision + np.diag(1 / variances)
    covariance = np.linalg.inv(sharpness)
    mean, own = (covariance @ latent.overlap[:, :, None])[:, :, 0], np.einsum("nss->ns", covariance)
    jointly = np.sum(mean * latent.overlap, 1) - np.linalg.slogdet(sharpness)[1]
    rest = (jointly - np.sum(mean**2 / own + np.log(own), 1)) / 2
    return SiteLikelihoods(mean / own, np.maximum(1 / own - 1 / variances, 0), covariance / own[:, :, None], rest)


def _by_count(chances: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the weighted (N, S + 1) chance of each count, and the (N, S) part of their sum that has each site."""
    count, sites = chances.shape
    before = np.zeros((sites + 1, count, sites + 1))  # the chance of each count among the earlier sites
    before[0, :, 0] = 1
    for site, chance in enumerate(chances.T[:, :, None]):
        before[site + 1] = before[site] * (1 - chance)
        before[site + 1, :, 1:] += before[site, :, :-1] * chance
    ahead, parts = np.tile(weights, (count, 1)), np.empty_like(chances)
    for site in reversed(range(sites)):
        chance = chances[:, site, None]
        parts[:, site] = np.sum(before[site, :, : site + 1] * chance * ahead[:, 1:], 1)
        ahead = ahead[:, :-1] * (1 - chance) + ahead[:, 1:] * chance
    return before[-1] * weights + 1e-300, parts
