"""Whether maps, each in a frame of its own, show different molecules, or states that one of them can give poses to."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..imaging.lattice import Lattice
from ..imaging.molecule import spherical_mean
from ..imaging.poses import Poses, angles_between, registered
from ..imaging.spectra import Spectra
from .ab_initio import LEAST_IMAGES, OTHER_POSE_DEGREES, Aligner, PoseFinder, Reference
from .matching import Match, best_of

# Of what a map gains over a ball on its own images, the share that the other maps gain. The same molecule, found twice,
# gains nearly all. Once each map is made from its own images alone, molecules that gain under the second number differ.
_NEARLY_ALL, _MOST_SHARED = 0.9, 0.55
# Between the two, what counts is the share that is gained by a map of the same images at the poses that another map
# gives them. That is 0.9 and more if those poses are right, up to any symmetry, and 0.7 and less if they are wrong.
_ENOUGH_AT_LENT_POSES = 0.8
_FOLDS = 3


@dataclass(frozen=True)
class Comparison:
    """Of maps, on some whitened `images`."""

    images: Spectra
    aligner: Aligner

    def matched(self, maps: list[Reference], rows: np.ndarray | None = None) -> list[Match]:
        """Of some `rows` of the images to each map, or of all. Those of all are remembered."""
        if rows is not None:
            return [self._match(one, self.images.take(rows)) for one in maps]
        for one in maps:
            if id(one) not in self._matches:
                self._matches[id(one)] = one, self._match(one, self.images)  # the map is held, and so keeps its id
        return [self._matches[id(one)][1] for one in maps]

    @cached_property
    def _matches(self) -> dict[int, tuple[Reference, Match]]:
        return {}

    def _match(self, reference: Reference, images: Spectra) -> Match:
        return PoseFinder(reference, np.mean(self.images.ctf**2, 0), self.aligner.executor, quick=True)(images)

    def is_repeat(self, candidate: Reference, others: list[Reference]) -> bool:
        """Whether the `others` explain nearly all of the images that fit the `candidate` best."""
        return _shared(*self._beside_ball(candidate, others)) > _NEARLY_ALL

    def is_unlike(self, candidate: Reference, others: list[Reference]) -> bool:
        """Whether the `others` explain too little of those images, or cannot find their poses."""
        ball, own, rest = self._beside_ball(candidate, others)
        if not _MOST_SHARED < (shared := _shared(ball, own, rest)) < _NEARLY_ALL:
            return shared <= _MOST_SHARED
        rows = np.flatnonzero(_wins(ball, own, rest))
        gain, *lent = (
            self._held_out_likelihood(frame, match.poses, rows) - ball.log_likelihood[rows].sum()
            for frame, match in zip([candidate, *others], [own, *rest])
        )
        return bool(gain > 0 and max(lent) < _ENOUGH_AT_LENT_POSES * gain)

    def needed(self, maps: list[Reference]) -> list[Reference]:
        """Without those whose images get the same poses from another map. They are states, and belong in its frame."""
        if len(maps) == 1:
            return maps
        matches = self.matched(maps)
        labels, kept = best_of(matches)[1], list(range(len(maps)))
        for label in reversed(range(len(maps))):
            found = {other: matches[other].poses.rotations[labels == label] for other in kept}
            own = found.pop(label)
            if any(_are_same_poses(rotations, own) for rotations in found.values()):
                kept.remove(label)
        return [maps[label] for label in kept]

    def _beside_ball(self, candidate: Reference, others: list[Reference]) -> tuple[Match, Match, list[Match]]:
        ball = replace(candidate, volume=spherical_mean(Lattice(candidate.radius), candidate.volume))
        of_ball, own, *rest = self.matched([ball, candidate, *others])
        return of_ball, own, rest

    def _held_out_likelihood(self, frame: Reference, poses: Poses, rows: np.ndarray) -> float:
        """Of the images in `rows`, each under a map of the other folds of them, at `poses` in that `frame`."""
        total = 0.0
        for fold in range(_FOLDS):
            held, others = rows[fold::_FOLDS], np.delete(rows, slice(fold, None, _FOLDS))
            volume = self.aligner.map_from(Lattice(frame.radius), self.images.take(others), poses[others])
            total += self.matched([replace(frame, volume=volume)], held)[0].log_likelihood.sum()
        return total


def _wins(ball: Match, own: Match, rest: list[Match]) -> np.ndarray:
    return own.log_likelihood > np.max([match.log_likelihood for match in (ball, *rest)], 0)


def _shared(ball: Match, own: Match, rest: list[Match]) -> float:
    """How much the `rest` explain of the images that fit their `own` map best; all, if those are too few."""
    wins, best = _wins(ball, own, rest), np.max([match.log_likelihood for match in rest], 0)
    if wins.sum() < LEAST_IMAGES:
        return 1.0
    return float(np.sum((best - ball.log_likelihood)[wins]) / np.sum((own.log_likelihood - ball.log_likelihood)[wins]))


def _are_same_poses(rotations: np.ndarray, others: np.ndarray) -> bool:
    """Nearly all of them, up to a frame and a hand."""
    differs = angles_between(registered(rotations, others), others) > OTHER_POSE_DEGREES
    return bool(differs.sum() <= (1 - _NEARLY_ALL) * len(differs))
