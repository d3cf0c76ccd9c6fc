"""Sharpening by a B factor from a Guinier plot: Rosenthal and Henderson, J. Mol. Biol. 333 (2003) 721.

The weights and the range of the fit are those of relion_postprocess, so that the two give one number. But a shell
whose FSC is under its standard error has less say: near 0, the logarithm of its weight would decide the slope.
At coarser detail than 10 Å, the spectrum is that of the molecule's shape, and there is no B factor to fit.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .fsc import last_shell_above
from .shells import shell_sums

_WILSON_ANGSTROM = 10  # at finer detail than this, a protein's own spectrum is flat
_LEAST_SHELLS = 4  # in the fit, of which the map must resolve the first two
_MOST_LOG_GAIN = 30  # of a B factor that was given: the map must stay finite in single precision
_NO_SIGNAL = 1e-4  # an FSC: the weights, and the fit, end before the first shell with less
_CUT_SHELLS = 2  # the width of the low-pass filter's edge, whose middle is the resolution


class Sharpening(NamedTuple):
    """How one map is sharpened."""

    gains: np.ndarray  # of the shells from 0
    b_factor: float  # Å², negative; 0 if none was given or could be fitted
    fitted_angstrom: tuple[float, float] | None  # from which resolution to which


def sharpening_for(
    spectrum: np.ndarray, curve: np.ndarray, box_angstrom: float, b_factor: float | None = None
) -> Sharpening:
    """Return the sharpening of a map, from the summed `spectrum` and the corrected masked FSC of its half maps.

    Without a `b_factor` in Å², one is fitted if the map reaches far enough. Else the map is only weighted by its FSC.
    """
    resolution, end = last_shell_above(curve), last_shell_above(curve, _NO_SIGNAL)
    shells, positive = np.arange(len(curve) + 1), np.clip(np.r_[1, curve], _NO_SIGNAL, 1)
    weights, squares = np.sqrt(2 * positive / (1 + positive)), (shells / box_angstrom) ** 2
    start, fitted_angstrom = int(np.ceil(box_angstrom / _WILSON_ANGSTROM)), None
    if b_factor is None and resolution > start and end - start + 1 >= _LEAST_SHELLS:
        _, _, _, amplitudes, counts = shell_sums(spectrum, spectrum)
        logarithms, say = np.log(weights * amplitudes / counts + 1e-300), np.minimum(positive * np.sqrt(counts), 1)
        fitted, fitted_angstrom = slice(start, end + 1), (box_angstrom / start, box_angstrom / end)
        b_factor = min(4 * float(np.polyfit(squares[fitted], logarithms[fitted], 1, w=say[fitted])[0]), 0.0)
    b_factor, kept = b_factor or 0.0, slice(resolution + _CUT_SHELLS // 2)
    low_pass = 0.5 + 0.5 * np.cos(np.pi * np.clip((shells[kept] - resolution) / _CUT_SHELLS + 0.5, 0, 1))
    gains = weights[kept] * np.exp(np.minimum(-b_factor / 4 * squares[kept], _MOST_LOG_GAIN)) * low_pass
    return Sharpening(gains, b_factor, fitted_angstrom)
