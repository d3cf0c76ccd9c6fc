"""The populations of the kinds of pattern, fitted through each particle's noise.

Their logarithms are linear in a few parameters, and a *design* says how. The length of each change and its offset are
fitted with them: a rarer change that is larger looks much like a commoner one, and the errors must allow for that.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import logit, softmax

from ..continuum.latent import Latent
from .patterns import Inference, Patterns

_WEIGHT_DEVIATION = 8.0  # of the prior of a parameter; it only keeps an empty kind finite
_PLACE_DEVIATION = 0.5  # of the prior of a length about 1, and of an offset about the change's own
_MOST_STEPS, _HALVINGS, _SETTLED_NATS = 25, 6, 0.05


def independent(patterns: Patterns) -> np.ndarray:
    """Return the (kinds, changes) design in which each site has its change by itself."""
    return patterns.counts.astype(float)


def coupled(patterns: Patterns) -> np.ndarray:
    """Return that design, then a column for the pairs of sites of each change, then those for pairs of changes."""
    counts, sites = patterns.counts, np.bincount(patterns.subunits.owners)
    first, second = np.triu_indices(counts.shape[1], 1)
    return np.c_[counts, counts * (counts - 1) / np.sqrt(sites), counts[:, first] * counts[:, second]]


@dataclass(frozen=True)
class Binding:
    """Populations, lengths and offsets for some `latent` particles, whose origin is the consensus."""

    latent: Latent
    patterns: Patterns
    design: np.ndarray  # (kinds, P)
    bias: np.ndarray  # (kinds,) log populations where the parameters are 0; -inf for a kind that is absent
    parameters: np.ndarray  # P of the design, a length for each change, and an offset for each

    @staticmethod
    def start(latent: Latent, patterns: Patterns) -> Binding:
        """Return independent sites, with the occupancies and the offsets that their changes have."""
        changes = patterns.subunits.changes
        parameters = np.r_[[logit(one.occupancy) for one in changes], np.ones(len(changes))]
        parameters = np.r_[parameters, [one.offset for one in changes]]
        return Binding(latent, patterns, independent(patterns), np.log(patterns.multiplicities), parameters)

    def with_design(self, design: np.ndarray) -> Binding:
        """Return the best fit with another `design`, whose first columns are those of this one."""
        parameters = np.insert(self.parameters, [self.design.shape[1]] * (design.shape[1] - self.design.shape[1]), 0)
        return replace(self, design=design, parameters=parameters).fitted()

    def freed(self, populations: np.ndarray) -> Binding:
        """Return these `populations`, each of which has a parameter of its own unless it is 0."""
        design = np.eye(len(populations))[:, populations > 0]
        with np.errstate(divide="ignore"):
            bias = np.log(populations)
        parameters = np.r_[np.zeros(design.shape[1]), self.lengths, self.offsets]
        return replace(self, design=design, bias=bias, parameters=parameters)

    @property
    def lengths(self) -> np.ndarray:
        """The (changes,) factor by which each volume falls short."""
        return np.split(self.parameters[self.design.shape[1] :], 2)[0]

    @property
    def offsets(self) -> np.ndarray:
        """The (changes,) amount of each volume at a site without the change."""
        return np.split(self.parameters[self.design.shape[1] :], 2)[1]

    @cached_property
    def populations(self) -> np.ndarray:
        """The (kinds,) share of the particles of each kind."""
        return softmax(self.bias + self.design @ self.parameters[: self.design.shape[1]])

    @property
    def occupancies(self) -> np.ndarray:
        """The (changes,) share of the sites that have each change."""
        return self.populations @ self.patterns.counts / np.bincount(self.patterns.subunits.owners)

    @cached_property
    def inference(self) -> Inference:
        """The posterior of its own particles."""
        return self.infer(self.latent)

    @property
    def nats(self) -> float:
        """The gain over the consensus, summed."""
        return float(self.latent.weights @ self.inference.log_likelihood)

    @cached_property
    def covariance(self) -> np.ndarray:
        """The (kinds, kinds) covariance of the errors of `populations`."""
        count, shares = self.design.shape[1], self.populations
        slopes = (np.diag(shares) - np.outer(shares, shares)) @ self.design
        return slopes @ np.linalg.inv(self._information)[:count, :count] @ slopes.T

    def infer(self, latent: Latent) -> Inference:
        """Return the posterior of any `latent` particles, with log-likelihoods over that of the consensus."""
        owners = self.patterns.subunits.owners
        lengths, offsets = self.lengths[owners], self.offsets[owners]
        pull = latent.about(offsets).overlap
        of_patterns = Latent(pull * lengths, latent.precision * np.outer(lengths, lengths), latent.weights)
        found = self.patterns.infer(of_patterns, self.populations)
        return found._replace(log_likelihood=found.log_likelihood + (latent.overlap + pull) @ offsets / 2)

    def fitted(self) -> Binding:
        """Return the nearest maximum of the posterior, by Fisher scoring."""
        best = self
        for _ in range(_MOST_STEPS):
            gradient = best.latent.weights @ best._scores - best._prior_precision * best._from_prior
            step = np.linalg.solve(best._information, gradient)
            trials = (replace(best, parameters=best.parameters + step / 2**halving) for halving in range(_HALVINGS))
            better = next((trial for trial in trials if trial._log_posterior > best._log_posterior), best)
            best, gained = better, better._log_posterior - best._log_posterior
            if gained < _SETTLED_NATS:
                break
        return best

    @cached_property
    def _scores(self) -> np.ndarray:
        """The (N, parameters) gradient of each particle's log-likelihood."""
        owners, found, latent = self.patterns.subunits.owners, self.inference, self.latent
        lengths, of_change = self.lengths[owners], np.eye(len(self.lengths))[owners]
        pull = latent.about(self.offsets[owners] + lengths * found.mean).overlap
        by_lengths = found.mean * pull - (latent.precision * found.covariance) @ lengths
        return np.c_[(found.kinds - self.populations) @ self.design, by_lengths @ of_change, pull @ of_change]

    @property
    def _information(self) -> np.ndarray:
        return (self._scores.T * self.latent.weights) @ self._scores + np.diag(self._prior_precision)

    @property
    def _prior_precision(self) -> np.ndarray:
        return np.repeat([_WEIGHT_DEVIATION, _PLACE_DEVIATION], [self.design.shape[1], 2 * len(self.lengths)]) ** -2.0

    @property
    def _from_prior(self) -> np.ndarray:
        offsets = [change.offset for change in self.patterns.subunits.changes]
        return self.parameters - np.r_[np.zeros(self.design.shape[1]), np.ones(len(offsets)), offsets]

    @property
    def _log_posterior(self) -> float:
        return self.nats - float(self._prior_precision @ self._from_prior**2) / 2
