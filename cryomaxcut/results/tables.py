"""The tables of the result folder: the input's rows, with their classes. docs/formats.md describes them."""

from __future__ import annotations

import re
from dataclasses import replace
from typing import Iterator

import numpy as np

from ..io.cryosparc_columns import with_declared, with_poses_of
from ..io.optics import INVERTED, PHASE_FLIPPED, PREMULTIPLIED, Columns
from ..io.particles import ParticleSet
from ..io.places_of_stacks import Place
from ..io.star import Table, write_rows, write_star
from ..stages.classification import Classification
from ..stages.job import Job
from .symmetry import SUBUNITS, expanded_table, subunit_turns

OF_AN_EARLIER_RUN = re.compile(r"cmc(Motion|Probability)\d+|cmcSubunit\w*")
_EXPANDED_TOGETHER = 5000  # particles
_OF_A_BODY = re.compile(r"images_body_\d+")  # RELION's multi-body refinement: such a block has a row for each particle


def advice_on_tables(particles: ParticleSet, poses_changed: bool) -> list[str]:
    """Return warnings on what RELION would make of the output tables."""
    advice = []
    refused = [name for name in particles.stacks.paths if name.endswith(".mrc")]
    if refused and np.char.count(particles.table.columns["rlnImageName"], b"@").any():
        advice.append(
            f"RELION reads no stack whose name ends in .mrc, such as {refused[0]}. It needs the ending .mrcs, or the "
            "hint :mrcs after the name: sed -E 's/(@.*\\.mrc)([ \"])/\\1:mrcs\\2/' class001.star > for_relion.star"
        )
    bodies = [block for block in particles.tables if _OF_A_BODY.fullmatch(block.name)]
    if any(len(block) != len(particles) for block in bodies):
        advice.append("The tables of the bodies have other rows than that of the particles, and were left out.")
    elif bodies and poses_changed:
        advice.append("The bodies' poses refer to the old consensus poses. Repeat the multi-body refinement.")
    return advice


def write_tables(job: Job, classification: Classification, sure: np.ndarray, places: list[Place]) -> list[str]:
    """particles.star, and set_aside.star and unsure.star if they have rows. Each input row is in one of them.

    The rows of particles.star are written again, as class001.star, ... and junk.star. cryoSPARC's particles get each
    of these as a .cs file too.
    """
    job, order = replace(job, particles=_with_declarations(job)), np.argsort(classification.rows)
    rows, table = classification.rows[order], _classified(job, classification, order)
    sure, junk, labels = sure[order], classification.junk[order], classification.labels[order]
    parts = {"particles": sure, "unsure": ~sure, "junk": sure & junk}
    parts.update({f"class{label + 1:03d}": sure & ~junk & (labels == label) for label in np.unique(labels).tolist()})
    names = []
    for stem, chosen in parts.items():
        if chosen.any() or stem == "particles":
            part = table if chosen.all() else table.take(chosen)
            names += _write(job, stem, part, rows[chosen], places, classification.findings.poses.changed)
    if len(subunit_turns(job, classification)) > 1:
        kept = np.flatnonzero(sure & ~junk)
        names.append(_write_subunits(job, classification, table.take(kept), order[kept], places))
    if len(aside := np.setdiff1d(np.arange(len(job.particles)), rows)):
        names += _write(job, "set_aside", job.particles.table.take(aside), aside, places, False)
    return names


def _with_declarations(job: Job) -> ParticleSet:
    """Put into the tables what the options or the images have said of the CTF, so that later runs need no options."""
    particles = job.particles
    columns = Columns(particles.table, particles.optics)
    for name, flags in ((PHASE_FLIPPED, particles.phase_flipped), (PREMULTIPLIED, particles.premultiplied)):
        if np.any(flags != (columns.optional(name, 0) != 0)):
            columns.put(name, flags.astype(int), "%d")
    if particles.dataset is None:
        return particles
    given_sizes = particles.pixel_sizes if job.options.pixel_size_angstrom else None
    return replace(particles, dataset=with_declared(particles.dataset, columns, given_sizes))


def _classified(job: Job, classification: Classification, order: np.ndarray) -> Table:
    """The classification's rows, in this `order`."""
    particles, rows = job.particles, classification.rows[order]
    table = particles.table.take(rows)
    table.columns = {name: tokens for name, tokens in table.columns.items() if not OF_AN_EARLIER_RUN.fullmatch(name)}
    table.set("rlnClassNumber", classification.labels[order] + 1, "%d")
    table.set("rlnMaxValueProbDistribution", classification.probability[order])
    table.set("cmcJunk", classification.junk[order], "%d")
    for name, columns in (("Coordinate", classification.coordinates), ("Motion", classification.motions)):
        for number, values in enumerate(columns.T, 1):
            table.set(f"cmc{name}{number}", values[order], "%.4f")
    for number, values in enumerate(classification.probabilities.T, 1):
        table.set(f"cmcProbability{number}", values[order], "%.6f" if values.any() else "%d")
    if particles.inverted.any() or INVERTED in table:
        table.set(INVERTED, particles.inverted[rows], "%d")
    if particles.halves is None or np.any(particles.halves[rows] + 1 != table.numbers("rlnRandomSubset")):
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
    dataset.write(star.with_suffix(".cs"))
    dataset.write_group(star.with_suffix(".csg"), f"{stem}.cs")
    return [star.name, f"{stem}.cs", f"{stem}.csg"]


def _write_subunits(
    job: Job, classification: Classification, table: Table, chosen: np.ndarray, places: list[Place]
) -> str:
    """Write the symmetry expansion of the `chosen` particles, whose rows the `table` has. Returns the file's name."""
    particles, star = job.particles, job.folder.staging / f"{SUBUNITS}.star"
    parts = (slice(start, start + _EXPANDED_TOGETHER) for start in range(0, max(len(table), 1), _EXPANDED_TOGETHER))
    expanded = (expanded_table(job, classification, table.take(part), chosen[part]) for part in parts)
    others = [
        block for block in particles.tables if "rlnImageName" not in block and not _OF_A_BODY.fullmatch(block.name)
    ]
    with open(star, "wb") as file:
        write_star(file, [*others, next(expanded)], [place.comment() for place in places])
        for part in expanded:
            write_rows(file, part)
    return star.name


def blocks_with(blocks: list[Table], count: int, table: Table, rows: np.ndarray) -> Iterator[Table]:
    """Yield the `blocks` of so many particles, with `table` in their place, and with these `rows` of each body's."""
    for block in blocks:
        if "rlnImageName" in block:  # only one has it
            yield table
        elif not _OF_A_BODY.fullmatch(block.name):
            yield block
        elif len(block) == count:
            yield block.take(rows)
