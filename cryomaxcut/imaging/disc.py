"""The Fourier pixels that stand for an image, and the transform that yields them.

Frequencies count cycles across the *reference box*, and shifts are fractions of that box, so images
of any size and pixel size meet in one set of units.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import fft

from ..kernels.axis_transform import AxisTransform
from ..kernels.lanes import kernel
from ..kernels.phase_shifts import centre_rows

F = np.float32
# Shells up to which two matrix products beat an FFT whose result is mostly dropped, and an inverse one.
_MOST_BY_MATRICES, _MOST_BACK_BY_MATRICES = 28, 48


@dataclass(frozen=True, eq=False)
class Disc:
    """Half of the Fourier plane up to shell `radius`, without the origin, sorted by shell.

    A smaller disc is a prefix of a larger one.
    """

    radius: int
    points: np.ndarray  # (2, P) int32: kx, ky
    shell: np.ndarray  # (P,) from 1

    def __len__(self) -> int:
        return len(self.shell)

    def shell_means(self, values: np.ndarray) -> np.ndarray:
        """The mean of (..., P) `values` over each shell: (..., radius)."""
        starts = np.searchsorted(self.shell, np.arange(1, self.radius + 1))
        return np.add.reduceat(values, starts, axis=-1) / np.bincount(self.shell)[1:].astype(np.float32)


@lru_cache(maxsize=None)
def disc(radius: int) -> Disc:
    ky, kx = np.mgrid[-radius : radius + 1, 0 : radius + 1].reshape(2, -1)
    shell = np.rint(np.hypot(kx, ky)).astype(np.int32)
    kept = np.flatnonzero((shell <= radius) & ((kx > 0) | (ky > 0)))
    kept = kept[np.lexsort((np.arctan2(ky, kx)[kept], shell[kept]))]
    return Disc(radius, np.array([kx[kept], ky[kept]], np.int32), shell[kept])


def nyquist_radius(box: int) -> int:
    """The last shell whose pixels all have a Friedel mate."""
    return (box - 1) // 2


def transform(images: np.ndarray, pixels: Disc, extent: float = 1.0) -> np.ndarray:
    """(n, P) unitary Fourier coefficients of (n, box, box) images about the pixel box // 2.

    `extent` is the images' width over the reference box's. Frequencies past their Nyquist are 0.
    """
    box, radius = images.shape[-1], pixels.radius
    kx, ky = pixels.points
    if abs(extent - 1) < 1e-5 and _MOST_BY_MATRICES < radius <= nyquist_radius(box):
        places, factors = _in_transform(pixels, box)
        spectrum = fft.rfft(images.astype(F, copy=False), axis=2)
        columns = spectrum[:, :, : radius + 1]
        if not np.may_share_memory(done := fft.fft(columns, axis=1, overwrite_x=True), columns):
            columns[:] = done
        return _picked(spectrum.reshape(len(images), -1), places, factors)
    along_x = _waves(box, radius, round(extent, 6))[0]
    lines = images.astype(F, copy=False).transpose(1, 0, 2).reshape(-1, box)  # as `to_images` has them
    planes = _along_y(box, radius, round(extent, 6))((lines @ along_x).view(np.complex64).reshape(1, box, -1))
    places = (ky + radius) * len(images) * (radius + 1) + kx
    spectrum = planes.ravel().take(np.arange(len(images))[:, None] * (radius + 1) + places)
    if (radius + 0.5) * extent > box / 2 + 1e-3:
        spectrum *= measured(pixels, extent * np.eye(2), box)
    return spectrum


@kernel
def _picked(rows: np.ndarray, places: np.ndarray, factors: np.ndarray) -> np.ndarray:
    out = np.empty((len(rows), len(places)), np.complex64)
    for i in range(len(rows)):
        for p in range(len(places)):
            out[i, p] = rows[i, np.uint64(places[p])] * factors[p]
    return out


def transform_stretched(images: np.ndarray, pixels: Disc, stretch: np.ndarray) -> np.ndarray:
    """As `transform`, but at the images' frequencies `stretch` @ k, for a (2, 2) matrix that is near a multiple of 1.

    A shear of the images along y leaves sums that can be taken an axis at a time.
    """
    box, radius, (kx, ky) = images.shape[-1], pixels.radius, pixels.points
    (a, b), (c, d) = stretch.T
    place, along_x, along_y = np.arange(box) - box // 2, np.arange(radius + 1), np.arange(-radius, radius + 1)

    def waves(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return np.exp(-2j * np.pi / box * np.outer(first, second)).astype(np.complex64)

    sheared = fft.irfft(fft.rfft(images, axis=1) * waves(np.arange(box // 2 + 1), c / d * place), box, axis=1)
    rows = (sheared.reshape(-1, box) @ waves(place, (a - b * c / d) * along_x).view(F)).view(np.complex64)
    rows = rows.reshape(len(images), box, radius + 1) * waves(place, b * along_x)
    spectrum = (
        (waves(d * along_y, place) @ rows).reshape(len(images), -1).take((ky + radius) * (radius + 1) + kx, axis=1)
    )
    return spectrum * (measured(pixels, stretch, box) / F(box))


def measured(pixels: Disc, stretch: np.ndarray, box: int) -> np.ndarray:
    """(P,) 1 where the frequency `stretch` @ k lies within the Nyquist frequency of a `box`, else 0."""
    return (np.hypot(*(stretch @ pixels.points)) < box / 2).astype(F)


@lru_cache(maxsize=8)
def _in_transform(pixels: Disc, box: int) -> tuple[np.ndarray, np.ndarray]:
    """Where the `pixels` lie in a real FFT, and the factors that make it unitary and centre it."""
    kx, ky = pixels.points.astype(np.intp)
    factors = np.exp(2j * np.pi * (kx + ky) * (box // 2) / box) / box
    return ky % box * (box // 2 + 1) + kx, factors.astype(np.complex64)


@lru_cache(maxsize=64)
def _waves(box: int, radius: int, extent: float) -> tuple[np.ndarray, np.ndarray]:
    waves = np.exp(-2j * np.pi * extent / box * np.outer(np.arange(-radius, radius + 1), np.arange(box) - box // 2))
    waves = (waves / np.sqrt(box)).astype(np.complex64)
    return np.ascontiguousarray(waves[radius:].T).view(F), waves


@lru_cache(maxsize=64)
def _along_y(box: int, radius: int, extent: float) -> AxisTransform:
    return AxisTransform.of(_waves(box, radius, extent)[1])


@lru_cache(maxsize=64)
def _waves_back(box: int, radius: int) -> tuple[np.ndarray, AxisTransform]:
    along_x, along_y = _waves(box, radius, 1.0)
    return 2 * along_x.T, AxisTransform.of(along_y.conj().T)  # each pixel stands for its Friedel mate too


def to_images(values: np.ndarray, pixels: Disc, box: int) -> np.ndarray:
    """The inverse of `transform`: (n, box, box) images with zero mean. They need not be contiguous."""
    (kx, ky), radius, count = pixels.points, pixels.radius, len(values)
    if radius > _MOST_BACK_BY_MATRICES:
        plane = np.zeros((count, box, box // 2 + 1), np.complex64)
        plane[:, ky, kx] = values
        plane[:, -ky[kx == 0], 0] = values[:, kx == 0].conj()
        return fft.fftshift(fft.irfft2(plane, (box, box), norm="ortho"), axes=(1, 2))
    along_x, along_y = _waves_back(box, radius)
    planes = np.zeros((2 * radius + 1, count, radius + 1), np.complex64)
    _scatter(np.ascontiguousarray(values, np.complex64), pixels.points, planes)
    rows = along_y(planes.reshape(1, len(planes), -1)).view(F).reshape(box * count, 2 * (radius + 1))
    return (rows @ along_x).reshape(box, count, box).transpose(1, 0, 2)


def squared(values: np.ndarray, pixels: Disc, wanted: Disc) -> np.ndarray:
    """The `wanted` Fourier pixels of the squares of the images whose `pixels` have these `values`."""
    box = 2 * pixels.radius + wanted.radius + 2  # in a smaller one, the square would alias
    return transform(to_images(values, pixels, box) ** 2, wanted)


@kernel
def _scatter(values: np.ndarray, points: np.ndarray, planes: np.ndarray) -> None:
    """Into [ky, image, kx], so that one matrix product transforms an axis of all the images."""
    flat, radius = planes.reshape(-1), planes.shape[2] - 1
    places = ((points[1] + radius) * planes[0].size + points[0]).astype(np.uint64)
    for i in range(len(values)):
        for p in range(len(places)):
            flat[places[p] + np.uint64(i * (radius + 1))] = values[i, p]


def centred(values: np.ndarray, pixels: Disc, shifts: np.ndarray) -> np.ndarray:
    """The `pixels` of (n, >= P) `values`, with the (n, 2) `shifts` undone."""
    out = np.empty((len(values), len(pixels)), np.complex64)
    centre_rows(np.ascontiguousarray(values).view(F), pixels.points, np.ascontiguousarray(shifts, float), out.view(F))
    return out
