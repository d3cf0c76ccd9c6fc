"""The symmetry of each class and what breaks it: for summary.json, and in the files that RELION needs."""

from __future__ import annotations

from typing import Any, Iterator

import numpy as np

from ..imaging.groups import Group
from ..imaging.poses import Poses
from ..io.star import Table
from ..stages.classification import Classification
from ..stages.findings import ChangeFacts
from ..stages.job import Job
from ..subunits.changes import Nature

SUBUNITS = "subunits"  # the stem of the expanded table


def group_of(job: Job, classification: Classification, label: int) -> Group:
    """Return the symmetry of the class with this `label`."""
    return Group(job.symmetry[classification.symmetries[label]] if len(classification.symmetries) else job.symmetry)


def _name(job: Job, group: Group) -> str:
    return "I" if group.name == "I2" and job.options.named_symmetry != "I2" else group.name


def symmetry_entry(job: Job) -> dict[str, Any]:
    """Return `symmetry` of summary.json: the group in which the particles were classified."""
    return {
        "group": _name(job, job.setting.group),
        "found": job.options.named_symmetry is None and not job.known and len(job.symmetry) > 1,
        "nearly": job.near_symmetry,
        "rotations": job.symmetry.tolist(),
        "offset_angstrom": (job.setting.centre * job.particles.box_angstrom).tolist(),
    }


def advice_on_axes(job: Job) -> Iterator[str]:
    """Yield warnings if RELION's name for the group would mean other axes, or another centre."""
    group, centre, words = job.setting
    if words or not group.is_standard:
        for_relion = f"--sym {group.name}" if group.is_standard else "the path of each class's symmetry file as --sym"
        name, other = job.options.named_symmetry, words or "that group with other axes"
        cause = f"The poses do not fit {name} as RELION has it, but they fit {other}. That was used, and the"
        cause = cause if name else f"The axes of the symmetry {group.name} that was found are not RELION's. The"
        yield f"{cause} maps and poses stay in the input's frame. In RELION, give {for_relion}."
    offset = centre * job.particles.box_angstrom
    if np.linalg.norm(offset) > job.particles.pixel_size_angstrom:
        yield (
            "The centre of the symmetry lies at ({:.1f}, {:.1f}, {:.1f}) Å from that of the box. ".format(*offset)
            + "RELION imposes a symmetry about the box's centre, so recentre the particles there, or refine in C1."
        )


def stage_symmetry(job: Job, classification: Classification, number: int) -> dict[str, Any]:
    """Return a class's keys of summary.json. If RELION's name would mean other axes, a symmetry file is staged."""
    group = group_of(job, classification, number - 1)
    name = _name(job, group)
    members = classification.symmetries[number - 1] if len(classification.symmetries) else np.ones(len(job.symmetry))
    keys = {"symmetry": name, "symmetry_elements": np.flatnonzero(members).tolist()}
    if group.is_standard:
        return keys
    # relion_refine takes the directions that it searches from the file's name, and with other axes it needs them all.
    name = f"class{number:03d}_symmetry/C1"
    (job.folder.staging / name).parent.mkdir(exist_ok=True)
    (job.folder.staging / name).write_text(group.relion_definition())
    return {**keys, "symmetry_file": name}


def subunits_entry(job: Job, classification: Classification) -> dict[str, Any] | None:
    """Return `subunits` of summary.json, which is None if nothing breaks the symmetry."""
    findings = classification.findings
    if not findings.changes:
        return None
    changes = [_change_entry(job, number, change) for number, change in enumerate(findings.changes, 1)]
    patterns = [{**pattern._asdict(), "class": pattern.label + 1} for pattern in findings.patterns]
    patterns = [{key: value for key, value in pattern.items() if key != "label"} for pattern in patterns]
    star = f"{SUBUNITS}.star" if len(subunit_turns(job, classification)) > 1 else None
    return {"changes": changes, "patterns": patterns, "star": star}


def _change_entry(job: Job, number: int, change: ChangeFacts) -> dict[str, Any]:
    entry = {key: value for key, value in change._asdict().items() if key not in ("stabiliser", "place")}
    place = [round(fraction * job.particles.box_angstrom, 1) for fraction in change.place[::-1]]
    site = Group(job.symmetry[change.stabiliser]).name
    return {"number": number, **entry, "site_symmetry": site, "place_angstrom": place}


def subunit_turns(job: Job, classification: Classification) -> np.ndarray:
    """Return the elements of the group that bring each subunit to the first one's place. Disorder needs none."""
    group, shared = Group(job.symmetry), np.ones(len(job.symmetry), bool)
    for change in classification.findings.changes:
        if change.nature != Nature.DISORDER:
            shared &= np.isin(np.arange(len(group)), change.stabiliser)
    return group.representatives(shared)


def expanded_table(job: Job, classification: Classification, table: Table, chosen: np.ndarray) -> Table:
    """Return a row for each subunit of the `chosen` particles of the classification, whose rows the `table` has."""
    group, turns = Group(job.symmetry), subunit_turns(job, classification)
    expanded, particle = table.take(np.repeat(np.arange(len(table)), len(turns))), np.repeat(chosen, len(turns))
    element, poses = np.tile(turns, len(chosen)), job.setting.centring.of(classification.poses[particle])
    turned = job.setting.centring.inverse.of(Poses(group.rotations[element] @ poses.rotations, poses.shifts))
    job.particles.write_poses(expanded, classification.rows[particle], turned)
    expanded.set("cmcSubunit", np.tile(np.arange(len(turns)) + 1, len(chosen)), "%d")
    first_site = 0
    for number, change in enumerate(classification.findings.changes, 1):
        sites = first_site + group.cosets(np.isin(np.arange(len(group)), change.stabiliser))
        values, first_site = classification.sites[particle, sites[element]], first_site + change.sites
        if change.nature == Nature.MOTION:
            expanded.set(f"cmcSubunitMotion{number}", values, "%.4f")
        elif change.nature != Nature.DISORDER:
            expanded.set(f"cmcSubunitProbability{number}", values, "%.4f")
            expanded.set(f"cmcSubunitState{number}", values > 0.5, "%d")
    return expanded
