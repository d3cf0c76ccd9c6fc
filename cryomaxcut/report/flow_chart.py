"""The processing flow chart, as SVG whose text and boxes a drawing program can edit."""

from __future__ import annotations

import base64
import io
from html import escape
from typing import Any

import numpy as np
from PIL import Image, ImageColor

from ..io.folder import has_verdict
from ..reconstruction.bands import interpolation
from ..reconstruction.level import surface_level
from . import wording
from .results import Results
from .view import colour

_COLUMN, _CARD_WIDTH, _MOST_COLUMNS, _LEAST_WIDTH = 160, 148, 6, 720  # in pixels, like all lengths here
_LINE, _PADDING, _ARROW, _PICTURE = 18, 8, 34, 112
_TRUNK_WIDTH, _SIDE_WIDTH = 270, 170
_RENDERED_PIXELS = 160
_REMOVED = {"junk": "junk", "duplicates": "duplicates", "unsure": "unsure", "set_aside": "unusable images"}
_STROKE = "fill='none' stroke='#444' stroke-width='1.2'"
_LIGHT = np.array([0.8, 0.45, -0.4])  # toward the viewer, up and to the left


def flow_chart_svg(results: Results) -> str:
    """Return the chart: the particles that came in, those that were removed, and each class."""
    summary, counts, entries = results.summary, results.summary["particles"], results.classes
    width = max(_COLUMN * min(len(entries), _MOST_COLUMNS) + 2 * _ARROW, _LEAST_WIDTH)
    middle = width / 2
    images = [f"{counts['input']:,} particles", f"{summary['box']} px at {summary['pixel_size_angstrom']:.3g} Å"]
    symmetry, resolution = summary["symmetry"]["group"], summary["working_resolution_angstrom"]
    method = [f"Classification, cryomaxcut {summary['version']}", f"at {resolution:.1f} Å, in {symmetry}"]
    method += [f"{summary['realigned']:,} particles realigned"] * bool(summary["realigned"])
    found = [f"{sum(entry['kept'] for entry in entries):,} particles", _outcome(results)]
    removed = [f"{counts[key]:,} {words}" for key, words in _REMOVED.items() if counts[key]]
    parts, top = [], _PADDING
    for lines, side in ((images, []), (method, removed), (found, None)):
        bottom = top + _height(lines)
        parts.append(_box(middle, top, _TRUNK_WIDTH, lines))
        if side:
            side, start, centre = ["Removed", *side], middle + _TRUNK_WIDTH / 2, (top + bottom) / 2
            parts.append(_arrow(f"M{start} {centre} h{_ARROW}"))
            parts.append(_box(start + _ARROW + _SIDE_WIDTH / 2, centre - _height(side) / 2, _SIDE_WIDTH, side))
        if side is not None:
            parts.append(_arrow(f"M{middle} {bottom} v{_ARROW}"))
        top = bottom + _ARROW
    cards, height = _cards(results, middle, bottom)
    return (
        "<svg xmlns='http://www.w3.org/2000/svg' xmlns:xlink='http://www.w3.org/1999/xlink' "
        f"width='{width}' height='{height}' viewBox='0 0 {width} {height}' "
        "font-family='Helvetica, Arial, sans-serif' font-size='13' text-anchor='middle'>\n"
        "<defs><marker id='tip' viewBox='0 0 8 8' refX='8' refY='4' markerWidth='7' markerHeight='7' orient='auto'>"
        "<path d='M0 0L8 4L0 8z' fill='#444'/></marker></defs>\n"
        f"<rect width='{width}' height='{height}' fill='#fff'/>\n" + "\n".join([*parts, *cards]) + "\n</svg>"
    )


def _outcome(results: Results) -> str:
    summary, motions = results.summary, len(results.motions)
    if not has_verdict(summary):
        return "no verdict on states"
    states = summary["evidence"]["supported_classes"]
    words = f"{states} state{'s' * (states > 1)}" + f" and {motions} motion{'s' * (motions > 1)}" * bool(motions)
    return words + ", in steps" * summary["classes_are_steps"]


def _cards(results: Results, middle: float, top: float) -> tuple[list[str], float]:
    """Return the classes in rows, which hang from the trunk that ends at `top`; and the height of the chart."""
    entries, volumes, parts = results.classes, results.diagnostics["volumes"], []
    pictures = _renderings(volumes, [entry["number"] for entry in entries]) if entries else []
    margin = middle - _COLUMN * _MOST_COLUMNS / 2 - _PADDING  # by which later rows are reached
    route = f"M{middle} {top} v{_ARROW / 2}"
    for first in range(0, len(entries), _MOST_COLUMNS):
        row, rail = entries[first : first + _MOST_COLUMNS], top + _ARROW / 2
        route += f" H{margin} V{rail}" * bool(first)
        for place, (entry, picture) in enumerate(zip(row, pictures[first:])):
            centre, lines = middle + (place - (len(row) - 1) / 2) * _COLUMN, _card_lines(entry, results.has_symmetry)
            parts.append(_arrow(f"{route} H{centre} V{rail + _ARROW}"))
            parts.append(_box(centre, rail + _ARROW, _CARD_WIDTH, lines, picture))
        top = rail + _ARROW + max(_height(_card_lines(entry, False)) for entry in row) + _PICTURE
    return parts, top + _PADDING


