"""Whether maps, each in a frame of its own, show different molecules, or states that one of them can give poses to."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ..alignment.ab_initio import LEAST_IMAGES, OTHER_POSE_DEGREES, Aligner, PoseFinder, Reference
from ..alignment.search import Match, best_of
from ..imaging.lattice import Lattice
from ..imaging.molecule import spherical_mean
from ..imaging.poses import Poses, angles_between, registered
from ..imaging.spectra import Spectra
from ..mixture.e_step import Fit, e_step
from ..mixture.m_step import m_step
from ..mixture.particle_state import ParticleState
from ..mixture.refinement import iterate
from .junk import screen
from .junk_classes import class_from_junk

# Of what a map gains over a ball on its own images, the share that the other maps gain. The same molecule, found twice,
# gains nearly all. Once each map is made from its own images alone, molecules that gain under the second number differ.
_NEARLY_ALL, _MOST_SHARED = 0.9, 0.55
# Between the two, what counts is the share that is gained by a map of the same images at the poses that another map
# gives them. That is 0.9 and more if those poses are right, up to any symmetry, and 0.7 and less if they are wrong.
_ENOUGH_AT_LENT_POSES = 0.8
_FOLDS = 3
# A molecule of the same size is not taken for junk, but what the map leaves of it reads as noise. Ice alone spreads the
# logarithm of the noise by about 0.06. With more than the first number, the second's share of the images is looked at.
_UNEVEN_NOISE, _WORST = 0.1, 0.35
_STEPS = 4  # in which the classes' maps forget the one that they start from
_SCREENINGS = 2  # the junk and the maps depend on each other
_LEAST_PROBABILITY = 1e-6


class _Rivals(NamedTuple):
    """The matches of all images to a candidate's spherical mean, to the candidate, and to the other maps."""

    ball: Match
    candidate: Match
    others: list[Match]

    @property
    def won(self) -> np.ndarray:
        """The booleans that mark the images which fit the candidate best."""
        return self.candidate.log_likelihood > np.max([one.log_likelihood for one in (self.ball, *self.others)], 0)

    @property
    def shared(self) -> float:
        """The share of the candidate's gain on those images that the others have too; all, if they are too few."""
        won = self.won
        if won.sum() < LEAST_IMAGES:
            return 1.0
        best, floor = np.max([one.log_likelihood for one in self.others], 0), self.ball.log_likelihood
        return float(np.sum((best - floor)[won]) / np.sum((self.candidate.log_likelihood - floor)[won]))


