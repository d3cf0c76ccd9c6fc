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

from ..reconstruction.level import surface_level
from .results import Results
from .view import colour

_STEPS_A_VOXEL = 256  # in which a vertex's place is stored
# Of the level: the largest difference has the full colour, but no more than this is needed, and noise stays pale.
_FULL_COLOUR = (0.5, 1.0)
_CAPTION = (
    "Drag to turn, and scroll to zoom. All classes are filtered, and drawn at "
    "one level. Red is where a class has more density than the mean of the others, and blue where it has less."
)


def _packed(data: bytes) -> str:
    return base64.b64encode(gzip.compress(data, 3, mtime=0)).decode()


@lru_cache(maxsize=1)
def packed_library() -> str:
    """plotly.js. It is found without importing plotly, which takes longer than all figures."""
    package = importlib.util.find_spec("plotly")
    assert package and package.origin
    return _packed((Path(package.origin).parent / "package_data" / "plotly.min.js").read_bytes())


def mesh(volume: np.ndarray, difference: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Of the surface at 1: vertices (x, y, z) in voxels, triangles, and the `difference` at each vertex."""
    from scipy.ndimage import map_coordinates
    from skimage.measure import marching_cubes

    if not volume.min() < 1 < volume.max():
        return np.zeros((0, 3)), np.zeros((0, 3)), np.zeros(0)
    vertices, triangles = marching_cubes(volume, 1)[:2]
    return vertices[:, ::-1], triangles, map_coordinates(difference, vertices.T, order=1)


def _scene(results: Results) -> dict[str, Any]:
    level = surface_level(results.diagnostics["volumes"][0])
    volumes = results.diagnostics["volumes"] / (level or 1)
    others = (volumes.sum(0) - volumes) / (len(volumes) - 1) if len(volumes) > 1 else volumes
    meshes = [mesh(volume, volume - mean) for volume, mean in zip(volumes, others)]
    places = np.concatenate([np.full((1, 3), volumes.shape[1] // 2), *(one[0] for one in meshes)])
    sizes, centre = np.abs(np.concatenate([[0], *(one[2] for one in meshes)])), (places.min(0) + places.max(0)) / 2
    towards = places[sizes.argmax()] - centre + 0.1  # the first view is onto the largest difference
    return {
        "steps": _STEPS_A_VOXEL,
        "centre": centre.tolist(),
        "reach": float(np.ptp(places, axis=0).max()) / 2 + 1,
        "view": (towards / np.linalg.norm(towards)).tolist(),
        "limit": round(100 * float(np.clip(sizes.max(), *_FULL_COLOUR))),
        "classes": [
            {
                "points": _packed((vertices.T * _STEPS_A_VOXEL).round().astype("<u2").tobytes()),
                "triangles": _packed(triangles.T.astype("<u4").tobytes()),
                "differences": _packed((100 * differences).clip(-3e4, 3e4).round().astype("<i2").tobytes()),
            }
            for vertices, triangles, differences in meshes
        ],
    }


def surfaces_html(results: Results) -> str:
    """Empty for a result without filtered maps, as older ones are."""
    if not len(results.diagnostics.get("volumes", ())):
        return ""
    buttons = "".join(
        f'<button type="button"><span style="color:{colour(entry["number"])}">&#9632;</span> '
        f"Class {entry['number']}</button>"
        for entry in results.classes
    )
    return (
        f'<figure class="wide" id="surfaces"><h2>The classes in 3D</h2><nav>{buttons}</nav>'
        '<div class="scene"><p>This view needs JavaScript and WebGL. '
        "The maps also open in ChimeraX, with maps.cxc.</p></div>"
        f"<figcaption>{_CAPTION}</figcaption></figure>\n"
        f'<script type="application/json" id="meshes">{json.dumps(_scene(results))}</script>\n'
        f'<script type="application/gzip" id="plotly">{packed_library()}</script>\n'
        f"<script>{Path(__file__).with_suffix('.js').read_text('utf-8')}</script>"
    )
