"""From symmetric classes and their subunits' changes to states, each with its own symmetry and its poses."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Iterator, NamedTuple

import numpy as np
from scipy.special import expit, logit

from ..analysis.populations import Populations, populations_of
from ..continuum.latent import Latent
from ..mixture.e_step import Fit, score
from ..mixture.estimate import Estimate
from ..mixture.gain import Gain
from ..mixture.sample import Sample
from ..selection.pattern_states import PatternFit, PatternState, pattern_states
from ..subunits.changes import Nature, Sighting, Subunits
from ..subunits.patterns import MOST_LISTED_SITES, each_site
from .job import Job

_MOST_NUMBERS, _MOST_PARTICLES = 6e6, 100_000  # that are held at once. Of more, an even sample gives the populations


class Assigned(NamedTuple):
    """One row for each of this rank's particles."""

    probabilities: np.ndarray  # (N, states)
    turns: np.ndarray  # (N,) the element g for which its pose g R agrees with the map of its state
    sites: np.ndarray  # (N, S) at that pose: the probability of each site's change, or the coordinate of its motion


@dataclass(frozen=True)
class Relaxation:
    """The states of a symmetric `fit`, in which the sites of the `subunits` have been integrated out."""

    job: Job
    fit: Fit
    subunits: Subunits  # with the changes that make states first

    @cached_property
    def pattern_fits(self) -> list[PatternFit]:
        """The patterns of each symmetric class. There are none if no change makes states."""
        of_states = self.subunits.of_nature(Nature.STATES)
        if not of_states.changes:
            return []
        return [PatternFit.of(latent.among(np.ones(len(latent.weights))), of_states) for latent in self._latents]

    @cached_property
    def _latents(self) -> list[Latent]:
        """An even sample of the particles of all ranks, about each symmetric class, and weighted as its members."""
        fit, executor = self.fit, self.fit.sample.executor
        chosen = fit.sample.thinned_to(self._most_at_once)
        sighting = self._sight(fit.sample.take(chosen), self._estimate.take(chosen))
        latents = (self._of_states(sighting.latent(label)).gathered(executor) for label in range(fit.model.classes))
        counts = self.job.particles.counted_ids[fit.sample.rows[chosen]] >= 0
        members = executor.gather(fit.responsibilities[chosen] * counts[:, None]).T
        return [replace(latent, weights=latent.weights * weights) for latent, weights in zip(latents, members)]

    @cached_property
    def fits_in_conditions(self) -> list[list[PatternFit]]:
        """The same for each condition. Samples that differ in occupancy would pass for cooperative if pooled."""
        sample, of_states = self.fit.sample, self.subunits.of_nature(Nature.STATES)
        if self.job.conditions == 1 or not self.pattern_fits:
            return [self.pattern_fits]
        rows = sample.executor.gather(sample.rows[sample.thinned_to(self._most_at_once)])
        members = np.eye(self.job.conditions)[self.job.particles.conditions.of_rows[rows]].T
        return [[PatternFit.of(_members_of(one, own), of_states) for one in self._latents] for own in members]

    @cached_property
    def states(self) -> list[PatternState]:
        """The classes of the result, if any change makes states."""
        return pattern_states(self.pattern_fits, self.fit.model.shares, self.job.options.most_classes)

    @property
    def symmetries(self) -> np.ndarray:
        """The (states, order) booleans of each state's subgroup."""
        return np.array([state.symmetry(self.subunits.of_nature(Nature.STATES)) for state in self.states])

    @cached_property
    def of_kinds(self) -> Populations:
        """The populations of each kind of pattern, in each symmetric class of each condition in turn."""
        particles, rows = self.job.particles, self.fit.sample.rows
        conditions = particles.conditions.of_rows[rows]
        parents = populations_of(self.fit, particles.counted_ids[rows], conditions, self.job.conditions)
        free = [one.free for fits in self.fits_in_conditions for one in fits]
        return parents.divided([Populations(one.populations, one.covariance) for one in free])

    @cached_property
    def condition_sizes(self) -> np.ndarray:
        """The particles of each condition, without junk and duplicates."""
        particles, rows = self.job.particles, self.fit.sample.rows[~self.fit.junk]
        conditions = particles.conditions.of_rows[rows[particles.counted_ids[rows] >= 0]]
        return self.fit.sample.executor.sum(np.bincount(conditions, minlength=self.job.conditions))

    @cached_property
    def membership(self) -> np.ndarray:
        """The (states, symmetric classes, kinds) matrix of 0 and 1 that says which state takes each."""
        matrix = np.zeros((len(self.states), self.fit.model.classes, len(self.pattern_fits[0].best.populations)))
        for row, state in zip(matrix, self.states):
            row[state.parent, list(state.kinds)] = 1
        return matrix

    @property
    def gain(self) -> Gain:
        """That of the patterns over symmetric maps, with the standard errors of the clearest change."""
        bindings = [one.best for one in self.pattern_fits]
        each = sum(one.nats for one in bindings) / sum(one.latent.count for one in bindings)
        z = max(change.z for change in self.subunits.of_nature(Nature.STATES).changes)
        return Gain(each * float(self.fit.sample.mean(self.fit.state.weight)) * self.fit.sample.total, z)

    @cached_property
    def assigned(self) -> Assigned:
        """What every particle shows."""
        sites, states = len(self.subunits.owners), len(self.states) if self.pattern_fits else self.fit.model.classes
        parts = [Assigned(np.zeros((0, states)), np.zeros(0, int), np.zeros((0, sites), np.float32))]
        parts += [self._assign(rows, sample) for rows, sample in self._chunks()]
        return Assigned._make(map(np.concatenate, zip(*parts)))

    def as_classes(self, rows: np.ndarray | None = None) -> Fit:
        """Return the states as classes without symmetry, at their poses, for all particles or the booleans `rows`.

        Its responsibilities are those that allow for every pose. The rest of it takes the poses as known.
        """
        fit, (probabilities, turns, _) = self.fit, self.assigned
        poses = replace(fit.poses, rotations=self.subunits.group.rotations[turns] @ fit.poses.rotations)
        sample = replace(fit.sample, poses=poses, lattice=fit.sample.lattice.without_symmetry)
        parents, shares = np.array([(state.parent, state.population) for state in self.states]).T
        estimate = self._estimate.blend(np.eye(fit.model.classes)[parents.astype(int)], shares + 1e-9)
        amounts = np.array([self._amounts(state) for state in self.states], np.float32)
        changes = np.tensordot(amounts, self._volumes.mean(0)[: amounts.shape[1]], 1)
        estimate = estimate.with_model(maps=estimate.model.maps + changes).with_state(
            pose_steps=0 * fit.state.pose_steps
        )
        if rows is not None:
            sample, estimate = replace(sample.take(rows), keeps_grams=True), estimate.take(rows)
            probabilities = probabilities[rows]
        posed = score(sample, estimate)
        return replace(posed, expectations=posed.expectations._replace(posterior=probabilities))

    @cached_property
    def _volumes(self) -> np.ndarray:
        return self.subunits.volumes(self.fit.sample.lattice, self.fit.sample.executor)

    @cached_property
    def _estimate(self) -> Estimate:
        return self.fit.estimate.with_model(nuisances=self.fit.model.nuisances.released())

    @property
    def _most_at_once(self) -> int:
        sites = len(self.subunits.owners) + self.fit.model.rank
        return int(min(_MOST_NUMBERS / max(sites**2, 2 ** min(sites, MOST_LISTED_SITES)), _MOST_PARTICLES))

    def _sight(self, sample: Sample, estimate: Estimate) -> Sighting:
        return Sighting.of(sample, estimate, self.subunits, self._volumes)

    def _of_states(self, latent: Latent) -> Latent:
        """Return the space of the sites that make states, with Gaussian amounts of the others."""
        axes, sites = np.eye(latent.dimensions), len(self.subunits.of_nature(Nature.STATES).owners)
        return latent.given((axes * np.sqrt(self.subunits.variances))[sites:])[0].along(axes[:sites])

    def _amounts(self, state: PatternState) -> np.ndarray:
        binding = self.pattern_fits[state.parent].best
        owners = binding.patterns.subunits.owners
        return binding.offsets[owners] + binding.lengths[owners] * state.pattern

    def _chunks(self) -> Iterator[tuple[np.ndarray, Sample]]:
        """Yield this rank's particles a few at a time, with their rows, as samples that no other rank takes part in."""
        sample = replace(self.fit.sample, executor=self.fit.sample.executor.alone())
        for rows, block in sample.spectra.blocks():
            for start in range(0, len(block), self._most_at_once):
                few = np.arange(start, min(start + self._most_at_once, len(block)))
                yield rows.start + few, sample.part(rows.start + few, block.take(few))

    def _assign(self, rows: np.ndarray, sample: Sample) -> Assigned:
        sighting, parents = self._sight(sample, self._estimate.take(rows)), self.fit.responsibilities[rows]
        latents = [sighting.latent(label) for label in range(parents.shape[1])]
        sites = sum(self._alone(latent) * weights[:, None] for latent, weights in zip(latents, parents.T))
        if not self.pattern_fits:
            return Assigned(parents, np.zeros(len(rows), int), np.asarray(sites, np.float32))
        found = [one.best.infer(self._of_states(latent)) for one, latent in zip(self.pattern_fits, latents)]
        probabilities = np.einsum("nk,knj,skj->ns", parents, [one.kinds for one in found], self.membership)
        means = np.einsum("nk,kns->ns", parents, [one.mean for one in found])
        sites = np.c_[means, np.asarray(sites)[:, means.shape[1] :]]
        patterns, permutations = np.array([state.pattern for state in self.states]), self.subunits.permutations
        wanted = patterns[probabilities.argmax(1)]
        agreement = np.array([np.sum(means[:, order[: means.shape[1]]] * wanted, 1) for order in permutations])
        turns = np.argmax(agreement > agreement.max(0) - 1e-9, 0)  # of equal poses, the first, which is the given one
        return Assigned(probabilities, turns, np.take_along_axis(sites, permutations[turns], 1).astype(np.float32))

    def _alone(self, latent: Latent) -> np.ndarray:
        """Return (N, S): each site's probability by itself or, if it is continuous, its mean in standard deviations."""
        subunits = self.subunits
        occupancies, variances = subunits.occupancies, subunits.variances
        alone = each_site(latent.about(subunits.offsets + occupancies), variances)
        probabilities = expit(alone.overlap - alone.precision * (0.5 - occupancies) + logit(occupancies))
        coordinates = alone.overlap / (alone.precision + 1 / variances) / np.sqrt(variances)
        is_continuous = np.array([change.nature.is_continuous for change in subunits.changes])[subunits.owners]
        return np.where(is_continuous, coordinates, probabilities)


def _members_of(latent: Latent, members: np.ndarray) -> Latent:
    """Return the particles that are (N,) `members`, of 0 or 1. If there are none, it is one without weight."""
    rows = np.flatnonzero(members * latent.weights > 0) if np.any(members * latent.weights) else np.zeros(1, int)
    return Latent(latent.overlap[rows], latent.precision[rows], (members * latent.weights)[rows] + 1e-12)
