"""From a molecule and a recipe to images: the specimen, the microscope's CTF and noise, and a refinement's poses."""

from __future__ import annotations

from functools import cached_property
from typing import Iterator, Sequence

import numpy as np

from ..errors import InputError
from ..imaging.ctf import Ctf
from ..imaging.disc import Disc, centred, disc, nyquist_radius, to_images, transform
from ..imaging.poses import Poses, random_rotations
from .alignment import Aligner
from .belt import belt_slices
from .molecule import Molecule
from .picks import JUNK_KINDS, Picker
from .recipe import Recipe

VOLTAGE_KV, CS_MM, AMPLITUDE_CONTRAST = 300.0, 2.7, 0.1
DEFOCUS_ANGSTROM = (10000, 30000)
_CHUNK_PIXELS = 1 << 23
_VIEWS = 200  # from which neighbours and junk are drawn
_MICROGRAPH_PARTICLES = 50
_THICKNESS = (0.6, 1.4)  # of the ice, over its mean
# Ice of the mean thickness more takes this much contrast, by inelastic scattering, and blurs by this B-factor (Å²).
_ICE_ATTENUATION, _ICE_B_FACTOR = 0.4, 100.0
_FAULTS, _ICE, _MOTION, _BELT, _PICKS, _NEIGHBOURS, _ALIGNMENT, _LAYER = range(1, 9)  # random streams


