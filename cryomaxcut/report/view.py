"""What all figures of a result share."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Callable, Optional, Sequence

import numpy as np

from .results import Results

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Okabe and Ito's palette, which colour-blind readers can tell apart.
_COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#F0E442", "#555555")
FRAME_MILLISECONDS = 180
_LONGEST_BAR = 0.45  # of the box

# What a drawing returns: if it is animated, a function for each frame, which shows it and names what changed.
Frames = Optional[Sequence[Callable[[], Sequence[Any]]]]


@dataclass(frozen=True)
class View:
    """A figure with its words."""

    title: str
    caption: str
    draw: Callable[[Figure, Results], Frames]
    rows: Callable[[int], float] | None = None  # for a wide figure: its height in inches, from the number of classes

    def size(self, results: Results) -> tuple[float, float]:
        """In inches."""
        return (9.6, self.rows(max(len(results.classes), 1))) if self.rows else (4.8, 3.5)


def colour(number: int) -> str:
    return _COLOURS[(number - 1) % len(_COLOURS)]


def plain_axes(figure: Figure, x: str, y: str) -> Any:
    """Axes with fixed margins: matplotlib's automatic layout draws everything twice."""
    axes = figure.add_axes((0.14, 0.14, 0.82, 0.8), xlabel=x, ylabel=y)
    axes.spines[["top", "right"]].set_visible(False)
    axes.locator_params(nbins=5)
    return axes


def stacked_histogram(axes: Any, values: np.ndarray, labels: np.ndarray, edges: np.ndarray) -> float:
    """The share of all `values` in each bin, class upon class. Returns the height of the highest bin."""
    below = np.zeros(len(edges) - 1)
    for number in np.unique(labels):
        shares = np.histogram(values[labels == number], edges)[0] / len(labels)
        axes.stairs(below + shares, edges, baseline=below, fill=True, color=colour(number), label=f"Class {number}")
        below = below + shares
    return float(below.max())


def scale_bar(axes: Any, results: Results, boxes: float, dark: bool = False) -> None:
    """Draw a bar of a round length on `axes` that are so many `boxes` wide. It is white, unless it is to be `dark`."""
    from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

    box_angstrom = results.summary["box"] * results.summary["pixel_size_angstrom"]
    decade = 10 ** np.floor(np.log10(_LONGEST_BAR * box_angstrom))
    length = max(step * decade for step in (1, 2, 5) if step * decade <= _LONGEST_BAR * box_angstrom)
    width = length / box_angstrom / boxes * np.ptp(axes.get_xlim())
    style = dict(color="black" if dark else "white", frameon=False, label_top=True, fontproperties={"size": 8}, sep=1)
    bar = AnchoredSizeBar(axes.transData, width, f"{length:g} Å", "lower left", pad=0.1, borderpad=0.3, **style)
    bar.size_bar.get_children()[0].set_linewidth(2)
    axes.add_artist(bar)


def legend(axes: Any, place: str) -> None:
    if 0 < len(axes.get_legend_handles_labels()[0]) <= 12:
        axes.legend(loc=place, framealpha=0.8, edgecolor="none", fontsize=9)
