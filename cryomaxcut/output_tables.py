"""The tables of the result folder: the input's rows, with their classes. docs/formats.md describes them."""

from __future__ import annotations

import re

import numpy as np

from .io.optics import INVERTED
from .io.places_of_stacks import Place
from .io.star import Table, write_star
from .methods.job import Job, Outcome

_OF_AN_EARLIER_RUN = re.compile(r"cmc(Motion|Probability)\d+")


def write_tables(job: Job, outcome: Outcome, sure: np.ndarray, places: list[Place]) -> list[str]:
    """particles.star, and set_aside.star and unsure.star if they have rows. Each input row is in one of them.

    The rows of particles.star are written again, as class001.star, ... and junk.star. cryoSPARC's particles get each
    of these as a .cs file too.
    """
    order = np.argsort(outcome.rows)
    rows, table = outcome.rows[order], _classified(job, outcome, order)
    sure, junk, labels = sure[order], outcome.junk[order], outcome.labels[order]
    parts = {"particles": sure, "unsure": ~sure, "junk": sure & junk}
    parts.update({f"class{label + 1:03d}": sure & ~junk & (labels == label) for label in np.unique(labels).tolist()})
    names = []
    for stem, chosen in parts.items():
        if chosen.any() or stem == "particles":
            part = table if chosen.all() else table.take(chosen)
            names += _write(job, stem, part, rows[chosen], places, outcome.facts["poses_changed"])
    if len(aside := np.setdiff1d(np.arange(len(job.particles)), rows)):
        names += _write(job, "set_aside", job.particles.table.take(aside), aside, places, False)
    return names


def _classified(job: Job, outcome: Outcome, order: np.ndarray) -> Table:
    """The outcome's rows, in this `order`."""
    particles, rows = job.particles, outcome.rows[order]
    table = particles.table.take(rows)
    table.columns = {name: tokens for name, tokens in table.columns.items() if not _OF_AN_EARLIER_RUN.fullmatch(name)}
    table.set("rlnClassNumber", outcome.labels[order] + 1, "%d")
    table.set("rlnMaxValueProbDistribution", outcome.probability[order])
    table.set("cmcJunk", outcome.junk[order], "%d")
    for name, columns in (("Coordinate", outcome.coordinates), ("Motion", outcome.motions)):
        for number, values in enumerate(columns.T, 1):
            table.set(f"cmc{name}{number}", values[order], "%.4f")
    for number, values in enumerate(outcome.probabilities.T, 1):
        table.set(f"cmcProbability{number}", values[order], "%.6f" if values.any() else "%d")
    if particles.inverted.any() or INVERTED in table:
        table.set(INVERTED, particles.inverted[rows], "%d")
    if particles.halves is None or np.any(particles.halves[rows] + 1 != table.numbers("rlnRandomSubset")):
        table.set("rlnRandomSubset", job.halves[rows] + 1, "%d")
    if outcome.facts["poses_changed"]:
        particles.write_poses(table, rows, outcome.poses[order])
    return table


def _write(job: Job, stem: str, table: Table, rows: np.ndarray, places: list[Place], new_poses: bool) -> list[str]:
    """The `table` of these `rows` of the input, in each format. Returns the files' names."""
    particles, star = job.particles, job.folder.staging / f"{stem}.star"
    with open(star, "wb") as file:
        blocks = [table if block is particles.table else block for block in particles.tables]
        write_star(file, blocks, [place.comment() for place in places])
    if particles.dataset is None:
        return [star.name]
    from .io.cryosparc_columns import with_poses_of  # scipy's rotations are a slow import

    dataset = particles.dataset.take(rows)
    dataset = with_poses_of(dataset, table, particles.pixel_sizes[rows]) if new_poses and len(rows) else dataset
    dataset.write(star.with_suffix(".cs"))
    dataset.write_group(star.with_suffix(".csg"), f"{stem}.cs")
    return [star.name, f"{stem}.cs", f"{stem}.csg"]
