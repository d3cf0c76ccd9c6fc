"""The resolution at which a classification starts, from the signal on which two half sets agree."""

from __future__ import annotations

import numpy as np

from ..imaging.disc import centred, disc
from ..imaging.poses import Poses
from ..imaging.spectra import Spectra
from ..runtime.executor import Executor
from .half_sets import HalfSets

LEAST_RADIUS = 6
# The first resolution only has to show the classes: shells are added afterwards while they predict better.
_SIGNAL_KEPT = 0.96
_DIFFERENCE = 0.03  # the share of the molecule's power in a typical difference between states


def signal_to_noise(
    spectra: Spectra, poses: Poses, halves: np.ndarray, radius: int, symmetry: np.ndarray, executor: Executor
) -> np.ndarray:
    """Return the signal-to-noise ratio of one image in each of the shells 1 to `radius`. `halves` are 0 and 1."""
    pixels, sums = disc(radius), HalfSets(radius, executor, padding=1)
    sums.insert(halves, centred(spectra.values, pixels, poses.shifts), spectra.ctf, poses.rotations)
    sums.sum_over_ranks()
    first, second = (half.grid for half in sums.complete(symmetry))
    z, y, x = np.ogrid[-radius - 1 : radius + 2, -radius - 1 : radius + 2, : radius + 2]
    shell = np.rint(np.sqrt(x * x + y * y + z * z)).astype(int).ravel()
    cross = np.bincount(shell, (first[..., :2] * second[..., :2]).sum(3).ravel())[1 : radius + 1]
    weight = np.bincount(shell, (first[..., 2] * second[..., 2]).ravel())[1 : radius + 1]
    powers = executor.split_map(lambda rows: pixels.shell_means(rows.real**2 + rows.imag**2), spectra.values)
    power = executor.sum(powers.sum(0, dtype=float))
    ctf_power = executor.sum(pixels.shell_means(np.sum(spectra.ctf**2, 0, dtype=float)))
    signal = cross / np.maximum(weight, 1e-30) * ctf_power
    share = np.clip(signal / np.maximum(power, 1e-4 * power.max()), -0.5, 0.5)
    return share / (1 - share)


def signal_radius(ratios: np.ndarray, views: int) -> int:
    """Return the shell within which lies nearly all the usable signal of so many `views` with these `ratios`."""
    shells = np.arange(1, len(ratios) + 1)
    # A shell counts as far as a difference of a few percent of its power could be learned there.
    learnable = _DIFFERENCE * np.abs(ratios) * views / (2 * shells)
    energy = np.cumsum(ratios * shells * learnable / (1 + learnable))
    radius = np.argmax(energy >= _SIGNAL_KEPT * energy.max()) + 1
    return int(np.clip(radius, min(LEAST_RADIUS, len(ratios)), len(ratios)))
