"""The top of report.html: the questions that a biologist asks, each with a plain answer."""

from __future__ import annotations

from html import escape
from typing import Any

from ..io.folder import has_verdict
from . import wording
from .results import Results
from .tables import part_table, plain_class_table


def headline(results: Results) -> str:
    """Return the page's title."""
    return escape(results.summary["overview"]["headline"])


def answers_html(results: Results) -> str:
    """Return the answers, with the table of the classes among them."""
    overview, comparison = results.summary["overview"], results.summary["comparison"]
    doubts = "".join(f'<p class="warning">{escape(doubt)}</p>' for doubt in overview["doubts"])
    steps = "".join(f"<li>{escape(step)}</li>" for step in overview["next"])
    notes = len(other_warnings(results))
    if notes:
        steps += f'<li>Read the <a href="#notes">{"note" if notes == 1 else f"{notes} notes"} on this run</a>.</li>'
    answers = {
        "What is there?": _paragraphs([overview["found"]]),
        "How sure is that?": _paragraphs([overview["sure"]]) + doubts,
        "The classes": plain_class_table(results) * bool(results.classes and has_verdict(results.summary)),
        "What comes and goes?": part_table(results, in_full=False),
        "What moves?": _paragraphs([_on_motion(motion) for motion in results.motions]),
        "Do the conditions differ?": _paragraphs([comparison["text"]] if comparison else []),
        "What next?": f"<ul>{steps}</ul>" * bool(steps),
    }
    return "".join(f"<h2>{question}</h2>{answer}" for question, answer in answers.items() if answer)


def other_warnings(results: Results) -> list[str]:
    """Return the warnings that cast no doubt on the answers, and so come after them."""
    return [warning for warning in results.warnings if warning not in results.summary["overview"]["doubts"]]


def _paragraphs(texts: list[str]) -> str:
    return "".join(f"<p>{escape(text)}</p>" for text in texts if text)


def _on_motion(motion: dict[str, Any]) -> str:
    change = wording.largest_difference(motion)
    return f"Motion {motion['number']}, from end to end: {change}." if change else ""
