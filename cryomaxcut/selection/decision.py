"""The one decision: every candidate for more states must predict unseen particles better than each of its nulls."""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import Enum
from typing import Callable, NamedTuple, Sequence

from ..mixture.e_step import Fit, e_step
from ..mixture.refinement import converge
from .evidence import SIGNIFICANT
from .junk import screen
from .null_models import JUNK, MERGED_PAIR, Candidate, Null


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
    SUBUNITS = "subunits"  # those of a symmetric molecule that have a change, and those that lack it
    RETEST = "retest"  # classes that were accepted, after the poses or the factors have changed


class Decision(NamedTuple):
    """The record of one candidate."""

    candidate: str  # a value of `Route`
    particles: int
    shares: list[float]  # of its classes, largest first
    nulls: dict[str, float]  # the z over each that it has met; it meets none after one that no level would pass
    z: float  # the least of those
    level: float
    accepted: bool


class Settled(NamedTuple):
    """What is left of a mixture after the nulls that won have taken the place of its classes."""

    fit: Fit  # it may have one class
    accepted: bool


@dataclass(frozen=True)
class Judge:
    """Decides on candidates, and keeps the record."""

    decisions: list[Decision] = field(default_factory=list)
    note: Callable[[str], None] = lambda _: None

    def accept(self, route: Route, candidate: Candidate, nulls: Sequence[Null]) -> Decision:
        """Return whether the gain of a `candidate` over each of the `nulls` is above the level of its particles."""
        met: dict[str, float] = {}
        for null in nulls:
            z = null.z_of(candidate)
            if z is not None:
                met[null.name] = round(z, 2)
            if z is not None and z <= SIGNIFICANT:
                break
        weakest = min(met, key=lambda name: met[name])
        level = round(candidate.level_for(met[weakest]), 2) if met[weakest] > SIGNIFICANT else SIGNIFICANT
        decision = Decision(
            candidate=route.value,
            particles=candidate.fit.sample.total,
            shares=sorted(candidate.fit.model.shares.round(4).tolist(), reverse=True),
            nulls=met,
            z=met[weakest],
            level=level,
            accepted=met[weakest] > level,
        )
        self.decisions.append(decision)
        outcome = "accepted" if decision.accepted else "refused"
        self.note(
            f"  {route.value} of {decision.particles:,}: {shares_in_words(candidate.fit)}; "
            f"z = {decision.z:.1f} over {weakest}, {outcome} at {level:.1f}"
        )
        return decision

    def settle(self, route: Route, fit: Fit, nulls: Sequence[Null] = ()) -> Settled:
        """Decide on a refined and screened mixture, which meets the further `nulls` once each of its classes holds.

        A class that loses to the junk is set apart, and a pair that loses to one map is merged. The rest is tried anew.
        """
        while fit.model.classes > 1:
            candidate = Candidate(fit)
            decision = self.accept(route, candidate, (JUNK, MERGED_PAIR, *nulls))
            if decision.nulls.get(JUNK.name, float("inf")) <= SIGNIFICANT:
                simpler = candidate.without_junk_class()
            elif decision.nulls[MERGED_PAIR.name] <= decision.level:
                simpler = fit.estimate.merge(candidate.weakest_pair.classes)
            else:
                return Settled(fit, decision.accepted)
            fit = e_step(fit.sample, simpler)
            if fit.model.classes > 1:
                fit = screen(converge(fit))
        return Settled(fit, False)


def shares_in_words(fit: Fit) -> str:
    """Return the shares of the classes for the log, largest first."""
    return ", ".join(f"{share:.0%}" for share in sorted(fit.model.shares, reverse=True))
