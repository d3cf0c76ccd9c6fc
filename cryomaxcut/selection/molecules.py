"""Whether maps, each in a frame of its own, show different molecules, or states that one of them can give poses to."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from itertools import combinations
from typing import Iterator, NamedTuple

import numpy as np

from ..alignment.ab_initio import LEAST_IMAGES, OTHER_POSE_DEGREES, Aligner, PoseFinder, Reference
from ..alignment.search import Match, best_of
from ..imaging.lattice import Lattice
from ..imaging.molecule import spherical_mean
from ..imaging.poses import Poses, angles_between, registered
from ..imaging.spectra import Spectra
from ..mixture.e_step import Fit, e_step
from ..mixture.em import fit_weights, relative_likelihoods
from ..mixture.estimate import Estimate
from ..mixture.gain import Gain
from ..mixture.m_step import m_step
from ..mixture.refinement import iterate
from .evidence import SIGNIFICANT, z_of_mean
from .junk import screen
from .junk_classes import LEAST_SHARE_OF_JUNK, class_from_junk

# Of what a map gains over a ball on its own images, the share that the other maps gain. The same molecule, found twice,
# gains nearly all. Once each map is made from its own images alone, molecules that gain under the second number differ.
_NEARLY_ALL, _MOST_SHARED = 0.9, 0.55
# Between the two, what counts is the share that is gained by a map of the same images at the poses that another map
# gives them. That is 0.9 and more if those poses are right, up to any symmetry, and 0.7 and less if they are wrong.
_ENOUGH_AT_LENT_POSES = 0.8
_FOLDS = 3
_PARTING_ROUNDS = 3  # a bound on the time
_SAME_IMAGES = 0.1  # a map that has gained or lost fewer of its own is not made again
# A map of two molecules has poses that suit one of them, and refining does not mend the other's. So a map that has
# lost this share of the images in which it began must compete with a new start.
_DESERTED = 1 / 3
# A molecule of the same size is not taken for junk, but what the map leaves of it reads as noise. Ice alone spreads the
# logarithm of the noise by about 0.06. With more than the first number, the second's share of the images is looked at.
_UNEVEN_NOISE, _WORST = 0.1, 0.35
_STEPS = 4  # in which the classes' maps forget the one that they start from
_SCREENINGS = 2  # the junk and the maps depend on each other
_LEAST_PROBABILITY = 1e-6
_SHARE_ITERATIONS = 200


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
    _balls: dict[Reference, Reference] = field(default_factory=dict)  # each map's spherical mean
    _members: dict[Reference, np.ndarray] = field(default_factory=dict)  # the images that a map was refined on
    # The images in which a map began. One from a user's reference has none, since a new start would lose its frame.
    origins: dict[Reference, np.ndarray] = field(default_factory=dict)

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
            self._refine(molecules[label], labels == label, poses)
            for label in np.argsort(-counts, kind="stable")
            if counts[label] >= min(LEAST_IMAGES, counts.max())
        ]

    def _refine(self, molecule: Reference, members: np.ndarray, poses: Poses) -> Reference:
        """Return the map of the booleans `members`, which is the `molecule` itself if it was made from them."""
        if molecule in self._members and np.sum(self._members[molecule] != members) < _SAME_IMAGES * members.sum():
            return molecule
        own, origin = self.images.take(members), self.origins.get(molecule)
        refined = self.aligner.refine(own, poses[members])
        if origin is not None and np.sum(origin & ~members) > _DESERTED * origin.sum():
            starts, origin = (refined, self.aligner.ab_initio(own)), members
            refined = max(starts, key=lambda one: self._match(one, own).log_likelihood.sum())
        if origin is not None:
            self.origins[refined] = origin
        self._members[refined] = members
        return refined

    def proposals(self, fit: Fit, pool: np.ndarray, molecules: list[Reference]) -> Iterator[list[Reference]]:
        """Yield the `molecules` with one more from the booleans `pool`, and then with that one in another's place.

        The new map can take the images of a blend, which is then left with too little to count as a molecule.
        """
        # The pool may hold only a part of the molecule's images, and much else.
        candidate = self.aligner.ab_initio(self.images.take(pool))
        poses, labels = best_of(self.match([candidate, *molecules]))
        if np.sum(labels == 0) < LEAST_IMAGES:
            return
        candidate = self._refine(candidate, labels == 0, poses)
        self.origins[candidate] = labels == 0
        if self.is_repeat(candidate, molecules) or not self._is_coherent(fit, candidate, molecules):
            return
        more, have_parted = self._part([*molecules, candidate])
        if have_parted:
            yield more
        if len(more) >= len(molecules) > 1:
            as_many = max(map(list, combinations(more, len(molecules))), key=lambda maps: self._likelihoods(maps).sum())
            gains = self._likelihoods(as_many) - self._likelihoods(molecules)
            if Gain.of(gains.mean(), np.mean(gains**2), len(gains)).z > SIGNIFICANT:
                exchanged, have_parted = self._part(as_many)
                if have_parted and self._likelihoods(exchanged).sum() > self._likelihoods(molecules).sum():
                    yield exchanged

    def classes_of(self, fit: Fit, molecules: list[Reference]) -> Fit:
        """Return the `fit` with a class for each of the `molecules`, and each image at its pose in that one's frame."""
        poses, labels = best_of(self.match(molecules))
        return classes_from_labels(replace(fit, sample=fit.sample.at_poses(poses)), labels)

    def shares_shown(self, maps: list[Reference]) -> np.ndarray:
        """Return the shares of the images that show nothing, a featureless blob, and any of some `maps`.

        The maps must not have been made from these images. Noise has a best pose too, but with the pose integrated
        out, it is no likelier under a map than without one.
        """
        balls = [self._rivals(one, []).ball.log_likelihood for one in maps]
        some = [
            np.logaddexp.reduce(each) - np.log(len(maps))
            for each in (balls, [one.log_likelihood for one in self.match(maps)])
        ]
        likelihoods = relative_likelihoods(np.c_[np.zeros(len(self.images)), np.transpose(some)])
        return fit_weights(likelihoods, np.full(3, 1 / 3), _SHARE_ITERATIONS)

    def show_another_molecule(self, maps: list[Reference]) -> bool:
        """Return whether the images that fit the commonest of some `maps` make a map that is unlike that one.

        Half of them make it, starting from their poses against that map. The two maps are compared on the others.
        """
        poses, labels = best_of(self.match(maps))
        label = np.bincount(labels).argmax()
        making, judging = (np.flatnonzero(labels == label)[start::2] for start in range(2))
        if len(judging) < LEAST_IMAGES / 2:
            return False
        given, images, lattice = maps[label], self.images.take(making), Lattice(maps[label].radius)
        seen, spectrum = map(lattice.fft, (self.aligner.map_from(lattice, images, poses[making]), given.volume))
        overlap, power = (lattice.shell_means((spectrum.conj() * one).real) for one in (seen, spectrum))
        given = replace(given, volume=lattice.filtered(given.volume, (overlap / (power + 1e-30))[lattice.shell]))
        own = self.aligner.refine(images, poses[making])
        ball = replace(own, volume=spherical_mean(lattice, own.volume), is_ball=True)
        of_ball, of_given, of_own = (
            self._match(one, self.images.take(judging)).log_likelihood for one in (ball, given, own)
        )
        is_unlike = np.sum(of_given - of_ball) < _MOST_SHARED * np.sum(of_own - of_ball)
        return bool(is_unlike and z_of_mean(of_own - of_given) > SIGNIFICANT)

    def _likelihoods(self, maps: list[Reference]) -> np.ndarray:
        """Return the log-likelihood of each image under the map that it fits best."""
        return np.max([one.log_likelihood for one in self.match(maps)], 0)

    def _is_coherent(self, fit: Fit, candidate: Reference, others: list[Reference]) -> bool:
        """Return whether the images that fit the `candidate` best make a class, as a further one from the junk must."""
        poses, labels = best_of(self.match([candidate, *others]))
        won = labels == 0
        sample = fit.sample.at_poses(fit.sample.poses.with_rows(won, poses[won]))
        estimate = fit.estimate.at_new_poses(won).with_state(inlier=fit.state.inlier * ~won)
        return class_from_junk(e_step(sample, estimate), won) is not None

    def _part(self, molecules: list[Reference]) -> tuple[list[Reference], bool]:
        """Return the maps made anew, and whether each is unlike the others. A blend resembles its parts at first."""
        for _ in range(_PARTING_ROUNDS):
            before, molecules = molecules, self.refine_on_own_images(molecules)
            if len(molecules) < len(before):
                break
            rivals = [(one, [other for other in molecules if other is not one]) for one in molecules]
            if any(self.is_repeat(*pair) for pair in rivals):
                break
            if all(self.is_unlike(*pair) for pair in rivals):
                return molecules, True
        return molecules, False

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
        """Drop the maps whose images get the same poses from another. They are states, and belong in its frame.

        Molecules of one outline can lend each other poses too, but explain little of each other's images.
        """
        if len(maps) == 1:
            return maps
        matches = self.match(maps)
        labels, kept = best_of(matches)[1], list(range(len(maps)))
        for label in reversed(range(len(maps))):
            by_map = {other: matches[other].poses.rotations[labels == label] for other in kept}
            own = by_map.pop(label)
            lenders = [maps[other] for other, rotations in by_map.items() if _are_same_poses(rotations, own)]
            if lenders and self._rivals(maps[label], lenders).shared > _MOST_SHARED:
                kept.remove(label)
        return [maps[label] for label in kept]

    def _match(self, reference: Reference, images: Spectra) -> Match:
        return PoseFinder(reference, np.mean(self.images.ctf**2, 0), self.aligner.executor, quick=True)(images)

    def _rivals(self, candidate: Reference, others: list[Reference]) -> _Rivals:
        if candidate not in self._balls:
            ball = spherical_mean(Lattice(candidate.radius), candidate.volume)
            self._balls[candidate] = replace(candidate, volume=ball, is_ball=True)
        of_ball, of_candidate, *of_others = self.match([self._balls[candidate], candidate, *others])
        return _Rivals(of_ball, of_candidate, of_others)

    def _held_out_likelihood(self, frame: Reference, poses: Poses, rows: np.ndarray) -> float:
        """Return that of the images in `rows`, each under a map of the other folds of them, at `poses` in a `frame`."""
        total = 0.0
        for fold in range(_FOLDS):
            held, others = rows[fold::_FOLDS], np.delete(rows, slice(fold, None, _FOLDS))
            volume = self.aligner.map_from(Lattice(frame.radius), self.images.take(others), poses[others])
            total += self._match(replace(frame, volume=volume), self.images.take(held)).log_likelihood.sum()
        return total


