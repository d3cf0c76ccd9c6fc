"""Results of earlier releases, as today's readers expect them. The files on disk stay as they are.

Each release has only added keys to summary.json and arrays to diagnostics.npz. One that is missing gets the value that
says what its release did, or that it measured nothing. A key that is added from now on needs its value here.
"""

from __future__ import annotations

from copy import deepcopy
from typing import Any

from ..imaging.groups import Group, named_settings
from ..imaging.symmetry import operators

_OPTIONS: dict[str, Any] = {
    **dict.fromkeys(("map_pixel_angstrom", "molecular_mass_kda", "b_factor", "condition", "sphere", "focus_result")),
    "applied_result": None,
    "references": [],
    "passthrough": [],
    "impose_symmetry": True,
    "keep_reference_order": False,
    "focus_on": "difference",
}
_COUNTS = dict.fromkeys(("unsure_junk", "inverted", "duplicates"), 0)
_SUMMARY: dict[str, Any] = {
    **{
        key: []
        for key in ("further_inputs", "mended", "stacks", "decisions", "proposals", "unresolved_pairs", "references")
    },
    **{key: [] for key in ("motions", "parts", "conditions", "frames")},
    **dict.fromkeys(("comparison", "subunits", "disorder", "symmetry_setting", "unexplained", "pose_problem")),
    **dict.fromkeys(("phase_flipped", "subtracted", "classes_are_steps"), False),
    "search_ended_by": None,
    "realigned": 0,
    "molecules": 1,
}
_CLASS: dict[str, Any] = {
    **dict.fromkeys(("filtered_map", "sharpened_map", "mask", "local_resolution_map", "local_resolution_angstrom")),
    **dict.fromkeys(("masked_resolution_angstrom", "b_factor", "b_factor_range_angstrom", "density")),
    **dict.fromkeys(("symmetry", "symmetry_file", "symmetry_elements")),
    **dict.fromkeys(("differences", "mass_change_fraction", "mass_change_kda")),
    "masked_fsc": [],
    "randomised_fsc": [],
    "population_interval": [0, 1],
    "duplicates": 0,
}
ADDED_ARRAYS = ("volumes", "local_resolution", "kept_images", "junk_images")  # of diagnostics.npz, which are then empty


def upgraded(summary: dict[str, Any]) -> dict[str, Any]:
    """Return the `summary` of any release with every key that today's has."""
    overview = {"headline": "3D classification", "found": summary["verdict"], "sure": "", "next": []}
    summary = _filled(
        summary,
        _SUMMARY,
        map_pixel_angstrom=summary["pixel_size_angstrom"],
        overview={**overview, "doubts": summary["warnings"]},
    )
    summary["options"] = _filled(summary["options"], _OPTIONS)
    summary["symmetry"] = summary.get("symmetry") or _named_symmetry(summary)
    summary["particles"] = _filled(summary["particles"], _COUNTS)
    summary["motions"] = [_filled(motion, {}, differences=None) for motion in summary["motions"]]
    summary["classes"] = [
        _filled(entry, _CLASS, kept=entry["particles"] - entry["junk"], population=entry["share"])
        for entry in summary["classes"]
    ]
    if subunits := summary["subunits"]:
        summary["subunits"] = {**subunits, "changes": [_filled(one, {}, conditions=[]) for one in subunits["changes"]]}
    return summary


def _named_symmetry(summary: dict[str, Any]) -> dict[str, Any]:
    name = summary["options"]["symmetry"].strip().upper()
    (setting,) = (one for one in named_settings(Group(operators(name))) if one.words == summary["symmetry_setting"])
    rotations = setting.group.rotations.tolist()
    return {"group": name, "found": False, "nearly": None, "rotations": rotations, "offset_angstrom": [0, 0, 0]}


def _filled(entry: dict[str, Any], constants: dict[str, Any], **derived: Any) -> dict[str, Any]:
    return {**deepcopy(constants), **derived, **entry}
