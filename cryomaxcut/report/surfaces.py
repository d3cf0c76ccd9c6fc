"""The part of report.html in which each class is a surface that can be turned. It carries plotly.js within it."""

from __future__ import annotations

import base64
import gzip
import importlib.util
import json
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from ..io.folder import has_verdict
from ..reconstruction.level import surface_level
from .results import Results
from .tables import badge

_USUAL_LEVEL = 100  # in the steps in which the density is stored, and which the slider takes
_LEAST_LEVEL, _MOST_LEVEL = 20, 300  # at which the noise shows, and at which only the densest parts are left
# Of the level: the largest difference has the full colour, but no more than this is needed, and noise stays pale.
_FULL_COLOUR = (0.5, 1.0)
_COLOURS = (
    " Red is where a class has more density than the mean of the others, and blue where it has less. All are drawn at "
    "one level."
)


def _packed(data: bytes) -> str:
    return base64.b64encode(gzip.compress(data, 3, mtime=0)).decode()


@lru_cache(maxsize=1)
def packed_library() -> str:
    """plotly.js. It is found without importing plotly, which takes longer than all figures."""
    package = importlib.util.find_spec("plotly")
    assert package and package.origin
    return _packed((Path(package.origin).parent / "package_data" / "plotly.min.js").read_bytes())


def _scene(results: Results) -> dict[str, Any]:
    """Return the maps, in which the usual surface lies at `_USUAL_LEVEL`, and the first view."""
    level = surface_level(results.diagnostics["volumes"][0]) or 1.0
    volumes = results.diagnostics["volumes"] / level
    inside, spread = volumes.max(0) > 1, np.ptp(volumes, axis=0)
    places = np.r_[np.argwhere(inside), [np.array(inside.shape) // 2]][:, ::-1]
    centre = (places.min(0) + places.max(0)) / 2
    # The first view is onto the largest difference.
    towards = np.array(np.unravel_index((spread * inside).argmax(), inside.shape))[::-1] - centre + 0.1
    steps = (volumes * _USUAL_LEVEL).round().clip(-30_000, 30_000).astype("<i2")
    return {
        "side": len(inside),
        "usual": _USUAL_LEVEL,
        "level": level,
        "centre": centre.tolist(),
        "reach": float(np.ptp(places, axis=0).max()) / 2 + 2,
        "view": (towards / np.linalg.norm(towards)).tolist(),
        "limit": round(100 * float(np.clip((spread * inside).max(), *_FULL_COLOUR))),
        "maps": [_packed(volume.tobytes()) for volume in steps],
    }


def surfaces_html(results: Results) -> str:
    """Empty for a result without pictures of its maps."""
    if not len(results.diagnostics["volumes"]):
        return ""
    buttons = "".join(f'<button type="button">Class {badge(entry["number"])}</button>' for entry in results.classes)
    slider = f'<input type="range" min="{_LEAST_LEVEL}" max="{_MOST_LEVEL}" value="{_USUAL_LEVEL}" autocomplete="off">'
    are_several = len(results.classes) > 1
    elsewhere = " The maps also open in ChimeraX, with maps.cxc." * has_verdict(results.summary)
    return (
        f'<figure id="surfaces"><h2>{"The classes" if are_several else "The map"} in 3D</h2>'
        f"<nav>{buttons * are_several}</nav>"
        f'<div class="scene"><p>This view needs JavaScript and WebGL.{elsewhere}</p></div>'
        f"<label>Contour level {slider}<output></output></label>"
        f"<figcaption>Drag to turn, and scroll to zoom.{_COLOURS * are_several}</figcaption></figure>\n"
        f'<script type="application/json" id="maps">{json.dumps(_scene(results))}</script>\n'
        f'<script type="application/gzip" id="plotly">{packed_library()}</script>\n'
        f"<script>{Path(__file__).with_suffix('.js').read_text('utf-8')}</script>"
    )
