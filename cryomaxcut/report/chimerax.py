"""maps.cxc: a ChimeraX script that opens all maps of a result, as the report shows them."""

from __future__ import annotations

from ..reconstruction.level import surface_level
from ..results.format import SHOWN_BLUR
from .results import Results
from .view import colour

SCRIPT = "maps.cxc"
_FILTERED = 200  # is added to a map's model number for its filtered copy


def write_script(results: Results) -> list[str]:
    """Returns its name, or nothing if no class has a map. ChimeraX reads a script's files from the script's folder."""
    if not results.classes:
        return []
    level, summary = surface_level(results.diagnostics["volumes"][0]), results.summary
    blur = max(SHOWN_BLUR * summary["working_resolution_angstrom"], results.map_pixel_angstrom / 2)
    lines = [
        "# Open this in a new ChimeraX session, since it counts on the models' numbers.",
        "# The filtered maps of the classes are drawn at one level. They borrow detail from each other.",
        "# The sharpened maps, and those of parts, motions and differences, start hidden.",
    ]

    def surface(model: int, tint: str) -> str:
        return f"volume #{model} style surface step 1 level {level:.5g} color {tint}" + " capFaces false" * (level < 0)

    number = 0
    for entry in results.classes:
        number += 2
        lines += [f"open {entry['filtered_map']}", surface(number - 1, colour(entry["number"]))]
        lines += [f"open {entry['sharpened_map']}", f"volume #{number} hide"]
    unfiltered = [part[key] for part in results.parts for key in ("map_with", "map_without") if part[key]]
    for name in unfiltered + [step["map"] for motion in results.motions for step in motion["steps"]]:
        number += 1
        copy = number + _FILTERED
        lines += [f"open {name}", f"volume gaussian #{number} sDev {blur:.3g} modelId #{copy}"]
        lines += [surface(copy, "gray"), f"volume #{number} hide", f"volume #{copy} hide"]
    for model, name in enumerate(["difference.mrc", *["disorder.mrc"] * bool(summary["disorder"])], number + 1):
        lines += [f"open {name}", f"volume #{model} hide"]
    (results.folder / SCRIPT).write_text("\n".join([*lines, "view", ""]))
    return [SCRIPT]
