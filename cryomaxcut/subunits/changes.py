"""The model of a symmetric molecule whose subunits change one by one: equation 11 of docs/symmetry.md.

A *change* is one volume. Its turned copies are its *sites*, and a particle has it at some of them. A refinement in the
group has left each particle at any of its equal poses, so all turns of a *pattern* of sites are equally likely.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from enum import Enum
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..continuum.latent import Latent, Span
from ..imaging.groups import Group
from ..imaging.lattice import Lattice
from ..mixture.e_step import Fit, score
from ..mixture.estimate import Estimate
from ..mixture.sample import FOLDS, Sample
from ..runtime.executor import Executor


class Nature(str, Enum):
    """How a change varies at one site. The values are those of `nature` in summary.json."""

    STATES = "states"  # a subunit has it or not
    UNCLASSIFIED = "unclassified"  # the same, but with the changes before it there would be too many patterns
    MOTION = "motion"
    DISORDER = "disorder"

    @property
    def is_continuous(self) -> bool:
        """Whether a site has any amount of the change."""
        return self in (Nature.MOTION, Nature.DISORDER)


@dataclass(frozen=True, eq=False)
class Change:
    """What one subunit may have that the others lack."""

    volumes: np.ndarray  # (FOLDS, n, n, n) at its first site. Each is made without one fold of the particles
    stabiliser: np.ndarray  # booleans: the subgroup that leaves a site in its place
    offset: float = -0.5  # the amount at a site without it, where the consensus has 0. A site with it has 1 more
    occupancy: float = 0.5
    nature: Nature = Nature.STATES
    has_valley: bool = False  # between the sites with it and those without
    z: float = 0.0  # of its gain over a symmetric map


@dataclass(frozen=True)
class Subunits:
    """Some changes, whose S sites are numbered one change after the other."""

    group: Group
    folds: np.ndarray  # of every row of the input
    changes: tuple[Change, ...] = ()
    # (R, n, n, n) symmetric volumes that vary too, which are integrated out while the changes are learned
    rivals: np.ndarray = field(default_factory=lambda: np.zeros((0, 0, 0, 0), np.float32))
    nats: float = 0.0  # that the changes which make states gained, when they were last learned
    certainty: float = 1.0  # the mean probability of a particle's likeliest kind of pattern then

    def with_changes(self, *changes: Change) -> Subunits:
        """Return the same molecule with other `changes`."""
        return replace(self, changes=changes)

    def of_nature(self, *natures: Nature) -> Subunits:
        """Return the changes of these `natures` alone."""
        return self.with_changes(*(change for change in self.changes if change.nature in natures))

    def on_lattice(self, lattice: Lattice) -> Subunits:
        """Return the same changes at the resolution of a `lattice`."""
        if all(change.volumes.shape[-1] == lattice.size for change in self.changes):
            return self
        changes = tuple(replace(one, volumes=lattice.resampled(one.volumes)) for one in self.changes)
        return replace(self, changes=changes, rivals=lattice.resampled(self.rivals))

    def without(self, some: Subunits) -> Subunits:
        """Return the changes that are not among those of `some`."""
        return self.with_changes(*(change for change in self.changes if change not in some.changes))

    @cached_property
    def site_of(self) -> np.ndarray:
        """The (changes, order) site to which each element of the group turns each change."""
        cosets = np.array([self.group.cosets(change.stabiliser) for change in self.changes])
        counts = cosets.max(1) + 1
        return cosets + (np.cumsum(counts) - counts)[:, None]

    @cached_property
    def elements(self) -> np.ndarray:
        """The (S,) element g of each site. At the pose g R, the first site of its change shows what it does at R."""
        return np.unique(self.site_of, return_index=True)[1] % len(self.group)

    @cached_property
    def owners(self) -> np.ndarray:
        """The (S,) change of each site."""
        return np.unique(self.site_of, return_index=True)[1] // len(self.group)

    @cached_property
    def permutations(self) -> np.ndarray:
        """The (order, S) sites that take the place of each, when the pose R becomes g R."""
        return self.site_of[self.owners, self.group.products[self.elements].T]

    @property
    def offsets(self) -> np.ndarray:
        """The (S,) `Change.offset` of each site."""
        return np.array([change.offset for change in self.changes])[self.owners]

    @property
    def occupancies(self) -> np.ndarray:
        """The (S,) `Change.occupancy` of each site."""
        return np.array([change.occupancy for change in self.changes])[self.owners]

    @property
    def variances(self) -> np.ndarray:
        """The (S,) variance of the amount at each site."""
        return self.occupancies * (1 - self.occupancies)

    def volumes(self, lattice: Lattice, executor: Executor) -> np.ndarray:
        """Return the (FOLDS, S, n, n, n) volumes of the sites."""
        firsts = [change.volumes for change in self.on_lattice(lattice).changes]

        def at_site(site: int) -> np.ndarray:
            rotation = self.group.rotations[self.elements[site], None]
            return lattice.turned(firsts[self.owners[site]], rotation, Executor())

        return np.stack(executor.map(at_site, range(len(self.owners))), 1)


class Sighting(NamedTuple):
    """What some particles show of the S sites of some subunits."""

    fit: Fit  # without symmetry, in folds, and with the sites as its first factors
    sites: int

    @staticmethod
    def of(sample: Sample, estimate: Estimate, subunits: Subunits, volumes: np.ndarray) -> Sighting:
        """Compare the particles of a symmetric `estimate` with the `Subunits.volumes` that they had no part in."""
        free = replace(sample, lattice=sample.lattice.without_symmetry, folds=subunits.folds[sample.rows])
        estimate, sites = estimate.in_folds(FOLDS), volumes.shape[1]
        factors, overlaps = estimate.model.factors, estimate.state.factor_self_overlap
        estimate = estimate.with_model(factors=np.concatenate([volumes, factors], 1), learns_factors=False)
        estimate = estimate.with_state(factor_self_overlap=np.pad(overlaps, [(0, 0), (sites, 0)]))
        return Sighting(score(free, estimate, grams=True), sites)

    def latent(self, label: int = 0) -> Latent:
        """Return this rank's particles in the space of the sites, about the map of class `label`."""
        model = self.fit.model
        unit = np.eye(model.rank + model.classes)
        span = Span(unit[model.rank + label], unit[: model.rank], unit[:0], unit[:0])
        axes = np.eye(model.rank)
        return span.measure(self.fit).given(axes[self.sites :])[0].along(axes[: self.sites])
