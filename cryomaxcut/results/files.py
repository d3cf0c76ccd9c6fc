"""From a classification to the staged maps, diagnostics and summary of its result folder."""

from __future__ import annotations

from dataclasses import astuple
from typing import Any, NamedTuple

import numpy as np

from ..io.places_of_stacks import Place
from ..runtime.durations import FILTERING, MAPS, WRITING
from ..stages.classification import Classification
from ..stages.job import Job
from . import motion_series, part_maps
from .changes import describe_changes
from .class_maps import Reconstructed, finish_maps, finished_names, map_names, reconstruct_class
from .conditions import condition_keys
from .diagnostics import write_diagnostics
from .facts import Facts
from .map_maker import MapMaker
from .overview import overview_of
from .summary import class_entry, population_keys, summarise
from .symmetry import stage_symmetry, subunits_entry
from .verdict import Verdict
from .warnings import doubts_about, warnings_about


class Reconstructions(NamedTuple):
    """What is known of the staged maps. Only rank 0 is sure to have it."""

    classes: dict[int, Reconstructed]  # by number, of those that are not empty
    series: list[dict[str, np.ndarray]]  # for each motion
    pairs: list[dict[str, np.ndarray]]  # for each part


def reconstruct_all(job: Job, classification: Classification, sure: np.ndarray) -> Reconstructions:
    """Stage the maps of each class, from the booleans `sure`, of each motion and of each part, on all ranks."""
    job.progress.stage(MAPS)
    maker, labels = MapMaker(job, classification), classification.labels  # its sums are the largest thing in memory
    classes = {}
    for label in np.unique(labels[sure]).tolist():
        known = reconstruct_class(maker, sure & (labels == label), label + 1)
        if known:
            classes[label + 1] = known
        job.progress.advance(float(np.mean(labels <= label)))
    motions = range(1, len(classification.findings.motions) + 1)
    series = [motion_series.write_series(maker, number) or {} for number in motions]
    parts = range(1, len(classification.findings.parts) + 1)
    return Reconstructions(classes, series, [part_maps.write_pair(maker, number) or {} for number in parts])


def finish_results(
    job: Job, classification: Classification, sure: np.ndarray, made: Reconstructions, places: list[Place]
) -> tuple[dict[str, Any], list[str]]:
    """Stage the finished maps and the diagnostics, on rank 0. Returns the summary, and the staged files' names."""
    job.progress.stage(FILTERING)
    finished = finish_maps(job, classification, made.classes)
    changes_of_classes, changes_of_motions = describe_changes(job, classification, finished.coarse, made.series)

    job.progress.stage(WRITING)
    projections = {number: pictures["projections"] for number, pictures in finished.pictures.items()}
    facts = Facts.of(job, classification, sure, projections)
    verdict = Verdict.of(facts, bool(job.particles.pixel_size_in_doubt.any()))
    classes = [
        {
            **class_entry(job, one, len(sure), made.classes.get(one.number)),
            **(stage_symmetry(job, classification, one.number) if one.number in made.classes else {}),
            **finished.facts.get(one.number, {}),
            **(changes_of_classes.get(one.number, {}) if verdict.heterogeneous else {}),
            **population,
        }
        for one, population in zip(facts.classes, population_keys(job, classification))
    ]
    motions = [
        {**motion_series.summary_entry(facts.findings, number, series), **changes}
        for number, (series, changes) in enumerate(zip(made.series, changes_of_motions), 1)
    ]
    pairs = [] if verdict.is_withheld else made.pairs
    parts = [part_maps.summary_entry(job, classification, number, pair) for number, pair in enumerate(pairs, 1)]
    summary = {
        **summarise(job, facts, verdict),
        "overview": overview_of(facts, verdict, doubts_about(facts, verdict), job.particles.dataset is not None),
        "warnings": warnings_about(job, facts, verdict, [one.fsc for one in made.classes.values()]),
        "classes": classes,
        "motions": motions,
        "parts": parts,
        "subunits": subunits_entry(job, classification),
        **condition_keys(job, classification, verdict),
        "stacks": [astuple(place) for place in places],
    }
    files = [name for number in made.classes for name in (*map_names(number), *finished_names(number).values())]
    files += [entry["symmetry_file"] for entry in classes if entry["symmetry_file"]]
    files += [step["map"] for motion in motions for step in motion["steps"]]
    files += [name for part in parts for name in (part["map_with"], part["map_without"]) if name]
    return summary, files + write_diagnostics(job, classification, finished, made.series, pairs)
