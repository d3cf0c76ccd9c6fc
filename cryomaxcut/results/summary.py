"""summary.json, and the order of the classes. docs/formats.md describes its keys."""

from __future__ import annotations

import json
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from .. import __version__, findings
from ..analysis.populations import Populations
from ..methods.job import Job, Outcome
from ..reconstruction.fsc import HALF_MAP_THRESHOLD, resolution_angstrom
from ..report.results import FORMAT_VERSION
from ..runtime.resources import top_radius
from .class_maps import FinishedMaps, Reconstructed, finished_names, map_names
from .tables import advice_on_tables

_OF_A_MAP = (
    "map",
    "resolution_angstrom",
    "mean_probability",
    "density",
    "masked_resolution_angstrom",
    "b_factor",
    "b_factor_range_angstrom",
    "local_resolution_angstrom",
)
_OF_A_STATE = ("differences", "mass_change_fraction", "mass_change_kda")
RUN_OPTIONS = ("threads", "memory_gb", "scratch", "overwrite", "datadir")


def largest_first(outcome: Outcome, classes: int, sure: np.ndarray) -> Outcome:
    """With so many `classes`, in the order of their sizes, unless they are steps along a motion."""
    empty = classes - outcome.probabilities.shape[1]
    probabilities, populations = np.pad(outcome.probabilities, ((0, 0), (0, empty))), outcome.populations
    if outcome.facts["classes_are_steps"]:
        return outcome
    rank = np.argsort(np.argsort(-np.bincount(outcome.labels[sure & ~outcome.junk], minlength=classes), kind="stable"))
    order = np.argsort(rank[outcome.block_labels], kind="stable")
    pairs = sorted(sorted(int(rank[number - 1]) + 1 for number in pair) for pair in outcome.facts["unresolved_pairs"])
    references = [
        {**one, "class": one["class"] and int(rank[one["class"] - 1]) + 1} for one in outcome.facts["references"]
    ]
    return replace(
        outcome,
        facts={**outcome.facts, "unresolved_pairs": pairs, "references": references},
        labels=rank[outcome.labels],
        probabilities=probabilities[:, np.argsort(rank)],
        populations=np.pad(populations, ((0, empty), (0, 0)))[np.argsort(rank)] if len(populations) else populations,
        block_labels=rank[outcome.block_labels][order],
        weight_blocks=outcome.weight_blocks[np.ix_(order, order)],
    )


def result_options(job_options: Any) -> dict[str, Any]:
    """The options that decide the result, as JSON values."""
    values = {name: value for name, value in asdict(job_options).items() if name not in RUN_OPTIONS}
    return json.loads(json.dumps(values, default=lambda value: str(value) if isinstance(value, Path) else value.item()))


def _density(pictures: np.ndarray, first: np.ndarray) -> float:
    """How much of the `first` class's pictures is in these."""
    return round(float(np.vdot(pictures, first) / (np.vdot(first, first) + 1e-30)), 3)


def _on_coarse_maps(job: Job, classes: list[dict[str, Any]]) -> list[str]:
    if job.plan.map_box == job.particles.box:
        return []
    at_limit = any(entry["fsc"] and min(entry["fsc"][2:]) >= HALF_MAP_THRESHOLD for entry in classes)
    return [f"The maps' pixel of {job.map_pixel_angstrom:.3g} Å limits the resolution that is reported."] * at_limit


