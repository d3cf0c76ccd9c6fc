"""Whether another molecule among the leftovers has the symmetry of the consensus."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..imaging.groups import Group
from ..mixture.e_step import Fit, score
from ..mixture.gain import gain_over
from .decision import Judge
from .evidence import is_significant
from .leftovers import Leftovers


class LesserSymmetry(Exception):  # noqa: N818
    """Ends a search that must start again in a subgroup."""

    def __init__(self, kept: np.ndarray) -> None:
        self.kept = kept  # booleans for the elements of the group


def require_shared_symmetry(consensus: Fit) -> None:
    """Raise `LesserSymmetry` if the junk of a symmetric `consensus` gives, in C1, a class that lacks its group.

    With the group imposed, such a molecule would stay junk, or get a map that it does not have.
    """
    group, lattice = Group(consensus.sample.lattice.symmetry), consensus.sample.lattice.without_symmetry
    plain = score(replace(consensus.sample, lattice=lattice), consensus.estimate)
    fit = Leftovers(Judge(), most_classes=2, most_volumes=2).explain(plain, may_realign=False)
    if fit.model.classes == 1:
        return
    members = (fit.labels == 1) & ~fit.junk
    estimate = fit.estimate.keep([1]).take(members)
    estimate = estimate.with_model(nuisances=replace(estimate.model.nuisances, free_poses=True))  # its axes may drift
    own = score(fit.sample.take(members), estimate)

    def is_equal(turn: np.ndarray) -> bool:
        turned = own.sample.at_poses(replace(own.poses, rotations=turn @ own.poses.rotations))
        return not is_significant(gain_over(own, score(turned, estimate.at_new_poses()).log_likelihood))

    kept = group.largest_within(np.array([True, *map(is_equal, group.rotations[1:])]))
    if not kept.all():
        raise LesserSymmetry(kept)
