"""Sharpening by a B factor from a Guinier plot: Rosenthal and Henderson, J. Mol. Biol. 333 (2003) 721.

The weights and the range of the fit are those of relion_postprocess, so that the two give one number. But a shell
whose FSC is under its standard error has less say: near 0, the logarithm of its weight would decide the slope.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .fsc import last_shell_above
from .shells import shell_sums

_WILSON_ANGSTROM = 10  # at finer detail than this, a protein's own spectrum is flat
_LEAST_SHELLS = 4  # in the fit
_COARSE_START = 2 / 3  # of the resolution's shell, for a map that ends too soon for that
_NO_SIGNAL = 1e-4  # an FSC: the weights, and the fit, end before the first shell with less
_CUT_SHELLS = 2  # the width of the low-pass filter's edge, whose middle is the resolution


class Sharpening(NamedTuple):
    """How one map is sharpened."""

    gains: np.ndarray  # of the shells from 0
    b_factor: float  # Å², negative
    fitted_angstrom: tuple[float, float]  # from which resolution to which


def sharpening_for(spectrum: np.ndarray, curve: np.ndarray, box_angstrom: float) -> Sharpening:
    """Return the sharpening of a map, from the summed `spectrum` and the corrected masked FSC of its half maps."""
    resolution, end = last_shell_above(curve), last_shell_above(curve, _NO_SIGNAL)
    shells, positive = np.arange(len(curve) + 1), np.clip(np.r_[1, curve], _NO_SIGNAL, 1)
    weights = np.sqrt(2 * positive / (1 + positive))
    start = int(np.ceil(box_angstrom / _WILSON_ANGSTROM))
    if resolution < start or end - start + 1 < _LEAST_SHELLS:
        start = max(min(round(_COARSE_START * resolution), end - 1), 1)
    _, _, _, amplitudes, counts = shell_sums(spectrum, spectrum)
    squares, logarithms = (shells / box_angstrom) ** 2, np.log(weights * amplitudes / counts + 1e-300)
    fitted, say = slice(start, end + 1), np.minimum(positive * np.sqrt(counts), 1)
    slope = np.polyfit(squares[fitted], logarithms[fitted], 1, w=say[fitted])[0]
    b_factor = min(4 * float(slope), 0.0)
    kept = slice(resolution + _CUT_SHELLS // 2)
    low_pass = 0.5 + 0.5 * np.cos(np.pi * np.clip((shells[kept] - resolution) / _CUT_SHELLS + 0.5, 0, 1))
    gains = weights[kept] * np.exp(-b_factor / 4 * squares[kept]) * low_pass
    return Sharpening(gains, b_factor, (box_angstrom / start, box_angstrom / end))
