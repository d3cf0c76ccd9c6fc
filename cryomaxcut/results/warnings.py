"""The warnings: why a split should not be trusted, and what was done to the input."""

from __future__ import annotations

from pathlib import Path
from typing import Iterator

import numpy as np

from ..continuum.motions import FAINT
from ..io.particles import ParticleSet
from ..mixture.references import RESEMBLES
from ..reconstruction.fsc import HALF_MAP_THRESHOLD
from ..runtime.resources import top_radius
from ..selection.input_faults import FOLLOWS
from ..selection.states import Ending
from ..stages.job import Job
from .facts import Counts, Facts
from .symmetry import advice_on_axes
from .tables import advice_on_tables
from .verdict import Verdict

_SAME_SHAPE = 0.8  # of the classes' differences, the share that is a multiple of the consensus
# Of the map's peak, at the side of the box. The haze of neighbours has up to 0.14, and a molecule that ends there 0.4.
_FILLS_THE_BOX = 0.2
_CUT_SHORT = {
    Ending.MEMORY: "another class would not fit in memory. Allow more, or give a coarser resolution.",
    Ending.FAILURE: "the division of a class failed. Try another seed, or classify each class again.",
}


def doubts_about(facts: Facts, verdict: Verdict) -> list[str]:
    """Return those of the warnings that are reasons not to trust the verdict, the gravest first."""
    problem = facts.findings.poses.problem
    return [
        *([problem] if problem else []),
        *_on_classes(facts, verdict),
        *_on_small_box(facts),
        *_on_few_views(facts),
        *_on_faint_motions(facts),
        *_on_confounders(facts),
        *_on_found_poses(facts),
    ]


def warnings_about(job: Job, facts: Facts, verdict: Verdict, curves: list[np.ndarray]) -> list[str]:
    """Return all warnings, the gravest first. `curves` are the FSCs of the classes."""
    return [
        *doubts_about(facts, verdict),
        *_on_spare_classes(facts, verdict),
        *_on_references(facts),
        *_on_counts(facts.counts, facts.options.min_probability),
        *_on_molecules(facts),
        *_on_frames(job),
        *advice_on_axes(job),
        *_on_inverted(job.particles),
        *job.particles.warnings,
        *_on_halves(job.particles),
        *(warning for one in (job.mask, *job.references) if one for warning in one.warnings),
        *_on_coarse_maps(job, curves),
        *advice_on_tables(job.particles, facts.findings.poses.changed),
        *_on_memory(job, facts.findings.search.resolution_angstrom),
    ]


def _on_classes(facts: Facts, verdict: Verdict) -> Iterator[str]:
    if facts.findings.unexplained:
        yield (
            f"These particles hold something that the classes do not explain: {facts.findings.unexplained}. The "
            "populations may then be wrong. Classify them anew, together with the earlier ones."
        )
    if verdict.ending in _CUT_SHORT:
        yield f"The search stopped at {verdict.states} states, and there may be more: {_CUT_SHORT[verdict.ending]}"


def _on_spare_classes(facts: Facts, verdict: Verdict) -> Iterator[str]:
    if facts.options.method == "paper" and 1 < verdict.states < len(facts.classes):
        yield f"There is evidence for only {verdict.states} distinct states, so some classes show the same one."


def _on_small_box(facts: Facts) -> Iterator[str]:
    if facts.findings.search.density_at_edge > _FILLS_THE_BOX:
        yield (
            "The box is too small: the molecule's density reaches its side. The maps are cut off there, and states can "
            "be missed. Extract the particles again, in a box of about 1.5 times the molecule's longest extent."
        )


def _on_faint_motions(facts: Facts) -> Iterator[str]:
    for number, motion in enumerate(facts.findings.motions, 1):
        if motion.strength < FAINT:
            yield (
                f"Motion {number} is fainter than the noise of one image, so its coordinate is rough, and a gap in "
                "it would not show."
            )


def _on_confounders(facts: Facts) -> Iterator[str]:
    search = facts.findings.search
    if search.follows_contrast > _SAME_SHAPE and search.subtracted:
        yield (
            "One class is nearly empty. It counts as a state because the images look signal-subtracted; if they "
            "are not, it holds empty picks."
        )
    elif search.follows_contrast > _SAME_SHAPE:
        yield "The class maps differ mostly in contrast, not in shape. The split may follow ice thickness or junk."
    of_parts = {f"Part {number}": shares for number, shares in enumerate(facts.part_confounders, 1)}
    for subject, shares in {"The split": facts.confounders, **of_parts}.items():
        for name, share in shares.items():
            if share > FOLLOWS:
                yield f"{subject} follows {name}, which explains {share:.0%} of it. It may not reflect structure."


