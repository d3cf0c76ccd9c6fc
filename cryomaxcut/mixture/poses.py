"""Poses that the M step cannot reach: those against each class's own map, and the best of all for a misfit."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..alignment.search import Grid, PoseSearch, Scout, offset_grid
from ..imaging.lattice import Lattice
from ..imaging.molecule import centre_of_mass, image_radius
from ..imaging.poses import Poses
from .e_step import Fit, e_step, score
from .estimate import Estimate
from .m_step import m_step, update_nuisances
from .sample import Sample

_STEP_DEGREES = 13  # of the grid without symmetry; with it, the same number of rotations lie closer
_LEAST_STEP_DEGREES = 5
_MANY, _MOST_FINER = 1000, 3  # fewer particles get more rotations in the same time, up to so many times more
_PHASE_ERROR = 0.7  # turns, at the molecule's edge and the last shell, between neighbours on the grid
_SHIFT_RINGS = 2  # of shifts around the given one, which was fitted to the wrong view
# The outline of the consensus tells the shift. It is matched on a grid that is so much rougher, and keeps a few.
_ROUGHER, _LIKELY_SHIFTS = 1.6, 7
_LOCAL_STEPS = 3


def fit_class_poses(fit: Fit) -> Fit:
    """Return the fit after the particles of each class have had their poses refined against its map alone.

    The M step moves poses along the consensus, as the given ones were found. Between unlike molecules both mislead.
    """
    sample, labels, poses = fit.sample, fit.labels, fit.poses
    still = fit.estimate.with_state(pose_steps=0 * fit.state.pose_steps)
    for label in np.unique(sample.executor.gather(labels)):
        members = labels == label
        part, alone = sample.take(members).at_poses(poses[members]), still.keep([label]).take(members)
        for _ in range(_LOCAL_STEPS):
            alone = alone.with_model(nuisances=update_nuisances(score(part, alone.with_pose_errors(part))))
            part = part.nudge(score(part, alone).pose_steps)
        poses = poses.with_rows(members, part.poses)
    return e_step(sample.at_poses(poses), still)


def fit_map_and_poses(sample: Sample, estimate: Estimate, rounds: int) -> tuple[Sample, Estimate]:
    """Refine one class and its poses in turn. Unlike `iterate`, this moves the poses that the priors are centred on."""
    for _ in range(rounds):
        measured = score(sample, estimate.with_pose_errors(sample))
        fit = e_step(sample, estimate.with_model(nuisances=update_nuisances(measured)))
        sample = sample.nudge(fit.pose_steps)
        estimate = m_step(fit).with_state(pose_steps=estimate.state.pose_steps)
    return sample.refresh(), estimate


def search_all_poses(fit: Fit, chosen: np.ndarray) -> tuple[Poses, np.ndarray]:
    """Return the best pose of each `chosen` particle against any class map, and its (N,) log-likelihood there.

    The other particles keep the sample's poses, and the fit's log-likelihood.
    """
    sample, model, executor = fit.sample, fit.model, fit.sample.executor.alone()
    symmetry = sample.lattice.symmetry
    thrift = np.clip(sample.count(chosen) / _MANY, 1 / _MOST_FINER, 1) / len(symmetry)
    degrees = max(_STEP_DEGREES * float(thrift) ** (1 / 3), _LEAST_STEP_DEGREES)
    shift_step = np.radians(degrees) * image_radius(sample.lattice, model.consensus) / 2
    fine = Lattice(min(round(_PHASE_ERROR / (2 * shift_step)), sample.lattice.radius), symmetry)
    coarse = Lattice(round(fine.radius / _ROUGHER), symmetry)
    # A shift that was fitted to the consensus puts a class's centre of mass at that of the consensus.
    centres = np.array([centre_of_mass(sample.lattice, volume) for volume in (model.consensus, *model.class_maps)])
    distances = np.linalg.norm(centres - centres[0], axis=1)
    shown = [0, distances.argmax()] if distances.max() > shift_step else [0]
    outlines = coarse.resampled(np.r_[model.consensus[None], model.class_maps][shown])
    scout = Scout(Grid(coarse, degrees * _ROUGHER), outlines, _LIKELY_SHIFTS * len(shown))
    maps = fine.resampled(model.class_maps)
    offsets = offset_grid(_SHIFT_RINGS * shift_step + distances.max(), shift_step)
    poses, log_likelihood, search = sample.poses[np.arange(len(sample))], fit.log_likelihood.copy(), None
    for rows, block in sample.spectra.blocks():
        places = np.arange(len(sample))[rows][chosen[rows]]
        if not len(places):
            continue
        search = search or PoseSearch(Grid(fine, degrees), maps, np.mean(block.ctf**2, 0), executor, [scout])
        spectra = block.take(chosen[rows])
        start = search.run(spectra, fit.poses.shifts[places], offsets).poses
        part = replace(sample.part(places, spectra), poses=start, executor=executor)
        best = _polish(part, fit.estimate.take(places).at_new_poses(), degrees, shift_step)
        poses.rotations[places], poses.shifts[places] = best.poses.rotations, best.poses.shifts
        log_likelihood[places] = best.log_likelihood
    return poses, log_likelihood


def _polish(sample: Sample, estimate: Estimate, degrees: float, shift_step: float) -> Fit:
    """Take steps of Gauss and Newton from poses on a coarse grid, each particle's against its own class."""
    nuisances = estimate.model.nuisances.with_loose_poses(np.radians(degrees) / 3, shift_step / 2)
    loose = estimate.with_model(nuisances=nuisances)
    labels = score(sample, loose).labels if estimate.model.classes > 1 else np.zeros(len(sample), int)
    for label in np.unique(labels):
        members = labels == label
        part, alone = sample.take(members), loose.keep([label]).take(members)
        for _ in range(_LOCAL_STEPS):
            part = part.nudge(score(part, alone).pose_steps)
        sample = sample.at_poses(sample.poses.with_rows(members, part.poses))
    return score(sample, estimate)
