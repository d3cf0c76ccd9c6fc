"""Two classes as offsets from the one class that they divide."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .estimate import Estimate


@dataclass(frozen=True)
class Split:
    """How a class would divide. The offsets still hold while the other classes change."""

    maps: np.ndarray  # (folds, 2, n, n, n)
    self_overlap: np.ndarray  # (N, 2)
    shares: np.ndarray  # (2,)

    @staticmethod
    def of(halves: Estimate, members: np.ndarray) -> Split:
        """Return the split into two `halves` of the particles that the booleans `members` mark in the whole sample."""
        offsets = _offsets(halves).expand(members)
        return Split(offsets.model.maps, offsets.state.self_overlap, halves.model.shares)

    def apply(self, estimate: Estimate, parent: int) -> Estimate:
        """Return the `estimate` with its class `parent` divided. The halves come last."""
        classes = estimate.model.classes
        order = np.r_[np.delete(np.arange(classes), parent), parent, parent]
        shares = estimate.model.shares[order] * np.r_[np.ones(classes - 1), self.shares]
        divided = estimate.blend(np.eye(classes)[order], shares)
        maps, overlaps = divided.model.maps, divided.state.self_overlap
        divided = divided.with_model(maps=np.concatenate([maps[:, :-2], maps[:, -2:] + self.maps], 1))
        return divided.with_state(self_overlap=np.c_[overlaps[:, :-2], overlaps[:, -2:] + self.self_overlap])


def with_mean(whole: Estimate, halves: Estimate) -> Estimate:
    """Return two classes that differ as the `halves` do, and whose mean is the one class of `whole`."""
    offsets, twins = _offsets(halves), whole.replicate(halves.model.shares)
    twins = twins.with_model(maps=twins.model.maps + offsets.model.maps)
    return twins.with_state(self_overlap=twins.state.self_overlap + offsets.state.self_overlap)


def _offsets(halves: Estimate) -> Estimate:
    return halves.blend(np.eye(2) - halves.model.shares, halves.model.shares)