def _class_entry(
    job: Job, outcome: Outcome, members: np.ndarray, number: int, known: Reconstructed | None, finished: FinishedMaps
) -> dict[str, Any]:
    """Return the entry of a class with these `members`. One that is empty is not `known`, and has no maps."""
    junk = int((members & outcome.junk).sum())
    entry: dict[str, Any] = {
        "number": number,
        "particles": int(members.sum()),
        "share": round(members.sum() / len(members), 4),
        "junk": junk,
        "kept": int(members.sum()) - junk,
        **dict.fromkeys([*_OF_A_MAP, *_OF_A_STATE, *finished_names(number)]),
        **{key: [] for key in ("half_maps", "fsc", "masked_fsc", "randomised_fsc")},
    }
    if known is None:
        return entry
    own, first = (finished.pictures[which]["projections"] for which in (number, min(finished.pictures)))
    return {
        **entry,
        "map": map_names(number)[0],
        "half_maps": map_names(number)[1:],
        "fsc": known.fsc.round(4).tolist(),
        "resolution_angstrom": round(resolution_angstrom(known.fsc, job.particles.box_angstrom), 2),
        "mean_probability": round(float(outcome.probability[members].mean()), 4),
        "density": _density(own, first),
        **finished.facts[number],
    }


def _add_populations(summary: dict[str, Any], outcome: Outcome) -> None:
    """Classes that are not states get their shares by count: with a sampling error if they are steps, else with any."""
    entries, table = summary["classes"], outcome.populations
    if not len(table):
        table = Populations.of_counts(np.bincount(outcome.labels[~outcome.junk], minlength=len(entries))).table()
    if len(entries) > 1 and not summary["heterogeneous"]:
        table = np.c_[table[:, 0], np.zeros(len(table)), np.ones(len(table))]
    for entry, (share, *interval) in zip(entries, table.round(5).tolist()):
        entry.update(population=share, population_interval=interval)


def summarise(
    job: Job, outcome: Outcome, sure: np.ndarray, known: dict[int, Reconstructed], finished: FinishedMaps
) -> dict[str, Any]:
    """Return summary.json, but for the record of the run. Classes that are not `known` are empty."""
    particles = job.particles
    entries = [
        _class_entry(job, outcome, sure & (outcome.labels == number - 1), number, known.get(number), finished)
        for number in range(1, outcome.probabilities.shape[1] + 1)
    ]
    real = outcome.probability[~outcome.junk]
    summary = {
        "format_version": FORMAT_VERSION,
        "version": __version__,
        "input": str(particles.path),
        "method": job.options.method,
        "options": result_options(job.options),
        "box": particles.box,
        "pixel_size_angstrom": particles.pixel_size_angstrom,
        "map_pixel_angstrom": job.map_pixel_angstrom,
        "ab_initio": particles.rotations is None,
        "particles": {
            "input": len(particles),
            "classified": int(sure.sum()),
            "unsure": int((~sure).sum()),
            "set_aside": len(particles) - len(sure),
            "junk": int((outcome.junk & sure).sum()),
            "unsure_junk": int((outcome.junk & ~sure).sum()),
            "inverted": int(particles.inverted.sum()),
        },
        "mended": particles.mended,
        "phase_flipped": bool(particles.phase_flipped.all()),
        "classes": entries,
        **outcome.facts,
        "expected_accuracy": round(float(real.mean()), 4) if len(real) else 0.0,
        "follows": {**outcome.facts["follows"], **findings.confounders(particles, outcome)},
    }
    summary.update(findings.withheld(particles, summary))
    _add_populations(summary, outcome)
    if not summary["heterogeneous"]:  # what differs is then put down to a fault in the input
        for entry in entries:
            entry.update(dict.fromkeys(_OF_A_STATE))
    summary["verdict"] = findings.verdict(summary)
    summary["warnings"] = findings.warnings_about(summary) + findings.on_inverted(particles) + particles.warnings
    summary["warnings"] += [warning for one in (job.mask, *job.references) if one for warning in one.warnings]
    summary["warnings"] += _on_coarse_maps(job, entries) + advice_on_tables(particles, summary["poses_changed"])
    finest = round(particles.box_angstrom / job.plan.radius, 2)
    capped = job.plan.radius < top_radius(particles.box, particles.box_angstrom, job.options)
    if capped and summary["working_resolution_angstrom"] == finest:
        summary["warnings"].append(f"Memory held the classification to {finest:.1f} Å. More may give better classes.")
    return summary
