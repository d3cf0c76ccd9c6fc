"""Local resolution: where, from band to band, the correlation of two half maps around a point falls under 0.143.

It is the windowed FSC of Cardone, Heymann and Steven, J. Struct. Biol. 184 (2013) 226, with a window that narrows as
the waves do.
"""

from __future__ import annotations

from typing import Sequence

import numpy as np

from .bands import bands_up_to
from .fsc import HALF_MAP_THRESHOLD
from .shells import shell_sums

_BAND_STEP = 2 ** (1 / 3)
_VOXELS = 48  # a side: a window is wider than that grid's steps, or nearly
_ALL_BUT = 1 - 1e-6  # so that half maps without any noise still have some
_FINEST, _COARSEST = 1.6, 0.2  # times the shell of the map's resolution: the range that is searched


def local_shells(halves: Sequence[np.ndarray], resolution_shell: int) -> np.ndarray:
    """Return a coarse cube of the shells that the spectra of two half maps reach, given that of the whole map."""
    box = len(halves[0])
    radius = min(round(_FINEST * resolution_shell), (box - 1) // 2)
    bands = [band for band in bands_up_to(radius, box, _BAND_STEP) if band.centre >= _COARSEST * resolution_shell]
    # Shells have an equal say in a band only if their noise, which is what the halves do not share, is equal.
    cross, first_power, second_power, _, counts = shell_sums(*halves)
    whitening = 1 / np.sqrt((first_power + second_power - _ALL_BUT * 2 * cross) / counts + 1e-60)
    side = min(box, _VOXELS)
    reached, before = np.full((side,) * 3, bands[0].centre), None
    is_open = np.ones(reached.shape, bool)
    for band in bands:
        first, second = map(band.tilted(whitening).of, halves)
        agreement = band.local_mean(first * second, side)
        power = band.local_mean(np.square(first, out=first) + np.square(second, out=second), side)
        correlation = 2 * agreement / (power + np.float32(1e-36))
        if before is not None:
            # The part of the way from the last band to this one at which the correlation crosses the threshold.
            way = np.clip((before - HALF_MAP_THRESHOLD) / np.maximum(before - correlation, 1e-6), 0, 1)
            reached *= _BAND_STEP ** (way * is_open)
        is_open &= correlation > HALF_MAP_THRESHOLD
        before = correlation
    return np.minimum(reached, radius)
