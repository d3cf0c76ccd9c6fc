"""From images of the whole box to images of a window, without losing what the CTF has spread beyond it.

An image bears on a map only through its product with the CTF, which also brings the spread signal back to its place.
That product is cut. Its signal and its noise's variance are both the squared CTF, smoothed as the window sees it, so
dividing by the root of that gives an image with white noise and a CTF of its own: equation 10 of docs/methods.md.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from .disc import Disc, centred
from .lattice import Lattice
from .spectra import Spectra

_LEAST_POWER = 1e-4  # of an image's largest squared CTF: past its Nyquist frequency there is none


def cut_out(images: Spectra, lattice: Lattice, places: np.ndarray, side: int, pixels: Disc) -> Spectra:
    """The `pixels` of windows of `side` pixels of the `lattice`, around (n, 2) `places` (x, y) in centred `images`."""
    cropping, smoothing = _kernels(lattice.disc, lattice.size, pixels, side)
    values = _convolved(centred(images.values * images.ctf, lattice.disc, -places), lattice.disc, cropping, pixels)
    power = _convolved(images.ctf**2, lattice.disc, smoothing, pixels)
    ctf = np.sqrt(np.maximum(power, _LEAST_POWER * power.max(1, keepdims=True) + np.float32(1e-20)))
    return Spectra(values / ctf, ctf)


@lru_cache(maxsize=1)
def _kernels(source: Disc, box: int, target: Disc, side: int) -> tuple[np.ndarray, np.ndarray]:
    """Along one axis, from the frequencies of the box to those of the window: Dirichlet's kernel, and Fejér's."""
    wide, narrow = (np.arange(-pixels.radius, pixels.radius + 1) for pixels in (source, target))
    phases, reach = 2j * np.pi * (wide / box - narrow[:, None] / side)[:, :, None], min(side, box // 2)
    places, lags = np.arange(side) - side // 2, np.arange(-reach, reach)
    cropping = np.exp(phases * places).sum(2) / np.sqrt(side * box)
    smoothing = np.exp(phases * lags).real @ (1 - np.abs(lags) / side) / box
    return cropping.astype(np.complex64), smoothing.astype(np.float32)


def _convolved(values: np.ndarray, source: Disc, kernel: np.ndarray, target: Disc) -> np.ndarray:
    """The (n, P) `values` of real images, with the `kernel` applied along both axes."""
    radius, (kx, ky), (jx, jy) = source.radius, source.points, target.points
    plane = np.zeros((len(values), (2 * radius + 1) * (radius + 1)), values.dtype)
    plane[:, (ky + radius) * (radius + 1) + kx] = values
    rows = (plane.reshape(-1, radius + 1) @ kernel[:, radius:].T).reshape(len(values), 2 * radius + 1, -1)
    half, places = (kernel @ rows).reshape(len(values), -1), jy * len(kernel) + jx
    centre = half.shape[1] // 2
    return half.take(centre + places, 1) + half.take(centre - places, 1).conj()  # with the Friedel mates' part