def _on_references(facts: Facts) -> Iterator[str]:
    for one in facts.findings.references:
        if one.correlation < RESEMBLES:
            yield (
                f"No class resembles the reference {Path(one.file).name} (correlation {one.correlation:.2f}). Either "
                "the particles lack it, or it is not in the frame of their angles, or its pixel size or hand is wrong."
            )


def _on_counts(counts: Counts, min_probability: float) -> Iterator[str]:
    if counts.set_aside:
        yield f"{counts.set_aside} images are NaN, infinite or constant, and were set aside (set_aside.star)."
    if not counts.classified:
        yield (
            f"No particle reaches the probability of {min_probability:g} that was asked for, so "
            "all are in unsure.star, and there are no classes or maps. Run with a lower --min-probability."
        )


def _on_few_views(facts: Facts) -> Iterator[str]:
    if not facts.has_few_views:
        return
    where = f"lie in {facts.covered_views:.0%} of the directions. With so few views,"
    if not facts.poses_were_given:
        yield (
            f"Most of the poses that were found {where} another state can pass for a rare view of this one, and one "
            "view for two states. The verdict is unsafe."
        )
    elif len(facts.classes) > 1:
        yield (
            f"Most of the poses {where} errors in them agree with each other, and can divide one state. The count of "
            "states is unsafe: join classes whose maps differ only in fine detail."
        )


def _on_found_poses(facts: Facts) -> Iterator[str]:
    if not facts.poses_were_given and facts.options.applied_result:
        yield "Poses were found against the result's maps, on a grid: refine the classes before trusting their detail."
    elif not facts.poses_were_given:
        source = "images alone. The hand of the maps is arbitrary, and"
        if facts.findings.references:
            source = "images, starting from the references, and"
        yield (
            f"Poses were found from the {source} errors in the poses can pass for states: refine the classes before "
            "trusting them."
        )


def _on_molecules(facts: Facts) -> Iterator[str]:
    if facts.findings.poses.molecules > 1:
        yield (
            f"The images show {facts.findings.poses.molecules} different molecules, whose maps are not aligned. A "
            "class can still hold several, which its expected accuracy does not count: classify each class again."
        )


def _on_frames(job: Job) -> Iterator[str]:
    for change in job.frame_changes:
        advice = " A molecule that has swollen evenly looks the same. Refine the CTFs anew." * (change.scale != 1)
        yield f"{change.finding} That was corrected, in the outputs too.{advice}"


def _on_inverted(particles: ParticleSet) -> Iterator[str]:
    rows, stacks = np.flatnonzero(particles.inverted), particles.stacks
    if not len(rows):
        return
    in_files = np.bincount(stacks.file_of[rows])
    where, others = stacks.files[in_files.argmax()].path.name, np.count_nonzero(in_files) - 1
    if others:
        where += f" and {others:,} more"
    yield (
        f"{len(rows):,} images, in {where}, have the other sign of contrast than the rest. They were inverted as they "
        "were read, and are marked (cmcInverted). "
    ) + (
        "The outputs give them a CTF of the other sign."
        if particles.ctf and not particles.premultiplied[rows].any()
        else "RELION cannot take that sign from their CTF, so invert them on disk before a refinement."
    )


def _on_halves(particles: ParticleSet) -> Iterator[str]:
    if "rlnRandomSubset" in particles.table and (missing := np.sum(particles.halves < 0)):
        yield f"rlnRandomSubset does not divide {missing:,} particles into halves 1 and 2, so they have new halves."


def _on_coarse_maps(job: Job, curves: list[np.ndarray]) -> Iterator[str]:
    if job.plan.map_box < job.particles.box and any(curve[2:].min() >= HALF_MAP_THRESHOLD for curve in curves):
        yield f"The maps' pixel of {job.map_pixel_angstrom:.3g} Å limits the resolution that is reported."


def _on_memory(job: Job, resolution_angstrom: float) -> Iterator[str]:
    particles = job.particles
    finest = round(particles.box_angstrom / job.plan.radius, 2)
    if (
        job.plan.radius < top_radius(particles.box, particles.box_angstrom, job.options)
        and resolution_angstrom == finest
    ):
        yield f"Memory held the classification to {finest:.1f} Å. More may give better classes."
