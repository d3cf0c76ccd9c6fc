"""report.html: one file with the verdict and every figure, which needs no network."""

from __future__ import annotations

import base64
import io
from functools import partial
from html import escape
from typing import Callable

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from . import wording
from .condition_figure import CONDITIONS, has_conditions
from .figures import MASK, VIEWS
from .landscape_figure import LANDSCAPE, has_landscape
from .motion_figures import variation_views
from .results import Results
from .supplement import FLOW_CHART, METHODS, TABLE, methods_paragraph
from .surfaces import mesh, packed_library, surfaces_html
from .view import FRAME_MILLISECONDS, Frames, View, colour

_STYLE = """
body { font: 16px/1.45 system-ui, sans-serif; color: #222; background: #fff;
       max-width: 980px; margin: 2em auto; padding: 0 1em }
.verdict, .warning { padding: .7em 1em; border-left: 5px solid #009E73; background: #eef8f4 }
.warning { border-color: #D55E00; background: #fdf3ec }
table { border-collapse: collapse; margin: 1em 0 }
th, td { padding: .25em .7em; border-bottom: 1px solid #ddd; text-align: right } td { white-space: nowrap }
.facts th, .facts td { text-align: left; white-space: normal; overflow-wrap: anywhere }
.figures { display: flex; flex-wrap: wrap; gap: 20px } figure { margin: 0; width: 480px; max-width: 100% }
.scrolling { overflow-x: auto } .wide { width: 100% } .scene:empty, .js-plotly-plot { height: 520px }
button { font: inherit; margin: 0 6px 6px 0; padding: 2px 10px; border: 1px solid #bbb; background: #fff }
button[aria-pressed=true] { border-color: #222; background: #eee }
img, body > svg { max-width: 100%; height: auto }
figcaption, .note { color: #555; font-size: 14px } h2 { font-size: 19px; margin: 1em 0 .2em }
"""
# The browser itself then keeps the page off the network.
_POLICY = "default-src 'none'; img-src data: blob:; style-src 'unsafe-inline'; script-src 'unsafe-inline' 'unsafe-eval'"


def png(view: View, results: Results) -> bytes:
    """The figure, or the first frame of an animation."""
    return _png(_drawn(view, results)[0])


def _drawn(view: View, results: Results) -> tuple[FigureCanvasAgg, Frames]:
    figure = Figure(view.size(results), dpi=100)
    return FigureCanvasAgg(figure), view.draw(figure, results)


def _png(canvas: FigureCanvasAgg) -> bytes:
    canvas.print_png(out := io.BytesIO(), metadata={"Software": None}, pil_kwargs={"compress_level": 2})
    return out.getvalue()


def _gif(canvas: FigureCanvasAgg, frames: Frames) -> bytes:
    images, out = [], io.BytesIO()
    for show in frames or ():
        show()
        pixels, size = canvas.print_to_buffer()
        images.append(Image.frombytes("RGBA", size, pixels).convert("RGB").quantize(method=Image.Quantize.MAXCOVERAGE))
    images[0].save(out, "GIF", save_all=True, append_images=images[1:], duration=FRAME_MILLISECONDS, loop=0)
    return out.getvalue()


def warm_up() -> None:
    """Load the fonts, the image writer and the libraries of the surfaces."""
    packed_library()
    mesh(np.arange(8.0).reshape(2, 2, 2), np.zeros((2, 2, 2)))
    figure = Figure((1, 1))
    figure.add_subplot(title="Å").imshow([[0]])
    FigureCanvasAgg(figure).print_png(io.BytesIO())


def _views(results: Results) -> list[View]:
    landscape, mask = [LANDSCAPE] * has_landscape(results), [MASK] * ("mask" in results.diagnostics)
    return [*[CONDITIONS] * has_conditions(results), *landscape, *mask, *variation_views(results), *VIEWS.values()]


def _figure(results: Results, index: int) -> str:
    """The surfaces, and from 1 on the views."""
    if index == 0:
        return surfaces_html(results)
    view = _views(results)[index - 1]
    canvas, frames = _drawn(view, results)
    kind, content = ("gif", _gif(canvas, frames)) if frames else ("png", _png(canvas))
    data = base64.b64encode(content).decode()
    return (
        f'<figure class="{"wide" if view.rows else ""}"><h2>{view.title}</h2><img alt="{view.title}" '
        f'src="data:image/{kind};base64,{data}"><figcaption>{view.caption}</figcaption></figure>'
    )


def _class_table(results: Results) -> str:
    columns: dict[str, Callable[[dict], str]] = {
        "Class": lambda entry: _badge(entry["number"]),
        "Particles": lambda entry: f"{wording.kept(entry):,}",
        "Population (95% interval)": wording.population,
        "Resolution": lambda entry: f"{wording.resolution(entry):.1f} Å",
        "Symmetry": lambda entry: wording.symmetry(entry) * results.has_symmetry,
        "B factor": lambda entry: f"{entry['b_factor']:.0f} Å²" if results.has_finished_maps else "",
        "Mean probability": lambda entry: f"{entry['mean_probability']:.2f}",
        "Map": lambda entry: escape(entry.get("filtered_map", entry["map"])),
    }
    return _table(columns, results.classes)


