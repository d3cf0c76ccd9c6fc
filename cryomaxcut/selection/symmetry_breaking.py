"""Whether anything breaks the symmetry. It is sought before the classes are, and then integrated out."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..continuum.places import Places
from ..mixture.e_step import Fit, e_step, score
from ..mixture.estimate import Estimate
from ..mixture.graph import graph_of_unknown_differences
from ..mixture.refinement import refine
from ..mixture.sample import FOLDS
from ..subunits.changes import Change, Nature, Subunits
from ..subunits.learning import bind, learn_from_amounts, placed, sight
from ..subunits.proposal import propose_change
from .decision import Judge, Route
from .evidence import LEAST_MEMBERS, SIGNIFICANT, z_of_mean
from .junk import screen
from .null_models import NUISANCE_NULLS, ONE_MAP, Candidate
from .proposals import from_eigenvectors
from .sites import conserves_density
from .subunit_fit import learn
from .subunit_nature import with_natures

_MOST_CHANGES = 3  # each adds a slice for each of its sites to every later pass
_MOST_RIVALS = 3
_MOST_LEARNED_FROM, _MOST_TESTED = 120_000, 30_000  # subunits, of all particles together
_MOST_STEPS, _RELEARNING_STEPS = 8, 2
_FIRST_DEVIATION = 0.4  # of a site that has the change a fifth of the time
_LEAST_JUNK = 5 * LEAST_MEMBERS  # fewer give no volume from one fold to the next


@dataclass(frozen=True)
class SymmetryTest:
    """Finds the changes of one symmetric molecule."""

    near: np.ndarray  # see `Divider.near`
    judge: Judge
    rng: np.random.Generator
    wants_classes: bool  # whether K was given, so that a displacement without a valley may be states

    def run(self, consensus: Fit, subunits: Subunits) -> tuple[Fit, Subunits]:
        """Return the consensus with all changes that are found integrated out, and the `subunits` with them."""
        for _ in range(_MOST_CHANGES):
            more = self._find_change(_few(consensus, len(subunits.group), self.near), subunits)
            more = more or self._find_change_in_junk(consensus, subunits)
            if more is None:
                break
            consensus = screen(refine(_integrate_out(consensus, more), 1))
            subunits = with_natures(_to_learn_from(consensus, more, more, self.near), more, self.wants_classes)
            self.judge.note(f"  {np.sum(more.owners == more.owners[-1])} sites: {subunits.changes[-1].nature.value}")
            subunits = replace(subunits, nats=0.0, certainty=1.0)
            if subunits.of_nature(Nature.STATES).changes:  # the particles that have it are now no longer junk
                consensus, subunits = relearn(consensus, subunits, self.near)
        return consensus, subunits

    def _find_change(self, consensus: Fit, known: Subunits) -> Subunits | None:
        """Return the `known` subunits with one more change, or None if there is no evidence for any."""
        proposal = propose_change(consensus, known.group, known.folds[consensus.sample.rows], self.rng)
        if proposal is None:
            return None
        trial = known.with_changes(Change(np.zeros((FOLDS, *self.near.shape), np.float32), proposal.stabiliser))
        in_cell = consensus.with_estimate(consensus.estimate.with_model(region=self.near * proposal.cell))
        amounts = proposal.amounts[:, trial.elements] * _FIRST_DEVIATION
        trial = learn_from_amounts(in_cell, sight(consensus, trial)[0], trial, amounts)
        trial = replace(trial, rivals=self._rivals(consensus, trial))
        consensus = consensus.with_estimate(_with_held(consensus, known, trial.rivals))
        binding = learn(consensus, trial, _MOST_STEPS, is_new=True)
        if binding.latent.dimensions == 1:  # all subunits change together, which the search for classes finds
            return None
        trial = _at_the_commonest_site(consensus, _the_rarer_or_heavier(consensus, placed(binding)))
        decision = self.judge.accept(Route.SUBUNITS, _as_two_classes(consensus, trial), (ONE_MAP, *NUISANCE_NULLS))
        change = replace(trial.changes[0], z=decision.z)
        return trial.with_changes(*known.changes, change) if decision.accepted else None

    def _find_change_in_junk(self, consensus: Fit, known: Subunits) -> Subunits | None:
        """Seek a change in the junk, beside as many other particles: a state can be too unlike every symmetric map.

        Junk differs from side to side too. So most of the particles that have the change must then be junk no longer.
        """
        sample, junk = consensus.sample, consensus.junk & (consensus.state.inlier_bound > 0.5)
        count = sample.count(junk)
        if count < _LEAST_JUNK or sample.is_cut_out:
            return None
        chosen, ones = junk | sample.thinned_to(count), np.ones(len(sample))
        hopeful = consensus.estimate.with_state(inlier=ones, robust_weight=ones, noise_variance=ones).take(chosen)
        more = self._find_change(_few(score(sample.take(chosen), hopeful), len(known.group), self.near), known)
        if more is None:
            return None
        screened = screen(score(sample, _with_held(consensus, more)))
        new = more.with_changes(more.changes[-1])
        of_junk = score(sample.take(junk), _with_held(consensus, known, more.rivals).take(junk))
        of_junk = of_junk.with_estimate(of_junk.estimate.with_state(inlier=ones[junk]))
        has_it = bind(sight(of_junk, new)[1], new).inference.mean.max(1) > 0.5
        freed = np.sum(has_it & ~sample.executor.gather(screened.junk[junk]))
        if freed >= max(LEAST_MEMBERS, has_it.sum() / 2):
            return more
        self.judge.note("  the particles that have that change are junk")
        return None

    def _rivals(self, consensus: Fit, trial: Subunits) -> np.ndarray:
        """Return (R, n, n, n) symmetric factors, which the count of sites would else follow. Its own is left out."""
        near = consensus.with_estimate(consensus.estimate.with_model(region=self.near))
        pairs = graph_of_unknown_differences(near.sample, near.estimate).eigenpairs(self.rng)
        proposal = from_eigenvectors(near, pairs, _MOST_RIVALS)
        if proposal is None:
            return consensus.model.factors[0]
        sample, factors = consensus.sample, proposal.estimate.model.factors.mean(0)
        summed = sample.lattice.symmetrised(trial.changes[0].volumes.mean(0, keepdims=True), sample.executor)
        parts = [sample.part_in_span(summed, span) for span in (factors, *factors[:, None])]
        whole, in_span, *along = sample.energies(np.concatenate([summed, *parts])).sum((1, 2, 3))
        return np.delete(factors, np.argmax(along), 0) if in_span > whole / 2 else factors


def relearn(consensus: Fit, subunits: Subunits, near: np.ndarray) -> tuple[Fit, Subunits]:
    """Learn the changes that make states together, on the lattice of one class. They then come first."""
    subunits = subunits.on_lattice(consensus.sample.lattice)
    states = subunits.of_nature(Nature.STATES)
    binding = learn(_to_learn_from(consensus, subunits, states, near), states, _RELEARNING_STEPS)
    changes = (*placed(binding).changes, *subunits.without(states).changes)
    certainty = float(binding.latent.mean(binding.inference.kinds.max(1)))
    subunits = replace(subunits, changes=changes, nats=binding.nats, certainty=certainty)
    return _integrate_out(consensus, subunits), subunits


def _to_learn_from(consensus: Fit, subunits: Subunits, some: Subunits, near: np.ndarray) -> Fit:
    """Return the fit in which all but `some` of the changes of the `subunits` are integrated out, and their rivals."""
    estimate = _with_held(consensus, subunits.without(some), subunits.rivals)
    return _few(consensus.with_estimate(estimate), len(some.owners), near)


def _few(consensus: Fit, sites: int, near: np.ndarray) -> Fit:
    """Return the fit of as many particles as so many `sites` leave room for, whose region is `near`."""
    estimate = consensus.estimate.with_model(region=near)
    chosen = consensus.sample.thinned_to(_MOST_LEARNED_FROM // sites)
    if consensus.sample.count(chosen) == consensus.sample.total:
        return consensus.with_estimate(estimate)
    return score(consensus.sample.take(chosen), estimate.take(chosen))


def _with_held(consensus: Fit, subunits: Subunits, rivals: np.ndarray | None = None) -> Estimate:
    """Return the estimate in which a particle may have any amount of each site and of any `rivals`, and of no other."""
    sample, volumes = consensus.sample, consensus.model.factors[0, :0] if rivals is None else rivals
    variances = np.ones(len(volumes))
    if subunits.changes:
        volumes = np.r_[volumes, subunits.volumes(sample.lattice, sample.executor).mean(0)]
        # Even sites that all change together then vary less, in their sum, than the prior allows.
        variances = np.r_[variances, np.maximum(np.bincount(subunits.owners)[subunits.owners] / 4, 1)]
    return consensus.estimate.with_model(nuisances=consensus.model.nuisances.holding(volumes, variances))


def _integrate_out(consensus: Fit, subunits: Subunits) -> Fit:
    return e_step(consensus.sample, _with_held(consensus, subunits))


def _the_rarer_or_heavier(consensus: Fit, subunits: Subunits) -> Subunits:
    """Return one change such that a site which has it has more density or, if it only moves, is the rarer sort."""
    (change,), molecule = subunits.changes, consensus.model.consensus
    volume, unit = change.volumes.mean(0), np.ones((1, 1))
    if conserves_density(unit, Places(consensus.sample, molecule, volume[None])):
        is_right = change.occupancy <= 0.5
    else:
        is_right = np.sum(volume * np.abs(volume)) * np.sum(molecule**3) > 0
    other = replace(change, volumes=-change.volumes, offset=-1 - change.offset, occupancy=1 - change.occupancy)
    return subunits if is_right else subunits.with_changes(other)


def _at_the_commonest_site(consensus: Fit, subunits: Subunits) -> Subunits:
    """Return one change whose first site is the one at which the given poses favour it, so that their frame stays."""
    (change,), sample, binding = subunits.changes, consensus.sample, bind(sight(consensus, subunits)[1], subunits)
    shares = binding.latent.mean(binding.inference.mean)
    site = int(shares.argmax())
    if z_of_mean(binding.inference.mean[:, site] - binding.inference.mean[:, 0]) < SIGNIFICANT:
        return subunits
    volumes = sample.lattice.turned(
        change.volumes, subunits.group.rotations[subunits.elements[[site]]], sample.executor
    )
    return subunits.with_changes(replace(change, volumes=volumes, stabiliser=subunits.permutations[:, site] == site))


def _as_two_classes(consensus: Fit, subunits: Subunits) -> Candidate:
    """Return the subunits with and without one change as two classes, each turned to the first site.

    A particle's subunits are copies of one image, and count as one observation.
    """
    sample, (change,), sites = consensus.sample, subunits.changes, len(subunits.owners)
    copies = int(np.clip(_MOST_TESTED // sample.total, 1, sites))
    rows = np.repeat(np.arange(len(sample)), copies)
    turns = subunits.elements[(sample.global_index[:, None] * copies + np.arange(copies)).ravel() % sites]
    poses, expanded = consensus.poses[rows], sample.part(rows, sample.in_memory.take(rows))
    expanded = replace(
        expanded,
        poses=replace(poses, rotations=subunits.group.rotations[turns] @ poses.rotations),
        lattice=sample.lattice.without_symmetry,
        folds=subunits.folds[expanded.rows],
        image_ids=expanded.rows if expanded.image_ids is None else expanded.image_ids,
    )
    shares = np.array([1 - change.occupancy, change.occupancy])
    estimate = consensus.estimate.take(rows).in_folds(FOLDS).replicate(shares)
    amounts = (change.offset + np.arange(2)).astype(np.float32)[:, None, None, None]
    estimate = estimate.with_model(maps=estimate.model.maps + amounts * change.volumes[:, None])
    return Candidate(score(expanded, estimate.with_state(pose_steps=0 * estimate.state.pose_steps)))
