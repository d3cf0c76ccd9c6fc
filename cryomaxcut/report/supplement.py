"""For a paper's supplement: a table of the classes, a methods paragraph and a flow chart.

Scipion's plugin imports this: keep it light.
"""

from __future__ import annotations

import csv
from typing import Any

from ..results.format import listed
from . import wording
from .results import Results

TABLE, METHODS, FLOW_CHART = "classes.csv", "methods.txt", "flow_chart.svg"
_CITATION = "(Aizenbud and Shkolnisky, arXiv:1609.01100)"
_METHODS = {
    "paper": "Common lines were detected between all pairs of images, and rotations were fitted to them by least "
    "unsquared deviations.",
    "residual": "The graph was built from the particles' residuals to their consensus map, and the cut was refined by "
    "cross-validated likelihood.",
}


def write_supplement(results: Results) -> list[str]:
    """Write the three files into the result's folder, and return their names."""
    from .flow_chart import flow_chart_svg

    with open(results.folder / TABLE, "w", encoding="utf-8-sig", newline="") as file:  # the mark is for spreadsheets
        csv.writer(file).writerows(
            [list(_COLUMNS), *([cell(entry) for cell in _COLUMNS.values()] for entry in results.classes)]
        )
    (results.folder / METHODS).write_text(methods_paragraph(results) + "\n", "utf-8", "replace")  # it may name a folder
    (results.folder / FLOW_CHART).write_text(flow_chart_svg(results) + "\n", "utf-8")
    return [TABLE, METHODS, FLOW_CHART]


def _percent(entry: dict[str, Any], share: float) -> float | None:
    return round(100 * share, 2) if wording.population(entry) else None


_COLUMNS = {
    "Class": lambda entry: entry["number"],
    "Particles": lambda entry: entry["kept"],
    "Population (%)": lambda entry: _percent(entry, entry["population"]),
    "95% interval from (%)": lambda entry: _percent(entry, entry["population_interval"][0]),
    "95% interval to (%)": lambda entry: _percent(entry, entry["population_interval"][1]),
    "Resolution, masked (Å)": wording.resolution,
    "Resolution, unmasked (Å)": lambda entry: entry["resolution_angstrom"],
    "Local resolution, 5th percentile (Å)": lambda entry: entry["local_resolution_angstrom"][0],
    "Local resolution, 95th percentile (Å)": lambda entry: entry["local_resolution_angstrom"][2],
    "B factor (Å²)": lambda entry: entry["b_factor"],
    "Mass change (%)": lambda entry: entry["mass_change_fraction"] and round(100 * entry["mass_change_fraction"], 2),
    "Mass change (kDa)": lambda entry: entry["mass_change_kda"],
    "Differences from the first class": wording.differences,
    "Map": lambda entry: entry["sharpened_map"],
    "Symmetry": wording.symmetry,
}


def methods_paragraph(results: Results, citation: str = _CITATION) -> str:
    """Return what was done and found, with this run's values."""
    sentences = [*_on_classifying(results.summary, citation), *_on_classes(results), *_on_maps(results)]
    return " ".join(sentences)


