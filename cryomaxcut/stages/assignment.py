"""From the fit of all particles to their classification: labels, populations, motions and findings."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..analysis.populations import Populations, populations_of
from ..continuum.density import landscape_density
from ..continuum.motions import Motion, Variation
from ..continuum.places import Places
from ..imaging.molecule import strongest_place
from ..imaging.poses import angles_between
from ..mixture.e_step import Fit, score
from ..mixture.gain import Gain
from ..mixture.references import correlate_references
from ..selection.realignment import REALIGNED_DEGREES
from ..selection.reference_order import reference_labels
from ..selection.unresolved import UnresolvedPair, unresolved_pairs
from .classification import Classification, deviation_map, equal_steps, weight_blocks
from .findings import Findings, MotionFacts, PoseFacts, ReferenceFacts, SearchFacts
from .initial_poses import count_frames
from .job import Job
from .last_cut import last_cut
from .regions import references_on
from .solution import Solution
from .subunit_facts import change_facts, pattern_facts, state_populations
from .subunits import Relaxation

_WEIGHT_BLOCKS = 16


def assign_particles(
    job: Job, solution: Solution, full: Fit | None, frames: np.ndarray, pose_problem: str | None
) -> Classification:
    """Return the classification of the `full` data set or, if that is None, of a subset that holds every particle."""
    fit = full or solution.fit
    poses = pose_facts(job, fit, frames, pose_problem)
    if solution.subunits is None:
        return assign(job, solution, full, poses)
    relaxation = Relaxation(job, fit, solution.subunits)
    if relaxation.pattern_fits:
        classification = _assign_to_patterns(relaxation, solution, poses._replace(changed=True), full is None)
    else:
        classification = assign(job, solution, full, poses)
    findings = replace(classification.findings, changes=change_facts(relaxation), patterns=pattern_facts(relaxation))
    return replace(classification, findings=findings, sites=job.executor.gather(relaxation.assigned.sites))


def _assign_to_patterns(
    relaxation: Relaxation, solution: Solution, poses: PoseFacts, is_everything: bool
) -> Classification:
    """Return the classification into states that need not have the whole symmetry."""
    full, states, gain = relaxation.as_classes(), solution.states, relaxation.gain
    subset = full if is_everything else relaxation.as_classes(np.isin(full.sample.rows, solution.fit.sample.rows))
    if states.classes > 1:
        gain = Gain(gain.nats + states.gain.nats, max(gain.z, states.gain.z))
    if len(relaxation.states) > 1:
        states = replace(states, gain=gain, history=(*states.history, gain.nats / full.sample.total))
    posed, populations = replace(solution, states=replace(states, fit=subset)), state_populations(relaxation)
    classification = assign(relaxation.job, posed, None if is_everything else full, poses, populations)
    # The patterns are told apart site by site, so only symmetric classes can be unresolved.
    largest = np.argmax(relaxation.membership.any(2) * subset.model.shares[:, None], 0).tolist()
    pairs = tuple(UnresolvedPair(largest[a], largest[b], doubt) for a, b, doubt in unresolved_pairs(solution.fit))
    findings = replace(classification.findings, unresolved_pairs=pairs)
    return replace(classification, findings=findings, symmetries=relaxation.symmetries)


def assign(
    job: Job, solution: Solution, full: Fit | None, poses: PoseFacts, populations: Populations | None = None
) -> Classification:
    """Return the classes of a solution as they are. Any `populations` are those of each condition in turn."""
    gather, cut = job.executor.gather, last_cut(job, solution)
    if full is None:
        fit, labels, coordinates = solution.fit, cut.labels, cut.cut.coordinates
    else:
        labels, coordinates = cut.extend(solution, full)
        fit = score(full.sample, full.estimate, grams=True) if solution.motions else full
    of_whole_box = solution.focus_box.whole.model if solution.focus_box else None
    findings = Findings(
        search=SearchFacts.of(job, replace(solution.states, fit=fit), of_whole_box),
        poses=poses,
        graph=cut.facts,
        decisions=tuple(job.decisions),
        unresolved_pairs=() if populations else tuple(unresolved_pairs(solution.fit)),
        may_hide_states=solution.states.may_hide_states,
        references=_reference_facts(job, fit),
        labels=reference_labels(fit, references_on(job, fit.sample)) if job.options.keep_reference_order else (),
    )
    blocks, block_labels = weight_blocks(cut.graph.centred, cut.labels, _WEIGHT_BLOCKS)
    classification = Classification(
        rows=gather(fit.sample.rows),
        labels=labels,
        probabilities=gather((full or fit).responsibilities.astype(np.float32)),
        junk=gather(fit.junk),
        coordinates=coordinates,
        rotations=gather(fit.poses.rotations),
        shifts=gather(fit.poses.shifts),
        difference=fit.sample.window.pasted(deviation_map(fit.model.differences, fit.model.consensus)),
        weight_blocks=blocks,
        block_labels=block_labels,
        findings=findings,
    )
    if fit.model.classes > 1:
        rows, conditions = fit.sample.rows, job.particles.conditions.of_rows
        populations = populations or populations_of(
            fit, job.particles.counted_ids[rows], conditions[rows], job.conditions, job.known is not None
        )
        classification = classification.with_populations(populations, job.particles)
    density = landscape_density(solution.fit)
    if density:
        classification = replace(
            classification, landscape=density.shares, landscape_limits=density.limits, landscape_classes=density.classes
        )
    if solution.variation is None:
        return classification
    return _add_variation(classification, solution.variation, fit, cut.steps_of_motion)


def pose_facts(job: Job, fit: Fit, frames: np.ndarray, problem: str | None) -> PoseFacts:
    """Return what has become of the poses."""
    molecules = count_frames(job, frames)
    if not job.has_poses:
        return PoseFacts(True, 0, problem, molecules)
    given, final = job.centred_poses(fit.sample.rows), fit.poses
    are_same = np.array_equal(final.rotations, given.rotations) and np.array_equal(final.shifts, given.shifts)
    far = angles_between(fit.sample.poses.rotations, given.rotations) > REALIGNED_DEGREES
    for turn in job.symmetry[1:]:
        far[far] = angles_between(fit.sample.poses.rotations[far], turn @ given.rotations[far]) > REALIGNED_DEGREES
    return PoseFacts(not all(job.executor.each(are_same)), fit.sample.count(far & ~fit.junk), problem, molecules)


def _reference_facts(job: Job, fit: Fit) -> tuple[ReferenceFacts, ...]:
    if not job.references:
        return ()
    correlations, are_states = correlate_references(fit, references_on(job, fit.sample)), fit.model.classes > 1
    return tuple(
        ReferenceFacts(str(known.path), int(row.argmax()) if are_states else None, float(row.max().round(3)))
        for known, row in zip(job.references, correlations)
    )


def _add_variation(classification: Classification, variation: Variation, fit: Fit, steps: int) -> Classification:
    """Add the motions and the disorder. Any `steps` along the first motion take the place of the classes."""
    places, gather = Places.of(fit, variation.span), fit.sample.executor.gather

    def deviation_of(spread: np.ndarray) -> np.ndarray:
        return fit.sample.window.pasted(deviation_map(places.volumes_of(spread), places.consensus))

    disorder, deviations = deviation_of(variation.disorder), [deviation_of(one.spread) for one in variation.motions]
    findings = replace(
        classification.findings,
        motions=tuple(map(_motion_facts, variation.motions, deviations)),
        disorder_strength=round(float(np.sum(variation.disorder**2)), 3) if disorder.any() else None,
        classes_are_steps=bool(steps),
    )
    coordinates = gather(variation.coordinates(fit))
    classification = replace(classification, motions=coordinates, disorder=disorder, findings=findings)
    if deviations and fit.model.classes == 1:
        classification = replace(classification, difference=deviations[0])
    if not steps:
        return classification
    labels = equal_steps(coordinates[:, 0], ~classification.junk, steps)
    probabilities = gather(variation.step_probabilities(fit, steps).astype(np.float32))
    return replace(classification, labels=labels, probabilities=probabilities)


def _motion_facts(motion: Motion, deviation: np.ndarray) -> MotionFacts:
    place = strongest_place(deviation)
    return MotionFacts(round(motion.gain.z, 2), round(motion.gain.nats, 1), round(motion.variance, 3), place)
