"""The one decision: every candidate for more states must predict unseen particles better than each of its nulls."""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import Enum
from typing import Callable, NamedTuple, Sequence

from ..mixture.e_step import Fit, score
from ..mixture.gain import Gain, gain_over
from ..mixture.refinement import converge
from .bisection import CutError
from .evidence import SIGNIFICANT, is_significant
from .junk import screen
from .null_models import DAMAGE, JUNK, MERGED_PAIR, Candidate, Null, nulls_of_classes

FEWER_VOLUMES = "fewer volumes"  # the null of a proposal in the learning


class Route(str, Enum):
    """Where a candidate comes from. The values are those of `decisions` in summary.json."""

    CUT = "cut"
    SECOND_CUT = "second cut"
    REFERENCES = "references"
    VARIANCE = "variance"
    MISFITS = "misfits"
    DIVISION = "division"  # the states that were read from the linear model
    JUNK = "junk"
    MOLECULES = "molecules"
    SUBUNITS = "subunits"  # those of a symmetric molecule that have a change, and those that lack it
    RETEST = "retest"  # a class from the junk, against the nulls that every class meets


class Decision(NamedTuple):
    """The record of one candidate."""

    candidate: str  # a value of `Route`
    particles: int
    shares: list[float]  # of its classes, largest first
    nulls: dict[str, float]  # the z over each that it has met; it meets none after one that no level would pass
    z: float  # the least of those
    level: float
    accepted: bool


@dataclass(frozen=True)
class Judge:
    """Decides on candidates, and keeps the record."""

    decisions: list[Decision] = field(default_factory=list)
    note: Callable[[str], None] = lambda _: None
    failures: list[CutError] = field(default_factory=list)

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
        level = round(candidate.level, 2) if met[weakest] > SIGNIFICANT else SIGNIFICANT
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

    def keeps_volumes(self, route: Route, gain: Gain, trial: Fit, earlier: Fit) -> bool:
        """Return whether a proposal with this `gain` over an `earlier` model is kept, as the controls have left it.

        The `trial` must still have more volumes or, if a new one has taken an old one's place, predict better.
        """
        z, has_grown = round(gain.z, 2), trial.model.rank > earlier.model.rank
        accepted = z > SIGNIFICANT and (has_grown or is_significant(gain_over(trial, earlier.log_likelihood)))
        self.decisions.append(
            Decision(route.value, trial.sample.total, [1.0], {FEWER_VOLUMES: z}, z, SIGNIFICANT, accepted)
        )
        outcome = f"accepted, which makes {trial.model.rank}" if accepted else "refused"
        self.note(f"  difference volumes from {route.value}: z = {z:.1f}, {outcome}")
        return accepted

    def settle(self, route: Route, fit: Fit) -> Fit:
        """Return a refined and screened mixture without the classes that lose to a null. It may have one class.

        A class that loses to damage is dropped, one that loses to junk is set apart, and a pair that loses to any other
        null is merged. Molecules have met the other nulls when their poses were found, and their views cannot be
        compared, since each has its own frame.
        """
        is_refined = True
        while fit.model.classes > 1:
            candidate = Candidate(fit)
            nulls = (JUNK, MERGED_PAIR) if route == Route.MOLECULES else nulls_of_classes(fit.model.classes)
            decision = self.accept(route, candidate, nulls)
            if decision.accepted and is_refined:
                break
            if decision.accepted:
                fit = screen(converge(fit))
            elif DAMAGE.name in decision.nulls:
                fit = screen(score(fit.sample, fit.estimate.keep(candidate.looseness <= SIGNIFICANT)))
            elif decision.nulls.get(JUNK.name, float("inf")) <= SIGNIFICANT:
                fit = score(fit.sample, candidate.without_junk_class())
            else:
                fit = score(fit.sample, fit.estimate.merge(candidate.weakest_pair.classes))
            is_refined = decision.accepted
        return fit


def shares_in_words(fit: Fit) -> str:
    """Return the shares of the classes for the log, largest first."""
    return ", ".join(f"{share:.0%}" for share in sorted(fit.model.shares, reverse=True))