def _on_classifying(summary: dict[str, Any], citation: str) -> list[str]:
    options, counts, symmetry = summary["options"], summary["particles"], summary["symmetry"]["group"]
    is_relaxed = symmetry != "C1" and not options["impose_symmetry"]
    poses = "refined from those of the input" if summary["poses_changed"] else "those of the input"
    number = "found from the data" if options["classes"] == "auto" else f"limited to {options['classes']}"
    number = "that of the earlier one" if options["applied_result"] else number
    sentences = [
        f"{counts['input']:,} particle images ({summary['box']} pixels at {summary['pixel_size_angstrom']:.3g} Å) were "
        f"classified at {summary['working_resolution_angstrom']:.1f} Å with cryomaxcut {summary['version']}, by a "
        f"maximum cut of their common-lines graph {citation}.",
        _METHODS[summary["method"]],
        f"Poses were {'found from the images' if summary['ab_initio'] else poses}, "
        f"{'no' if symmetry == 'C1' else symmetry} symmetry was {'relaxed' if is_relaxed else 'imposed'}, and the "
        f"number of classes was {number}.",
    ]
    if options["applied_result"]:
        sentences[:2] = [
            f"{counts['input']:,} particle images ({summary['box']} pixels at {summary['pixel_size_angstrom']:.3g} Å) "
            f"were compared at {summary['working_resolution_angstrom']:.1f} Å with the class maps of an earlier "
            f"classification by cryomaxcut {summary['version']} {citation}."
        ]
    sentences += wording.symmetry_lines(summary)
    if frames := summary["frames"]:
        count = sum(one["particles"] for one in frames)
        sentences.append(f"The frame or the pixel size of {count:,} particles was fitted to that of the others.")
    if options["mask"] or options["sphere"] or options["focus_result"]:
        sentences.append("Only differences within a focus mask were used.")
    if references := options["references"]:
        sentences.append(f"The classes were started from {len(references)} reference map{'s' * (len(references) > 1)}.")
    removed = {
        "junk": "as junk",
        "duplicates": "as duplicates",
        "unsure": f"for a class probability below {options['min_probability']:g}",
        "set_aside": "as unusable images",
    }
    if parts := [f"{counts[key]:,} {reason}" for key, reason in removed.items() if counts[key]]:
        sentences.append(f"Particles were removed: {listed(parts)}.")
    return sentences


def _on_classes(results: Results) -> list[str]:
    entries, summary = results.classes, results.summary
    sentences = [summary["verdict"]]
    if entries:
        counts = listed([f"{entry['kept']:,}" for entry in entries])
        sentences.append(f"The {'classes hold' if len(entries) > 1 else 'class holds'} {counts} particles.")
    if entries and results.has_symmetry:
        sentences.append(f"Maps were reconstructed in {listed([entry['symmetry'] for entry in entries])}.")
    if summary["evidence"]["supported_classes"] > 1 and entries and all(map(wording.population, entries)):
        sentences.append(
            "Populations were estimated as the shares of a mixture fitted to the particles' likelihoods, and are, with "
            f"95% confidence intervals, {listed(list(map(wording.population, entries)))}."
        )
    if results.parts:
        sentences.append(
            "Parts were read from a linear model of the particles' differences. Their occupancies were fitted to the "
            f"particles' likelihoods, and are {listed(list(map(wording.occupancy, results.parts)))}."
        )
    if results.conditions:
        sentences.append(
            f"{len(results.conditions)} conditions were classified together, and compared by Wald's test. "
            + summary["comparison"]["text"]
        )
    return sentences


def _on_maps(results: Results) -> list[str]:
    entries = results.classes
    if not entries:
        return []
    resolutions = listed([f"{wording.resolution(entry):.1f}" for entry in entries])
    if not results.has_finished_maps:
        return [f"The half maps agree to {resolutions} Å (unmasked FSC = 0.143)."]
    sentences = [
        f"The half maps agree to {resolutions} Å (FSC = 0.143 in a soft mask, corrected by phase randomisation; Chen "
        "et al., 2013); they share their class labels and any refinement of the poses.",
        _on_sharpening(results),
    ]
    if results.borrows_detail:
        sentences.append(
            "For display, each class was filtered as the mean map of all particles plus its own difference from that, "
            "shrunk by its local signal-to-noise ratio; these maps borrow detail from the other classes."
        )
    return sentences


def _on_sharpening(results: Results) -> str:
    entries, given = results.classes, results.summary["options"]["b_factor"]
    starts = [entry["b_factor_range_angstrom"][0] for entry in entries if entry["b_factor_range_angstrom"]]
    if given is not None:
        return f"Maps were weighted by their FSC, and sharpened with B = {given:.0f} Å²."
    if not starts:
        return "Maps were weighted by their FSC. They are too coarse for a B factor to be fitted, and none was applied."
    factors = listed([f"{entry['b_factor']:.0f}" for entry in entries])
    return (
        f"Maps were sharpened with B = {factors} Å², from Guinier plots beyond {max(starts):.0f} Å (Rosenthal and "
        "Henderson, 2003)." + " A B of 0 marks a map that is too coarse for such a fit." * (len(starts) < len(entries))
    )
