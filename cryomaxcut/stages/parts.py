"""The parts of the molecule that come and go: from the fit of all particles to each one's probabilities."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.linalg import null_space

from ..analysis.populations import across_optics
from ..continuum.factors import as_linear_model, refine_factors
from ..continuum.latent import factor_latent
from ..mixture.decoys import meet_decoys
from ..mixture.e_step import Fit, e_step, score
from ..mixture.estimate import Estimate
from ..mixture.sample import Sample
from ..mixture.variance_map import variance_peaks
from ..parts.reading import Candidates, Particles, Patterns, decoy_z, read_parts
from ..parts.shapes import Shapes
from ..runtime.durations import PARTS
from ..selection.level import level_over
from ..selection.views import groups_of_views
from ..thresholds import THRESHOLDS
from .classification import Classification, deviation_map
from .findings import PartFacts
from .job import Job, Stream
from .regions import near_region

_MOST_PARTICLES = 200_000  # from which the occupancies are fitted
_CHUNK = 4096
_STEPS = 1  # a second gains next to nothing


def with_parts(job: Job, fit: Fit, classification: Classification) -> Classification:
    """Return the `classification` of the particles of a `fit` with their parts, the heaviest first.

    They are sought in one molecule, where `Job.seeks_parts`.
    """
    poses = classification.findings.poses
    if not job.seeks_parts or fit.sample.subtracted or poses.molecules > 1 or poses.problem:
        return classification
    job.progress.stage(PARTS)
    near, is_learned_from = near_region(job, fit), fit.sample.thinned_to(_MOST_PARTICLES)
    sample = replace(fit.sample, poses=fit.poses, refine_poses=False)
    estimate = as_linear_model(fit.sample, fit.estimate).with_state(pose_steps=np.zeros_like(fit.state.pose_steps))
    found = _refined_shapes(sample, estimate, near)
    if found is None:
        return classification

    shapes, of_shapes = found
    of_shapes = across_optics(of_shapes) if job.conditions > 1 else of_shapes
    counts = is_learned_from & ~fit.junk & (job.particles.counted_ids[sample.rows] >= 0)
    levels = _levels(of_shapes, counts)
    peaks = variance_peaks(sample, estimate, near, job.rng(Stream.PARTS))
    disorder_z = max((peak.z for peak in peaks[THRESHOLDS.wobbles :]), default=0)
    candidates = Candidates(shapes.correlations, shapes.densities, shapes.crowding, levels, disorder_z)
    parts = read_parts(_counted(job, of_shapes, counts), candidates, job.executor)
    if not parts:
        return classification

    masses = shapes.masses({part.indices[0]: part.values for part in parts})
    parts.sort(key=lambda part: -masses[part.indices[0]])
    numbers, gather = {part.indices[0]: number for number, part in enumerate(parts, 1)}, job.executor.gather
    probabilities = gather(_probabilities(of_shapes, parts))
    accuracies = np.maximum(probabilities, 1 - probabilities)[gather(counts)].mean(0)
    facts = tuple(_facts(part, shapes, masses, numbers, accuracy) for part, accuracy in zip(parts, accuracies))
    findings, difference = replace(classification.findings, parts=facts), classification.difference
    if findings.search.states == 1 and not findings.motions:
        difference = deviation_map(shapes.volumes[list(numbers)], shapes.consensus)
    return replace(classification, parts=probabilities, findings=findings, difference=difference)


def _refined_shapes(sample: Sample, estimate: Estimate, near: np.ndarray) -> tuple[Shapes, Fit] | None:
    """Return the candidates of a linear model after all particles have refined them, and their fit; or None.

    They are refined only where they lie. In the whole box, a faint volume gathers more noise than it gains signal.
    """
    first = Shapes.of(estimate.model, sample.lattice, near) if estimate.model.rank else None
    if first is None or not len(first.directions):
        return None
    sample = replace(sample, keeps_grams=True)
    start = _of_shapes(estimate, first).with_model(region=first.surroundings * near, learns_factors=True)
    refined = refine_factors(e_step(sample, start), _STEPS).estimate.with_model(region=estimate.model.region)
    shapes = Shapes.of(refined.model, sample.lattice, near) if refined.model.rank else None
    if shapes is None or not len(shapes.directions):
        return None
    return replace(shapes, rest=np.hypot(shapes.rest, first.rest)), score(sample, _of_shapes(refined, shapes))


def _of_shapes(estimate: Estimate, shapes: Shapes) -> Estimate:
    """Return the estimate whose factors are the `shapes`. The model's other directions join the held nuisances."""
    model, nuisances = estimate.model, estimate.model.nuisances
    others = np.tensordot(null_space(shapes.directions).T.astype(np.float32), model.factors.mean(0), 1)
    others = np.r_[nuisances.learned[len(nuisances.learned) - nuisances.held :], others]
    return estimate.blend_factors(shapes.directions).with_model(
        nuisances=nuisances.holding(others, np.ones(len(others)))
    )


def _counted(job: Job, fit: Fit, counts: np.ndarray) -> Particles:
    """Return the particles of all ranks that the booleans `counts` mark."""
    particles, rows = job.particles, job.executor.gather(fit.sample.rows[counts])
    latent = factor_latent(fit, np.flatnonzero(counts)).gathered(job.executor)
    members = np.eye(job.conditions)[particles.conditions.of_rows[rows]]
    return Particles(latent, particles.counted_ids[rows], members, job.executor.gather(groups_of_views(fit)[0][counts]))


def _levels(fit: Fit, counts: np.ndarray) -> np.ndarray:
    """Return the evidence that each factor needs, in the particles that the booleans `counts` mark."""
    products = meet_decoys(fit, fit.model.factors.mean(0)) * fit.state.robust_weight
    of_all_ranks = fit.sample.executor.gather(np.ascontiguousarray(products.T[counts]))
    chances = fit.sample.executor.map(lambda own: decoy_z(*own), of_all_ranks.transpose(1, 2, 0))
    return np.array([level_over(fit, z) for z in chances])


def _probabilities(fit: Fit, parts: list[Patterns]) -> np.ndarray:
    """Return the (N, P) probabilities that this rank's particles have the `parts`."""
    out = np.empty((len(fit.sample), len(parts)), np.float32)

    def fill(rows: slice) -> None:
        latent = factor_latent(fit, np.arange(len(out))[rows])
        out[rows] = np.stack([part.probabilities(latent) for part in parts], 1)

    fit.sample.executor.over_rows(fill, len(out), _CHUNK)
    return out


def _facts(
    part: Patterns, shapes: Shapes, masses: dict[int, float], numbers: dict[int, int], accuracy: float
) -> PartFacts:
    index, (occupancy, *interval) = part.indices[0], part.occupancy.table()[0].round(4).tolist()
    return PartFacts(
        z=round(part.z, 2),
        place=shapes.place(index),
        mass_fraction=round(masses[index], 4),
        occupancy=occupancy,
        occupancy_interval=interval,
        expected_accuracy=round(float(accuracy), 4),
        needs=sorted(numbers[other] for other in part.partners(present=False)),
        excludes=sorted(numbers[other] for other in part.partners(present=True)),
        of_conditions=np.vstack(part.occupancies).tolist(),
    )
