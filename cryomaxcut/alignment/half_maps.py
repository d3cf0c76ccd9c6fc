"""Two independent maps of a molecule, which can be read at any point and compared free of their noise."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Callable, Sequence

import numpy as np
from scipy.ndimage import gaussian_filter1d, map_coordinates

from ..imaging.lattice import Lattice
from ..imaging.molecule import centre_of_mass, image_radius, solvent_level, spherical_mean
from ..imaging.similarity import Similarity

_MARGIN, _EDGE = 1.25, 0.06  # of the molecule's radius; of the box: the ball that is compared, and its soft edge
_LEAST_SIGNAL = 0.1  # of a shell's power: a fainter signal is not measured well enough to divide by
_COARSE_SHELLS = 4.5  # the Gaussian spectrum of a map in which a peak is wider than a step of the searches' grids
_FITTED_POINTS = 2500
_MOST_STEPS, _STEP, _CONVERGED = 15, 4e-3, 2e-4  # the last two in radians, or fractions of the box
_RIDGE = 1e-4  # an axis can slide along itself, and turn about itself


@dataclass(frozen=True)
class Density:
    """A volume that spans the box, with four voxels or more to its shortest wave."""

    volume: np.ndarray

    def at(self, points: np.ndarray) -> np.ndarray:
        """Return the values at (..., 3) `points`, which are x, y, z in fractions of the box, from its centre."""
        side = len(self.volume)
        return map_coordinates(self.volume, np.moveaxis(points, -1, 0)[::-1] * side + side // 2, order=1)

    def near(self, points: np.ndarray) -> np.ndarray:
        """Return those of the nearest voxels, which is several times as fast."""
        side = len(self.volume)
        index = (points * np.float32(side) + np.float32(side // 2 + 0.5)).astype(np.int32).clip(0, side - 1)
        return self.volume.ravel().take((index[..., 2] * side + index[..., 1]) * side + index[..., 0])


@dataclass(frozen=True)
class HalfMaps:
    """Maps of two halves of some particles, within a ball around the molecule.

    The product of the halves measures the signal's energy without that of the noise. Each shell has the same signal,
    times its weight: else the outline alone would count, and any rod would have a two-fold axis.
    """

    lattice: Lattice
    spectra: np.ndarray  # (2, half space), with a signal of 1 in each shell
    weights: np.ndarray  # (shells,) the correlation of the halves, over the shell's radius
    centre: np.ndarray  # (3,) x, y, z
    radius: float

    @staticmethod
    def of(lattice: Lattice, halves: np.ndarray) -> HalfMaps:
        """Return the (2, n, n, n) `halves`, prepared."""
        mean = halves.mean(0)
        centre = centre_of_mass(lattice, mean)
        radius = min(_MARGIN * image_radius(lattice, mean, centre), 0.45)
        distance = np.sqrt(sum(one**2 for one in np.ix_(*(lattice.axis - place for place in centre))))
        ball = (np.clip((radius - distance) / _EDGE + 1, 0, 1) * lattice.sphere).astype(np.float32)
        halves = halves - solvent_level(lattice, mean)
        spectra, round_part = (
            lattice.fft(halves * ball),
            lattice.fft(spherical_mean(lattice, halves.mean(0), centre) * ball),
        )
        first, second = spectra - round_part
        powers = (first * second.conj()).real, np.abs(first - second) ** 2 / 2, np.abs(round_part) ** 2
        signal, noise, of_round_part = (lattice.shell_means(power)[1:-1] for power in powers)
        correlation = gaussian_filter1d(signal / (signal + noise + 1e-30), 1, mode="nearest").clip(0, 1)
        level = np.log(np.maximum(signal + of_round_part, _LEAST_SIGNAL * noise) + 1e-30)
        gains = np.pad(np.exp(-gaussian_filter1d(level, 1, mode="nearest") / 2), 1)
        weights = np.pad(correlation / np.arange(1, lattice.radius + 1), 1)
        return HalfMaps(lattice, spectra * _between_shells(lattice, gains), weights, centre[::-1], radius)

    @cached_property
    def halves(self) -> list[Density]:
        """The two maps."""
        return [self._density(spectrum, self.weights) for spectrum in self.spectra]

    @cached_property
    def whole(self) -> Density:
        """Their mean."""
        return Density((self.halves[0].volume + self.halves[1].volume) / 2)

    @cached_property
    def coarse(self) -> Density:
        """Their mean without fine detail."""
        shells = np.arange(len(self.weights))
        return self._density(self.spectra.mean(0), self.weights * np.exp(-0.5 * (shells / _COARSE_SHELLS) ** 2))

    @cached_property
    def points(self) -> np.ndarray:
        """(M, 3) points that fill the ball evenly, about a voxel apart. Any first few do so too."""
        axis = np.arange(-self.radius, self.radius, 1 / self.lattice.size)
        cube = np.stack(np.meshgrid(axis, axis, axis), -1).reshape(-1, 3)
        rng, inside = np.random.default_rng(0), cube[np.linalg.norm(cube, axis=1) < self.radius]
        # Points off the voxels are all blurred alike by the interpolation, whether they are moved or not.
        return rng.permutation(inside) + self.centre + rng.uniform(-0.5, 0.5, inside.shape) / self.lattice.size

    @cached_property
    def error(self) -> float:
        """The standard error that noise gives the mean product of the halves in the ball."""
        first, second = (half.near(self.points) for half in self.halves)
        power = self.lattice.shell_means(np.abs(self.spectra[0] - self.spectra[1]) ** 2) * self.weights**2
        power = power[self.lattice.shell]
        freedom = 2 * power.sum() ** 2 / (np.sum(power**2) + 1e-300) * 4 / 3 * np.pi * self.radius**3
        return float(np.mean((first - second) ** 2) / 2 / np.sqrt(freedom + 1e-30))

    def _density(self, spectrum: np.ndarray, gains: np.ndarray) -> Density:
        volume = self.lattice.ifft(spectrum * _between_shells(self.lattice, gains))
        return Density(_finer(self.lattice.radius).resampled(volume[None])[0])


def _between_shells(lattice: Lattice, gains: np.ndarray) -> np.ndarray:
    """Return a filter without steps. One with steps would have the symmetry of the cubic grid."""
    return np.interp(lattice.frequency, np.arange(len(gains)), gains).astype(np.float32)


@lru_cache(maxsize=2)
def _finer(radius: int) -> Lattice:
    return Lattice(2 * radius)


def least_squares(
    start: Similarity, misfit: Callable[[Similarity, np.ndarray], np.ndarray], points: np.ndarray, free: Sequence[int]
) -> Similarity:
    """Return the similarity whose `misfit` at some `points` is least, by the `free` ones of its seven numbers."""
    points, steps = points[:_FITTED_POINTS], np.eye(7)[list(free)]
    for _ in range(_MOST_STEPS):
        residuals = misfit(start, points)
        slopes = np.array([misfit(start.moved(_STEP * step), points) - residuals for step in steps]) / _STEP
        curvature = slopes @ slopes.T
        ridge = (_RIDGE * np.trace(curvature) + 1e-30) * np.eye(len(steps))
        step = np.linalg.solve(curvature + ridge, -slopes @ residuals) @ steps
        start = start.moved(step)
        if np.abs(step).max() < _CONVERGED:
            break
    return start
