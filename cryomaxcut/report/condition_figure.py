"""The figure of the populations in each condition."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from .results import Results
from .view import View, colour

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_UPRIGHT = 70  # characters of all names together, which fit side by side


def _draw(figure: Figure, results: Results) -> None:
    conditions, entries = results.conditions, results.classes
    names = [f"{one['name']}\n{one['particles']:,} particles" for one in conditions]
    is_crowded = sum(max(map(len, name.splitlines())) for name in names) > _MOST_UPRIGHT
    bottom = 0.3 if is_crowded else 0.16
    axes = figure.add_axes((0.08, bottom, 0.78, 0.96 - bottom), ylabel="Population (%)")
    axes.spines[["top", "right"]].set_visible(False)
    width = 0.8 / len(entries)
    for place, entry in enumerate(entries):
        label, centres = entry["number"] - 1, np.arange(len(conditions)) + (place - (len(entries) - 1) / 2) * width
        shares = 100 * np.array([one["populations"][label] for one in conditions])
        errors = np.abs(100 * np.array([one["intervals"][label] for one in conditions]).T - shares)
        style: dict[str, Any] = dict(
            color=colour(entry["number"]), label=f"Class {entry['number']}", capsize=min(4, 40 * width)
        )
        axes.bar(centres, shares, 0.9 * width, yerr=errors, **style)
    slant: dict[str, Any] = dict(rotation=40, ha="right") if is_crowded else {}
    labels = [one["name"] for one in conditions] if is_crowded else names
    axes.set_xticks(range(len(conditions)), labels, parse_math=False, **slant)
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize=9, ncol=1 + (len(entries) > 14))


CONDITIONS = View(
    "The conditions",
    "Each class's share of the particles that are not junk, with its 95% interval. The intervals allow for the number "
    "of particles and for their noise. They do not allow for what differs between two grids of one sample: only a "
    "replicate shows that.",
    _draw,
    lambda _: 3.6,
)


def has_conditions(results: Results) -> bool:
    """Return whether there are populations of conditions to show."""
    return bool(results.conditions) and results.heterogeneous and len(results.classes) > 1
