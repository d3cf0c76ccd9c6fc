"""Which turns of a point group leave the given poses as good as they are.

A refinement in C1 puts a symmetric molecule at any of its equal poses. But if the molecule is only nearly symmetric,
the poses can know which copy is which, and to treat them as equal would lose that.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..imaging.groups import Group
from ..imaging.molecule import envelope
from ..mixture.decoys import meet_slices
from ..mixture.denoiser import Denoiser
from ..mixture.e_step import Fit, score
from ..mixture.graph import graph_of_unknown_differences
from ..thresholds import THRESHOLDS
from .evidence import SIGNIFICANT, z_of_mean
from .proposals import from_eigenvectors

_MOST_SLICES, _MOST_FACTORS = 150_000, 3


def equal_turns(consensus: Fit, near: np.ndarray, halves: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return booleans for the largest subgroup of a symmetric `consensus` under which the poses are interchangeable.

    The booleans `halves` give a map of what breaks the symmetry on average, and volumes of what varies, within the
    mask `near`. A turn is refused if the other particles fit these better at their own poses than at the turned ones.
    """
    group = Group(consensus.sample.lattice.symmetry)
    sample = replace(consensus.sample, poses=consensus.poses, lattice=consensus.sample.lattice.without_symmetry)
    plain = score(sample, consensus.estimate.with_model(region=near).with_state(pose_steps=0 * consensus.pose_steps))
    learning, testing = plain.take(halves), plain.take(~halves & ~plain.junk)
    testing = testing.take(testing.sample.thinned_to(_MOST_SLICES // len(group)))
    turned = group.rotations[:, None] @ testing.poses.rotations

    def is_kept(gains: np.ndarray, least_loss: float) -> np.ndarray:
        """Take the (order, N) gains at each turn of the poses."""
        gains = sample.executor.gather(np.ascontiguousarray((gains * testing.state.weight).T)).T
        losses = gains[0] - gains
        return np.array(
            [z_of_mean(loss) < SIGNIFICANT or loss.mean() < least_loss * gains[0].mean() for loss in losses]
        )

    kept = is_kept(meet_slices(testing, _mean_residual(learning, consensus), turned)[0, :, 0], 0)
    if group.largest_within(kept).sum() > 1:
        pairs = graph_of_unknown_differences(learning.sample, learning.estimate).eigenpairs(rng)
        if proposal := from_eigenvectors(learning, pairs, _MOST_FACTORS):
            overlap, power = meet_slices(testing, proposal.estimate.model.factors[0], turned)
            kept &= is_kept(np.sum(overlap**2 / (1 + power) - np.log1p(power), 1), THRESHOLDS.at_own_poses)
    return group.largest_within(kept)


def _mean_residual(fit: Fit, symmetric: Fit) -> np.ndarray:
    """Return (1, n, n, n): the denoised map of what the particles of a `fit` have beyond the `symmetric` consensus."""
    sample, lattice, root = fit.sample, fit.sample.lattice, np.sqrt(fit.sample.curvature)
    denoiser = Denoiser(lattice, fit.model.region, envelope(lattice, fit.model.consensus), sample.executor)
    sums, probe = lattice.fft(fit.gradients[0] * lattice.sphere)[:, None] * lattice.passband / root
    volume = lattice.filtered(denoiser(sums, probe)[0], lattice.passband / root) * lattice.sphere
    group = symmetric.sample.lattice
    return volume - group.symmetrised(volume, sample.executor) / np.float32(len(group.symmetry))
