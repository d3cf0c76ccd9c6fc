"""summary.json. docs/formats.md describes its keys."""

from __future__ import annotations

import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from ..analysis.populations import Populations
from ..io.folder import FORMAT_VERSION
from ..options import Options
from ..reconstruction.fsc import resolution_angstrom
from ..selection.decision import FEWER_VOLUMES
from ..stages.classification import Classification
from ..stages.findings import Findings
from ..stages.job import Job
from ..version import __version__
from .class_maps import Reconstructed, finished_names, map_names
from .facts import ClassFacts, Facts
from .symmetry import symmetry_entry
from .verdict import Verdict

_OF_A_MAP = (
    "map",
    "symmetry",
    "symmetry_file",
    "symmetry_elements",
    "resolution_angstrom",
    "masked_resolution_angstrom",
    "b_factor",
    "b_factor_range_angstrom",
    "local_resolution_angstrom",
)
_OF_A_STATE = ("differences", "mass_change_fraction", "mass_change_kda")
RUN_OPTIONS = ("threads", "gpu", "memory_gb", "scratch", "overwrite", "datadir")


def result_options(options: Options) -> dict[str, Any]:
    """Return the options that decide the result, as JSON values."""
    values = {name: value for name, value in asdict(options).items() if name not in RUN_OPTIONS}
    return json.loads(json.dumps(values, default=lambda value: str(value) if isinstance(value, Path) else value.item()))


def summarise(job: Job, facts: Facts, verdict: Verdict) -> dict[str, Any]:
    """Return the keys of summary.json that come from the `facts` and the `verdict` alone."""
    particles, findings, search = job.particles, facts.findings, facts.findings.search
    return {
        "format_version": FORMAT_VERSION,
        "version": __version__,
        "input": str(particles.path),
        "further_inputs": list(map(str, particles.further_paths)),
        "method": job.options.method,
        "options": result_options(job.options),
        "box": particles.box,
        "pixel_size_angstrom": particles.pixel_size_angstrom,
        "map_pixel_angstrom": job.map_pixel_angstrom,
        "ab_initio": not facts.poses_were_given,
        "particles": facts.counts._asdict(),
        "mended": particles.mended,
        "phase_flipped": bool(particles.phase_flipped.all()),
        "verdict": verdict.text,
        "heterogeneous": verdict.heterogeneous,
        "evidence": {"z": search.z, "nats": search.nats, "supported_classes": verdict.states},
        "search_ended_by": verdict.ending.value,
        "expected_accuracy": facts.expected_accuracy,
        "working_resolution_angstrom": search.resolution_angstrom,
        "pose_error": {"degrees": search.pose_error_degrees, "angstrom": search.pose_error_angstrom},
        "symmetry": symmetry_entry(job),
        "symmetry_setting": job.setting.words,
        "frames": [one._asdict() for one in job.frame_changes],
        "subtracted": search.subtracted,
        "follows": {"contrast": search.follows_contrast, **facts.confounders},
        **_keys_of_findings(findings),
    }


def _keys_of_findings(findings: Findings) -> dict[str, Any]:
    poses, graph, disorder = findings.poses, findings.graph, findings.disorder_strength
    keys: dict[str, Any] = {
        "poses_changed": poses.changed,
        "realigned": poses.realigned,
        "pose_problem": poses.problem,
        "molecules": poses.molecules,
        "cut": {"weight": graph.cut_weight, "bound": graph.cut_bound},
        "spectrum": {"values": graph.eigenvalues, "noise_level": graph.noise_level},
        "objective": {"name": graph.objective_name, "values": graph.objective},
        "disorder": None if disorder is None else {"strength": disorder},
        "unexplained": findings.unexplained,
        "classes_are_steps": findings.classes_are_steps,
        "unresolved_pairs": [[pair.first + 1, pair.second + 1] for pair in findings.unresolved_pairs],
        "decisions": [one._asdict() for one in findings.decisions if FEWER_VOLUMES not in one.nulls],
        "proposals": [
            {"source": one.candidate, "particles": one.particles, "z": one.z, "accepted": one.accepted}
            for one in findings.decisions
            if FEWER_VOLUMES in one.nulls
        ],
        "references": [
            {"file": one.file, "class": None if one.label is None else one.label + 1, "correlation": one.correlation}
            for one in findings.references
        ],
        "bytes_exchanged": findings.bytes_exchanged,
    }
    if graph.consistent_common_lines is not None:
        keys["consistent_common_lines"] = graph.consistent_common_lines
    return keys


def class_entry(job: Job, facts: ClassFacts, classified: int, known: Reconstructed | None) -> dict[str, Any]:
    """Return a class's entry of `classes`, with None for its finished maps. An empty class is not `known`."""
    number = facts.number
    entry: dict[str, Any] = {
        **facts._asdict(),
        "share": round(facts.particles / classified, 4),
        "kept": facts.particles - facts.junk - facts.duplicates,
        **dict.fromkeys([*_OF_A_MAP, *_OF_A_STATE, *finished_names(number)]),
        **{key: [] for key in ("half_maps", "fsc", "masked_fsc", "randomised_fsc")},
    }
    if known is None:
        return entry
    return {
        **entry,
        "map": map_names(number)[0],
        "half_maps": map_names(number)[1:],
        "fsc": known.fsc.round(4).tolist(),
        "resolution_angstrom": round(resolution_angstrom(known.fsc, job.particles.box_angstrom), 2),
    }


def population_keys(job: Job, classification: Classification) -> list[dict[str, Any]]:
    """Return each class's population and its interval. The steps of a motion get their shares by count."""
    table = classification.populations
    if not len(table):
        molecules = np.where(classification.junk, -1, job.particles.counted_ids[classification.rows])
        table = Populations.of_labels(classification.labels, classification.probabilities.shape[1], molecules).table()
    return [{"population": share, "population_interval": interval} for share, *interval in table.round(5).tolist()]
