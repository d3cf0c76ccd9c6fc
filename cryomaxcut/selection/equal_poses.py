"""Which turns of a point group leave the given poses as good as they are.

A refinement in C1 puts a symmetric molecule at any of its equal poses. But if the molecule is only nearly symmetric,
the poses can know which copy is which, and to treat them as equal would lose that.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from functools import lru_cache

import numpy as np

from ..continuum.clusters import one_gaussian, principal, variances
from ..continuum.latent import factor_latent
from ..imaging.groups import Group
from ..imaging.molecule import envelope
from ..mixture.decoys import meet_slices
from ..mixture.denoiser import Denoiser
from ..mixture.e_step import Fit, score
from ..mixture.estimate import Estimate
from ..mixture.gain import Gain, gain_over
from ..mixture.sample import Sample
from ..thresholds import THRESHOLDS
from .bisection import CutError
from .controls import without_artefacts
from .evidence import is_significant
from .proposals import Proposers

_MOST_FACTORS, _MOST_COPIES = 3, 14
_LESSER = 0.25
_DISTINCT = 0.02  # of the energy of the strongest blend of the copies: what is fainter is an error of the grid


def equal_turns(consensus: Fit, near: np.ndarray, halves: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return booleans for the largest subgroup of a symmetric `consensus` under which the poses are interchangeable.

    A turn is refused if the particles fit clearly better at their own poses than at the turned ones, by what breaks the
    symmetry on average or by what varies within the mask `near`. The booleans `halves` give that average, and the
    other particles test it. A subgroup that is returned has yet to be tested with its own consensus.
    """
    group = Group(consensus.sample.lattice.symmetry)
    sample = replace(consensus.sample, poses=consensus.poses, lattice=consensus.sample.lattice.without_symmetry)
    plain = score(sample, consensus.estimate.with_model(region=near).with_state(pose_steps=0 * consensus.pose_steps))
    mean, testing = _mean_residual(plain.take(halves), consensus), plain.take(~halves & ~plain.junk)
    if _occurs_at_other_sites(testing, mean, group):
        return np.ones(len(group), bool)

    def turned(fit: Fit, element: int) -> Sample:
        return fit.sample.at_poses(replace(fit.poses, rotations=group.rotations[element] @ fit.poses.rotations))

    @lru_cache(maxsize=None)
    def gains_of_mean(element: int) -> np.ndarray:
        """The residual is taken anew, so that the errors of the cubic grid gain as much at one pose as at another."""
        own = turned(testing, element)
        overlap, power = meet_slices(replace(testing, sample=own), mean, own.poses.rotations)[:, 0]
        return sample.executor.gather((overlap - power / 2) * testing.state.weight)

    @lru_cache(maxsize=None)
    def linear_model() -> Estimate | None:
        with suppress(CutError):
            proposal = Proposers(near, rng).by_cut(plain, _MOST_FACTORS)
            if proposal and is_significant(proposal.gain):
                return without_artefacts(score(sample, proposal.estimate)).estimate
        return None

    @lru_cache(maxsize=None)
    def gain_of_factors(element: int) -> Gain:
        """At a turned pose, a particle has no part in the factors."""
        estimate = linear_model()
        if estimate is None:
            return Gain()
        estimate = estimate.with_state(pose_steps=plain.state.pose_steps)
        estimate = estimate.with_state(factor_self_overlap=estimate.state.factor_self_overlap * (element == 0))
        own = turned(plain, element)
        return gain_over(score(own, estimate), score(own, estimate.without_factors()).log_likelihood)

    def loss(element: int) -> Gain:
        return _gain(gains_of_mean(0) - gains_of_mean(element))

    worst = max((loss(element) for element in group.generators_of()), key=lambda one: one.nats)
    is_asymmetric = is_significant(worst)
    if is_asymmetric and sample.has_found_poses:  # we gave each image the equal pose that suited our map's own noise
        at_any_pose = np.logaddexp.reduce([gains_of_mean(element) for element in range(len(group))], 0)
        is_asymmetric = is_significant(_gain(at_any_pose - np.log(len(group))))

    def is_equal(element: int) -> bool:
        if is_asymmetric:  # the lesser losses may be the side effects of the worst
            return loss(element).nats < _LESSER * worst.nats
        if sample.has_found_poses or not is_significant(gain_of_factors(0)):
            return True
        return gain_of_factors(element).nats > THRESHOLDS.at_other_poses * gain_of_factors(0).nats

    return next(one for one in group.subgroups if all(map(is_equal, group.generators_of(one))))


def _gain(gains: np.ndarray) -> Gain:
    return Gain.of(gains.mean(), np.mean(gains**2), len(gains))


def _occurs_at_other_sites(fit: Fit, volume: np.ndarray, group: Group) -> bool:
    """Return whether the particles also vary along the turned copies of a (1, n, n, n) `volume`, and by much.

    A refinement brings a domain that any subunit may have to one place more often than to the others. Its poses are
    then better than chance, but no frame for the states.
    """
    sample, turns = fit.sample, group.rotations[:: len(group) // _MOST_COPIES + 1]
    copies = np.concatenate([sample.lattice.turned(volume, turn[None], sample.executor) for turn in turns])
    estimate = fit.estimate.blend_factors(np.zeros((len(turns), 0))).with_model(factors=(copies - copies.mean(0))[None])
    latent = factor_latent(score(sample, estimate, grams=True), np.arange(len(sample))).gathered(sample.executor)
    energies, axes = np.linalg.eigh(latent.mean(latent.precision))
    is_real = energies > _DISTINCT * energies.max() + 1e-12
    if is_real.sum() < 2:
        return False
    gaussian = one_gaussian(latent.along((axes[:, is_real] / np.sqrt(energies[is_real])).T)).clusters
    own = axes[0, is_real] * np.sqrt(energies[is_real])
    rows, own = np.r_[gaussian.means, gaussian.spread], own / np.linalg.norm(own)
    elsewhere = variances(principal(gaussian.spread - np.outer(gaussian.spread @ own, own), THRESHOLDS.notable)).sum()
    return bool(elsewhere > THRESHOLDS.at_other_sites * np.sum((rows @ own) ** 2))


def _mean_residual(fit: Fit, symmetric: Fit) -> np.ndarray:
    """Return (1, n, n, n): the denoised map of what the particles of a `fit` have beyond the `symmetric` consensus."""
    sample, lattice, root = fit.sample, fit.sample.lattice, np.sqrt(fit.sample.curvature)
    denoiser = Denoiser(lattice, fit.model.region, envelope(lattice, fit.model.consensus), sample.executor)
    sums, probe = lattice.fft(fit.gradients[0, :, None] * lattice.sphere) * lattice.passband / root
    volume = lattice.filtered(denoiser(sums, probe)[0], lattice.passband / root) * lattice.sphere
    group = symmetric.sample.lattice
    return volume - group.symmetrised(volume, sample.executor) / np.float32(len(group.symmetry))
