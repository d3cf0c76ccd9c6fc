"""Is one class really two? Its particles are taken apart from the rest, cut in two, refined and tested."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .assessment import Pass, assess
from .evidence import SIGNIFICANT, Gain, gain_over_impostors, overall_gain
from .model import Model
from .refinement import proposed, settled, step
from .sample import FOLDS, Sample
from .update import update

# In standard errors, less than the first test asks: the check is a second, and its maps have a fifth fewer particles.
_ALLOWANCE = 1
_CHECKING_STEPS = 2  # the first can overshoot
# A particle's first probability for the side on which the cut did not put it. From 0.01 to 0.2 gives the same accuracy.
_WRONG_SIDE = 0.05


@dataclass(frozen=True)
class Split:
    """How a class would divide, as offsets from it, so that they hold while the other classes change."""

    gain: Gain  # of the two halves over one map, on the class's own particles
    maps: np.ndarray  # (folds, 2, n, n, n)
    own: np.ndarray  # (N, 2)
    shares: np.ndarray  # (2,)

    @staticmethod
    def of(halves: Pass, gain: Gain, members: np.ndarray) -> Split:
        """From the pass of two classes on those particles of the whole sample that the booleans `members` mark."""
        model, shares = halves.model, halves.model.shares
        offsets = model.blended(np.eye(2) - shares, shares).among(members)
        return Split(gain, offsets.maps, offsets.own, shares)

    def applied(self, model: Model, parent: int) -> Model:
        """`model` with class `parent` divided. The halves come last."""
        order = np.r_[np.delete(np.arange(model.classes), parent), parent, parent]
        shares = model.shares[order] * np.r_[np.ones(model.classes - 1), self.shares]
        divided = model.blended(np.eye(model.classes)[order], shares)
        return replace(
            divided,
            maps=np.concatenate([divided.maps[:, :-2], divided.maps[:, -2:] + self.maps], 1),
            own=np.c_[divided.own[:, :-2], divided.own[:, -2:] + self.own],
        )


def bisect(sample: Sample, whole: Model, sides: np.ndarray, hold_mean: bool, share: float = 0.5) -> Pass | None:
    """The pass of two settled classes that start from the (N,) `sides` of the one class `whole`; None on failure.

    The sides run from 0 to 1, and `share` is about their mean.

    With `hold_mean`, only their difference is learned. A class's map owes much to the particles of the other classes,
    and one made from its own alone is so much worse that its errors would pass for a difference.

    A cut has seen every particle's noise, so the fit of the first maps is not cross-validated, and falls as that
    echo dies away, which takes three steps. They are held only to a floor: the fit of the undivided class, less the
    half nat for each coefficient that a map of pure noise would lose.
    """

    def held(model: Model) -> Model:
        return around(whole, model) if hold_mean else model

    start = np.c_[1 - sides, sides] * (1 - 2 * _WRONG_SIDE) + 2 * _WRONG_SIDE * np.array([1 - share, share])
    halves = assess(sample, whole.blended(np.ones((2, 1)), sample.mean(start)), start)
    floor = halves.fit - sample.lattice.passband.sum() / sample.total
    for propose in (update, update, proposed):  # placing the classes would amplify the echo
        moved = step(halves, held(propose(halves)), floor)
        if moved is None:
            return None
        halves = moved
    if not hold_mean:
        return settled(halves)
    # Halves that predict no better than one map once the echo is gone only drift together, which takes many steps.
    if overall_gain(halves).nats <= 0:
        halves = step(halves, held(proposed(halves)), halves.fit) or halves
        if overall_gain(halves).nats <= 0:
            return halves
    return settled_around(whole, halves)


def settled_around(whole: Model, halves: Pass) -> Pass:
    """As `settled`, with the mean of the two classes held at `whole`."""
    return settled(halves, lambda found: around(whole, proposed(found)))


def evidence_for(halves: Pass, needed_z: float = SIGNIFICANT) -> Gain:
    """The gain of two classes over one map; or, if it does not hold with maps made from other folds, that lesser gain.

    `Model.own` is an estimate, and its errors, of either sign, look like a difference between the particles. So a gain
    that is smaller than all of `own` is checked with maps in which the particle truly has no part.
    """
    gain, sample, model = overall_gain(halves), halves.sample, halves.model
    if gain.is_significant and not (least := gain_over_impostors(halves)).is_significant:
        return least
    if not gain.is_significant or gain.nats > sample.mean(np.abs(model.own[:, 0] - model.own[:, 1])) * sample.total:
        return gain
    sample, whole = replace(sample, folds=np.arange(sample.total)[sample.own] % FOLDS), model.as_one_class()
    whole = replace(whole, factors=whole.in_folds(FOLDS).factors)
    folded = assess(sample, model.in_folds(FOLDS))
    for _ in range(_CHECKING_STEPS):
        folded = assess(sample, around(whole, update(folded)))
        check = overall_gain(folded)
        if check.z > needed_z - _ALLOWANCE:
            return gain
    return check


def around(whole: Model, halves: Model) -> Model:
    """Two classes that differ as `halves` do, and whose mean is `whole`."""
    shares = halves.shares
    offsets, twins = halves.blended(np.eye(2) - shares, shares), whole.blended(np.ones((2, 1)), shares)
    return replace(twins, maps=twins.maps + offsets.maps, own=twins.own + offsets.own)
