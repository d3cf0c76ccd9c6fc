"""report.html: one file with the plain answers, every figure and the statistics, which needs no network."""

from __future__ import annotations

import base64
import io
from functools import partial
from html import escape
from typing import Callable

from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from ..io.folder import has_verdict
from . import wording
from .condition_figure import CONDITIONS, has_conditions
from .figures import MASK, PICTURES, STATISTICS
from .first_screen import answers_html, headline, other_warnings
from .landscape_figure import LANDSCAPE, has_landscape
from .motion_figures import variation_views
from .part_figure import parts_view
from .results import Results
from .supplement import FLOW_CHART, METHODS, TABLE, methods_paragraph
from .surfaces import packed_library, surfaces_html
from .tables import class_table, condition_table, part_table, pattern_table
from .view import FRAME_MILLISECONDS, Frames, View

_STYLE = """
body { font: 16px/1.45 system-ui, sans-serif; color: #222; background: #fff;
       max-width: 1300px; margin: 1em auto; padding: 0 1em }
h1 { margin: 0; font-size: 30px } main { max-width: 980px } main > h1 { margin-top: 1.2em; font-size: 24px }
header { display: flex; flex-wrap: wrap; gap: 0 28px; padding-bottom: 1em; border-bottom: 1px solid #bbb }
header > section { flex: 5 1 620px; min-width: 0 } header > figure { flex: 2 1 380px; min-width: 0 }
header h2 { font-size: 17px; margin: .7em 0 0 } header p, header ul, header table { margin: .15em 0 }
header ul { padding-left: 1.2em } header .warning { padding: .2em .7em } header table { font-size: 15px }
header th, header td { padding: .1em .6em }
.verdict, .warning { padding: .7em 1em; border-left: 5px solid #009E73; background: #eef8f4 }
.warning { border-color: #D55E00; background: #fdf3ec }
table { border-collapse: collapse; margin: 1em 0 }
th, td { padding: .25em .7em; border-bottom: 1px solid #ddd; text-align: right } td { white-space: nowrap }
.worded th:last-child, .worded td:last-child { text-align: left; white-space: normal }
.facts th, .facts td { text-align: left; white-space: normal; overflow-wrap: anywhere }
.figures { display: flex; flex-wrap: wrap; gap: 20px } figure { margin: 0; width: 480px; max-width: 100% }
.scrolling { overflow-x: auto } .wide { width: 100% } .scene:empty, .js-plotly-plot { height: 440px }
label { display: flex; gap: 10px; align-items: center } label input { flex: 1 } output { width: 5em }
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
    """Load the fonts, the image writer and the library of the surfaces."""
    packed_library()
    figure = Figure((1, 1))
    figure.add_subplot(title="Å").imshow([[0]])
    FigureCanvasAgg(figure).print_png(io.BytesIO())


def _views(results: Results) -> list[View]:
    return [*_views_of_maps(results), *[LANDSCAPE] * has_landscape(results), *STATISTICS.values()]


def _views_of_maps(results: Results) -> list[View]:
    conditions, mask = [CONDITIONS] * has_conditions(results), [MASK] * ("mask" in results.diagnostics)
    parts = [parts_view(results)] * bool(results.parts)
    return [*conditions, *parts, *variation_views(results), *mask, *PICTURES.values()]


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


def _notes(results: Results) -> list[str]:
    """Return the differences in words, and what a reader must know of the maps."""
    items = "".join(f"<li>{escape(line)}</li>" for line in wording.difference_lines(results.summary))
    places = "Places are x, y and z in the maps' own frame, as ChimeraX gives them."
    notes = [f'<ul>{items}</ul><p class="note">{places}</p>'] * bool(items)
    return notes + [f'<p class="note">{note}</p>' for note in results.notes_on_maps()]


def _supplement(results: Results) -> str:
    if not (results.has_finished_maps and has_verdict(results.summary)):
        return ""
    note = f"These are also in {FLOW_CHART} and {METHODS}, and the table of the classes is in {TABLE}."
    chart, methods = (results.folder / FLOW_CHART).read_text("utf-8"), escape(methods_paragraph(results))
    return f'<h2>For a paper</h2><p class="note">{note}</p>{chart}<p>{methods}</p>'


def report_html(results: Results, mapper: Callable = map) -> str:
    """`mapper` is `map`, or its like that draws several figures at once."""
    summary, counts = results.summary, results.summary["particles"]
    facts = {
        "Input": ", ".join([summary["input"], *summary["further_inputs"]]),
        "Particles": f"{counts['input']:,} of {summary['box']} px at {summary['pixel_size_angstrom']:.3g} Å; "
        f"{counts['unsure']:,} unsure, {counts['set_aside']:,} set aside, {counts['junk']:,} junk, "
        f"{summary['realigned']:,} realigned",
        "Classified at": f"{summary['working_resolution_angstrom']:.1f} Å",
        "Cut": f"weighs {summary['cut']['weight']:.5g}; no cut weighs more than {summary['cut']['bound']:.5g}",
        "Options": ", ".join(
            f"{name} = {value}" for name, value in summary["options"].items() if value not in (None, [])
        ),
        "Version": f"cryomaxcut {summary['version']}",
    }
    surfaces, *figures = mapper(partial(_figure, results), range(1 + len(_views(results))))
    of_maps, warnings = len(_views_of_maps(results)), other_warnings(results)
    return "\n".join(
        [
            '<!doctype html><html lang="en"><head><meta charset="utf-8">'
            '<meta name="viewport" content="width=device-width">'
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
            f"<title>cryomaxcut report</title><style>{_STYLE}</style></head><body>",
            f"<header><section><h1>{headline(results)}</h1>{answers_html(results)}</section>{surfaces}</header><main>",
            '<h1 id="notes">Notes on this run</h1>' * bool(warnings),
            *(f'<p class="warning">{escape(warning)}</p>' for warning in warnings),
            "<h1>Maps and particles</h1>",
            class_table(results) * has_verdict(summary),
            *_notes(results),
            condition_table(results),
            "<h2>Parts</h2>" * bool(results.parts) + part_table(results, in_full=True),
            pattern_table(results),
            '<div class="figures">',
            *figures[:of_maps],
            f'</div><h1>Statistics</h1><p class="verdict">{escape(summary["verdict"])}</p><div class="figures">',
            *figures[of_maps:],
            f'</div>{_supplement(results)}<h2>The run</h2><table class="facts">',
            *(f"<tr><th>{name}</th><td>{escape(text)}</td></tr>" for name, text in facts.items()),
            "</table></main></body></html>\n",
        ]
    )
