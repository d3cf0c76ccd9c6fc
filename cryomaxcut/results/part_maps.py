"""Each part's two maps, from the particles with it and from those without, and its entry of summary.json."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..io.mrc import write_map
from ..stages.classification import Classification
from ..stages.job import Job
from .changes import mass_keys
from .map_maker import MapMaker, shown, slabs

_MOST_PARTICLES = 50_000  # in each map: every part takes one more reading of the images
_SIDES = ("with", "without")


def write_pair(maker: MapMaker, number: int) -> dict[str, np.ndarray] | None:
    """Reconstruct and stage the maps of one part, unless an interrupted run already has. Only rank 0 gets a result."""
    job, classification, stage = maker.job, maker.classification, f"part{number}"
    sound = ~classification.junk & ~job.particles.duplicates[classification.rows]
    has = classification.parts[:, number - 1] > 0.5
    sides = {name: sound & own for name, own in zip(_map_names(number), (has, ~has)) if np.any(sound & own)}
    saved = job.executor.from_root(lambda: job.folder.load(stage, files=list(sides)))
    if saved:
        return saved
    pictures = {}
    for name, members in sides.items():
        evenly = members & (np.cumsum(members) % -(-members.sum() // _MOST_PARTICLES) == 0)
        for volume in maker.maps(evenly, 0, with_halves=False) or []:
            write_map(job.folder.staging / name, volume, job.map_pixel_angstrom)
            pictures[name] = slabs(shown(job, classification, volume), classification.findings.parts[number - 1].place)
    if not job.executor.is_root:
        return None
    frames = [pictures.get(name, np.nan * next(iter(pictures.values()))) for name in _map_names(number)]
    pair = {"frames": np.array(frames), "particles": np.array([np.sum(sound & has), np.sum(sound & ~has)])}
    job.folder.save(stage, pair)
    return pair


def summary_entry(job: Job, classification: Classification, number: int, pair: dict[str, np.ndarray]) -> dict[str, Any]:
    """Return the entry of one of `parts` in summary.json. A side without particles has no map."""
    facts, kept = classification.findings.parts[number - 1], ~classification.junk
    table = facts.occupancies.table().round(4).tolist()
    entry = {
        "number": number,
        "place_angstrom": (np.array(facts.place[::-1]) * job.particles.box_angstrom).round(1).tolist(),
        **mass_keys(job, "mass", facts.mass_fraction),
        **{key: getattr(facts, key) for key in ("z", "occupancy", "occupancy_interval", "expected_accuracy")},
        "shown_by_classes": _explained(classification.parts[kept, number - 1], classification.probabilities[kept]),
        "needs": facts.needs,
        "excludes": facts.excludes,
        "conditions": [
            {"name": name, "occupancy": occupancy, "occupancy_interval": interval}
            for name, (occupancy, *interval) in zip(job.particles.conditions.names, table)
        ],
    }
    for side, name, count in zip(_SIDES, _map_names(number), pair["particles"].tolist()):
        entry.update({f"particles_{side}": count, f"map_{side}": name if count else None})
    return entry


def _explained(values: np.ndarray, probabilities: np.ndarray) -> float:
    """Return the share of the variance of (N,) `values` that the classes' (N, K) `probabilities` explain."""
    left = values - probabilities @ np.linalg.lstsq(probabilities, values, rcond=None)[0]
    return round(max(float(1 - left.var() / (values.var() + 1e-30)), 0.0), 3)


def _map_names(number: int) -> list[str]:
    return [f"part{number}_{side}.mrc" for side in _SIDES]