def _card_lines(entry: dict[str, Any], with_symmetry: bool) -> list[str]:
    share, _, interval = wording.population(entry).partition(" ")
    lines = [f"Class {entry['number']}", f"{entry['kept']:,} particles", share, interval]
    return [*filter(None, lines), f"{wording.resolution(entry):.1f} Å" + f", {entry['symmetry']}" * with_symmetry]


def _height(lines: list[str]) -> int:
    return len(lines) * _LINE + 2 * _PADDING


def _arrow(path: str) -> str:
    return f"<path d='{path}' {_STROKE} marker-end='url(#tip)'/>"


def _box(middle: float, top: float, width: float, lines: list[str], picture: str = "") -> str:
    """Return a box with `lines` of text, of which the first is bold, under any `picture` in base 64."""
    above = _PICTURE * bool(picture)
    parts = [
        f"<rect x='{middle - width / 2}' y='{top}' width='{width}' height='{_height(lines) + above}' rx='5' {_STROKE}/>"
    ]
    if picture:
        parts.append(
            f"<image x='{middle - _PICTURE / 2}' y='{top + _PADDING / 2}' width='{_PICTURE}' height='{_PICTURE}' "
            f"xlink:href='data:image/png;base64,{picture}'/>"
        )
    for row, line in enumerate(lines):
        weight, baseline = "normal" if row else "bold", top + above + _PADDING + (row + 0.75) * _LINE
        parts.append(f"<text x='{middle}' y='{baseline}' font-weight='{weight}'>{escape(line)}</text>")
    return f"<g>{''.join(parts)}</g>"


def _renderings(volumes: np.ndarray, numbers: list[int]) -> list[str]:
    """Return a shaded surface of each map as PNG in base 64, seen along the axis that best shows how they differ."""
    level = surface_level(volumes[0]) or 1.0
    outlines = volumes / level > 1
    axis = max(range(3), key=lambda one: (np.var(outlines.any(one + 1), 0).sum().round(1), outlines.any(one + 1).sum()))
    # The molecule fills the picture, at one scale for all classes.
    reach = np.abs(np.argwhere(outlines.any(0)) - volumes.shape[1] // 2).max(initial=4) + 2
    kept = slice(max(volumes.shape[1] // 2 - reach, 0), volumes.shape[1] // 2 + reach + 1)
    cubes = (np.moveaxis(volume[kept, kept, kept] / level, axis, 0) for volume in volumes)
    return [_png(_shades(cube), colour(number)) for cube, number in zip(cubes, numbers)]


def _shades(cube: np.ndarray) -> np.ndarray:
    """Return the brightness of the surface at 1 that is seen from the far end of the first axis; NaN beside it."""
    finer = interpolation(len(cube), _RENDERED_PIXELS)
    volume = finer @ np.ascontiguousarray(cube, np.float32) @ finer.T  # the depth is found between the voxels
    inside = volume[::-1] > 1
    depth = np.maximum(inside.argmax(0), 1)
    before, after = (np.take_along_axis(volume[::-1], (depth + step)[None], 0)[0] for step in (-1, 0))
    depth = np.where(inside.any(0), depth - np.clip((after - 1) / np.maximum(after - before, 1e-6), 0, 1), len(volume))
    normals = np.stack([np.ones_like(depth), *np.gradient(depth, len(cube) / _RENDERED_PIXELS)], 2)
    lit = np.maximum(normals @ _LIGHT / np.linalg.norm(normals, axis=2), 0)
    return np.where(inside.any(0), (0.35 + 0.75 * lit) * (1.15 - 0.5 * depth / len(volume)), np.nan)[::-1]


def _png(shades: np.ndarray, tint: str) -> str:
    pale = 0.75 * np.array(ImageColor.getrgb(tint)) + 0.25 * 255
    pixels = np.dstack([np.nan_to_num(shades)[..., None] * pale, 255 * np.isfinite(shades)])
    Image.fromarray(pixels.clip(0, 255).astype(np.uint8)).save(out := io.BytesIO(), "PNG")
    return base64.b64encode(out.getvalue()).decode()
