"""A first map and poses with no reference: LUD on a subset, then stochastic projection matching."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Callable

import numpy as np

from ..imaging import slices
from ..imaging.disc import centred, disc
from ..imaging.lattice import Lattice
from ..imaging.poses import Poses, random_rotations, view_order
from ..imaging.reconstruction import Accumulator
from ..imaging.spectra import Spectra
from ..imaging.wiener import wiener
from ..parallel import Team
from .centring import Centring, ring_shifts
from .detection import detect_lines
from .lud import lud
from .matching import Match, Matcher, offset_grid
from .rays import learn_rays

SUBSET, RAY_RADIUS = 3000, 18
_LUD_IMAGES = 800
_BATCHES = 4
# (shells, degrees between rotations): coarse to fine, so that early errors are smoothed over.
_STAGES = ((6, 18), (8, 15), (10, 14), (12, 13), (14, 11))
FINAL_RADIUS, FINAL_STEP = 14, 7.5
_LEAST_ROUNDS, _MOST_ROUNDS = 2, 6  # of all batches, in one stage
_STILL_RISING = 1.03  # times the likelihood of the round before
_SHIFT_PHASE = 0.22  # turns, at the last shell, between the shifts that are tried
_FAR_SHIFTS, _ALL_SHIFTS = 12, 32  # of those that the rings favour: once in each stage, and for the final poses
_CENTRING_STAGE = 2  # whose shells tell a shift from a turn


@dataclass(frozen=True)
class Reference:
    """The map of one molecule."""

    volume: np.ndarray  # on Lattice(radius)
    radius: int
    centring: Centring


def reconstruct(lattice: Lattice, spectra: Spectra, poses: Poses, team: Team) -> np.ndarray:
    """A Wiener-filtered working map from this rank's whitened particles."""
    ctf = np.ascontiguousarray(spectra.ctf[:, : len(lattice.disc)])
    images = centred(spectra.values, lattice.disc, poses.shifts)
    weights, grid = Accumulator(lattice.radius), lattice.new_grid()
    rotations, ones = (
        np.ascontiguousarray(poses.rotations, np.float32),
        np.ones((len(images), slices.LANES), np.float32),
    )
    team.map(
        lambda job: job(),
        (
            lambda: weights.insert(images, ctf, rotations),
            lambda: slices.back_project(grid[0], lattice.points, images * ctf, rotations, view_order(rotations), ones),
        ),
    )
    sums = lattice.fft(lattice.symmetrised(lattice.drain(grid, 1), team)[0] * lattice.sphere)
    return lattice.ifft(wiener(lattice, sums, lattice.density(weights.complete(lattice.symmetry)))[0]) * lattice.sphere


