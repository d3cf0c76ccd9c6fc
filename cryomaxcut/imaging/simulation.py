"""Noisy particles of known classes and poses.

Slices come from a non-uniform FFT, not from the classifier's own kernels, so that an error in
either does not hide in both.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Iterator, Sequence

import numpy as np

from ..errors import InputError
from .ctf import Ctf
from .disc import centred, disc, nyquist_radius, to_images
from .poses import Poses, random_rotations

VOLTAGE_KV, CS_MM, AMPLITUDE_CONTRAST = 300.0, 2.7, 0.1


@dataclass(frozen=True)
class Recipe:
    particles: int = 2000
    shares: Sequence[float] | None = None  # equal when None
    snr: float = 0.1  # variance of the clean images over variance of the noise
    pixel_size_angstrom: float = 5.0
    ctf: bool = True
    shift_pixels: float = 1.0  # standard deviation
    angle_error_degrees: float = 0.0  # RMS error of the poses that are written
    contrast_spread: float = 0.0
    seed: int = 0


class Simulation:
    def __init__(self, maps: Sequence[np.ndarray], recipe: Recipe) -> None:
        shares = np.ones(len(maps)) if recipe.shares is None else np.array(recipe.shares, float)
        self.maps, self.recipe, self.box, count = maps, recipe, len(maps[0]), recipe.particles
        if any(volume.shape != (self.box,) * 3 for volume in maps):
            raise InputError(f"The maps must be cubes of one size; they are {[volume.shape for volume in maps]}.")
        if len(shares) != len(maps) or not (shares > 0).all():
            raise InputError(f"There are {len(maps)} maps, so {len(maps)} shares above 0 are needed.")
        spreads = (recipe.shift_pixels, recipe.angle_error_degrees, recipe.contrast_spread, recipe.seed)
        if not (count > 0 and recipe.snr > 0 and recipe.pixel_size_angstrom > 0 and min(spreads) >= 0):
            raise InputError("The particle count, SNR and pixel size must be above 0, and nothing else below it.")
        self._rng = rng = np.random.default_rng(recipe.seed)
        self.labels = rng.permutation(
            np.searchsorted(np.cumsum(shares) / shares.sum(), (np.arange(count) + 0.5) / count)
        )
        self.poses = Poses(random_rotations(count, rng), rng.normal(0, recipe.shift_pixels / self.box, (count, 2)))
        errors = rng.normal(0, np.radians(recipe.angle_error_degrees) / 3**0.5, (count, 3))
        self.given_poses = self.poses.moved(np.c_[errors, np.zeros((count, 3))])
        self.defocus = (rng.uniform(10000, 30000, (count, 1)) + np.array([300, -300])).round(1)
        self.astigmatism_degrees = rng.uniform(0, 180, count).round(2)
        self._contrast = np.exp(rng.normal(0, recipe.contrast_spread, count))
        constants = (np.full(count, value) for value in (VOLTAGE_KV, CS_MM, AMPLITUDE_CONTRAST, 0, 0))
        self._ctf = Ctf.from_parameters(self.defocus[:, 0], self.defocus[:, 1], self.astigmatism_degrees, *constants)

    def clean(self, rows: np.ndarray) -> np.ndarray:
        import finufft

        pixels = disc(nyquist_radius(self.box))
        values = np.empty((len(rows), len(pixels)), np.complex64)
        for label, volume in enumerate(self.maps):
            chosen = self.labels[rows] == label
            if chosen.any():
                points = self.poses.rotations[rows[chosen], :, :2] @ pixels.points * (2 * np.pi / self.box)
                z, y, x = (points[:, axis].astype(np.float32).ravel() for axis in (2, 1, 0))
                slices = finufft.nufft3d2(z, y, x, volume.astype(np.complex64), eps=1e-3, isign=-1)
                values[chosen] = slices.reshape(-1, len(pixels)) / self.box
        if self.recipe.ctf:
            values *= self._ctf.evaluate(rows, pixels.points / (self.box * self.recipe.pixel_size_angstrom))
        values *= self._contrast[rows, None]
        return to_images(centred(values, pixels, -self.poses.shifts[rows]), pixels, self.box)

    def images(self) -> Iterator[np.ndarray]:
        """Chunks of images with noise of variance 1."""
        count, step = self.recipe.particles, max(16, (1 << 23) // self.box**2)
        scale = 0.0
        for start in range(0, count, step):
            clean = self.clean(np.arange(start, min(start + step, count)))
            if not clean.any():
                raise InputError("The maps are empty, so no particles can be simulated from them.")
            scale = scale or float(np.sqrt(self.recipe.snr / clean.var()))
            yield clean * np.float32(scale) + self._rng.standard_normal(clean.shape, np.float32)
