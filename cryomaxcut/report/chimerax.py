"""maps.cxc: a ChimeraX script that opens all maps of a result, as the report shows them."""

from __future__ import annotations

from .level import surface_level
from .results import SHOWN_BLUR, Results
from .view import colour

SCRIPT = "maps.cxc"
_FILTERED = 100  # is added to a map's model number for its filtered copy


def write_script(results: Results) -> list[str]:
    """Returns its name, or nothing if no class has a map. ChimeraX reads a script's files from the script's folder."""
    if not results.classes:
        return []
    level, summary = surface_level(results.diagnostics["volumes"]), results.summary
    blur = max(SHOWN_BLUR * summary["working_resolution_angstrom"], results.map_pixel_angstrom / 2)
    lines = [
        "# Open this in a new ChimeraX session, since it counts on the models' numbers.",
        "# Every map is filtered to the resolution of the classification, and drawn at one level.",
        "# The files as they are, and the maps of motions and differences, start hidden.",
    ]
    maps = [(entry["map"], colour(entry["number"]), True) for entry in results.classes]
    maps += [(step["map"], "gray", False) for motion in results.motions for step in motion["steps"]]
    for number, (name, tint, is_shown) in enumerate(maps, 1):
        copy = f"#{number + _FILTERED}"
        lines += [
            f"open {name}",
            f"volume gaussian #{number} sDev {blur:.3g} modelId {copy}",
            f"volume {copy} style surface step 1 level {level:.5g} color {tint}" + " capFaces false" * (level < 0),
            f"volume #{number} hide",
            *[f"volume {copy} hide"] * (not is_shown),
        ]
    for number, name in enumerate(["difference.mrc", *["disorder.mrc"] * bool(summary["disorder"])], len(maps) + 1):
        lines += [f"open {name}", f"volume #{number} hide"]
    (results.folder / SCRIPT).write_text("\n".join([*lines, "view", ""]))
    return [SCRIPT]
