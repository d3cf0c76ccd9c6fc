"""The poses that a refinement gives to junk, to particles that it has put in the wrong basin, and in a dense layer."""

from __future__ import annotations

import numpy as np

from ..imaging.disc import centred, disc, nyquist_radius, transform
from ..imaging.poses import Poses, angles_between, rotation_grid
from .molecule import reconstruct, slices

MISALIGNED_DEGREES = 30  # the least error of a misaligned particle
_RADIUS = 10  # shells: these hold most of the signal, and one turn of the grid moves the last by two pixels
_GRID_DEGREES = 12
_TRIALS = 48  # random moves that polish each pose, from half the grid's step down to a tenth of that
_LEVER = 0.25  # of the box: a trial shifts about as far as its turn moves this radius
_MASK_RADII = 1.4  # of the molecule: a usual diameter for a refinement, which takes in the nearest part of a neighbour
_ROUNDS = 3  # of a map and its poses in turn, in which the neighbours come to agree
_BATCH = 256  # images that meet the whole grid at once


class Aligner:
    """Finds the pose at which the map `reference`, in the units of the images, fits an image best."""

    def __init__(self, reference: np.ndarray, gain: np.ndarray | None = None) -> None:
        """A (P,) `gain` whitens the noise. It is given for a refinement of all particles, which may keep the truth."""
        self._gain, self._is_refined = 1 if gain is None else gain, gain is not None
        self._reference, self.pixels = reference, disc(min(_RADIUS, nyquist_radius(len(reference))))
        self._grid = rotation_grid(_GRID_DEGREES)
        self._templates = slices(reference, self._grid, self.pixels)

    def refined_on(self, images: np.ndarray, ctf: np.ndarray, true: Poses, radius: float) -> Aligner:
        """The aligner of the map that a refinement makes of the `images` of a molecule of this `radius`.

        Its haze of neighbours draws each image to a pose that feeds it.
        """
        box = len(self._reference)
        distance = np.linalg.norm(np.indices(self._reference.shape) - box // 2, axis=0) / box
        mask = np.clip((_MASK_RADII * radius - distance) * box / 2 + 0.5, 0, 1).astype(np.float32)
        values, nowhere = transform(images, self.pixels), np.zeros(len(images))
        power = self.pixels.shell_means(np.mean(np.abs(values) ** 2, 0))
        gain = (power[self.pixels.shell - 1] ** -0.5).astype(np.float32)
        aligner, weighted = Aligner(self._reference, gain), centred(values, self.pixels, true.shifts) * ctf
        for _ in range(_ROUNDS):
            rotations = aligner._start(values * ctf * gain**2, ctf * gain, true, nowhere).rotations
            aligner = Aligner(reconstruct(weighted, ctf**2, rotations, self.pixels, box) * mask, gain)
        return aligner

    def best_poses(
        self, images: np.ndarray, ctf: np.ndarray, true: Poses, avoid_true: np.ndarray, rng: np.random.Generator
    ) -> Poses:
        """The poses of (n, box, box) `images` with (n, P) `ctf`, far from `true` for the booleans `avoid_true`."""
        ctf, least = ctf * self._gain, MISALIGNED_DEGREES * avoid_true
        weighted = transform(images, self.pixels) * self._gain * ctf
        best = self._start(weighted, ctf, true, least)
        fit = self._fit(weighted, ctf, best)
        for size in np.radians(_GRID_DEGREES / 2) * np.geomspace(1, 0.1, _TRIALS):
            trial = best.moved(rng.normal(0, size / 3**0.5, (len(images), 6)) * np.repeat([1, _LEVER], 3))
            trial_fit = self._fit(weighted, ctf, trial)
            better = (trial_fit > fit) & (angles_between(trial.rotations, true.rotations) >= least)
            best.rotations[better], best.shifts[better] = trial.rotations[better], trial.shifts[better]
            fit[better] = trial_fit[better]
        return best

    def _start(self, weighted: np.ndarray, ctf: np.ndarray, true: Poses, least: np.ndarray) -> Poses:
        """The best poses among the grid's and the `true` ones that are at `least` so many degrees from the latter."""
        batches = (slice(start, start + _BATCH) for start in range(0, len(weighted), _BATCH))
        chosen = np.concatenate([self._on_grid(weighted[rows], ctf[rows], true[rows], least[rows]) for rows in batches])
        best = Poses(self._grid[chosen], true.shifts.copy())
        if self._is_refined:
            stays = (least == 0) & (self._fit(weighted, ctf, true) > self._fit(weighted, ctf, best))
            best.rotations[stays] = true.rotations[stays]
        return best

    def _on_grid(self, weighted: np.ndarray, ctf: np.ndarray, true: Poses, least_degrees: np.ndarray) -> np.ndarray:
        overlaps = centred(weighted, self.pixels, true.shifts).view(np.float32) @ self._templates.view(np.float32).T
        fits = overlaps - 0.5 * ctf**2 @ np.abs(self._templates.T) ** 2
        cosines = (true.rotations.reshape(-1, 9) @ self._grid.reshape(-1, 9).T - 1) / 2
        return np.where(cosines > np.cos(np.radians(least_degrees))[:, None], -np.inf, fits).argmax(1)

    def _fit(self, weighted: np.ndarray, ctf: np.ndarray, poses: Poses) -> np.ndarray:
        """The log-likelihood under white noise, less what does not depend on the pose."""
        templates = slices(self._reference, poses.rotations, self.pixels)
        overlap = (centred(weighted, self.pixels, poses.shifts) * templates.conj()).real
        return np.sum(overlap - 0.5 * np.abs(ctf * templates) ** 2, 1)
