"""The figure of the landscape: its wells, their populations, and the maps at them."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from .results import Results
from .view import View, colour, scale_bar

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_MAPS = 9
_UNIT = "in deviations of one image's noise"


def _draw(figure: Figure, results: Results) -> None:
    data = results.diagnostics
    shares, limits, places = data["landscape"], data["landscape_limits"], data["landscape_classes"]
    axes = figure.add_axes((0.07, 0.13, 0.5, 0.82), xlabel=f"Strongest direction, {_UNIT}")
    axes.spines[["top", "right"]].set_visible(False)
    grid = [np.linspace(first, last, count) for (first, last), count in zip(limits, shares.shape)]
    if shares.ndim == 1:
        axes.fill_between(grid[0], shares, color="0.7", lw=0)
        axes.set(xlim=limits[0], ylim=(0, 1.15 * shares.max()), yticks=[], ylabel="Density of the particles")
        places = np.c_[places, np.interp(places[:, 0], grid[0], shares)]
    else:
        heights = np.sqrt(shares.T / shares.max())
        axes.contourf(*grid, heights, np.linspace(0.08, 1, 10), cmap="Greys", vmin=-0.15, vmax=1.25)
        axes.set(ylabel="Second direction", aspect="equal", adjustable="datalim")
    wells = [entry for entry in results.classes if len(places) > 1]
    for entry in wells:
        badge = dict(boxstyle="circle,pad=0.2", facecolor=colour(entry["number"]), edgecolor="white")
        x, y = places[entry["number"] - 1]
        axes.text(x, y, entry["number"], ha="center", va="center", color="white", bbox=badge)
    _maps(figure, results, results.classes[:_MOST_MAPS])


def _maps(figure: Figure, results: Results, entries: list[dict[str, Any]]) -> None:
    """Show each class's slice along the axis on which the classes differ most."""
    if not entries:
        return
    slices = results.diagnostics["slices"][: len(entries)]
    slices = slices[:, slices.var(0).sum((1, 2)).argmax()]
    columns = int(np.ceil(np.sqrt(len(entries))))
    rows = -(-len(entries) // columns)
    for index, (entry, picture) in enumerate(zip(entries, slices)):
        row, column = divmod(index, columns)
        box = (0.61 + 0.38 * column / columns, 0.99 - 0.96 * (row + 1) / rows, 0.36 / columns, 0.96 / rows - 0.07)
        axes = figure.add_axes(box, xticks=[], yticks=[])
        axes.imshow(picture, cmap="gray", origin="lower", vmin=slices.min(), vmax=slices.max(), interpolation="bicubic")
        axes.set_title(f"Class {entry['number']}: {entry['population']:.0%}", fontsize=10, pad=3)
        for spine in axes.spines.values():
            spine.set(color=colour(entry["number"]), linewidth=2.5)
        if index == 0:
            scale_bar(axes, results, 1)


LANDSCAPE = View(
    "The landscape",
    "The particles' density along the directions in which they differ most, with much of the noise's blur taken out. A "
    "state is a well: a peak here, with a valley around it. A motion is the spread within one. Wells can lie apart "
    "along directions that are not shown. On the right are the populations, and a slice of each class's filtered map.",
    _draw,
    lambda _: 4.2,
)


def has_landscape(results: Results) -> bool:
    """Return whether anything varies in a result of the default method that was written with its landscape."""
    return results.heterogeneous and "landscape" in results.diagnostics
