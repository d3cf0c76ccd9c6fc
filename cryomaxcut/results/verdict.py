"""The verdict: how many states and motions there are, and what the data leave open. It is made once."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Iterator

from ..analysis.confounders import DEFOCUS, DOUBTFUL_STACKS
from ..selection.input_faults import fault_behind_classes
from ..selection.pattern_states import Coupling
from ..selection.states import Ending
from ..subunits.changes import Nature
from .facts import Facts
from .format import listed

_THIN = 0.5  # of class 1's density. Junk that the noise hid has up to 0.44, and assembly intermediates 0.75 or more
STRONG_Z = 10
_NO_VERDICT = {
    Ending.POSES: "the poses do not fit the images",
    Ending.PIXEL_SIZE: "the split follows the defocus or the stacks, and the pixel size is in doubt",
    Ending.SIGN: "one class is the negative of another, so some images have the other sign of contrast",
}


@dataclass(frozen=True)
class Verdict:
    """What a classification shows."""

    states: int
    heterogeneous: bool  # whether there are several states, or any motion or part
    ending: Ending
    text: str

    @staticmethod
    def of(facts: Facts, pixel_size_in_doubt: bool) -> Verdict:
        """Return the verdict. There is none on states if what was found is better put down to a fault in the input."""
        search = facts.findings.search
        heterogeneous = (
            search.states > 1 or bool(facts.findings.motions or facts.findings.parts) or subunits_move(facts)
        )
        shares = (facts.confounders, *facts.part_confounders)
        follows = max(own.get(name, 0) for own in shares for name in (DOUBTFUL_STACKS, DEFOCUS)) * pixel_size_in_doubt
        densities = [one.density for one in facts.classes if one.density is not None]
        fault = fault_behind_classes(follows, densities, search.subtracted) if heterogeneous else None
        ending = fault or search.ending
        if ending in _NO_VERDICT:
            return Verdict(1, False, ending, f"No verdict on states: {_NO_VERDICT[ending]}.")
        return Verdict(search.states, heterogeneous, ending, _in_words(facts))

    @property
    def is_withheld(self) -> bool:
        """Whether a fault in the input leaves nothing to say of states."""
        return self.ending in _NO_VERDICT

    @property
    def fault(self) -> str:
        """That fault, in words."""
        return _NO_VERDICT[self.ending]


def _in_words(facts: Facts) -> str:
    findings = facts.findings
    sentences = [
        _with_views(facts, _on_states(facts)),
        _on_thin_classes(facts),
        on_parts(facts),
        _on_motions(facts),
        *_on_subunits(facts),
    ]
    if findings.classes_are_steps:
        sentences.append(f"The {len(facts.classes)} classes are steps along motion 1, in order, and not states.")
    if findings.unresolved_pairs:
        pairs = "; ".join(f"{pair.first + 1} and {pair.second + 1}" for pair in findings.unresolved_pairs)
        sentences.append(
            f"Between classes {pairs}, the data cannot tell a gap from a continuum; they are kept as states."
        )
    if findings.may_hide_states and findings.motions:
        sentences.append(
            "States that lie too close for a valley to show would explain some of the motion about as well."
        )
    if findings.disorder_strength is not None:
        sentences.append("Some of the density is disordered, and had less weight; disorder.mrc shows where.")
    return " ".join(filter(None, sentences))


def _on_states(facts: Facts) -> str:
    findings, search = facts.findings, facts.findings.search
    if facts.options.applied_result:
        into = f"{search.states} classes" if search.states > 1 else "one class"
        return (
            f"The particles were sorted into the {into} of {facts.options.applied_result}, without a search. "
            + f"About {facts.expected_accuracy:.0%} of them are expected to be in the right one." * (search.states > 1)
        ).strip()
    if search.states == 1 and findings.parts:
        return "No split into states has evidence, but the particles are not all alike."
    if search.states == 1 and findings.motions:
        return "One state, which moves."
    if search.states == 1 and subunits_move(facts):
        return "One state, whose subunits move."
    if search.states == 1:
        return "No evidence of more than one state: classes predict unseen particles no better than a single map does."
    strength = "Strong" if search.z > STRONG_Z else "Moderate"
    count = "at least " * facts.may_have_more_states + str(search.states)
    states = "states" if findings.unresolved_pairs else "distinct states"
    return (
        f"{strength} evidence of {count} {states}: they predict unseen particles better "
        f"than a single map does, by {search.z:.0f} standard errors. About {facts.expected_accuracy:.0%} "
        "of the particles are expected to be in the right class."
    )


def _with_views(facts: Facts, on_states: str) -> str:
    if not facts.has_few_views or facts.options.applied_result:
        return on_states
    if not facts.poses_were_given:
        return f"Unsafe, since the poses that were found show few views. {on_states}"
    return on_states + " But the views are few, so the count is unsafe." * (facts.findings.search.states > 1)


def on_parts(facts: Facts) -> str:
    """Return how many parts there are and how common, or nothing."""
    shares = [f"{part.occupancy:.{0 if 0.03 < part.occupancy < 0.97 else 1}%}" for part in facts.findings.parts]
    if len(shares) > 1:
        return f"{len(shares)} parts of the molecule come and go: they are in {listed(shares)} of the particles."
    return "".join(f"One part of the molecule comes and goes: it is in {share} of the particles." for share in shares)


def subunits_move(facts: Facts) -> bool:
    """Return whether the subunits of a symmetric molecule swing on their own."""
    return any(change.nature == Nature.MOTION for change in facts.findings.changes)


def _on_subunits(facts: Facts) -> Iterator[str]:
    changes = facts.findings.changes
    ordered = {number: change for number, change in enumerate(changes, 1) if change.nature != Nature.DISORDER}
    for number, change in ordered.items():
        subject = "A change" if len(ordered) == 1 else f"Change {number}"
        if change.nature == Nature.MOTION:
            yield f"{subject} breaks the symmetry: each of {change.sites} sites moves continuously."
        else:
            yield f"{subject} breaks the symmetry: {change.occupancy:.0%} of its {change.sites} sites have it."
        if change.nature == Nature.STATES and not change.has_valley:
            yield "It is too faint for a gap to show between the sites with it and those without."
        if change.nature == Nature.UNCLASSIFIED:
            yield "The classes do not follow it, since there would be too many patterns."
        elif len(change.conditions) > 1:
            yield from map(_on_condition, change.conditions)
        elif change.coupling == Coupling.INDEPENDENT:
            yield "There is no evidence that its sites depend on each other."
        elif change.coupling and facts.findings.search.states > 1:
            yield f"Its sites are {change.coupling} (Hill coefficient {change.hill_coefficient:.2f})."
    if len(ordered) < len(changes) and not subunits_move(facts):
        yield "Each subunit also varies a little on its own, which makes no states."


def _on_condition(own: dict[str, Any]) -> str:
    coupling = f"they are {own['coupling']} (Hill coefficient {own['hill_coefficient']:.2f})"
    if own["coupling"] == Coupling.INDEPENDENT:
        coupling = "there is no evidence that they depend on each other"
    low, high = own["occupancy_interval"]
    return f"In {own['name']}, {own['occupancy']:.0%} ({low:.0%} to {high:.0%}) of the sites have it, and {coupling}."


def thin_classes(facts: Facts) -> list[int]:
    """Return the numbers of the states that have so little density that they may be junk."""
    search = facts.findings.search
    if search.states == 1 or search.subtracted or facts.options.applied_result:
        return []
    return [one.number for one in facts.classes if one.density is not None and one.density < _THIN]


def _on_thin_classes(facts: Facts) -> str:
    thin = list(map(str, thin_classes(facts)))
    if not thin:
        return ""
    subject = f"classes {', '.join(thin)} have" if len(thin) > 1 else f"class {thin[0]} has"
    return f"But {subject} less than half the density of class 1, and may be junk: look at the maps."


def _on_motions(facts: Facts) -> str:
    motions = facts.findings.motions
    if not motions:
        was_sought = facts.options.method != "paper" and not facts.options.applied_result
        is_open = not was_sought or facts.findings.unresolved_pairs or subunits_move(facts)
        return "" if is_open else "No motion was found."
    errors = " and ".join(f"{motion.z:.0f}" for motion in motions)
    some = f"are {len(motions)} continuous motions, which predict"
    one = "is 1 continuous motion, which predicts"
    return f"There {some if len(motions) > 1 else one} unseen particles better by {errors} standard errors."
