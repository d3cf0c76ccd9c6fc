"""Further shells for the subset. States and motions differ in finer detail than the consensus suggests."""

from __future__ import annotations

from dataclasses import replace

from ..continuum.factors import relearn_factors
from ..imaging.lattice import Lattice
from ..mixture.e_step import Fit, e_step
from ..mixture.refinement import refine
from ..mixture.whitening import Whitening
from ..selection.nuisances import needs_free_poses
from ..selection.resolution import Merit, is_certain
from ..selection.symmetry_breaking import relearn
from ..subunits.changes import Nature
from .fine_map import FineMapper, fine_whitening
from .job import Job
from .regions import near_region, region_on
from .solution import Solution
from .subset import Subset

_WIDENING = 1.35  # in shells, which is 1.8 times the pixels
_LEAST_WIDENING = 1.1  # with motions, whose factors take too long to learn anew for less
WIDENING_STEPS = 2  # one learns the new shells, and one uses them


def extend_resolution(job: Job, subset: Subset, solution: Solution) -> Solution:
    """Add shells while they predict the particles better."""
    solution = _free_poses(solution)
    while radius := _next_radius(job, solution):
        wider = _widen(job, subset, solution, radius)
        before, after = (Merit.of(one.states, one.motions, one.subunits) for one in (solution, wider))
        if not after.beats(before):
            break
        solution = wider
        if not after.promises_more(before):
            break
    return solution


def add_shells(job: Job, subset: Subset, fit: Fit, whitening: Whitening, radius: int) -> tuple[Fit, Whitening]:
    """Return the fit of the same estimate on `radius` shells of the subset, and the `whitening` extended to them."""
    job.progress.note(f"  trying {job.particles.box_angstrom / radius:.1f} Å")
    lattice, groups = Lattice(radius, job.symmetry), job.optics_groups(subset.rows)
    spectra = job.reader.load(subset.rows, radius).spectra if radius > subset.radius else subset.crop(lattice)
    whitening = whitening.extend(Whitening.of_total_power(spectra, lattice.disc, groups, job.executor))
    whitening.apply(spectra, groups, fit.poses, job.executor)
    sample = replace(fit.sample, spectra=spectra, lattice=lattice)
    estimate = fit.estimate.on_lattice(lattice, region_on(job, lattice))
    return e_step(sample, estimate.with_pose_errors(sample)), whitening


def supported_radius(job: Job, consensus: Fit, whitening: Whitening) -> int | None:
    """Return the shells in which the consensus has signal and two classes fit in memory, or None if few are new."""
    least = round(_WIDENING * consensus.sample.lattice.radius)
    possible = [radius for radius in range(least, job.plan.finest + 1) if job.plan.most_volumes(radius) > 1]
    if not possible:
        return None
    mapper = FineMapper(job, consensus, fine_whitening(job, consensus.sample.rows, whitening, possible[-1]))
    radius = mapper.supported_radius(possible[-1])
    return radius if radius >= least else None


def _free_poses(solution: Solution) -> Solution:
    """Leave the poses to the images, if they were fitted to one map and so hide a part of each state's difference."""
    fit, nuisances = solution.fit, solution.fit.model.nuisances
    if not needs_free_poses(fit):
        return solution
    free = e_step(fit.sample, fit.estimate.with_model(nuisances=replace(nuisances, free_poses=True)))
    return replace(solution, states=solution.states.advance(refine(free, WIDENING_STEPS)))


def _widen(job: Job, subset: Subset, solution: Solution, radius: int) -> Solution:
    states = solution.states
    fit, whitening = add_shells(job, subset, states.fit, solution.whitening, radius)
    if solution.variation and solution.motions:
        room = job.plan.most_volumes(radius) - states.classes - fit.model.rank
        fit = relearn_factors(fit.sample, fit.estimate, solution.variation.next_harmonics(states.fit)[:, :room], 1)
    else:
        fit = refine(fit, WIDENING_STEPS)
    subunits = solution.subunits
    if subunits and subunits.of_nature(Nature.STATES).changes and states.classes == 1 and not fit.model.rank:
        fit, subunits = relearn(fit, subunits, near_region(job, fit))
    states = states.advance(fit) if states.classes > 1 else replace(states, fit=fit)
    coarse = solution.coarse or (solution.fit.sample.lattice, solution.fit.estimate)
    return replace(solution, states=states, whitening=whitening, subunits=subunits, coarse=coarse)


def _next_radius(job: Job, solution: Solution) -> int | None:
    fit = solution.fit
    if solution.focus_box or (is_certain(fit, solution.subunits) and not solution.motions):
        return None
    now, volumes = fit.sample.lattice.radius, fit.model.classes + fit.model.rank
    least = round(_LEAST_WIDENING * now) if solution.motions else now
    wider = range(least + 1, min(job.plan.finest, round(_WIDENING * now)) + 1)
    return max((radius for radius in wider if job.plan.most_volumes(radius) >= volumes), default=None)
