"""A particle that fits badly may only be at a wrong pose: it is searched for among all poses of all class maps."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..alignment.matching import Matcher, offset_grid
from ..imaging.lattice import Lattice
from ..imaging.molecule import image_radius
from ..imaging.poses import Poses
from ..imaging.spectra import Spectra
from .assessment import Pass, assess, glance
from .model import Model
from .nuisances import POSE_STEPS
from .sample import Sample
from .screening import screened, screening_of
from .update import update

_DOUBTFUL = 0.9  # the probability of not being junk below which a particle is searched
_STEP_DEGREES = 13  # of the grid without symmetry; with it, the same number of rotations lie closer
_LEAST_STEP_DEGREES = 5
_PHASE_ERROR = 0.7  # turns, at the molecule's edge and the last shell, between neighbours on the grid
_SHIFT_RINGS = 2  # of shifts around the given one, which was fitted to the wrong view
# The outline of the consensus tells the shift. It is matched on a grid that is so much rougher, and keeps a few.
_ROUGHER, _LIKELY_SHIFTS = 1.6, 7
_LOCAL_STEPS = 3
_OWN_ROUNDS, _OWN_DEVIATIONS = 5, (np.radians(4), 0.015)  # steps within which a derivative holds, and a few of them
_CLEARLY_BETTER = 10  # nats: the best of 20,000 poses gains this much by chance


def realigned(found: Pass) -> Pass:
    """The pass with new `Sample.poses` for the particles that fit clearly better there, and are then not junk."""
    sample, model = found.sample, found.model
    doubtful = model.real < _DOUBTFUL
    if not sample.refine_poses or not sample.mean(doubtful):
        return found
    poses, fit = _searched(found, doubtful)
    better = fit > found.fit + _CLEARLY_BETTER
    if not sample.mean(better):
        return found
    kept = better & (screening_of(glance(*_moved(found, poses, better))).real > 0.5)
    if not sample.mean(kept):
        return found
    return assess(*_moved(found, poses, kept))


def on_own_maps(found: Pass) -> Pass:
    """The pass after the particles of each class have had their poses refined against its map alone.

    The steps of `update` follow the consensus, as the given poses did. Between unlike molecules both lead astray.
    """
    sample, model = found.sample, found.model
    if not sample.refine_poses:
        return found
    labels, poses = found.probabilities.argmax(1), found.poses
    still, maps, own = replace(model, moved=0 * model.moved), model.maps.copy(), model.own.copy()
    for label in np.unique(sample.executor.gather(labels)):
        members = labels == label
        part, alone = best_poses(replace(sample.take(members), poses=poses[members]), still.only(label).take(members))
        maps[:, label], own[members, label] = alone.maps[:, 0], alone.own[:, 0]
        poses = poses.with_rows(members, part.poses)
    return screened(assess(replace(sample, poses=poses), replace(still, maps=maps, own=own)))


def best_poses(sample: Sample, model: Model) -> tuple[Sample, Model]:
    """Refine one class and its poses in turn. The given poses are only a start: they have the consensus's errors."""
    for _ in range(_OWN_ROUNDS):
        found = assess(sample, replace(model, nuisances=model.nuisances.with_loose_poses(*_OWN_DEVIATIONS)))
        sample = sample.nudged(found.findings.steps[:, :POSE_STEPS])
        model = replace(update(found), moved=model.moved)
    return replace(sample), model  # a new sample forgets its density


def _moved(found: Pass, poses: Poses, chosen: np.ndarray) -> tuple[Sample, Model]:
    """With the `chosen` particles at `poses`, as if they were new, and not junk."""
    sample, model = found.sample, found.model
    fresh = replace(model.take(~chosen).among(~chosen), noise=model.noise)
    return replace(sample, poses=sample.poses.with_rows(chosen, poses[chosen])), fresh


def _searched(found: Pass, doubtful: np.ndarray) -> tuple[Poses, np.ndarray]:
    """The best pose of each `doubtful` particle, and `Pass.fit` there. The others keep theirs."""
    sample, model, executor = found.sample, found.model, found.sample.executor.alone()
    degrees = max(_STEP_DEGREES / len(sample.lattice.symmetry) ** (1 / 3), _LEAST_STEP_DEGREES)
    shift_step = np.radians(degrees) * image_radius(sample.lattice, model.consensus) / 2
    lattice = Lattice(min(round(_PHASE_ERROR / (2 * shift_step)), sample.lattice.radius), sample.lattice.symmetry)
    maps, offsets = lattice.resampled(model.maps.mean(0)), offset_grid(_SHIFT_RINGS * shift_step, shift_step)
    coarse = Lattice(round(lattice.radius / _ROUGHER), lattice.symmetry)
    outline, shifts = coarse.resampled(model.consensus[None]), found.poses.shifts
    poses, fit, matcher, rough = sample.poses[np.arange(len(sample))], found.fit.copy(), None, None
    for rows, block in sample.spectra.blocks():
        chosen = np.arange(len(sample))[rows][doubtful[rows]]
        if not len(chosen):
            continue
        spectra: Spectra = block.take(doubtful[rows])
        matcher = matcher or Matcher(lattice, maps, degrees, np.mean(block.ctf**2, 0), executor, np.eye(3))
        rough = rough or Matcher(coarse, outline, degrees * _ROUGHER, np.mean(block.ctf**2, 0), executor, np.eye(3))
        likely = rough.likeliest(spectra, shifts[chosen], offsets, _LIKELY_SHIFTS)
        start = matcher.match(spectra, shifts[chosen], likely, np.inf).poses
        part = replace(sample.part(chosen, spectra), poses=start, executor=executor)
        best = _polished(part, model.take(chosen).disowned(), degrees, shift_step)
        poses.rotations[chosen], poses.shifts[chosen], fit[chosen] = best.poses.rotations, best.poses.shifts, best.fit
    return poses, fit


def _polished(sample: Sample, model: Model, degrees: float, shift_step: float) -> Pass:
    """The pass after steps of Gauss and Newton, each particle's against its own class, from poses on a coarse grid."""
    loose = replace(model, nuisances=model.nuisances.with_loose_poses(np.radians(degrees) / 3, shift_step / 2))
    labels = glance(sample, loose).probabilities.argmax(1) if model.classes > 1 else np.zeros(len(sample), int)
    for label in np.unique(labels):
        part, alone = sample.take(labels == label), loose.only(label).take(labels == label)
        for _ in range(_LOCAL_STEPS):
            part = part.nudged(glance(part, alone).findings.steps[:, :POSE_STEPS])
        sample = replace(sample, poses=sample.poses.with_rows(labels == label, part.poses))
    return glance(sample, model)
