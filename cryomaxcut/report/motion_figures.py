"""The figures of a result's motions and of its disorder."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from .results import Results
from .view import Frames, View, colour, legend, plain_axes, scale_bar, stacked_histogram

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DIRECTIONS = ("along z", "along y", "along x")
_BINS = 40
_CONTOURS = (0.15, 0.5)  # of the peak of a projection


def _sheet(figure: Figure, box: tuple[float, float, float, float], labels: Any) -> Any:
    """Axes for a row of square tiles, with a label under each."""
    axes = figure.add_axes(box, frameon=False, yticks=())
    axes.set_xticks(np.arange(len(labels)) + 0.5, labels)
    axes.tick_params(length=0)
    return axes


def _show(axes: Any, tiles: np.ndarray, **style: Any) -> Any:
    return axes.imshow(np.concatenate(list(tiles), 1), extent=(0, len(tiles), 0, 1), origin="lower", **style)


def _frames(results: Results, number: int) -> tuple[np.ndarray, np.ndarray, dict[str, Any], dict[str, Any]]:
    """(steps, 3, n, n) pictures and their differences from the mean, and a style for each."""
    pictures = results.diagnostics[f"motion{number}_frames"]
    differences = pictures - pictures.mean(0)
    limit = max(float(np.abs(differences).max()), 1e-30)
    grey = dict(cmap="gray", vmin=pictures.min(), vmax=pictures.max(), interpolation="bicubic")
    return pictures, differences, grey, dict(cmap="RdBu_r", vmin=-limit, vmax=limit, interpolation="bicubic")


def _animation(figure: Figure, results: Results, number: int) -> Frames:
    (pictures, _, grey, _), motion = _frames(results, number), results.motions[number - 1]
    axes = _sheet(figure, (0.01, 0.08, 0.98, 0.82), _DIRECTIONS)
    image = _show(axes, pictures[0], **grey)
    z, y, x = motion["place"]
    axes.scatter([x, 1 + x, 2 + y], [y, z, z], s=6000, facecolors="none", edgecolors=colour(2), linewidths=1)
    axes.set(xlim=(0, 3), ylim=(0, 1))
    scale_bar(axes, results, 3)

    def show(step: int) -> list[Any]:
        image.set_data(np.concatenate(list(pictures[step]), 1))
        title = axes.set_title(
            f"Step {step + 1} of {len(pictures)}: cmcMotion{number} = {motion['steps'][step]['coordinate']:+.1f}"
        )
        return [image, title]

    show(0)
    return [partial(show, step) for step in (*range(len(pictures)), *range(len(pictures) - 2, 0, -1))]


def _series(figure: Figure, results: Results, number: int) -> None:
    pictures, differences, grey, red_blue = _frames(results, number)
    direction = np.sum(differences**2, (0, 2, 3)).argmax()
    labels = [f"{step['coordinate']:+.1f}" for step in results.motions[number - 1]["steps"]]
    rows = (0.56, pictures, grey, "Map", labels[:0]), (0.14, differences, red_blue, "Difference", labels)
    for bottom, tiles, style, name, ticks in rows:
        axes = _sheet(figure, (0.04, bottom, 0.95, 0.41), ticks)
        _show(axes, tiles[:, direction], **style)
        axes.set_ylabel(name)
        scale_bar(axes, results, len(tiles), dark=style is red_blue)
    axes.set_xlabel(f"cmcMotion{number}, seen {_DIRECTIONS[direction]}")


def _histogram(figure: Figure, results: Results, number: int) -> None:
    axes, data = plain_axes(figure, f"cmcMotion{number}", "Share of the particles"), results.diagnostics
    values, labels = data[f"motion{number}"][~data["junk"]], data["labels"][~data["junk"]]
    top = stacked_histogram(axes, values, labels, np.histogram_bin_edges(values, _BINS))
    axes.set_ylim(0, 1.3 * top + 1e-9)
    if len(np.unique(labels)) > 1:
        legend(axes, "upper center")


def _disorder(figure: Figure, results: Results) -> None:
    axes, data = _sheet(figure, (0.01, 0.09, 0.87, 0.88), _DIRECTIONS), results.diagnostics
    image = _show(axes, data["disorder"], cmap="Oranges", vmin=0, interpolation="bicubic")
    if len(data["numbers"]):
        outline = np.concatenate(list(data["projections"].mean(0)), 1)
        outline /= outline.flat[np.abs(outline).argmax()]  # either sign of contrast
        axes.contour(outline, _CONTOURS, colors="0.25", linewidths=0.7, extent=(0, 3, 0, 1))
    scale_bar(axes, results, 3, dark=True)
    figure.colorbar(image, figure.add_axes((0.9, 0.13, 0.015, 0.8)), label="Deviation (% of the map's peak)")


def motion_views(number: int) -> dict[str, View]:
    """Of the motion with this `number`, from 1."""
    return {
        "animation": View(
            f"Motion {number}",
            "Slabs through the place that moves, which is circled. Each frame is reconstructed from the particles at "
            "that step alone.",
            partial(_animation, number=number),
            lambda _: 3.8,
        ),
        "series": View(
            f"Motion {number}, step by step",
            "Each map, and its difference from the mean of the series (red: more).",
            partial(_series, number=number),
            lambda _: 3.2,
        ),
        "histogram": View(
            f"Motion {number}: the coordinate",
            "In standard deviations of the motion. It is each particle's expected place, so noise draws the ends "
            "inward, where they pile up: those peaks are not states.",
            partial(_histogram, number=number),
        ),
    }


DISORDER = View(
    "Disorder",
    "Where the density varies in many weak ways, or wobbles too faintly to follow: the largest deviation along each "
    "line of sight. The lines are the molecule's outline.",
    _disorder,
    lambda _: 3.2,
)


def variation_views(results: Results) -> list[View]:
    """All that this result has."""
    views = [view for motion in results.motions for view in motion_views(motion["number"]).values()]
    return views + [DISORDER] * bool(results.summary["disorder"])
