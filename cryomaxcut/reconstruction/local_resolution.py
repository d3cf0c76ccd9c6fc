"""Local resolution: where, from band to band, the correlation of two half maps around a point falls under 0.143.

It is the windowed FSC of Cardone, Heymann and Steven, J. Struct. Biol. 184 (2013) 226, in bands of frequency. The
window narrows as the waves do, down to about that of relion_postprocess --locres.
"""

from __future__ import annotations

from typing import Sequence

import numpy as np

from .bands import Band, bands_up_to, local_mean
from .fsc import HALF_MAP_THRESHOLD
from .shells import shell_sums

_BAND_STEP = 2 ** (1 / 3)
_WAVELENGTHS, _LEAST_WINDOW_ANGSTROM = 1.5, 10  # the window's standard deviation
_VOXELS = 48  # a side: a window is wider than that grid's steps, or nearly
_ALL_BUT = 1 - 1e-6  # so that half maps without any noise still have some
_FINEST, _COARSEST = 1.6, 0.2  # times the shell of the map's resolution: the range that is searched


def local_shells(halves: Sequence[np.ndarray], resolution_shell: int, box_angstrom: float) -> np.ndarray:
    """Return a coarse cube of the shells that the spectra of two half maps reach, given that of the whole map."""
    box = len(halves[0])
    radius = min(round(_FINEST * resolution_shell), (box - 1) // 2)
    bands = [band for band in bands_up_to(radius, box, _BAND_STEP) if band.centre >= _COARSEST * resolution_shell]
    # Shells have an equal say in a band only if their noise, which is what the halves do not share, is equal.
    cross, first_power, second_power, _, counts = shell_sums(*halves)
    whitening = 1 / np.sqrt((first_power + second_power - _ALL_BUT * 2 * cross) / counts + 1e-60)
    signal, side = np.maximum(cross * whitening**2, 1e-30), min(box, _VOXELS)
    # The signal falls within a band, so its correlation is that of a coarser shell than its centre.
    shells = [np.average(range(len(one.gains)), weights=one.gains**2 * signal[: len(one.gains)]) for one in bands]
    shells = np.maximum.accumulate(shells).tolist()

    def correlation_in(band: Band) -> np.ndarray:
        first, second = map(band.tilted(whitening).of, halves)
        width = max(_WAVELENGTHS * band.width, _LEAST_WINDOW_ANGSTROM / box_angstrom)
        agreement = local_mean(first * second, side, width)
        power = local_mean(np.square(first, out=first) + np.square(second, out=second), side, width)
        return 2 * agreement / (power + np.float32(1e-36))

    reached, before = np.full((side,) * 3, shells[0]), correlation_in(bands[0])
    is_open = before > HALF_MAP_THRESHOLD
    for band, step in zip(bands[1:], np.diff(shells)):
        correlation = correlation_in(band)
        # The part of this step at which the correlation crosses the threshold. The last step is extrapolated.
        way = (before - HALF_MAP_THRESHOLD) / np.maximum(before - correlation, 1e-6)
        reached += step * is_open * (way if band is bands[-1] else np.minimum(way, 1))
        is_open &= correlation > HALF_MAP_THRESHOLD
        before = correlation
    return np.clip(reached - 0.5, 1, radius)  # an FSC's resolution is its last shell before the crossing
