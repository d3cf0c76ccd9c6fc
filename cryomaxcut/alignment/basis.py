"""The principal components of a map's slices, in the four parts of `kernels.matching`."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..imaging.disc import Disc

_ENERGY_KEPT, _MOST_COMPONENTS = 0.98, 128


class Basis(NamedTuple):
    """Matrices that take the 2 P floats of a slice, or of an image times its CTF, to its components."""

    of_slices: np.ndarray
    of_images: np.ndarray
    counts: list[int]  # of the components in each part
    sums: np.ndarray  # (2 P, shells + 1) take squared floats to the power of each shell, and to that through the CTF

    @staticmethod
    def of(pixels: Disc, slices: np.ndarray, ctf_power: np.ndarray) -> Basis:
        """Return the basis of (n, P) `slices` as they are seen through a CTF of this mean square."""
        root = np.sqrt(pixels.shell_means(ctf_power[: len(pixels)]) + 1e-12)[pixels.shell - 1]
        scale = np.repeat(root, 2).astype(np.float32)[:, None]
        axes, counts = _principal_axes(pixels, slices.view(np.float32) * scale.T)
        in_shells = np.repeat(pixels.shell, 2)[:, None] == np.arange(1, pixels.radius + 1)
        return Basis(axes * scale, axes / scale, counts, np.c_[in_shells, scale**2].astype(np.float32))

    def encode(self, slices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the components of (..., P) `slices`, which are overwritten, and the power that these hold by shell."""
        flat = slices.view(np.float32)
        codes, powers = flat @ self.of_slices, np.square(flat, out=flat) @ self.sums
        kept = np.sum(codes**2, -1, keepdims=True) / np.maximum(powers[..., -1:], 1e-30)
        return codes, powers[..., :-1] * kept


class _Part(NamedTuple):
    """Orthonormal sums of pairs of an image's floats, which a half turn and a mirror each leave alone or negate."""

    first: np.ndarray
    second: np.ndarray
    weights: np.ndarray  # (2, sums)


def _principal_axes(pixels: Disc, slices: np.ndarray) -> tuple[np.ndarray, list[int]]:
    """Return the (2 P, components) axes of (n, 2 P) `slices` at all four poses, part by part, and each part's count."""
    parts = _parts(pixels)
    sums = (slices[:, part.first] * part.weights[0] + slices[:, part.second] * part.weights[1] for part in parts)
    spectra = [np.linalg.eigh(columns.T @ columns) for columns in sums]
    energy = np.sort(np.concatenate([values for values, _ in spectra]))[::-1]
    last = min(int(np.searchsorted(np.cumsum(energy), _ENERGY_KEPT * energy.sum())), _MOST_COMPONENTS - 1)
    columns = []
    for part, (values, vectors) in zip(parts, spectra):
        kept = vectors[:, values >= energy[min(last, len(energy) - 1)]]
        columns.append(np.zeros((slices.shape[1], kept.shape[1]), np.float32))
        columns[-1][part.first] += part.weights[0][:, None] * kept
        columns[-1][part.second] += part.weights[1][:, None] * kept
    return np.hstack(columns), [one.shape[1] for one in columns]


@lru_cache(maxsize=None)
def _parts(pixels: Disc) -> list[_Part]:
    """Return the real floats that are even in ky, those that are odd, and the same of the imaginary ones."""
    kx, ky = pixels.points
    place_of = {point: place for place, point in enumerate(zip(kx, ky))}
    mirrored = np.array([place_of[x, -y if x else y] for x, y in zip(kx, ky)])
    parts = []
    for imaginary, sign in ((0, 1), (0, -1), (1, 1), (1, -1)):
        # The mirror image of a pixel on the y axis is its conjugate.
        is_alone = np.where(kx == 0, sign == 1 - 2 * imaginary, (ky == 0) & (sign == 1))
        places = np.flatnonzero(is_alone | ((kx > 0) & (ky > 0)))
        weights = np.where(is_alone[places], [[1], [0]], [[0.5**0.5], [sign * 0.5**0.5]]).astype(np.float32)
        parts.append(_Part(2 * places + imaginary, 2 * mirrored[places] + imaginary, weights))
    return parts
