"""Whether more shells tell the states and the motions apart better."""

from __future__ import annotations

from dataclasses import dataclass

from ..continuum.motions import Motion
from ..mixture.e_step import Fit
from ..subunits.changes import Subunits
from .states import States

_WORTH_WIDENING_AGAIN = 1.4  # times the gain before the last widening
_WORTH_IT_FOR_A_MOTION = 1.05  # whose gain grows only with the logarithm of its strength, and is never certain
_CERTAIN = 0.98  # a mean probability that more shells cannot usefully raise


@dataclass(frozen=True)
class Merit:
    """What the states and the motions gain at one resolution."""

    nats: float
    motions: int

    @staticmethod
    def of(states: States, motions: list[Motion], subunits: Subunits | None = None) -> Merit:
        """Return the summed gain of the `states`, if there are several, of the `motions` and of the `subunits`."""
        of_states = states.gain.nats if states.classes > 1 else 0.0
        of_states += subunits.nats if subunits else 0.0
        return Merit(of_states + sum(motion.gain.nats for motion in motions), len(motions))

    def beats(self, coarser: Merit) -> bool:
        """Return whether it is better. With other motions, a factor has strayed to something that was never judged."""
        return self.motions == coarser.motions and self.nats > coarser.nats

    def promises_more(self, coarser: Merit) -> bool:
        """Return whether it has gained so much that still more shells are worth a try."""
        return self.nats >= (_WORTH_IT_FOR_A_MOTION if self.motions else _WORTH_WIDENING_AGAIN) * coarser.nats


def is_certain(fit: Fit, subunits: Subunits | None = None) -> bool:
    """Return whether the particles' classes are too sure to gain from anything."""
    return bool(fit.mean(fit.responsibilities.max(1)) * (subunits.certainty if subunits else 1) > _CERTAIN)
