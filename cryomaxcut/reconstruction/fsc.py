"""Fourier shell correlation and resolution. A curve has a value for each of the shells 1 to (box - 1) // 2."""

from __future__ import annotations

import math
from typing import NamedTuple, Sequence

import numpy as np

from .shells import shell_sums, to_spectrum, to_volume, with_random_phases

HALF_MAP_THRESHOLD = 0.143
_FIRST_SHELLS = 2  # are passed over: they hold few voxels, and almost no contrast under a CTF
_RANDOMISE_BELOW = 0.8  # of the unmasked FSC, as in RELION
_STEADY_BOX, _MOST_DRAWS = 128, 4  # the shells of a smaller box hold too few phases for one draw to be enough
_EDGE_SHELLS = 2  # over which the mask spreads true phases into the random ones


class MaskedFsc(NamedTuple):
    """The curves of Chen et al., Ultramicroscopy 135 (2013) 24."""

    masked: np.ndarray
    randomised: np.ndarray  # masked too: the correlation that the mask makes of noise
    corrected: np.ndarray


def shell_correlation(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the FSC of two cubes."""
    return spectral_correlation(to_spectrum(first), to_spectrum(second))


def spectral_correlation(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the FSC of two spectra."""
    cross, first_power, second_power = shell_sums(first, second)[:3, 1:]
    return cross / np.maximum(np.sqrt(first_power * second_power), 1e-300)


def last_shell_above(curve: np.ndarray, threshold: float = HALF_MAP_THRESHOLD) -> int:
    """Return the last shell before the `curve` falls under `threshold`."""
    below = np.flatnonzero(curve[_FIRST_SHELLS:] < threshold)
    return int(below[0]) + _FIRST_SHELLS if len(below) else len(curve)


def resolution_angstrom(curve: np.ndarray, box_angstrom: float, threshold: float = HALF_MAP_THRESHOLD) -> float:
    """Return the resolution of `last_shell_above`."""
    return box_angstrom / last_shell_above(curve, threshold)


def masked_correlation(
    halves: Sequence[np.ndarray], unmasked: np.ndarray, mask: np.ndarray, rng: np.random.Generator
) -> MaskedFsc:
    """Return the FSC within a `mask` of the spectra of two half maps, whose FSC is `unmasked`."""

    def within_mask(spectrum: np.ndarray) -> np.ndarray:
        volume = to_volume(spectrum)
        volume *= mask
        return to_spectrum(volume)

    masked = spectral_correlation(*map(within_mask, halves))
    first_random = last_shell_above(unmasked, _RANDOMISE_BELOW) + 1
    if first_random > len(unmasked):
        return MaskedFsc(masked, masked, masked)

    def draw() -> np.ndarray:
        return spectral_correlation(*(within_mask(with_random_phases(half, first_random, rng)) for half in halves))

    draws = min(math.ceil((_STEADY_BOX / len(mask)) ** 2), _MOST_DRAWS)
    randomised = np.mean([draw() for _ in range(draws)], 0)
    corrected = (masked - randomised) / np.maximum(1 - randomised, 1e-6)
    is_corrected = np.arange(1, len(masked) + 1) >= first_random + _EDGE_SHELLS
    return MaskedFsc(masked, randomised, np.where(is_corrected, corrected, masked))
