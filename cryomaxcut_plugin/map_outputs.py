"""From the maps of a result folder to Scipion's volumes, masks and FSCs."""

from __future__ import annotations

from typing import Any

from pwem.objects import FSC, SetOfFSCs, SetOfVolumes, Volume, VolumeMask
from pyworkflow.object import Float

from cryomaxcut.report.results import Results

# For each output: the key of its maps in summary.json, and a comment that says what they are.
_SETS = {
    "outputFilteredVolumes": ("filtered_map", "Filtered; it borrows the detail that the classes share"),
    "outputSharpenedVolumes": ("sharpened_map", "Sharpened with B = {b_factor:.0f} Å², from the class's own particles"),
    "outputLocalResolution": ("local_resolution_map", "Local resolution in Å"),
}


def class_volume(results: Results, entry: dict[str, Any]) -> Volume:
    """Return the unfiltered map of a class, with its half maps."""
    volume = _volume(results, entry, "map")
    volume.setHalfMaps([str(results.folder / name) for name in entry["half_maps"]])
    return volume


def motion_series(protocol: Any, results: Results, motion: dict[str, Any]) -> SetOfVolumes:
    """Return the maps along a motion, each with its coordinate."""
    maps = _new_set(protocol, results, f"_motion{motion['number']}")
    for step in motion["steps"]:
        volume = Volume(location=str(results.folder / step["map"]))
        setattr(volume, f"_cmcMotion{motion['number']}", Float(step["coordinate"]))
        maps.append(volume)
    return maps


def part_maps(protocol: Any, results: Results, part: dict[str, Any]) -> SetOfVolumes:
    """Return the maps with and without a part, which have 1 and 0 as its attribute."""
    maps = _new_set(protocol, results, f"_part{part['number']}")
    for side, has in (("with", 1), ("without", 0)):
        if name := part[f"map_{side}"]:
            volume = Volume(location=str(results.folder / name), objComment=f"{side.title()} part {part['number']}")
            setattr(volume, f"_cmcPart{part['number']}", Float(has))
            maps.append(volume)
    return maps


def finished_maps(protocol: Any, results: Results, numbers: list[int]) -> dict[str, Any]:
    """Return by name the outputs that are made from the half maps of the classes with these `numbers`."""
    entries, created = [entry for entry in results.classes if entry["number"] in numbers], {}
    for name, (key, comment) in _SETS.items():
        created[name] = _new_set(protocol, results, f"_{key}")
        for entry in entries:
            volume = _volume(results, entry, key)
            volume.setObjComment(comment.format(**entry))
            created[name].append(volume)
    for entry in entries:
        mask = created[f"outputMask_{entry['number']:03d}"] = VolumeMask(location=str(results.folder / entry["mask"]))
        mask.setSamplingRate(results.map_pixel_angstrom)
    return {**created, "outputFSCs": _curves(protocol, results, entries)}


def _curves(protocol: Any, results: Results, entries: list[dict[str, Any]]) -> SetOfFSCs:
    """Return the corrected masked FSC of each class. A curve's id is its class number."""
    curves, box_angstrom = protocol._createSetOfFSCs(), results.summary["box"] * results.summary["pixel_size_angstrom"]
    for entry in entries:
        curve = FSC(objLabel=f"Class {entry['number']}", objId=entry["number"])
        curve.setData([shell / box_angstrom for shell in range(1, len(entry["masked_fsc"]) + 1)], entry["masked_fsc"])
        curves.append(curve)
    return curves


def _new_set(protocol: Any, results: Results, suffix: str) -> SetOfVolumes:
    maps = protocol._createSetOfVolumes(suffix)
    maps.setSamplingRate(results.map_pixel_angstrom)
    return maps


def _volume(results: Results, entry: dict[str, Any], key: str) -> Volume:
    volume = Volume(location=str(results.folder / entry[key]), objId=entry["number"])
    volume.setClassId(entry["number"])
    volume.setSamplingRate(results.map_pixel_angstrom)
    return volume