@dataclass(frozen=True)
class Aligner:
    """For whitened images of `radius` shells, whose shifts are unknown up to `max_shift` of the box."""

    radius: int
    max_shift: float
    rng: np.random.Generator
    team: Team

    def from_nothing(self, spectra: Spectra, report: Callable[[float], None] = lambda _: None) -> Reference:
        """The map of the molecule that most of the images show."""
        shifts, first = ring_shifts(spectra, self.max_shift), spectra.take(slice(0, _LUD_IMAGES))
        flipped = centred(first.values * np.sign(first.ctf), disc(self.radius), shifts[:_LUD_IMAGES])
        rotations = np.tile(np.eye(3), (len(spectra), 1, 1))
        rotations[:_LUD_IMAGES] = lud(detect_lines(learn_rays(flipped, disc(self.radius)), self.team))
        return self._through(_STAGES, spectra, Poses(rotations, shifts), np.arange(len(spectra)) < _LUD_IMAGES, report)

    def improved(self, spectra: Spectra, poses: Poses) -> Reference:
        """The same, from `poses` of which many are right."""
        return self._through(_STAGES[-2:], spectra, poses, np.ones(len(spectra), bool), lambda _: None)

    def _through(
        self,
        stages: tuple[tuple[int, int], ...],
        spectra: Spectra,
        poses: Poses,
        known: np.ndarray,
        report: Callable[[float], None],
    ) -> Reference:
        """Each stage goes on while the likelihood rises. The booleans `known` mark the poses that may be used."""
        for number, (shells, degrees) in enumerate(stages):
            lattice, before = Lattice(min(shells, self.radius)), -np.inf
            cropped = spectra.take(slice(None), len(lattice.disc))
            for done in range(_MOST_ROUNDS):
                poses, likelihood = self._round(lattice, degrees, cropped, poses, known, far=done == 0)
                known = np.ones_like(known)
                if done + 1 >= _LEAST_ROUNDS and likelihood < _STILL_RISING * before:
                    break
                before = likelihood
            report((number + 1) / len(stages))
        lattice, centring = Lattice(min(FINAL_RADIUS, self.radius)), Centring.of(spectra, poses.shifts, self.max_shift)
        return Reference(reconstruct(lattice, spectra, poses, self.team), lattice.radius, centring)

    def _round(
        self, lattice: Lattice, degrees: float, spectra: Spectra, poses: Poses, known: np.ndarray, far: bool
    ) -> tuple[Poses, float]:
        """New poses for all, and their mean likelihood. `far` shifts are tried too, for images that are stuck."""
        centring, ctf_power = Centring.of(spectra, poses.shifts, self.max_shift), np.mean(spectra.ctf**2, 0)
        near, likelihoods = _near_offsets(lattice, self.max_shift), np.empty(len(spectra))
        for number in range(_BATCHES):
            # A batch is matched against a map of the others, so that no image holds itself in place.
            batch = np.arange(len(spectra)) % _BATCHES == number
            volume = reconstruct(lattice, spectra.take(known & ~batch), poses[known & ~batch], self.team)
            matcher = Matcher(lattice, volume[None], degrees, ctf_power, self.team, random_rotations(1, self.rng)[0])
            images, shifts = spectra.take(batch), poses.shifts[batch]
            offsets = np.tile(near, (len(images), 1, 1))
            if far and self.max_shift:
                offsets = np.concatenate([offsets, centring.likeliest(images, _FAR_SHIFTS) - shifts[:, None]], 1)
            match = matcher.match(images, shifts, offsets, centring.deviation, self.rng)
            poses, known = poses.with_rows(batch, match.poses), known | batch
            likelihoods[batch] = match.log_likelihood - np.log(offsets.shape[1] / len(near))
        return poses, float(likelihoods.mean())


def _near_offsets(lattice: Lattice, max_shift: float) -> np.ndarray:
    step = _SHIFT_PHASE / lattice.radius
    return offset_grid(step * (max_shift > 0), step)


class PoseFinder:
    """Poses for any number of particles against a reference, at a fixed cost for each."""

    def __init__(self, reference: Reference, ctf_power: np.ndarray, team: Team, quick: bool = False) -> None:
        """`ctf_power` (P,) is the mean squared CTF. A `quick` one has the grid of the last stage."""
        lattice, self._centring = Lattice(reference.radius), reference.centring
        shells, degrees = _STAGES[_CENTRING_STAGE]
        coarse = Lattice(min(shells, reference.radius))
        self._coarse = Matcher(coarse, coarse.resampled(reference.volume[None]), degrees, ctf_power, team, np.eye(3))
        fine_degrees = _STAGES[-1][1] if quick else FINAL_STEP
        self._fine = Matcher(lattice, reference.volume[None], fine_degrees, ctf_power, team, np.eye(3))
        self._near = _near_offsets(lattice, self._centring.reach)

    def __call__(self, spectra: Spectra) -> Match:
        """For whitened images."""
        shifts, centring = np.zeros((len(spectra), 2)), self._centring
        if centring.reach:
            offsets = centring.likeliest(spectra, _ALL_SHIFTS)
            shifts = self._coarse.match(spectra, shifts, offsets, centring.deviation).poses.shifts
        return self._fine.match(spectra, shifts, self._near, centring.deviation)
