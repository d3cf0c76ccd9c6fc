"""The tables of the result folder: the input's rows, with their classes. docs/formats.md describes them."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Iterator

import numpy as np

from ..io.carrying import OF_AN_EARLIER_RUN
from ..io.corrections import mark_inverted, with_stack_hints
from ..io.cryosparc import Dataset
from ..io.cryosparc_columns import with_corrections, with_poses_of
from ..io.joining import with_optics_table
from ..io.optics import DUPLICATE, PHASE_FLIPPED, PREMULTIPLIED, Columns
from ..io.particles import ParticleSet
from ..io.places_of_stacks import Place
from ..io.star import Table, write_rows, write_star
from ..io.table_file import OF_A_BODY
from ..stages.classification import Classification
from ..stages.job import Job
from .symmetry import SUBUNITS, expanded_table, subunit_turns

_EXPANDED_TOGETHER = 5000  # particles


def advice_on_tables(particles: ParticleSet, poses_changed: bool) -> list[str]:
    """Return warnings on what RELION would make of the output tables."""
    advice = []
    bodies = [block for block in particles.tables if OF_A_BODY.fullmatch(block.name)]
    if any(len(block) != len(particles) for block in bodies):
        advice.append("The tables of the bodies have other rows than that of the particles, and were left out.")
    elif bodies and poses_changed:
        advice.append("The bodies' poses refer to the old consensus poses. Repeat the multi-body refinement.")
    return advice


def write_tables(job: Job, classification: Classification, sure: np.ndarray, places: list[Place]) -> list[str]:
    """particles.star, and set_aside.star and unsure.star if they have rows. Each input row is in one of them.

    The rows of particles.star are written again, as class001.star, ..., junk.star and duplicates.star. cryoSPARC's
    particles get each of these as a .cs file too.
    """
    job, order = replace(job, particles=_corrected(job.particles)), np.argsort(classification.rows)
    rows, table = classification.rows[order], _classified(job, classification, order)
    sure, junk, labels = sure[order], classification.junk[order], classification.labels[order]
    kept = sure & ~junk & ~job.particles.duplicates[rows]
    parts = {"particles": sure, "unsure": ~sure, "junk": sure & junk, "duplicates": sure & ~junk & ~kept}
    parts.update({f"class{label + 1:03d}": kept & (labels == label) for label in np.unique(labels).tolist()})
    names = []
    for stem, chosen in parts.items():
        if chosen.any() or stem == "particles":
            part = table if chosen.all() else table.take(chosen)
            names += _write(job, stem, part, rows[chosen], places, classification.findings.poses.changed)
    if len(subunit_turns(job, classification)) > 1:
        names += _write_subunits(job, classification, table.take(kept), order[kept], places)
    if len(aside := np.setdiff1d(np.arange(len(job.particles)), rows)):
        names += _write(job, "set_aside", job.particles.table.take(aside), aside, places, False)
    return names


def _corrected(particles: ParticleSet) -> ParticleSet:
    """Put into the tables what the options or the images have said of the CTF, so that later runs need no options."""
    if particles.premultiplied.any() and not particles.optics:  # RELION would not see that mark in the rows
        optics, table = with_optics_table(particles)
        others = [block for block in particles.tables if block is not particles.table]
        particles = replace(particles, tables=[optics, table, *others], table=table)
    columns = Columns(particles.table, particles.optics)
    columns.put_in_groups(PHASE_FLIPPED, particles.phase_flipped)
    columns.put_in_groups(PREMULTIPLIED, particles.premultiplied)
    mark_inverted(columns, particles.inverted)
    if particles.dataset is None:
        return particles
    return replace(
        particles,
        dataset=with_corrections(particles.dataset, np.arange(len(particles)), columns, particles.pixel_sizes),
    )


def _classified(job: Job, classification: Classification, order: np.ndarray) -> Table:
    """The classification's rows, in this `order`."""
    particles, rows = job.particles, classification.rows[order]
    table = particles.table.take(rows)
    table.columns = {name: tokens for name, tokens in table.columns.items() if not OF_AN_EARLIER_RUN.fullmatch(name)}
    table.set("rlnClassNumber", classification.labels[order] + 1, "%d")
    table.set("rlnMaxValueProbDistribution", classification.probability[order])
    table.set("cmcJunk", classification.junk[order], "%d")
    numbered = {
        "Coordinate": classification.coordinates,
        "Motion": classification.motions,
        "Part": classification.parts,
    }
    for name, columns in numbered.items():
        for number, values in enumerate(columns.T, 1):
            table.set(f"cmc{name}{number}", values[order], "%.4f")
    for number, values in enumerate(classification.probabilities.T, 1):
        table.set(f"cmcProbability{number}", values[order], "%.6f" if values.any() else "%d")
    if particles.duplicates.any():
        table.set(DUPLICATE, particles.duplicates[rows], "%d")
    if np.any(job.halves[rows] + 1 != Columns(table, None).filled("rlnRandomSubset")):
        table.set("rlnRandomSubset", job.halves[rows] + 1, "%d")
    if classification.findings.poses.changed:
        particles.write_poses(table, rows, classification.poses[order])
    return table