def _table(columns: dict[str, Callable[[dict], str]], entries: list[dict]) -> str:
    """Return a row for each of the `entries`, with those of the `columns` that have any text."""
    columns = {title: cell for title, cell in columns.items() if any(map(cell, entries))}
    head = "".join(f"<th>{title}</th>" for title in columns)
    rows = ("".join(f"<td>{cell(entry)}</td>" for cell in columns.values()) for entry in entries)
    return "<table>" + "".join(f"<tr>{cells}</tr>" for cells in (head, *rows)) + "</table>"


def _badge(number: int) -> str:
    return f'<span style="color:{colour(number)}">&#9632;</span> {number}'


def _condition_table(results: Results) -> str:
    if not results.conditions:
        return ""
    columns: dict[str, Callable[[dict], str]] = {
        "Condition": lambda entry: escape(entry["name"]),
        "Particles": lambda entry: f"{entry['particles']:,}",
        "Junk": lambda entry: f"{entry['junk']:,}",
    }
    for number in [entry["number"] for entry in results.classes] * has_conditions(results):
        columns[f"Class {_badge(number)}"] = partial(wording.population_in, number=number)
    sentence = f'<p class="verdict">{escape(results.summary["comparison"]["text"])}</p>'
    return f'{sentence}<div class="scrolling">{_table(columns, results.conditions)}</div>'


def _pattern_table(results: Results) -> str:
    if not (results.subunits and results.subunits["patterns"]):
        return ""
    columns: dict[str, Callable[[dict], str]] = {
        "Pattern": lambda entry: entry["pattern"],
        "Population (95% interval)": lambda entry: wording.population(entry) if entry["population"] else "not found",
        "If the sites were independent": lambda entry: f"{entry['if_independent']:.1%}",
        "In class": lambda entry: _badge(entry["class"]) * bool(entry["population"]),
    }
    places = "; ".join(
        "({:.0f}, {:.0f}, {:.0f}) Å".format(*change["place_angstrom"])
        for change in results.subunits["changes"]
        if change["nature"] == "states"
    )
    note = (
        "A 1 is a site that has the change. Patterns that the symmetry turns into each other are counted together. "
        f"The first site lies at {places}. Each subunit has a row in {results.subunits['star']}."
    )
    return f'<h2>Subunits</h2>{_table(columns, results.subunits["patterns"])}<p class="note">{note}</p>'


def _notes(results: Results) -> list[str]:
    """Return the differences in words, and what a reader must know of the maps."""
    items = "".join(f"<li>{escape(line)}</li>" for line in wording.difference_lines(results.summary))
    places = "Places are x, y and z in the maps' own frame, as ChimeraX gives them."
    notes = [f'<ul>{items}</ul><p class="note">{places}</p>'] * bool(items)
    return notes + [f'<p class="note">{note}</p>' for note in results.notes_on_maps()]


def _supplement(results: Results) -> str:
    if not results.has_finished_maps:
        return ""
    note = f"These are also in {FLOW_CHART} and {METHODS}, and the table of the classes is in {TABLE}."
    chart, methods = (results.folder / FLOW_CHART).read_text("utf-8"), escape(methods_paragraph(results))
    return f'<h2>For a paper</h2><p class="note">{note}</p>{chart}<p>{methods}</p>'


def report_html(results: Results, mapper: Callable = map) -> str:
    """`mapper` is `map`, or its like that draws several figures at once."""
    summary, counts = results.summary, results.summary["particles"]
    facts = {
        "Input": ", ".join([summary["input"], *summary.get("further_inputs", [])]),
        "Particles": f"{counts['input']:,} of {summary['box']} px at {summary['pixel_size_angstrom']:.3g} Å; "
        f"{counts['unsure']:,} unsure, {counts['set_aside']:,} set aside, {counts['junk']:,} junk, "
        f"{summary.get('realigned', 0):,} realigned",
        "Classified at": f"{summary['working_resolution_angstrom']:.1f} Å",
        "Cut": f"weighs {summary['cut']['weight']:.5g}; no cut weighs more than {summary['cut']['bound']:.5g}",
        "Options": ", ".join(
            f"{name} = {value}" for name, value in summary["options"].items() if value not in (None, [])
        ),
        "Version": f"cryomaxcut {summary['version']}",
    }
    return "\n".join(
        [
            '<!doctype html><html lang="en"><head><meta charset="utf-8">'
            '<meta name="viewport" content="width=device-width">'
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
            f"<title>cryomaxcut report</title><style>{_STYLE}</style></head><body><h1>Max-cut 3D classification</h1>",
            f'<p class="{"verdict" if results.heterogeneous else "warning"}">{escape(summary["verdict"])}</p>',
            *(f'<p class="warning">{escape(warning)}</p>' for warning in results.warnings),
            _class_table(results),
            *_notes(results),
            _condition_table(results),
            _pattern_table(results),
            '<div class="figures">',
            *mapper(partial(_figure, results), range(1 + len(_views(results)))),
            f'</div>{_supplement(results)}<h2>The run</h2><table class="facts">',
            *(f"<tr><th>{name}</th><td>{escape(text)}</td></tr>" for name, text in facts.items()),
            "</table></body></html>\n",
        ]
    )
