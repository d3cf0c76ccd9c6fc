"""The result for someone who has not read the manual: what is there, how sure that is, and what to do next.

It uses the words of a RELION user, and none of the method's own. The verdict says the same with its statistics.
"""

from __future__ import annotations

from typing import Any, Iterator

from ..selection.states import Ending
from ..subunits.changes import Nature
from .facts import Facts
from .verdict import STRONG_Z, Verdict, on_parts, subunits_move, thin_classes


def overview_of(facts: Facts, verdict: Verdict, doubts: list[str], has_cs_files: bool) -> dict[str, Any]:
    """Return `overview` of summary.json. The `doubts` are those of the warnings that bear on the verdict."""
    if verdict.is_withheld:
        return {
            "headline": "No answer: the input has a fault",
            "found": f"Nothing can be said about states, because {verdict.fault}.",
            "sure": "No classes were written.",
            "doubts": doubts,
            "next": ["Mend the fault, and run again."],
        }
    doubts = [*_open_questions(facts), *doubts]
    return {
        "headline": _headline(facts),
        "found": " ".join(filter(None, [_on_states(facts), on_parts(facts), *_on_movement(facts), *_on_junk(facts)])),
        "sure": _how_sure(facts, verdict, bool(doubts)),
        "doubts": doubts,
        "next": list(_next_steps(facts, verdict, has_cs_files)),
    }


def _counted(number: int, noun: str) -> str:
    return f"one {noun}" if number == 1 else f"{number} {noun}s"


def _headline(facts: Facts) -> str:
    findings, states = facts.findings, facts.findings.search.states
    if facts.options.applied_result:
        return f"Sorted into {_counted(states, 'known state')}"
    if states == 1 and findings.parts:
        things = f"{_counted(len(findings.parts), 'part').capitalize()} that some particles lack"
        return things + f", and {_counted(len(findings.motions), 'motion')}" * bool(findings.motions)
    if states == 1:
        return "One state, which moves" if findings.motions or subunits_move(facts) else "One state"
    things = f"{states} different molecules" if findings.poses.molecules == states else f"{states} states"
    things = "At least " * facts.may_have_more_states + things
    return things + f", and {_counted(len(findings.motions), 'motion')}" * bool(findings.motions)


def _on_states(facts: Facts) -> str:
    findings, states = facts.findings, facts.findings.search.states
    if facts.options.applied_result:
        return f"Each particle went to the nearest class of {facts.options.applied_result}. No new state was sought."
    if states > 1:
        return f"The particles fall into {states} classes whose maps differ."
    steps = f" The {len(facts.classes)} classes are only steps along its motion." * findings.classes_are_steps
    return f"The particles show one structure{', apart from what comes and goes' * bool(findings.parts)}.{steps}"


def _on_movement(facts: Facts) -> Iterator[str]:
    findings = facts.findings
    if findings.motions:
        ways = f" in {len(findings.motions)} ways" * (len(findings.motions) > 1)
        yield f"Some of the molecule moves continuously{ways}."
    for change in findings.changes:
        if change.nature == Nature.MOTION:
            yield f"Each of {change.sites} subunits moves on its own."
        elif change.nature != Nature.DISORDER:
            yield f"The symmetry is broken: {change.occupancy:.0%} of the subunits have a change that the others lack."
    if findings.disorder_strength is not None:
        yield "Some of the density is disordered."


def _on_junk(facts: Facts) -> Iterator[str]:
    counts = facts.counts
    if junk := counts.junk + counts.unsure_junk:
        yield f"Of {counts.input:,} particles, {junk:,} ({junk / counts.input:.1%}) look like junk, and are in no map."


def _how_sure(facts: Facts, verdict: Verdict, has_doubts: bool) -> str:
    findings, search = facts.findings, facts.findings.search
    right = f"About {min(facts.expected_accuracy, 0.99):.0%} of the particles should be in the right class."
    if facts.options.applied_result:
        return right if search.states > 1 else "With one class, there was only junk to tell from it."
    if not verdict.heterogeneous:
        return (
            "Nothing points to a second state. One that is very rare, or differs very little, could hide in the noise."
        )
    others: list[Any] = [*findings.motions, *findings.changes, *findings.parts]
    z = search.z if search.states > 1 else max(one.z for one in others)
    subject = "The classes differ" if search.states > 1 else "The particles differ"
    margin = "by far more than" if z > STRONG_Z else "by more than"
    level = "Not certain: mind the warning" if has_doubts else "Very sure" if z > STRONG_Z else "Fairly sure"
    return f"{level}. {subject} {margin} noise can explain." + f" {right}" * (search.states > 1)


def _open_questions(facts: Facts) -> Iterator[str]:
    findings = facts.findings
    if findings.unresolved_pairs:
        pairs = "; ".join(f"{pair.first + 1} and {pair.second + 1}" for pair in findings.unresolved_pairs)
        yield f"Classes {pairs} may be parts of one continuous change, and not separate states."
    if findings.may_hide_states and findings.motions:
        yield "The motion may instead be a few states that are much alike."
    for number in thin_classes(facts):
        yield f"Class {number} has less than half the density of class 1, and may be junk."


def _next_steps(facts: Facts, verdict: Verdict, has_cs_files: bool) -> Iterator[str]:
    findings, options, states = facts.findings, facts.options, verdict.states
    program = "cryoSPARC (Import Result Group)" if has_cs_files else "RELION (3D auto-refine)"
    first = f"class001.{'csg' if has_cs_files else 'star'}"
    if not facts.counts.classified:
        yield "Run again with a lower threshold of probability."
    elif states > 1:
        yield "Check that the differences make sense: maps.cxc opens all maps in ChimeraX."
        yield f"Refine each class in {program}, from {first} and so on."
    elif len(facts.classes) == 1:
        yield f"Refine the good particles together in {program}, from {first}."
    if findings.parts:
        yield "To refine the particles that have part 1, run: cryomaxcut select RESULT --part 1 -o part1.star"
    if findings.motions:
        yield "Watch the motion below. The particles at either end can be selected, and refined apart."
    if findings.poses.molecules > 1:
        yield "Classify each molecule's particles again, to find its own states."
    if findings.patterns:
        yield "For a local refinement of the subunits, use subunits.star."
    was_sought = options.method != "paper" and not options.applied_result
    if was_sought and verdict.ending == Ending.LIMIT and options.classes != "auto":
        yield f"There may be more than the {states} states that you allowed: run again without a number of classes."
    if was_sought and not (verdict.heterogeneous or options.has_focus):
        yield "If you expect a small change at a known place, run again with a mask or a sphere around it."
