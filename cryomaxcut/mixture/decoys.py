"""Rotated controls, or *decoys*: a volume as each particle sees it, but turned in the plane of its image.

What belongs to the molecule turns with it. So a decoy fits only noise that is stronger, or less Gaussian, than the
model has it.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from scipy.linalg import orth

from ..imaging.disc import Disc
from ..imaging.poses import from_euler
from ..imaging.spectra import Spectra
from ..kernels.likelihood import Expectations
from .e_step import Fit, stream_residuals

AMPLITUDES = 0.7 ** np.arange(6)  # at which a decoy is tried: the best one counts
_LEAST_TURN_DEGREES = 45  # a domain that is turned by less still lies on itself
_GOLDEN = (5**0.5 - 1) / 2  # its multiples spread the turns evenly, whatever rows a rank holds
_RING_SHELLS = 0.5  # between the knots of a ring's spectrum
_CHUNK = 256  # images that stay in the cache


def meet_decoys(fit: Fit, volumes: np.ndarray) -> np.ndarray:
    """Return (2, L, N), over the noise: the overlap with each residual of the decoys of L `volumes`, and their power.

    The residuals are those of the `fit`, so that a true difference is not taken for noise.
    """
    degrees = _LEAST_TURN_DEGREES + (fit.sample.rows * _GOLDEN % 1) * (360 - 2 * _LEAST_TURN_DEGREES)
    return meet_slices(fit, volumes, fit.poses.rotations @ from_euler(np.outer(degrees, [0, 0, 1])))


def meet_slices(fit: Fit, volumes: np.ndarray, rotations: np.ndarray) -> np.ndarray:
    """Return the same for the slices of the `volumes` at any (N, 3, 3) `rotations`."""
    sample = fit.sample
    slices_at, rings = sample.lattice.slicer(volumes, sample.executor), _rings(sample.lattice.disc)
    products = np.empty((2, len(volumes), len(sample)))

    def keep(rows: slice, block: Spectra, expectations: Expectations) -> None:
        def measure(start: int) -> None:
            few = slice(start, start + _CHUNK)
            decoys = slices_at(rotations[rows][few])
            decoys.real -= np.ascontiguousarray(decoys.real) @ rings @ rings.T
            decoys *= block.ctf[few]
            for out, other in zip(products[:, :, rows], (expectations.residuals[few], decoys)):
                out[:, few] = np.einsum("...p,...p->...", decoys.view(np.float32), other.view(np.float32))

        sample.executor.map(measure, range(0, len(block), _CHUNK))

    stream_residuals(sample, fit.estimate, keep, plain=True)
    return products / fit.state.noise_variance


@lru_cache(maxsize=8)
def _rings(pixels: Disc) -> np.ndarray:
    """Return an orthonormal (P, rings) basis of the images that no turn changes. A decoy leaves those out."""
    steps = np.hypot(*pixels.points) / _RING_SHELLS
    return orth(np.maximum(1 - np.abs(steps[:, None] - np.arange(steps.max() + 1)), 0)).astype(np.float32)