class Simulation:
    """The truth about each particle, and their images.

    `labels` count from 0, and mean nothing where `junk_kinds` is not empty. `poses` are the true ones. `given_poses`
    are those of a refinement; for junk, for `misaligned` particles and in a layer, once `images` has yielded them.
    `motions` (n, domains) is in degrees, and `thickness` is that of the ice of the particle's entry in `micrographs`.
    """

    def __init__(self, maps: Sequence[np.ndarray], recipe: Recipe) -> None:
        recipe.check(len(maps))
        self.molecule, count = Molecule(maps, len(recipe.motion_degrees)), recipe.particles
        self.maps, self.recipe, self.box = maps, recipe, self.molecule.box
        self._pixels, self._rng = disc(nyquist_radius(self.box)), np.random.default_rng(recipe.seed)
        rng, shares = self._rng, np.ones(len(maps)) if recipe.shares is None else np.array(recipe.shares, float)
        self.labels = rng.permutation(
            np.searchsorted(np.cumsum(shares) / shares.sum(), (np.arange(count) + 0.5) / count)
        )
        self.poses = Poses(random_rotations(count, rng), rng.normal(0, recipe.shift_pixels / self.box, (count, 2)))
        errors = rng.normal(0, np.radians(recipe.angle_error_degrees) / 3**0.5, (count, 3))
        self.given_poses = self.poses.moved(np.c_[errors, np.zeros((count, 3))])
        self.defocus = (rng.uniform(*DEFOCUS_ANGSTROM, (count, 1)) + np.array([300, -300])).round(1)
        self.astigmatism_degrees = rng.uniform(0, 180, count).round(2)
        self._contrast = np.exp(rng.normal(0, recipe.contrast_spread, count))
        constants = (np.full(count, value) for value in (VOLTAGE_KV, CS_MM, AMPLITUDE_CONTRAST, 0, 0))
        self._ctf = Ctf.from_parameters(self.defocus[:, 0], self.defocus[:, 1], self.astigmatism_degrees, *constants)
        self._draw_faults()

    def _draw_faults(self) -> None:
        recipe, count, rng = self.recipe, self.recipe.particles, self._stream(_FAULTS)
        rank = (rng.permutation(count) + 0.5) / count
        self.junk, self.misaligned = rank < recipe.junk, rank > 1 - recipe.misaligned
        self.junk_kinds = np.where(self.junk, rng.choice(JUNK_KINDS, count), "")
        self.micrographs = np.arange(count) // _MICROGRAPH_PARTICLES
        self.thickness = rng.uniform(*_THICKNESS, count)[self.micrographs] if recipe.ice else np.ones(count)
        self.motions = self._stream(_MOTION).uniform(-0.5, 0.5, (len(recipe.motion_degrees), count)).T
        self.motions = self.motions * np.array(recipe.motion_degrees)

    def _stream(self, purpose: int, first_row: int = 0) -> np.random.Generator:
        return np.random.default_rng([self.recipe.seed, purpose, first_row])

    def clean(self, rows: np.ndarray) -> np.ndarray:
        """(rows, box, box) images of the molecule alone, with its shift, CTF and contrast."""
        return self._seen(rows, self._molecules(rows))

    def images(self) -> Iterator[np.ndarray]:
        """Chunks of images with noise of variance 1."""
        count, step = self.recipe.particles, max(16, _CHUNK_PIXELS // self.box**2)
        scale, aligner = 0.0, None
        for start in range(0, count, step):
            rows = np.arange(start, min(start + step, count))
            molecules = self._molecules(rows)
            scale = scale or self._scale(self._seen(rows, molecules))
            images = self._seen(rows, self._scenes(rows, molecules)) * np.float32(scale) + self._noise(rows)
            refined = self.junk[rows] | self.misaligned[rows] | bool(self.recipe.layer)
            if refined.any():
                aligner = aligner or self._aligner(scale, rows, images)
                self._align(aligner, rows[refined], images[refined])
            yield images

    def _aligner(self, scale: float, rows: np.ndarray, images: np.ndarray) -> Aligner:
        """That of the mean map or, in a layer, of the map that a refinement makes of these crowded `images`."""
        aligner = Aligner(scale * np.average(self.maps, 0, self.recipe.shares))
        if not self.recipe.layer:
            return aligner
        return aligner.refined_on(images, self._transfer(rows, aligner.pixels), self.poses[rows], self.molecule.radius)

    def _scale(self, clean: np.ndarray) -> float:
        if not clean.any():
            raise InputError("The maps are flat, so no particles can be simulated from them.")
        return float(np.sqrt(self.recipe.snr / clean.var()))

    def _molecules(self, rows: np.ndarray) -> np.ndarray:
        return self.molecule.project(self.labels[rows], self.poses.rotations[rows], self.motions[rows], self._pixels)

    def _belted(self, rows: np.ndarray, molecules: np.ndarray) -> np.ndarray:
        if not self.recipe.belt:
            return molecules
        belts = belt_slices(self.molecule, self.poses.rotations[rows], self._pixels, self._stream(_BELT, rows[0]))
        return molecules + np.float32(self.recipe.belt) * belts

    @cached_property
    def _picker(self) -> Picker:
        rows = np.arange(min(_VIEWS, self.recipe.particles))
        views = to_images(self._belted(rows, self._molecules(rows)), self._pixels, self.box)
        return Picker(views, self.molecule.radius)

    def _scenes(self, rows: np.ndarray, molecules: np.ndarray) -> np.ndarray:
        """(rows, P): all that lies in the box, centred on the particle."""
        scenes, junk = self._belted(rows, molecules).copy(), self.junk[rows]
        if junk.any():
            rng = self._stream(_PICKS, rows[0])
            picks = [self._picker.junk(kind, rng) for kind in self.junk_kinds[rows[junk]]]
            scenes[junk] = transform(np.array(picks, np.float32), self._pixels)
        crowds = ((Picker.neighbours, self.recipe.neighbours, _NEIGHBOURS), (Picker.layer, self.recipe.layer, _LAYER))
        for draw, amount, purpose in (crowd for crowd in crowds if crowd[1]):
            rng = self._stream(purpose, rows[0])
            others = np.array([draw(self._picker, amount, rng) for _ in rows])
            # They are cut off at the edge of the box itself, so the particle's shift must not move them.
            scenes += centred(transform(others, self._pixels), self._pixels, self.poses.shifts[rows])
        return scenes

    def _transfer(self, rows: np.ndarray, pixels: Disc) -> np.ndarray:
        """(rows, P) the CTF."""
        if not self.recipe.ctf:
            return np.ones((len(rows), len(pixels)), np.float32)
        return self._ctf.evaluate(rows, pixels.points / (self.box * self.recipe.pixel_size_angstrom))

    def _seen(self, rows: np.ndarray, scenes: np.ndarray) -> np.ndarray:
        """Images of (rows, P) `scenes`, without noise."""
        values = scenes * self._transfer(rows, self._pixels)
        values *= self._contrast[rows, None]
        if self.recipe.ice:
            squared = np.sum(self._pixels.points**2, 0) / (self.box * self.recipe.pixel_size_angstrom) ** 2
            extra = self.thickness[rows, None]
            values *= np.exp(-(extra - 1) * _ICE_ATTENUATION - (extra - _THICKNESS[0]) * _ICE_B_FACTOR * squared / 4)
        return to_images(centred(values, self._pixels, -self.poses.shifts[rows]), self._pixels, self.box)

    def _noise(self, rows: np.ndarray) -> np.ndarray:
        """White shot noise, and ice, which is seen through the CTF."""
        shot, share = self._rng.standard_normal((len(rows), self.box, self.box), np.float32), self.recipe.ice
        if not share:
            return shot
        water = transform(self._stream(_ICE, rows[0]).standard_normal(shot.shape, np.float32), self._pixels)
        ice = to_images(water * self._transfer(rows, self._pixels), self._pixels, self.box)
        ice *= np.sqrt(share * self.thickness[rows, None, None] / ice.var())
        return shot * np.float32(np.sqrt(1 - share)) + ice

    def _align(self, aligner: Aligner, rows: np.ndarray, images: np.ndarray) -> None:
        ctf, rng = self._transfer(rows, aligner.pixels), self._stream(_ALIGNMENT, rows[0])
        best = aligner.best_poses(images, ctf, self.poses[rows], self.misaligned[rows], rng)
        self.given_poses.rotations[rows], self.given_poses.shifts[rows] = best.rotations, best.shifts
