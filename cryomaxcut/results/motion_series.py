"""Each motion's series of maps, which are reconstructed from the particles at each step of its coordinate."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..analysis.differences import coarse_map
from ..io.mrc import write_map
from ..stages.classification import equal_steps
from ..stages.findings import Findings
from .map_maker import MapMaker, shown, slabs, usable

_STEPS = 7  # a coordinate is seldom sure to better than a seventh of its range, and each map needs its particles


def write_series(maker: MapMaker, number: int) -> dict[str, np.ndarray] | None:
    """Reconstruct and stage the maps of one motion, unless an interrupted run already has. Only rank 0 gets a result.

    They show one state: that in which the coordinate varies most.
    """
    job, classification = maker.job, maker.classification
    folder, stage, coordinate = job.folder, f"motion{number}", classification.motions[:, number - 1]
    states = (
        np.zeros_like(classification.labels) if classification.findings.classes_are_steps else classification.labels
    )
    state = int(np.bincount(states, coordinate**2 * ~classification.junk).argmax())
    members = usable(job, classification, states == state)
    steps = equal_steps(coordinate, members, min(_STEPS, int(members.sum())))
    names = _map_names(number, steps.max() + 1)
    saved = job.executor.from_root(lambda: folder.load(stage, files=names))
    if saved:
        return saved
    frames, coarse, place = [], [], classification.findings.motions[number - 1].place
    for step, name in enumerate(names):
        for volume in maker.maps(members & (steps == step), state, with_halves=False) or []:
            write_map(folder.staging / name, volume, job.map_pixel_angstrom)
            frames.append(slabs(shown(job, classification, volume), place))
            if step in (0, len(names) - 1):
                coarse.append(coarse_map(volume, job.particles.box_angstrom))
    if not job.executor.is_root:
        return None
    counts = np.bincount(steps, members)
    means = np.bincount(steps, coordinate * members) / counts
    series = {"frames": np.array(frames), "particles": counts, "coordinates": means, "state": np.array(state)}
    series["ends"] = np.array([coarse[0], coarse[-1]])
    folder.save(stage, series)
    return series


def summary_entry(findings: Findings, number: int, series: dict[str, np.ndarray]) -> dict[str, Any]:
    """Return the entry of one of `motions` in summary.json."""
    several = findings.search.states > 1
    steps = zip(_map_names(number, len(series["particles"])), series["particles"], series["coordinates"])
    return {
        "number": number,
        **findings.motions[number - 1]._asdict(),
        "class": int(series["state"]) + 1 if several else None,
        "steps": [
            {"map": name, "particles": int(count), "coordinate": round(float(at), 3)} for name, count, at in steps
        ],
    }


def _map_names(number: int, steps: int) -> list[str]:
    return [f"motion{number}_step{step + 1}.mrc" for step in range(steps)]
