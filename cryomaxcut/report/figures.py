"""The figures of a result. Each draws on a matplotlib Figure that the caller owns."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from . import wording
from .results import Results
from .view import View, colour, legend, plain_axes, scale_bar, stacked_histogram

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_GALLERY = (5, 6)  # rows and columns


def _sizes(figure: Figure, results: Results) -> None:
    axes, entries = plain_axes(figure, "Class", "Share of the kept particles (%)"), results.summary["classes"]
    numbers, counts = [entry["number"] for entry in entries], np.array([entry["kept"] for entry in entries])
    tops = 100 * counts / max(counts.sum(), 1)
    axes.bar(numbers, tops, color=[colour(number) for number in numbers])
    if all(map(wording.population, entries)):
        shares, (low, high) = (
            100 * np.transpose([one[key] for one in entries]) for key in ("population", "population_interval")
        )
        axes.errorbar(numbers, shares, (shares - low, high - shares), fmt="o", color="0.15", ms=3, capsize=3)
        tops = np.maximum(tops, high)
    for number, count, top in zip(numbers, counts, tops):
        style = dict(textcoords="offset points", ha="center", va="bottom", fontsize=9, rotation=90 * (len(numbers) > 8))
        axes.annotate(f"{count:,}", (number, top), (0, 3), **style)
    axes.set_xticks(numbers[:: len(numbers) // 17 + 1])
    axes.set_ylim(0, 1.2 * tops.max() + 1e-3)


def _local_resolution(figure: Figure, results: Results) -> None:
    """A tile for each class: three central slices of its molecule, coloured by their resolution."""
    slices = results.diagnostics["local_resolution"]
    if not len(slices):
        figure.text(0.5, 0.5, "This result holds no local resolution", ha="center")
        return
    ranges = np.array([entry["local_resolution_angstrom"] for entry in results.classes])
    style = dict(cmap="viridis", vmin=ranges.min(), vmax=max(ranges.max(), 1.1 * ranges.min()), interpolation="nearest")
    columns = min(len(slices), 2)
    rows = -(-len(slices) // columns)
    for index, (entry, tiles) in enumerate(zip(results.classes, slices)):
        box = (
            0.01 + 0.88 * (index % columns) / columns,
            1 - (index // columns + 0.98) / rows,
            0.86 / columns,
            0.8 / rows,
        )
        axes = figure.add_axes(box, title=f"Class {entry['number']}", frameon=False, xticks=(), yticks=())
        image = axes.imshow(np.concatenate(list(tiles), 1), origin="lower", **style)
        scale_bar(axes, results, 3, dark=True)
    figure.colorbar(image, figure.add_axes((0.91, 0.1, 0.015, 0.8)), label="Local resolution (Å)")


def _mosaic(figure: Figure, results: Results, name: str) -> None:
    """A row for each class: three views of its map, then of its difference from the mean of the maps."""
    pictures, numbers = results.diagnostics[name], results.diagnostics["numbers"]
    if not len(numbers):
        figure.text(0.5, 0.5, "No class has particles", ha="center")
        return
    differences = pictures - pictures.mean(0)
    limit = max(float(np.abs(differences).max()), 1e-30)
    panels: list[tuple[str, np.ndarray, dict]] = [
        ("Map", pictures, dict(cmap="gray")),
        ("Difference from the mean (red: more)", differences, dict(cmap="RdBu_r", vmin=-limit, vmax=limit)),
    ]
    for column, (title, tiles, style) in enumerate(panels[: len(numbers)]):
        margin = 0.35 / figure.get_figheight()
        axes = figure.add_axes((0.09 + 0.455 * column, margin, 0.44, 1 - 2 * margin), title=title, frameon=False)
        sheet = np.concatenate([np.concatenate(list(row[:, ::-1]), 1) for row in tiles])
        axes.imshow(sheet, extent=(0, 3, len(numbers), 0), interpolation="nearest", **style)
        axes.hlines(range(1, len(numbers)), 0, 3, "0.6", lw=0.8)
        axes.vlines((1, 2), 0, len(numbers), "0.6", lw=0.8)
        axes.set_xticks((0.5, 1.5, 2.5), ("along z", "along y", "along x"))
        shown = numbers if column == 0 else numbers[:0]
        axes.set_yticks(np.arange(len(shown)) + 0.5, [f"Class {number}" for number in shown])
        axes.tick_params(length=0)
        scale_bar(axes, results, 3, dark=column > 0)


def _mask(figure: Figure, results: Results) -> None:
    """Its outline on the projections of the first class."""
    outlines, projections = results.diagnostics["mask"], results.diagnostics["projections"]
    for index, (axis, outline) in enumerate(zip("zyx", outlines)):
        axes = figure.add_axes((0.02 + 0.33 * index, 0.03, 0.3, 0.86), title=f"along {axis}", xticks=(), yticks=())
        axes.imshow(projections[0, index] if len(projections) else 0 * outline, cmap="gray", origin="lower")
        if outline.min() < 0.5 < outline.max():
            axes.contour(outline, [0.5], colors=colour(2), linewidths=2)
        scale_bar(axes, results, 1)


def _gallery(figure: Figure, results: Results) -> None:
    """Kept particles beside those that were set apart, on one grey scale."""
    data, counts = results.diagnostics, results.summary["particles"]
    if not len(data["kept_images"]) + len(data["junk_images"]):
        figure.text(0.5, 0.5, "This result holds no images of particles", ha="center")
        return
    realigned = results.summary["realigned"]
    unsure_junk = counts["unsure_junk"]
    kept = f"Kept: {counts['classified'] - counts['junk']:,}"
    kept += (
        f", and {counts['unsure'] - unsure_junk:,} unsure"
        if counts["unsure"]
        else f", of which {realigned:,} were realigned"
    )
    junk = f"Set apart as junk: {counts['junk']:,}" + f", and {unsure_junk:,} of the unsure" * bool(unsure_junk)
    limit = 2.5 * float(np.concatenate([data["kept_images"], data["junk_images"]]).std())
    panels = ((kept, data["kept_images"]), (junk, data["junk_images"]))
    for column, (title, images) in enumerate(panels):
        axes = figure.add_axes(
            (0.01 + 0.5 * column, 0.02, 0.48, 0.86), title=title, frameon=False, xticks=(), yticks=()
        )
        tiles = np.full((_GALLERY[0] * _GALLERY[1], images.shape[1] + 2, images.shape[2] + 2), np.nan)
        tiles[: len(images), 1:-1, 1:-1] = images[: len(tiles), ::-1]
        sheet = np.concatenate([np.concatenate(list(row), 1) for row in np.split(tiles, _GALLERY[0])])
        axes.imshow(sheet, cmap="gray", vmin=-limit, vmax=1.3 * limit, interpolation="nearest")


def _fsc(figure: Figure, results: Results) -> None:
    axes, summary = plain_axes(figure, "Resolution (Å)", "FSC between half maps"), results.summary
    for entry in results.classes:
        frequency = np.arange(1, len(entry["fsc"]) + 1) / (summary["box"] * summary["pixel_size_angstrom"])
        axes.plot(
            frequency,
            entry["masked_fsc"] or entry["fsc"],
            color=colour(entry["number"]),
            label=f"Class {entry['number']}: {wording.resolution(entry):.1f} Å",
        )
        if results.has_finished_maps:
            axes.plot(frequency, entry["fsc"], color=colour(entry["number"]), lw=0.7, ls="--")
    axes.axhline(0.143, color="0.5", ls=":")
    ticks = np.arange(1, 6) / (10 * results.map_pixel_angstrom)
    axes.set_xticks(ticks, [f"{1 / tick:.3g}" for tick in ticks])
    axes.set(xlim=(0, ticks[-1]), ylim=(-0.1, 1.05))
    legend(axes, "best")


def _angles(figure: Figure, results: Results) -> None:
    views, labels = results.diagnostics["views"], results.diagnostics["labels"]
    columns = min(max(len(results.classes), 1), 4)
    rows = max(1, -(-len(results.classes) // columns))
    for index, entry in enumerate(results.classes):
        x, y, z = views[labels == entry["number"]].T
        counts = np.histogram2d(-z, np.arctan2(y, x), (8, 16), ((-1, 1), (-np.pi, np.pi)))[0]  # cells of equal area
        box = (
            0.08 + 0.82 * (index % columns) / columns,
            0.97 - 0.9 * (index // columns + 0.87) / rows,
            0.76 / columns,
            0.68 / rows,
        )
        axes = figure.add_axes(box, title=f"Class {entry['number']}")
        image = axes.imshow(
            counts / max(counts.mean(), 1e-9),
            extent=(-180, 180, -1, 1),
            aspect="auto",
            vmin=0,
            vmax=3,
            interpolation="nearest",
        )
        first, last = index % columns == 0, index // columns == rows - 1
        axes.set_xticks((-120, 0, 120) * last)
        axes.set_yticks((1, 0, -1) * first, ("0", "90", "180") * first)
        axes.set(xlabel="Rot (°)" * last, ylabel="Tilt (°)" * first)
        if index == 0:
            figure.colorbar(
                image, figure.add_axes((0.91, 0.19, 0.015, 0.68)), label="Relative to even coverage", ticks=(0, 1, 2, 3)
            )


def _embedding(figure: Figure, results: Results) -> None:
    axes, data = plain_axes(figure, "Coordinate 1", "Coordinate 2"), results.diagnostics
    step = max(1, len(data["labels"]) // 3000)
    for entry in results.classes:
        points = data["coordinates"][::step][data["labels"][::step] == entry["number"]]
        axes.plot(points[:, 0], points[:, 1], ".", ms=3, alpha=0.5, mew=0, color=colour(entry["number"]))
        axes.plot([], [], "o", color=colour(entry["number"]), label=f"Class {entry['number']}")
    legend(axes, "upper right")


def _weights(figure: Figure, results: Results) -> None:
    blocks, labels = results.diagnostics["weight_blocks"], results.diagnostics["block_labels"]
    axes = figure.add_axes((0.1, 0.14, 0.62, 0.8), xlabel="Class", ylabel="Class")
    image = axes.imshow(blocks, cmap="gray", interpolation="nearest")
    numbers = np.unique(labels)
    for set_ticks in (axes.set_xticks, axes.set_yticks):
        set_ticks([np.flatnonzero(labels == number).mean() for number in numbers], numbers)
    bar = figure.colorbar(image, figure.add_axes((0.76, 0.14, 0.03, 0.8)), ticks=(blocks.min(), blocks.max()))
    bar.set_ticklabels(("agree", "disagree"))


def _spectrum(figure: Figure, results: Results) -> None:
    axes, spectrum = plain_axes(figure, "Eigenvector", "Strength over the noise level"), results.summary["spectrum"]
    values = np.array(spectrum["values"]) / max(spectrum["noise_level"], 1e-30)
    axes.bar(range(1, len(values) + 1), values, color=np.where(values > 1.1, colour(1), "0.7"))
    axes.axhline(1, color=colour(6), ls="--", label="Noise level")
    axes.set_xticks(range(1, len(values) + 1))
    axes.set_ylim(0, max(1.4, 1.1 * values.max()))
    legend(axes, "upper right")


def _objective(figure: Figure, results: Results) -> None:
    objective = results.summary["objective"]
    name = "F (lower is better)" if objective["name"] == "F" else "Gain over one map (nats a particle)"
    axes = plain_axes(figure, "Iteration" if objective["name"] == "F" else "Step of the search", name)
    axes.plot(range(1, len(objective["values"]) + 1), objective["values"], "o-", color=colour(1))
    axes.locator_params(axis="x", integer=True, min_n_ticks=1)
    if objective["name"] != "F":
        axes.axhline(0, color="0.5", ls=":")


def _probabilities(figure: Figure, results: Results) -> None:
    axes = plain_axes(figure, "Probability of the particle's class", "Share of the particles")
    data = results.diagnostics
    top = stacked_histogram(axes, data["probability"], data["labels"], np.linspace(0, 1, 26))
    if results.summary["options"]["min_probability"]:
        axes.axvline(results.summary["options"]["min_probability"], color="0.3", ls="--", label="Threshold")
    axes.set(xlim=(0, 1), ylim=(0, 1.05 * top))
    legend(axes, "upper left")


MASK = View(
    "The mask on the map",
    "The outline of the focus mask, as it was placed, on the projections of class 1. It should lie on the part that "
    "you meant.",
    _mask,
    lambda _: 3.3,
)
PICTURES = {
    "slices": View(
        "Slices and differences",
        "Slices of the filtered maps through the point where the classes differ most. A real difference is "
        "compact; noise is spread over the whole box.",
        lambda figure, results: _mosaic(figure, results, "slices"),
        lambda count: 0.7 + 1.4 * min(count, 8),
    ),
    "projections": View(
        "Projections and differences",
        "Each filtered map, summed along its axes.",
        lambda figure, results: _mosaic(figure, results, "projections"),
        lambda count: 0.7 + 1.4 * min(count, 8),
    ),
    "local": View(
        "Local resolution",
        "Central slices along z, y and x, from each class's own half maps.",
        _local_resolution,
        lambda count: 1.7 * -(-count // 2) if count > 1 else 3.2,
    ),
    "gallery": View(
        "Kept and set apart",
        "Particles drawn at random, centred and blurred. Junk fits no class at any pose: ice, edges, empty picks, "
        "broken and overlapping particles. A realigned particle fitted clearly better at another pose.",
        _gallery,
        lambda _: 4.4,
    ),
}
STATISTICS = {
    "sizes": View(
        "Class sizes",
        "Bars count the particles of each class's STAR file. Points are the populations that the model estimates, "
        "with 95% intervals.",
        _sizes,
    ),
    "probabilities": View("Probabilities", "Well separated classes pile up at 1.", _probabilities),
    "fsc": View(
        "FSC",
        "Of each class's own half maps: masked and corrected by phase randomisation, with the resolution at 0.143. "
        "The dashed curves, and those of older results, are unmasked.",
        _fsc,
    ),
    "embedding": View(
        "Embedding",
        "Where the graph pulls each particle in the relaxation of the cut. Separate clouds are "
        "distinct states; one cloud is weak signal, a continuous motion, or noise.",
        _embedding,
    ),
    "weights": View(
        "Weight matrix",
        "Mean edge weights between groups of particles, sorted by class. States show as dark "
        "blocks on the diagonal, but so, faintly, does any cut of noise.",
        _weights,
    ),
    "spectrum": View(
        "Spectrum",
        "The strongest patterns in the graph, against what noise alone gives. K states usually "
        "lift at least K - 1 above the line.",
        _spectrum,
    ),
    "objective": View(
        "Objective by iteration",
        "The default method's gain is cross-validated, and falls to 0 when there are "
        "no states. The paper's F never rises.",
        _objective,
    ),
    "angles": View(
        "Angular distribution",
        "The classes should have similar views. If each has its own, the split follows orientation.",
        _angles,
        lambda count: 2.6 * -(-count // 4),
    ),
}
VIEWS = {**PICTURES, **STATISTICS}