def _write(job: Job, stem: str, table: Table, rows: np.ndarray, places: list[Place], new_poses: bool) -> list[str]:
    """The `table` of these `rows` of the input, in each format. Returns the files' names."""
    particles, star = job.particles, job.folder.staging / f"{stem}.star"
    with open(star, "wb") as file:
        write_star(
            file, blocks_with(particles.tables, len(particles), table, rows), [place.comment() for place in places]
        )
    if particles.dataset is None:
        return [star.name]
    dataset = particles.dataset.take(rows)
    dataset = with_poses_of(dataset, table, particles.pixel_sizes[rows]) if new_poses and len(rows) else dataset
    return [star.name, *_write_dataset(dataset, star)]


def _write_subunits(
    job: Job, classification: Classification, table: Table, chosen: np.ndarray, places: list[Place]
) -> list[str]:
    """Write the symmetry expansion of the `chosen` particles, whose rows the `table` has. Returns the files' names."""
    particles, star = job.particles, job.folder.staging / f"{SUBUNITS}.star"
    table, copies, datasets = with_stack_hints(table), len(subunit_turns(job, classification)), []
    others = [
        block for block in particles.tables if "rlnImageName" not in block and not OF_A_BODY.fullmatch(block.name)
    ]
    with open(star, "wb") as file:
        for start in range(0, max(len(table), 1), _EXPANDED_TOGETHER):
            part = slice(start, start + _EXPANDED_TOGETHER)
            expanded, rows = (
                expanded_table(job, classification, table.take(part), chosen[part]),
                classification.rows[chosen[part]],
            )
            if start:
                write_rows(file, expanded)
            else:
                write_star(file, [*others, expanded], [place.comment() for place in places])
            if particles.dataset and len(rows):
                sizes = np.repeat(particles.pixel_sizes[rows], copies)
                datasets.append(with_poses_of(particles.dataset.take(rows).expanded(copies), expanded, sizes))
    return [star.name, *(_write_dataset(Dataset.joined(datasets), star) if datasets else [])]


def _write_dataset(dataset: Dataset, star: Path) -> list[str]:
    """Write the .cs and .csg files beside a `star` file, and return their names."""
    table, group = star.with_suffix(".cs"), star.with_suffix(".csg")
    dataset.write(table)
    dataset.write_group(group, table.name)
    return [table.name, group.name]


def blocks_with(blocks: list[Table], count: int, table: Table, rows: np.ndarray) -> Iterator[Table]:
    """Yield the `blocks` of so many particles, with `table` in their place, and with these `rows` of each body's."""
    for block in blocks:
        if "rlnImageName" in block:  # only one has it
            yield with_stack_hints(table)
        elif not OF_A_BODY.fullmatch(block.name):
            yield block
        elif len(block) == count:
            yield block.take(rows)
