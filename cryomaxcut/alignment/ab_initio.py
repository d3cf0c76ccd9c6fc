"""A first map and poses with no reference: the best of a few starts, then stochastic projection matching."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Callable, Sequence, Tuple

import numpy as np

from ..imaging.lattice import Lattice
from ..imaging.poses import Poses, random_rotations
from ..imaging.spectra import Spectra
from ..reconstruction.working_map import reconstruct
from ..runtime.executor import Executor
from .centring import Centring, ring_shifts
from .first_poses import by_common_lines, by_small_batches
from .search import NO_OFFSET, Grid, Match, PoseSearch, Scout, best_of, near_offsets
from .solvent import flattened

_Stages = Sequence[Tuple[int, int]]

SUBSET, RAY_RADIUS = 3000, 18
_FIRST_IMAGES = 800
LEAST_IMAGES = 100  # fewer noisy images give no map
_TRUSTED_LINES = 0.1  # the share that agrees with LUD's poses. It makes about 0.03 of random lines agree
_RANDOM_STARTS, _TRIAL_ROUNDS = 4, 3
_BATCHES = 4
# (shells, degrees between rotations): coarse to fine, so that early errors are smoothed over.
_STAGES: _Stages = ((6, 18), (8, 15), (10, 14), (12, 13), (14, 11))
FINAL_RADIUS, FINAL_STEP = 14, 7.5
OTHER_POSE_DEGREES = 25  # two matches that are nearer differ only by their grids and by noise
_LEAST_ROUNDS, _MOST_ROUNDS = 2, 6  # of all batches, in one stage
_STILL_RISING = 0.03, 0.5  # a round's gain: either this share of the likelihood, or so many nats an image
# Of the shifts that the rings favour: once in each stage, and for the final poses. Those then reach a tenth of the box,
# which is how far a lopsided molecule's dense end can draw the rings.
_FAR_SHIFTS, _ALL_SHIFTS = 12, 64
_LIKELY_SHIFTS = 24  # of all those, which the first stage's shells pass on. The best is among them in 99 images of 100
_LEAST_FAR_DEVIATION = 0.025  # of the box
# These have no say in the final poses. Their few pixels hold ice and neighbours, which would choose among a symmetric
# molecule's equal poses, and so come to look alike in three dimensions.
_MUTED_SHELLS = 3
_DECIDING_STAGE = 1  # between the starts. The random ones have these shells, and by its end a right map stands out
_FLATTENED_STAGE = 2  # whose shells show the gap between a molecule and its neighbours
_BALL_DEGREES = 45  # between the rotations of a ball, which needs only a few
_CENTRING_STAGE = 2  # whose shells tell a shift from a turn


@dataclass(frozen=True, eq=False)
class Reference:
    """The map of one molecule."""

    volume: np.ndarray  # on Lattice(radius)
    radius: int
    centring: Centring
    is_ball: bool = False  # whether all its views are alike


@dataclass(frozen=True)
class Aligner:
    """Finds a map for whitened images of `radius` shells, whose shifts are unknown up to `max_shift` of the box."""

    radius: int
    max_shift: float
    rng: np.random.Generator
    executor: Executor

    def ab_initio(self, spectra: Spectra, report: Callable[[float], None] = lambda _: None) -> Reference:
        """Return the map of the molecule that most of the images show.

        The starts are compared on all the images. On their own few, a wrong map of LUD's fits as well as a right one.
        """
        shifts, first = ring_shifts(spectra, self.max_shift), np.arange(len(spectra)) < _FIRST_IMAGES
        few, unknown = spectra.take(first), Poses(np.tile(np.eye(3), (len(spectra), 1, 1)), shifts)
        by_lines, agreeing = by_common_lines(few, shifts[first], self.radius, self.executor)
        starts = [(_STAGES[: _DECIDING_STAGE + 1], by_lines)]
        if agreeing < _TRUSTED_LINES and len(few) >= LEAST_IMAGES:
            starts.append(((_STAGES[_DECIDING_STAGE],), self._best_random_start(few, shifts[first])))
        trials = [self._run_stages(stages, spectra, unknown.with_rows(first, poses), first) for stages, poses in starts]
        return self._finish(_STAGES[_DECIDING_STAGE + 1 :], spectra, _likeliest(trials), report)

    def _best_random_start(self, spectra: Spectra, shifts: np.ndarray) -> Poses:
        shells, degrees = _STAGES[_DECIDING_STAGE]
        lattice = Lattice(min(shells, self.radius))
        images = spectra.take(slice(None), len(lattice.disc))

        def tried(number: int) -> tuple[Poses, float]:
            alone = replace(self, rng=np.random.default_rng([seed, number]), executor=Executor())
            poses, known = by_small_batches(images, shifts, self.radius, self.max_shift, alone.rng)
            for done in range(_TRIAL_ROUNDS):
                poses, likelihood = alone._round(lattice, degrees, images, poses, known | (done > 0), far=done == 1)
            return poses, likelihood

        seed = int(self.rng.integers(1 << 32))
        return _likeliest(self.executor.map(tried, range(_RANDOM_STARTS)))

    def refine(self, spectra: Spectra, poses: Poses) -> Reference:
        """Return the map of the images, starting from `poses` of which many are right."""
        return self._finish(_STAGES[-2:], spectra, poses, lambda _: None)

    def _finish(self, stages: _Stages, spectra: Spectra, poses: Poses, report: Callable[[float], None]) -> Reference:
        for number, stage in enumerate(stages, len(_STAGES) - len(stages) + 1):
            poses = self._run_stages((stage,), spectra, poses, np.ones(len(spectra), bool))[0]
            report(number / len(_STAGES))
        lattice, centring = Lattice(min(FINAL_RADIUS, self.radius)), Centring.of(spectra, poses.shifts, self.max_shift)
        return Reference(self.map_from(lattice, spectra, poses), lattice.radius, centring)

    def _run_stages(self, stages: _Stages, spectra: Spectra, poses: Poses, known: np.ndarray) -> tuple[Poses, float]:
        """Return the poses and their mean likelihood. Each stage goes on while that rises.

        The booleans `known` mark the given poses that may be used.
        """
        for shells, degrees in stages:
            lattice, before = Lattice(min(shells, self.radius)), -np.inf
            cropped = spectra.take(slice(None), len(lattice.disc))
            for done in range(_MOST_ROUNDS):
                poses, likelihood = self._round(lattice, degrees, cropped, poses, known, far=done == 0)
                known = np.ones_like(known)
                if done + 1 >= _LEAST_ROUNDS and likelihood - before < min(_STILL_RISING[0] * before, _STILL_RISING[1]):
                    break
                before = likelihood
        return poses, likelihood

    def map_from(self, lattice: Lattice, spectra: Spectra, poses: Poses) -> np.ndarray:
        """Return the map of the images at these `poses`; in the later stages, without the solvent."""
        volume = reconstruct(lattice, spectra, poses, self.executor)
        return volume if lattice.radius < min(_STAGES[_FLATTENED_STAGE][0], self.radius) else flattened(lattice, volume)

    def _round(
        self, lattice: Lattice, degrees: float, spectra: Spectra, poses: Poses, known: np.ndarray, far: bool
    ) -> tuple[Poses, float]:
        """Return new poses for all, and their mean likelihood. `far` shifts are tried too, for stuck images."""
        centring, ctf_power = Centring.of(spectra, poses.shifts, self.max_shift), np.mean(spectra.ctf**2, 0)
        if far:  # faint images give rings so little say that their shifts may all have stayed at 0
            centring = replace(centring, deviation=max(centring.deviation, _LEAST_FAR_DEVIATION))
        near, likelihoods = near_offsets(lattice, self.max_shift), np.empty(len(spectra))
        basis = None
        for number in range(_BATCHES):
            # A batch is matched against a map of the others, so that no image holds itself in place.
            batch = np.arange(len(spectra)) % _BATCHES == number
            volume = self.map_from(lattice, spectra.take(known & ~batch), poses[known & ~batch])
            grid = Grid(lattice, degrees, random_rotations(1, self.rng)[0])
            search = PoseSearch(grid, volume[None], ctf_power, self.executor, basis=basis)
            images, shifts, basis = spectra.take(batch), poses.shifts[batch], search.basis
            offsets = np.tile(near, (len(images), 1, 1))
            if far and self.max_shift:
                offsets = np.concatenate([offsets, centring.likeliest(images, _FAR_SHIFTS) - shifts[:, None]], 1)
            match = search.run(images, shifts, offsets, centring.deviation, self.rng)
            poses, known = poses.with_rows(batch, match.poses), known | batch
            likelihoods[batch] = match.log_likelihood - np.log(offsets.shape[1] / len(near))
        return poses, float(likelihoods.mean())


def _likeliest(trials: list[tuple[Poses, float]]) -> Poses:
    return max(trials, key=lambda trial: trial[1])[0]


class PoseFinder:
    """The search that gives any number of images their poses against one reference."""

    def __init__(self, reference: Reference, ctf_power: np.ndarray, executor: Executor, quick: bool = False) -> None:
        """`ctf_power` (P,) is the mean squared CTF. A `quick` one has the grid and the shells of the last stage."""
        lattice, maps, self._centring = Lattice(reference.radius), reference.volume[None], reference.centring
        least_degrees = _BALL_DEGREES * reference.is_ball
        if quick:
            grid = Grid(lattice, max(_STAGES[-1][1], least_degrees))
        else:
            grid = Grid(lattice, FINAL_STEP, muted_shells=min(_MUTED_SHELLS, lattice.radius // 3))

        def scout(stage: int, kept: int, around: np.ndarray = NO_OFFSET) -> Scout:
            shells, degrees = _STAGES[stage]
            coarse = Lattice(min(shells, reference.radius))
            return Scout(Grid(coarse, max(degrees, least_degrees)), coarse.resampled(maps), kept, around)

        reach = self._centring.reach
        scouts = [scout(0, _LIKELY_SHIFTS), scout(_CENTRING_STAGE, 1, near_offsets(lattice, reach))] if reach else []
        self._search = PoseSearch(grid, maps, ctf_power, executor, scouts)

    def __call__(self, spectra: Spectra) -> Match:
        """Return the poses of whitened images."""
        centring = self._centring
        offsets = centring.likeliest(spectra, _ALL_SHIFTS) if centring.reach else NO_OFFSET
        return self._search.run(spectra, np.zeros((len(spectra), 2)), offsets, centring.deviation)


class MoleculeSorter:
    """Each particle's molecule among some references, and its pose there."""

    def __init__(self, references: list[Reference], ctf_power: np.ndarray, executor: Executor) -> None:
        self._finders = [PoseFinder(one, ctf_power, executor) for one in references]
        # These hear the lowest shells, in which molecules differ most.
        self._judges = [PoseFinder(one, ctf_power, executor, quick=True) for one in references if len(references) > 1]

    def __call__(self, spectra: Spectra) -> tuple[Poses, np.ndarray]:
        """Return the poses of whitened images, and the number of each one's molecule."""
        if not self._judges:
            return self._finders[0](spectra).poses, np.zeros(len(spectra), int)
        poses, labels = best_of([judge(spectra) for judge in self._judges])
        for label in np.unique(labels):
            poses = poses.with_rows(labels == label, self._finders[label](spectra.take(labels == label)).poses)
        return poses, labels
