"""Images as the methods want them: checked, normalised, cropped in Fourier space, with their CTFs."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import fft

from ..imaging.aberrations import Aberrations
from ..imaging.disc import Disc, disc, measured, transform, transform_stretched
from ..imaging.spectra import Spectra
from ..kernels.lanes import kernel
from ..runtime.executor import Executor
from .particles import ParticleSet

CHUNK_PIXELS = 1 << 19  # 2 MB of images: within a core's cache, whatever the box
_LEAST_NOISE = 0.1  # of an image's variance: one that was filtered, or simulated without noise, has no other scale


@dataclass(frozen=True)
class Loaded:
    rows: np.ndarray  # the rows whose images could be used
    spectra: Spectra
    deviations: np.ndarray  # what each image was divided by


class Reader:
    def __init__(self, particles: ParticleSet, executor: Executor) -> None:
        self.particles, self._executor = particles, executor
        self._boxes = particles.stacks.boxes
        sizes = np.unique(particles.pixel_sizes + 1j * self._boxes, return_inverse=True)[1]
        self._kinds = sizes + (sizes.max() + 1) * particles.aberrations_of
        self.chunk = max(4, CHUNK_PIXELS // int(self._boxes.max()) ** 2)

    def load(self, rows: np.ndarray, radius: int) -> Loaded:
        """`rows` cropped to `radius`, on all threads. NaN, infinite and constant images are left out."""
        pixels = disc(radius)
        out = Spectra(np.empty((len(rows), len(pixels)), np.complex64), np.empty((len(rows), len(pixels)), np.float32))
        deviations = np.empty(len(rows), np.float32)

        def fill(start: int) -> None:
            part = slice(start, start + self.chunk)
            deviations[part] = self.read_into(rows[part], pixels, out.values[part], out.ctf[part])

        self._executor.map(fill, range(0, len(rows), self.chunk))
        usable = deviations > 0
        return (
            Loaded(rows, out, deviations)
            if usable.all()
            else Loaded(rows[usable], out.take(usable), deviations[usable])
        )

    def read_into(self, rows: np.ndarray, pixels: Disc, values: np.ndarray, ctf: np.ndarray) -> np.ndarray:
        """Fill `values` and `ctf` for a chunk. Returns each image's standard deviation, 0 if it is unusable."""
        deviations = np.empty(len(rows), np.float32)
        for kind in np.unique(self._kinds[rows]):
            is_kind = self._kinds[rows] == kind
            chosen = slice(None) if is_kind.all() else is_kind  # a slice is copied faster
            values[chosen], ctf[chosen], deviations[chosen] = self._read_alike(rows[chosen], pixels)
        return deviations

    def _read_alike(self, rows: np.ndarray, pixels: Disc) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The values, CTFs and deviations of `rows` that share their size and their aberrations."""
        particles, images = self.particles, self.particles.stacks.read(rows)
        aberrations = particles.aberrations[particles.aberrations_of[rows[0]]] if particles.aberrations else None
        deviations, premultiplied, box = _normalise(images), particles.premultiplied[rows], images.shape[-1]
        if premultiplied.any():
            plain = self._without_premultiplication(images[premultiplied], rows[premultiplied], aberrations)
            deviations[premultiplied] *= _normalise(plain)
            images[premultiplied] = plain
        extent, frequencies = (
            box * particles.pixel_sizes[rows[0]] / particles.box_angstrom,
            pixels.points / particles.box_angstrom,
        )
        stretch = extent * (np.linalg.inv(aberrations.magnification) if aberrations else np.eye(2))
        stretched = aberrations and aberrations.is_stretched
        values = transform_stretched(images, pixels, stretch) if stretched else transform(images, pixels, extent)
        values[particles.inverted[rows]] *= -1
        if aberrations:
            values *= np.exp(-1j * aberrations.odd_phase(frequencies)).astype(np.complex64)
        ctf, flipped = self._ctf(rows, frequencies, aberrations), particles.phase_flipped[rows] & ~premultiplied
        ctf[flipped] = np.abs(ctf[flipped])
        if stretched or (pixels.radius + 0.5) * extent > box / 2 + 1e-3:
            ctf *= measured(pixels, stretch, box)
        return values, ctf, deviations

    def _ctf(self, rows: np.ndarray, frequencies: np.ndarray, aberrations: Aberrations | None) -> np.ndarray:
        if self.particles.ctf is None:
            return np.ones((len(rows), frequencies.shape[1]), np.float32)
        return self.particles.ctf.evaluate(
            rows, frequencies, aberrations.even_phase(frequencies) if aberrations else None
        )

    def _without_premultiplication(
        self, images: np.ndarray, rows: np.ndarray, aberrations: Aberrations | None
    ) -> np.ndarray:
        box, pixel = images.shape[-1], self.particles.pixel_sizes[rows[0]]
        frequencies = np.array(np.meshgrid(fft.rfftfreq(box, pixel), fft.fftfreq(box, pixel))).reshape(2, -1)
        frequencies = aberrations.magnification @ frequencies if aberrations else frequencies
        ctf = self._ctf(rows, frequencies, aberrations).reshape(len(rows), box, -1)
        return fft.irfft2(fft.rfft2(images) * ctf / (ctf * ctf + np.float32(5e-4)), (box, box))


def _normalise(images: np.ndarray) -> np.ndarray:
    """Give each image a mean of 0 and noise of variance 1, in place, so that its scale on disk does not matter.

    The noise is that of the second differences between pixels. The whole variance would hold the signal and the
    neighbours too, and a particle with more of either would seem to have less contrast.
    """
    deviations = np.empty(len(images), np.float32)
    _normalise_rows(images.reshape(len(images), -1), deviations)
    return deviations


@kernel
def _normalise_rows(rows: np.ndarray, deviations: np.ndarray) -> None:
    for i in range(len(rows)):
        row, first = rows[i], rows[i, 0]
        total, square, rough = np.float32(0), np.float32(0), np.float32(0)
        for p in range(len(row)):
            total += row[p] - first  # makes a constant image exactly 0, which a rounded mean would not
        mean = first + total / np.float32(len(row))
        for p in range(len(row)):
            square += (row[p] - mean) * (row[p] - mean)
        for p in range(len(row) - 2):
            bend = (row[p] - row[p + 1]) + (row[p + 2] - row[p + 1])
            rough += bend * bend
        deviation = np.sqrt(max(rough / np.float32(6), np.float32(_LEAST_NOISE) * square) / np.float32(len(row)))
        deviations[i] = deviation if 0 < deviation < np.inf else 0
        if deviations[i] == 0:
            row[:] = 0
            continue
        scale = np.float32(1) / deviation
        for p in range(len(row)):
            row[p] = (row[p] - mean) * scale
