"""Images as the methods want them: checked, normalised, cropped in Fourier space, with their CTFs."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import fft

from ..imaging.disc import Disc, disc, transform
from ..imaging.spectra import Spectra
from ..parallel import Team
from .particles import ParticleSet

CHUNK_PIXELS = 1 << 19  # 2 MB of images: within a core's cache, whatever the box


@dataclass(frozen=True)
class Loaded:
    rows: np.ndarray  # the rows whose images could be used
    spectra: Spectra
    deviations: np.ndarray  # what each image was divided by


class Reader:
    def __init__(self, particles: ParticleSet, team: Team) -> None:
        self.particles, self._team = particles, team
        self._boxes = particles.stacks.boxes
        self._kinds = np.unique(particles.pixel_sizes + 1j * self._boxes, return_inverse=True)[1]
        self.chunk = max(4, CHUNK_PIXELS // int(self._boxes.max()) ** 2)

    def load(self, rows: np.ndarray, radius: int) -> Loaded:
        """`rows` cropped to `radius`, on all threads. NaN, infinite and constant images are left out."""
        pixels = disc(radius)
        out = Spectra(np.empty((len(rows), len(pixels)), np.complex64), np.empty((len(rows), len(pixels)), np.float32))
        deviations = np.empty(len(rows), np.float32)

        def fill(start: int) -> None:
            part = slice(start, start + self.chunk)
            deviations[part] = self.read_into(rows[part], pixels, out.values[part], out.ctf[part])

        self._team.map(fill, range(0, len(rows), self.chunk))
        usable = deviations > 0
        return (
            Loaded(rows, out, deviations)
            if usable.all()
            else Loaded(rows[usable], out.take(usable), deviations[usable])
        )

    def read_into(self, rows: np.ndarray, pixels: Disc, values: np.ndarray, ctf: np.ndarray) -> np.ndarray:
        """Fill `values` and `ctf` for a chunk. Returns each image's standard deviation, 0 if it is unusable."""
        particles, deviations = self.particles, np.empty(len(rows), np.float32)
        ctf[:] = particles.ctf.evaluate(rows, pixels.points / particles.box_angstrom) if particles.ctf else 1
        flipped = particles.phase_flipped[rows] & ~particles.premultiplied[rows]
        ctf[flipped] = np.abs(ctf[flipped])
        for kind in np.unique(self._kinds[rows]):
            chosen = np.flatnonzero(self._kinds[rows] == kind)
            images = particles.stacks.read(rows[chosen])
            deviations[chosen] = _normalise(images)
            pixel = particles.pixel_sizes[rows[chosen[0]]]
            premultiplied = particles.premultiplied[rows[chosen]]
            if premultiplied.any():
                plain = self._without_premultiplication(images[premultiplied], rows[chosen][premultiplied], pixel)
                deviations[chosen[premultiplied]] *= _normalise(plain)
                images[premultiplied] = plain
            extent = images.shape[-1] * pixel / particles.box_angstrom
            values[chosen] = transform(images, pixels, extent)
            if (pixels.radius + 0.5) * extent > images.shape[-1] / 2 + 1e-3:
                ctf[chosen] *= np.hypot(*pixels.points) * extent < images.shape[-1] / 2
        return deviations

    def _without_premultiplication(self, images: np.ndarray, rows: np.ndarray, pixel: float) -> np.ndarray:
        assert self.particles.ctf is not None
        box = images.shape[-1]
        frequencies = np.array(np.meshgrid(fft.rfftfreq(box, pixel), fft.fftfreq(box, pixel))).reshape(2, -1)
        ctf = self.particles.ctf.evaluate(rows, frequencies).reshape(len(rows), box, -1)
        return fft.irfft2(fft.rfft2(images) * ctf / (ctf * ctf + np.float32(5e-4)), (box, box))


def _normalise(images: np.ndarray) -> np.ndarray:
    """Give each image mean 0 and variance 1, in place, so that its scale on disk does not matter."""
    flat = images.reshape(len(images), -1)
    with np.errstate(all="ignore"):
        flat -= flat[:, :1].copy()  # makes a constant image exactly 0, which a rounded mean would not
        flat -= flat.mean(1, keepdims=True)
        deviations = np.sqrt(np.einsum("ij,ij->i", flat, flat) / flat.shape[1])
        deviations[~np.isfinite(deviations)] = 0
        flat *= 1 / deviations[:, None]
    flat[deviations == 0] = 0
    return deviations
