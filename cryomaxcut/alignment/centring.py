"""Where the molecule lies in each image, from the one thing that all its views share: their mean over all turns.

Sigworth, J. Struct. Biol. 122 (1998) 328, with a template of rings in place of a view.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..imaging.disc import centred, disc
from ..imaging.spectra import Spectra
from .search import offset_grid

_SHELLS = 8  # finer detail differs from view to view, and leaves no rings
_STEP = 0.025  # of the box
_LEAST_DEVIATION = _STEP / 4  # which rounding to the grid leaves
_ROUNDS = 6  # each sharpens the rings; they have settled after three or four
_WELL_PLACED = 0.02  # of the box: the error of a shift, beside which the molecule's own shape matters more
_DEVIATIONS = 4  # of the shifts, which are searched: picks have longer tails than a Gaussian


@dataclass(frozen=True)
class Centring:
    """The rings of centred images, and the prior of the shifts, which are fractions of the box."""

    rings: np.ndarray  # (shells,) without the CTF
    deviation: float  # along each axis
    reach: float  # no shift is longer

    @staticmethod
    def of(spectra: Spectra, shifts: np.ndarray, reach: float) -> Centring:
        """From whitened images with these (n, 2) `shifts`."""
        pixels = disc(max(r for r in range(1, _SHELLS + 1) if len(disc(r)) <= spectra.ctf.shape[1]))
        ctf = spectra.ctf[:, : len(pixels)]
        sums = pixels.shell_means(np.array([centred(spectra.values, pixels, shifts).real * ctf, ctf**2]).sum(1))
        rings = _lowest(sums[0] / (sums[1] + 1e-20), spectra)
        return Centring(rings, max(float(np.sqrt(np.mean(shifts**2))), _LEAST_DEVIATION), reach)

    def likeliest(self, spectra: Spectra, count: int) -> np.ndarray:
        """(n, at most `count`, 2) shifts on a grid, the likeliest first."""
        pixels, grid = disc(len(self.rings)), offset_grid(min(self.reach, _DEVIATIONS * self.deviation), _STEP)
        rings = np.tile(self.rings[pixels.shell - 1].astype(np.complex64), (len(grid), 1))
        weighted = spectra.values[:, : len(pixels)] * spectra.ctf[:, : len(pixels)]
        scores = weighted.view(np.float32) @ centred(rings, pixels, -grid).view(np.float32).T
        scores -= 0.5 * np.sum(grid**2, 1) / self.deviation**2
        return grid[np.argsort(-scores, 1, kind="stable")[:, :count]]


def ring_shifts(spectra: Spectra, reach: float) -> np.ndarray:
    """(n, 2) shifts of at most `reach`, for whitened images. They are off by a few percent of the box."""
    shifts, deviation = np.zeros((len(spectra), 2)), max(reach / 2, _LEAST_DEVIATION)
    for _ in range(_ROUNDS):
        shifts = replace(Centring.of(spectra, shifts, reach), deviation=deviation).likeliest(spectra, 1)[:, 0]
        deviation = Centring.of(spectra, shifts, reach).deviation
    return shifts


def _lowest(rings: np.ndarray, spectra: Spectra) -> np.ndarray:
    """As few of the `rings` as place an image well. The lowest find the centre of mass, and more the densest lobe."""
    pixels = disc(len(rings))
    slopes = 2 * np.pi * pixels.points[0] * rings[pixels.shell - 1]
    precision = np.cumsum(np.bincount(pixels.shell, slopes**2 * np.mean(spectra.ctf[:, : len(pixels)] ** 2, 0))[1:])
    return rings[: np.searchsorted(precision, _WELL_PLACED**-2) + 1]
