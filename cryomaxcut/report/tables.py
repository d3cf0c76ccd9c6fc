"""The tables of report.html."""

from __future__ import annotations

from functools import partial
from html import escape
from typing import Callable, Dict

from . import wording
from .condition_figure import has_conditions
from .results import Results
from .view import colour

_Columns = Dict[str, Callable[[dict], str]]


def badge(number: int) -> str:
    """Return a class's number with its colour."""
    return f'<span style="color:{colour(number)}">&#9632;</span>&nbsp;{number}'


def _table(columns: _Columns, entries: list[dict], kind: str = "") -> str:
    """Return a row for each of the `entries`, with those of the `columns` that have any text."""
    columns = {title: cell for title, cell in columns.items() if any(map(cell, entries))}
    head = "".join(f"<th>{title}</th>" for title in columns)
    rows = ("".join(f"<td>{cell(entry)}</td>" for cell in columns.values()) for entry in entries)
    body = "".join(f"<tr>{cells}</tr>" for cells in (head, *rows))
    return f'<div class="scrolling {kind}"><table>{body}</table></div>'


def _size_columns(results: Results) -> _Columns:
    return {
        "Class": lambda entry: badge(entry["number"]),
        "Particles": lambda entry: f"{entry['kept']:,}",
        "Resolution": lambda entry: f"{wording.resolution(entry):.1f} Å",
        "Symmetry": lambda entry: wording.symmetry(entry) * results.has_symmetry,
    }


def plain_class_table(results: Results) -> str:
    """Return each class's size and resolution, and the largest way in which it differs from the first."""
    columns, first = _size_columns(results), results.classes[0]["number"] if results.classes else 1
    has_shares = len(results.classes) > 1 and all(map(wording.population, results.classes))
    columns["Share"] = lambda entry: wording.share(entry["population"]) if has_shares else ""
    columns[f"Where it differs from class {first}"] = wording.largest_difference
    is_compared = any(map(wording.largest_difference, results.classes))
    return _table(columns, results.classes, "worded" * is_compared)


def class_table(results: Results) -> str:
    """Return all figures of each class."""
    columns: _Columns = {
        **_size_columns(results),
        "Population (95% interval)": wording.population,
        "B factor": lambda entry: f"{entry['b_factor']:.0f} Å²" if entry["b_factor"] else "",
        "Mean probability": lambda entry: f"{entry['mean_probability']:.2f}",
        "Map": lambda entry: escape(entry["filtered_map"] or entry["map"]),
    }
    return _table(columns, results.classes)


def condition_table(results: Results) -> str:
    """Return the populations in each condition, or nothing if none were compared."""
    if not results.conditions:
        return ""
    columns: _Columns = {
        "Condition": lambda entry: escape(entry["name"]),
        "Particles": lambda entry: f"{entry['particles']:,}",
        "Junk": lambda entry: f"{entry['junk']:,}",
    }
    for number in [entry["number"] for entry in results.classes] * has_conditions(results):
        columns[f"Class {badge(number)}"] = partial(wording.population_in, number=number)
    return _table(columns, results.conditions)


def part_table(results: Results, in_full: bool) -> str:
    """Return the parts, or nothing if there are none. `in_full` adds the evidence and the conditions."""
    columns: _Columns = {
        "Part": lambda entry: str(entry["number"]),
        "Size": wording.mass,
        "Place": wording.place,
        "Occupancy (95% interval)": wording.occupancy,
    }
    if in_full:
        for index, condition in enumerate(results.conditions):
            columns[f"In {escape(condition['name'])}"] = partial(_occupancy_in, index=index)
        columns["Evidence (z)"] = lambda entry: f"{entry['z']:.0f}"
        columns["Shown by the classes"] = lambda entry: f"{entry['shown_by_classes']:.0%}" * (len(results.classes) > 1)
        columns["Expected accuracy"] = lambda entry: f"{entry['expected_accuracy']:.0%}"
    columns["Depends on"] = wording.relations
    return _table(columns, results.parts) * bool(results.parts)


def _occupancy_in(part: dict, index: int) -> str:
    return wording.occupancy(part["conditions"][index])


def pattern_table(results: Results) -> str:
    """Return the patterns of the subunits, or nothing if no states break the symmetry."""
    if not (results.subunits and results.subunits["patterns"]):
        return ""
    columns: _Columns = {
        "Pattern": lambda entry: entry["pattern"],
        "Population (95% interval)": lambda entry: wording.population(entry) if entry["population"] else "not found",
        "If the sites were independent": lambda entry: f"{entry['if_independent']:.1%}",
        "In class": lambda entry: badge(entry["class"]) * bool(entry["population"]),
    }
    places = "; ".join(wording.place(one) for one in results.subunits["changes"] if one["nature"] == "states")
    note = (
        "A 1 is a site that has the change. Patterns that the symmetry turns into each other are counted together. "
        f"The first site lies at {places}. Each subunit has a row in {results.subunits['star']}."
    )
    return f'<h2>Subunits</h2>{_table(columns, results.subunits["patterns"])}<p class="note">{note}</p>'
