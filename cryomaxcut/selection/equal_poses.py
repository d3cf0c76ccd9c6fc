"""Which turns of a point group leave the given poses as good as they are.

A refinement in C1 puts a symmetric molecule at any of its equal poses. But if the molecule is only nearly symmetric,
the poses can know which copy is which, and to treat them as equal would lose that.
"""

from __future__ import annotations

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
from ..mixture.gain import Gain
from ..mixture.graph import graph_of_unknown_differences
from ..thresholds import THRESHOLDS
from .evidence import is_significant
from .proposals import from_eigenvectors

_MOST_FACTORS, _MOST_COPIES = 3, 14
_DISTINCT = 0.02  # of the energy of the strongest blend of the copies: what is fainter is an error of the grid


def equal_turns(consensus: Fit, near: np.ndarray, halves: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return booleans for the largest subgroup of a symmetric `consensus` under which the poses are interchangeable.

    The booleans `halves` give a map of what breaks the symmetry on average, and volumes of what varies, within the
    mask `near`. A turn is refused if the other particles fit these better at their own poses than at the turned ones.
    """
    group = Group(consensus.sample.lattice.symmetry)
    sample = replace(consensus.sample, poses=consensus.poses, lattice=consensus.sample.lattice.without_symmetry)
    plain = score(sample, consensus.estimate.with_model(region=near).with_state(pose_steps=0 * consensus.pose_steps))
    learning, testing = plain.take(halves), plain.take(~halves & ~plain.junk)
    mean = _mean_residual(learning, consensus)
    if _occurs_at_other_sites(testing, mean, group):
        return np.ones(len(group), bool)
    volumes = np.concatenate([mean, _factors(learning, rng)])

    @lru_cache(maxsize=None)
    def gains(element: int) -> np.ndarray:
        """Return (N, 2): what the mean and the factors gain in each particle, with its pose turned.

        The residual is taken anew, so that the errors of the cubic grid gain as much at one pose as at another.
        """
        poses = replace(testing.poses, rotations=group.rotations[element] @ testing.poses.rotations)
        turned = replace(testing, sample=testing.sample.at_poses(poses))
        overlap, power = meet_slices(turned, volumes, poses.rotations)
        of_factors = np.sum((overlap**2 / (1 + power) - np.log1p(power))[1:], 0)
        return sample.executor.gather(np.c_[2 * overlap[0] - power[0], of_factors] * testing.state.weight[:, None] / 2)

    def is_equal(element: int) -> bool:
        losses = gains(0) - gains(element)
        of_mean, of_factors = (Gain.of(own.mean(), np.mean(own**2), len(own)) for own in losses.T)
        is_slight = of_factors.nats < THRESHOLDS.at_own_poses * gains(0)[:, 1].sum()
        return not is_significant(of_mean) and (is_slight or not is_significant(of_factors))

    return next(one for one in group.subgroups if all(map(is_equal, group.generators_of(one))))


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


def _factors(fit: Fit, rng: np.random.Generator) -> np.ndarray:
    """Return (R, n, n, n): the strongest ways in which the particles of a `fit` vary."""
    pairs = graph_of_unknown_differences(fit.sample, fit.estimate).eigenpairs(rng)
    proposal = from_eigenvectors(fit, pairs, _MOST_FACTORS)
    return (proposal.estimate if proposal else fit).model.factors[0]


def _mean_residual(fit: Fit, symmetric: Fit) -> np.ndarray:
    """Return (1, n, n, n): the denoised map of what the particles of a `fit` have beyond the `symmetric` consensus."""
    sample, lattice, root = fit.sample, fit.sample.lattice, np.sqrt(fit.sample.curvature)
    denoiser = Denoiser(lattice, fit.model.region, envelope(lattice, fit.model.consensus), sample.executor)
    first, second = (fit.take(sample.probe_signs == sign).gradients[0, :1] for sign in (1, -1))
    sums, probe = lattice.fft(np.array([first + second, first - second]) * lattice.sphere) * lattice.passband / root
    volume = lattice.filtered(denoiser(sums, probe)[0], lattice.passband / root) * lattice.sphere
    group = symmetric.sample.lattice
    return volume - group.symmetrised(volume, sample.executor) / np.float32(len(group.symmetry))
