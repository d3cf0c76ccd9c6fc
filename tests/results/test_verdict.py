"""The verdict follows from the facts, and they survive an interruption."""

from dataclasses import replace

import pytest

from cryomaxcut import Options
from cryomaxcut.results.facts import ClassFacts, Counts, Facts
from cryomaxcut.results.verdict import Verdict
from cryomaxcut.selection.decision import Decision
from cryomaxcut.selection.states import Ending
from cryomaxcut.selection.unresolved import UnresolvedPair
from cryomaxcut.stages.findings import Findings, GraphFacts, MotionFacts, PoseFacts, ReferenceFacts, SearchFacts

FINDINGS = Findings(
    SearchFacts(2, 20.0, 500.0, Ending.EVIDENCE, 20.0, False, 0.0, 0.0, 0.0),
    PoseFacts(False),
    GraphFacts(1.0, 2.0, [3.0, 1.0], 1.0, "gain", [0.0, 1.5]),
)


def facts_of_two_classes(density=1.0, **confounders):
    classes = [ClassFacts(1, 200, 0, 0.99, 1.0), ClassFacts(2, 100, 0, 0.99, density)]
    return Facts(FINDINGS, Options(), True, Counts(300, 300, 0, 0, 0, 0, 0), classes, 0.99, confounders)


def test_the_verdict_doubts_a_class_with_little_density(small_result):
    assert [entry["density"] for entry in small_result.classes] == [1, pytest.approx(1, abs=0.15)]
    assert "junk" not in small_result.summary["verdict"]
    verdict = Verdict.of(facts_of_two_classes(density=0.3), False)
    assert "class 2 has less than half the density of class 1, and may be junk" in verdict.text


@pytest.mark.parametrize(
    ("facts", "in_doubt", "expected"),
    [
        (facts_of_two_classes(defocus=0.4), False, (2, True, Ending.EVIDENCE)),
        (facts_of_two_classes(defocus=0.4), True, (1, False, Ending.PIXEL_SIZE)),
        (facts_of_two_classes(defocus=0.05), True, (2, True, Ending.EVIDENCE)),
        (facts_of_two_classes(density=-0.9), False, (1, False, Ending.SIGN)),
    ],
)
def test_a_fault_in_the_input_withholds_the_verdict(facts, in_doubt, expected):
    verdict = Verdict.of(facts, in_doubt)
    assert (verdict.states, verdict.heterogeneous, verdict.ending) == expected
    assert verdict.text.startswith("No verdict") == verdict.is_withheld == (verdict.states == 1)


def test_the_verdict_says_when_states_would_explain_a_motion_as_well():
    moving = replace(FINDINGS, motions=(MotionFacts(9.0, 80.0, 2.5, [0.1, 0.2, 0.3]),))
    for is_close in (False, True):
        facts = replace(facts_of_two_classes(), findings=replace(moving, may_hide_states=is_close))
        assert ("about as well" in Verdict.of(facts, False).text) == is_close


def test_findings_survive_a_round_trip():
    findings = replace(
        FINDINGS,
        motions=(MotionFacts(9.0, 80.0, 2.5, [0.1, 0.2, 0.3]),),
        disorder_strength=0.4,
        unresolved_pairs=(UnresolvedPair(0, 1, 0.3),),
        decisions=(Decision("cut", 300, [0.7, 0.3], {"one map": 20.0}, 20.0, 4.0, True),),
        references=(ReferenceFacts("a.mrc", None, 0.9),),
    )
    again = Findings.from_json(findings.to_json())
    assert again == findings
    assert (again.search.ending.value, again.motions[0].strength, again.references[0].file) == (
        "evidence",
        2.5,
        "a.mrc",
    )
