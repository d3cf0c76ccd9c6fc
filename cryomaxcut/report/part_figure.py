"""The figure of a result's parts."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from .results import Results
from .view import View, colour, scale_bar

if TYPE_CHECKING:
    from matplotlib.figure import Figure

TITLE = "Parts that come and go"
CAPTION = (
    "Slabs through each part, which is circled, in the maps of the particles that probably have it and of the others. "
    "Noise takes part in that sorting, so any faint part shows in the difference. Its evidence is in the table."
)
_RING = 0.13  # of the box, in radius


def parts_view(results: Results) -> View:
    """Return the figure, with a row for each part."""
    return View(TITLE, CAPTION, _draw, lambda _: 0.7 + 0.97 * len(results.parts))


def _draw(figure: Figure, results: Results) -> None:
    from matplotlib.patches import Circle

    frames, count = results.diagnostics["part_frames"], len(results.parts)
    box_angstrom = results.summary["box"] * results.summary["pixel_size_angstrom"]
    differences = frames[:, 0] - frames[:, 1]
    differences /= np.nan_to_num(np.abs(differences)).max((1, 2, 3), keepdims=True) + 1e-30
    grey = dict(cmap="gray", vmin=np.nanmin(frames), vmax=np.nanmax(frames))
    panels = (
        ("With", frames[:, 0], grey),
        ("Without", frames[:, 1], grey),
        ("Difference (red: more)", differences, dict(cmap="RdBu_r", vmin=-1, vmax=1)),
    )
    margin = 0.35 / figure.get_figheight()
    for column, (title, tiles, style) in enumerate(panels):
        axes = figure.add_axes((0.07 + 0.31 * column, margin, 0.3, 1 - 2 * margin), title=title, frameon=False)
        sheet = np.concatenate([np.concatenate(list(row[:, ::-1]), 1) for row in tiles])
        axes.imshow(sheet, extent=(0, 3, count, 0), interpolation="bicubic", **style)
        for row, part in enumerate(results.parts, 1):
            x, y, z = np.array(part["place_angstrom"]) / box_angstrom
            for centre in ((x, row - y), (1 + x, row - z), (2 + y, row - z)):
                axes.add_patch(Circle(centre, _RING, fill=False, color=colour(2), linewidth=0.8))
        axes.set_xticks((0.5, 1.5, 2.5), ("along z", "along y", "along x"))
        named = range(count * (column == 0))
        axes.set_yticks(np.array(named) + 0.5, [f"Part {row + 1}" for row in named])
        axes.tick_params(length=0)
        scale_bar(axes, results, 3, dark=column == 2)