def least_usual(fit: Fit, label: int) -> np.ndarray:
    """Return booleans for the images of a class in which another molecule may hide. They are none if all fit alike.

    What a map leaves of another molecule reads as noise, and its other mass as contrast.
    """
    members, logs = (fit.labels == label) & ~fit.junk, np.log(fit.state.noise_variance)
    if members.sum() < LEAST_IMAGES or logs[members].std() < _UNEVEN_NOISE:
        return np.zeros_like(members)
    noise, contrast = (values / (values[members].std() + 1e-9) for values in (logs, fit.free_contrast[0]))
    unusual = noise + contrast * np.sign(np.cov(noise[members], contrast[members])[0, 1])
    return members & (unusual > np.quantile(unusual[members], 1 - _WORST))


def is_worth_trying(pool: np.ndarray, tried: list[np.ndarray]) -> bool:
    """Return whether the booleans `pool` mark enough images for a map, and differ from each pool that gave none.

    A part of such a pool differs from it: several molecules make a blend that is refused, and fewer of them may not.
    """
    least = max(LEAST_IMAGES, LEAST_SHARE_OF_JUNK * pool.sum())
    return bool(pool.sum() >= LEAST_IMAGES) and all(np.sum(pool ^ other) >= least for other in tried)


def classes_from_labels(fit: Fit, labels: np.ndarray) -> Fit:
    """Return the screened fit with a class for each of the (N,) `labels` of molecules.

    What is junk is decided anew: against one map for all, the rarer molecules were taken for it.
    """
    sample, ones = fit.sample, np.ones(len(labels))
    priors = (labels[:, None] == np.unique(sample.executor.gather(labels))) + _LEAST_PROBABILITY
    estimate = fit.estimate.at_new_poses().as_one_class().replicate(sample.mean(priors))
    estimate = estimate.with_state(inlier=ones, noise_variance=ones, robust_weight=ones)
    fit = iterate(e_step(sample, estimate, priors), _STEPS - 1, _rescaling_m_step, priors)
    fit = iterate(fit, 1, _rescaling_m_step)
    return screen(iterate(fit, _SCREENINGS, lambda fit: _rescaling_m_step(screen(fit))))


def _rescaling_m_step(fit: Fit) -> Estimate:
    """Take an M step that brings the mean contrast of each class to 1: molecules differ in mass more than states do."""
    contrasts = fit.mean(fit.responsibilities * fit.expectations.contrast[:, None])
    scales = (contrasts + _LEAST_PROBABILITY) / (fit.mean(fit.responsibilities) + _LEAST_PROBABILITY)
    estimate = m_step(fit)
    return estimate.blend(np.diag(scales / fit.mean_contrast), estimate.model.shares)


def _are_same_poses(rotations: np.ndarray, others: np.ndarray) -> bool:
    """Return whether nearly all of two sets of rotations agree, up to a frame and a hand."""
    differs = angles_between(registered(rotations, others), others) > OTHER_POSE_DEGREES
    return bool(differs.sum() <= (1 - _NEARLY_ALL) * len(differs))
