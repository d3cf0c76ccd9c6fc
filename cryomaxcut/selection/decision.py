"""The one decision: every candidate for more states must predict unseen particles better than each of its nulls."""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import Enum
from typing import Callable, NamedTuple, Sequence

from ..mixture.e_step import Fit
from .evidence import SIGNIFICANT
from .null_models import Null


class Route(str, Enum):
    """Where a candidate comes from. The values are those of `decisions` in summary.json."""

    CUT = "cut"
    SECOND_CUT = "second cut"
    REFERENCES = "references"
    MISFITS = "misfits"
    DIVISION = "division"  # a split of one class, put into the whole mixture
    REDIVISION = "redivision"
    JUNK = "junk"
    MOLECULES = "molecules"


class Decision(NamedTuple):
    """The record of one candidate."""

    candidate: str  # a value of `Route`
    particles: int
    shares: list[float]  # of its classes, largest first
    nulls: dict[str, float]  # the z over each that it has met; it meets none after one that it fails
    z: float  # the least of those
    level: float
    accepted: bool


@dataclass(frozen=True)
class Judge:
    """Decides on candidates, and keeps the record."""

    decisions: list[Decision] = field(default_factory=list)
    note: Callable[[str], None] = lambda _: None

    def accept(self, route: Route, candidate: Fit, nulls: Sequence[Null], level: float = SIGNIFICANT) -> Decision:
        """Return whether the gain of a `candidate` over each of the `nulls` is above `level`, in standard errors."""
        met: dict[str, float] = {}
        for null in nulls:
            z = null.z_of(candidate, level)
            if z is None:
                continue
            met[null.name] = z
            if z <= level:
                break
        weakest = min(met, key=lambda name: met[name])
        decision = Decision(
            candidate=route.value,
            particles=candidate.sample.total,
            shares=sorted(candidate.model.shares.round(4).tolist(), reverse=True),
            nulls={name: round(z, 2) for name, z in met.items()},
            z=round(met[weakest], 2),
            level=level,
            accepted=met[weakest] > level,
        )
        self.decisions.append(decision)
        shares, outcome = shares_in_words(candidate), "accepted" if decision.accepted else "refused"
        self.note(
            f"  {route.value} of {decision.particles:,}: {shares}; z = {decision.z:.1f} over {weakest}, {outcome}"
        )
        return decision


def shares_in_words(fit: Fit) -> str:
    """Return the shares of the classes for the log, largest first."""
    return ", ".join(f"{share:.0%}" for share in sorted(fit.model.shares, reverse=True))
