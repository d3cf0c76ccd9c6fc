"""Overlapping bands of frequency, and means over a neighbourhood that is as wide as a band's waves."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from ..imaging.lattice import gaussian_matrix, separable
from .shells import side_for, to_volume, weighted

_LOWEST_CENTRE = 2.5  # shells: longer waves than that have no place of their own in the box
# Of a neighbourhood, whose deviation is one wavelength. Local means vary slowly, so a coarse grid holds them.
_MOST_WIDTHS_IN_BOX = 64


@dataclass(frozen=True)
class Band:
    """The squared `gains` of all bands sum to 1, so a map is the sum of its parts, each filtered once more."""

    centre: float  # in shells
    gains: np.ndarray  # of the shells from 0 to the band's last
    side: int  # of a cube that holds the band

    def of(self, spectrum: np.ndarray) -> np.ndarray:
        """Return this band's part of a map, as a cube of `side`."""
        return to_volume(weighted(spectrum, self.gains, self.side))

    def tilted(self, gains: np.ndarray) -> Band:
        """Return the band with further `gains` for its shells."""
        return replace(self, gains=self.gains * gains[: len(self.gains)])

    @property
    def width(self) -> float:
        """The deviation of the neighbourhood, as a fraction of the box."""
        return 1 / min(self.centre, _MOST_WIDTHS_IN_BOX)

    @property
    def independent_values(self) -> float:
        """How many values of noise a local mean of squares averages."""
        coefficients = 4 * np.pi * np.arange(len(self.gains)) ** 2
        in_box = np.sum(coefficients * self.gains**2) ** 2 / np.sum(coefficients * self.gains**4)
        return float(in_box * min((2 * np.sqrt(np.pi) * self.width) ** 3, 1))


def bands_up_to(radius: int, box: int, step: float) -> list[Band]:
    """Return bands for the shells up to `radius`, from the lowest, whose centres lie a factor `step` apart."""
    count = max(int(np.log(radius / _LOWEST_CENTRE) / np.log(step)), 0) + 1
    centres = radius / step ** np.arange(count)[::-1]
    bands = []
    for centre, peak in zip(centres, np.eye(count)):
        gains = np.trim_zeros(np.sqrt(np.interp(np.arange(radius + 1), centres, peak)), "b")
        if len(gains):  # the lowest centres can lie within one shell
            bands.append(Band(float(centre), gains, side_for(len(gains) - 1, box)))
    return bands


def local_mean(values: np.ndarray, side: int, width: float) -> np.ndarray:
    """Return the mean of a cube of `values` around each point of a cube of `side`, within a `width` of the same box."""
    return separable(values, gaussian_matrix(_axis(side), _axis(len(values)), width))


def interpolated(volume: np.ndarray, side: int) -> np.ndarray:
    """Return a smooth volume on a cube of `side` that spans the same box, by linear interpolation."""
    return separable(volume.astype(np.float32), interpolation(len(volume), side))


@lru_cache(maxsize=64)
def interpolation(source: int, side: int) -> np.ndarray:
    """Return the (side, source) matrix with which `interpolated` resamples each axis."""
    return np.array([np.interp(_axis(side), _axis(source), peak) for peak in np.eye(source)], np.float32).T


def _axis(side: int) -> np.ndarray:
    """The places of a cube's voxels as the Fourier transform has them: fractions of the box, from its corner."""
    return np.arange(side) / side
