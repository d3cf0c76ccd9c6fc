"""Which patterns of a symmetric molecule's sites are states, and whether the sites are independent."""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from ..continuum.latent import Latent
from ..mixture.em import fit_weights
from ..subunits.binding import Binding, coupled
from ..subunits.changes import Subunits
from ..subunits.patterns import Patterns, patterns_of
from .evidence import LEAST_MEMBERS, SIGNIFICANT

_COUPLING_LEVEL, _COUPLING_CHANCE = 3, 0.001  # standard errors for one parameter, and a probability for several
_LEAST_COUPLING = 0.1  # of the Hill coefficient. Errors in a change's volume give up to half as much
_LEAST_MOVED = 0.05  # of the particles, by which the patterns must differ from independent ones
_ITERATIONS, _LEAST_POPULATION = 40, 1e-4


class Coupling(str, Enum):
    """How the sites of one change bear on each other. The values are those of `coupling` in summary.json."""

    INDEPENDENT = "independent"
    COOPERATIVE = "cooperative"
    EXCLUSIVE = "negatively cooperative"
    OTHER = "coupled in some patterns"

    @staticmethod
    def of(z: float, hill: float, has_other_patterns: bool) -> Coupling:
        """Return what a coupling of `z` standard errors and this `hill` coefficient show."""
        if abs(z) > _COUPLING_LEVEL and abs(hill - 1) > _LEAST_COUPLING:
            return Coupling.COOPERATIVE if hill > 1 else Coupling.EXCLUSIVE
        return Coupling.OTHER if has_other_patterns else Coupling.INDEPENDENT


class PatternFit(NamedTuple):
    """The populations of the patterns among the particles of one symmetric class."""

    best: Binding
    independent: Binding
    free: Binding  # in which each kind has a population of its own, that no model of coupling ties to the others
    coupling_z: np.ndarray  # (changes,) above 0 if a site is likelier to have the change when others do
    hill: np.ndarray  # (changes,) the variance of the count, over that of independent sites
    has_other_patterns: bool  # whether free populations beat independent sites

    @staticmethod
    def of(latent: Latent, subunits: Subunits) -> PatternFit:
        """Choose by Schwarz's criterion among independent sites, coupled ones, and a few patterns that are free."""
        patterns, changes = patterns_of(subunits), len(subunits.changes)
        independent = Binding.start(latent, patterns).fitted()
        design = coupled(patterns)
        pairs = independent.with_design(design)
        others = [np.delete(design, changes + change, 1) for change in range(changes)]
        gains = np.array([pairs.nats - independent.with_design(other).nats for other in others])
        z = np.sign(pairs.parameters[changes : 2 * changes]) * np.sqrt(2 * np.maximum(gains, 0))
        free = pairs.freed(pairs.populations + _LEAST_POPULATION).fitted()
        few = free.freed(_needed_populations(free)).fitted()
        cost = np.log(max(latent.count, 2)) / 2
        fits = {changes: independent, design.shape[1]: pairs}
        scored = [(fit.nats - cost * count, fit) for count, fit in [*fits.items(), (few.design.shape[1] - 1, few)]]
        best = max(scored, key=lambda entry: entry[0])[1]
        chance = chdtrc(max(len(design) - 1 - changes, 1), max(2 * (free.nats - independent.nats), 0))
        moved = np.abs(free.populations - independent.populations).sum() / 2
        has_other_patterns = bool(chance < _COUPLING_CHANCE and moved > _LEAST_MOVED)
        return PatternFit(best, independent, free, z, _hill(pairs), has_other_patterns)


@dataclass(frozen=True)
class PatternState:
    """A class of the particles of one symmetric class, with some kinds of pattern."""

    parent: int
    kinds: tuple[int, ...]  # all whose particles it takes
    population: float  # of all particles
    pattern: np.ndarray  # (S,) the mean of the kinds that it was made for, as its particles are posed

    def symmetry(self, subunits: Subunits) -> np.ndarray:
        """Return the subgroup that leaves its pattern as it is."""
        return np.all(np.isclose(self.pattern[subunits.permutations], self.pattern), 1)


def pattern_states(fits: list[PatternFit], shares: np.ndarray, most: int) -> list[PatternState]:
    """Return at most so many states of some symmetric classes. The rarest is joined with its nearest until they are."""
    patterns = fits[0].best.patterns
    states = [one for parent, fit in enumerate(fits) for one in _states_of(fit.best, parent, float(shares[parent]))]
    while len(states) > max(most, len(fits)):
        parents = [state.parent for state in states]
        states.sort(key=lambda state: (parents.count(state.parent) == 1, state.population))
        rarest = states.pop(0)
        siblings = [index for index, state in enumerate(states) if state.parent == rarest.parent]
        other = states.pop(min(siblings, key=lambda index: _distance(patterns, rarest.pattern, states[index].pattern)))
        population = rarest.population + other.population
        pattern = (rarest.population * rarest.pattern + other.population * other.pattern) / population
        states.append(PatternState(other.parent, other.kinds + rarest.kinds, population, pattern))
    return states


def _states_of(binding: Binding, parent: int, share: float) -> list[PatternState]:
    """Return a state for each kind that is the likeliest for enough particles. Each other kind joins the nearest."""
    patterns, examples = binding.patterns, binding.patterns.examples.astype(float)
    members = np.bincount(binding.inference.kinds.argmax(1), binding.latent.weights, len(examples))
    own = np.flatnonzero(members >= min(LEAST_MEMBERS, members.max()))
    nearest = np.array([min(own, key=lambda kind: _distance(patterns, one, examples[kind])) for one in examples])
    states = []
    for kind in own.tolist():
        kinds = (kind, *(other for other in np.flatnonzero(nearest == kind).tolist() if other != kind))
        states.append(PatternState(parent, kinds, share * binding.populations[list(kinds)].sum(), examples[kind]))
    return states


def _distance(patterns: Patterns, first: np.ndarray, second: np.ndarray) -> float:
    """Return the number of sites in which two patterns differ, at the turn at which they differ least."""
    return float(np.abs(first[patterns.subunits.permutations] - second).sum(1).min())


def _needed_populations(free: Binding) -> np.ndarray:
    """Return the populations without each kind, rarest first, that has too few particles or no evidence."""
    likelihoods, latent = free.inference.kinds / free.populations + 1e-30, free.latent
    populations = free.populations
    for kind in np.argsort(populations)[:-1]:
        fewer = fit_weights(likelihoods, populations * (np.arange(len(populations)) != kind), _ITERATIONS, latent.mean)
        loss = latent.weights @ np.log((likelihoods @ populations) / (likelihoods @ fewer))
        if loss < SIGNIFICANT**2 / 2 or populations[kind] * latent.count < LEAST_MEMBERS:
            populations = fewer
    return populations


def _hill(binding: Binding) -> np.ndarray:
    counts, occupancies = binding.patterns.counts, binding.occupancies
    means = binding.populations @ counts
    return binding.populations @ (counts - means) ** 2 / np.maximum(means * (1 - occupancies), 1e-12)