@dataclass(frozen=True)
class MapComparison:
    """Compares maps on some whitened `images`, which one rank holds."""

    images: Spectra
    aligner: Aligner
    _matches: dict[Reference, Match] = field(default_factory=dict)

    def match(self, maps: list[Reference]) -> list[Match]:
        """Return the matches of all the images to each map. They are remembered."""
        for one in maps:
            if one not in self._matches:
                self._matches[one] = self._match(one, self.images)
        return [self._matches[one] for one in maps]

    def refine_on_own_images(self, molecules: list[Reference]) -> list[Reference]:
        """Return each map made anew from the images that fit it best, in order of their number, if they are enough."""
        poses, labels = best_of(self.match(molecules))
        counts = np.bincount(labels, minlength=len(molecules))
        return [
            self.aligner.refine(self.images.take(labels == label), poses[labels == label])
            for label in np.argsort(-counts, kind="stable")
            if counts[label] >= min(LEAST_IMAGES, counts.max())
        ]

    def add_molecule(
        self, fit: Fit, pool: np.ndarray, molecules: list[Reference]
    ) -> tuple[Fit, list[Reference]] | None:
        """Return the fit and the `molecules` with one more from the booleans `pool`, or None if it holds none."""
        candidate = self.aligner.ab_initio(self.images.take(pool))
        if self.is_repeat(candidate, molecules):
            return None
        poses = fit.sample.poses.with_rows(pool, self._match(candidate, self.images.take(pool)).poses)
        estimate = fit.estimate.at_new_poses(pool).with_state(inlier=fit.state.inlier * ~pool)
        if class_from_junk(e_step(fit.sample.at_poses(poses), estimate)) is None:
            return None
        # A map that was made from both molecules resembles both, until they have parted.
        more = self.refine_on_own_images([*molecules, candidate])
        are_unlike = (self.is_unlike(one, more[:index] + more[index + 1 :]) for index, one in enumerate(more))
        if len(more) <= len(molecules) or not all(are_unlike):
            return None
        poses, labels = best_of(self.match(more))
        return classes_from_labels(replace(fit, sample=fit.sample.at_poses(poses)), labels), more

    def is_repeat(self, candidate: Reference, others: list[Reference]) -> bool:
        """Return whether the `others` explain nearly all of the images that fit the `candidate` best."""
        return self._rivals(candidate, others).shared > _NEARLY_ALL

    def is_unlike(self, candidate: Reference, others: list[Reference]) -> bool:
        """Return whether the `others` explain too little of those images, or cannot find their poses."""
        rivals = self._rivals(candidate, others)
        if not _MOST_SHARED < rivals.shared < _NEARLY_ALL:
            return rivals.shared <= _MOST_SHARED
        rows = np.flatnonzero(rivals.won)
        floor = rivals.ball.log_likelihood[rows].sum()
        frames = zip([candidate, *others], [rivals.candidate, *rivals.others])
        gain, *lent = (self._held_out_likelihood(frame, match.poses, rows) - floor for frame, match in frames)
        return bool(gain > 0 and max(lent) < _ENOUGH_AT_LENT_POSES * gain)

    def drop_states(self, maps: list[Reference]) -> list[Reference]:
        """Drop the maps whose images get the same poses from another. They are states, and belong in its frame."""
        if len(maps) == 1:
            return maps
        matches = self.match(maps)
        labels, kept = best_of(matches)[1], list(range(len(maps)))
        for label in reversed(range(len(maps))):
            by_map = {other: matches[other].poses.rotations[labels == label] for other in kept}
            own = by_map.pop(label)
            if any(_are_same_poses(rotations, own) for rotations in by_map.values()):
                kept.remove(label)
        return [maps[label] for label in kept]

    def _match(self, reference: Reference, images: Spectra) -> Match:
        return PoseFinder(reference, np.mean(self.images.ctf**2, 0), self.aligner.executor, quick=True)(images)

    def _rivals(self, candidate: Reference, others: list[Reference]) -> _Rivals:
        ball = replace(candidate, volume=spherical_mean(Lattice(candidate.radius), candidate.volume))
        of_ball, of_candidate, *of_others = self.match([ball, candidate, *others])
        return _Rivals(of_ball, of_candidate, of_others)

    def _held_out_likelihood(self, frame: Reference, poses: Poses, rows: np.ndarray) -> float:
        """Return that of the images in `rows`, each under a map of the other folds of them, at `poses` in a `frame`."""
        total = 0.0
        for fold in range(_FOLDS):
            held, others = rows[fold::_FOLDS], np.delete(rows, slice(fold, None, _FOLDS))
            volume = self.aligner.map_from(Lattice(frame.radius), self.images.take(others), poses[others])
            total += self._match(replace(frame, volume=volume), self.images.take(held)).log_likelihood.sum()
        return total


def suspect_pools(state: ParticleState) -> list[np.ndarray]:
    """Return booleans for the images in which another molecule may hide: the junk, and those that seem far noisier."""
    junk, logs = state.inlier < 0.5, np.log(state.noise_variance)
    pools = [junk]
    if (~junk).any() and np.std(logs[~junk]) > _UNEVEN_NOISE:
        pools.append(~junk & (logs > np.quantile(logs[~junk], 1 - _WORST)))
    return [pool for pool in pools if pool.sum() >= LEAST_IMAGES]


def classes_from_labels(fit: Fit, labels: np.ndarray) -> Fit:
    """Return the screened fit with a class for each of the (N,) `labels` of molecules.

    What is junk is decided anew: against one map for all, the rarer molecules were taken for it.
    """
    sample, ones = fit.sample, np.ones(len(labels))
    priors = (labels[:, None] == np.unique(sample.executor.gather(labels))) + _LEAST_PROBABILITY
    estimate = fit.estimate.at_new_poses().as_one_class().replicate(sample.mean(priors))
    estimate = estimate.with_state(inlier=ones, noise_variance=ones, robust_weight=ones)
    fit = iterate(e_step(sample, estimate, priors), _STEPS - 1, priors=priors)
    fit = iterate(fit, 1)
    return screen(iterate(fit, _SCREENINGS, lambda fit: m_step(screen(fit))))


def _are_same_poses(rotations: np.ndarray, others: np.ndarray) -> bool:
    """Return whether nearly all of two sets of rotations agree, up to a frame and a hand."""
    differs = angles_between(registered(rotations, others), others) > OTHER_POSE_DEGREES
    return bool(differs.sum() <= (1 - _NEARLY_ALL) * len(differs))
