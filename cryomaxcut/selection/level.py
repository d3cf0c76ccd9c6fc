"""The level that a candidate must pass, calibrated on its own particles.

The likelihood takes the noise for white and Gaussian. Where it is not, as among neighbours, many a pair of maps gains
a little, and the more particles there are the more. What belongs to the molecule turns with it, and noise does not. So
each particle is also compared with a *decoy*: the candidate's difference as it sees it, but turned in the plane of its
image. What the decoy gains raises the level.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from scipy.linalg import orth

from ..imaging.disc import Disc
from ..imaging.poses import from_euler
from ..imaging.spectra import Spectra
from ..kernels.likelihood import Expectations
from ..mixture.e_step import Fit, stream_residuals
from ..mixture.gain import gain_over
from .evidence import SIGNIFICANT

# In standard errors. A first map that is partly wrong gives poses whose errors agree in three dimensions, and no decoy
# shows that. One state in 400 faint images then reaches up to 2 more than its decoy allows for.
_FOR_FOUND_POSES = 2
# A decoy lies anywhere, and a candidate where the noise gains most: among neighbours, up to twice as many nats.
_BEST_OVER_USUAL = 2**0.5
_MARGIN = 3  # standard errors, by which a few particles may understate what the decoy gains
_LEAST_TURN_DEGREES = 45  # a domain that is turned by less still lies on itself
_GOLDEN = (5**0.5 - 1) / 2  # its multiples spread the turns evenly, whatever rows a rank holds
_AMPLITUDES = 0.7 ** np.arange(6)  # of the candidate's difference: the best one counts
_RING_SHELLS = 0.5  # between the knots of a ring's spectrum
_CHUNK = 256  # images that stay in the cache


def calibrated_level(candidate: Fit, pair: list[int]) -> float:
    """Return the standard errors by which a `candidate` must gain, if its least distinct classes are this `pair`."""
    return _level(candidate, _decoy_z(candidate, pair))


def level_from_few(candidate: Fit, few: Fit, pair: list[int]) -> tuple[float, float]:
    """Return that level as a `few` of the candidate's particles show it, and the most that it can be."""
    z, growth = _decoy_z(few, pair), np.sqrt(candidate.sample.total / few.sample.total)
    return _level(candidate, z * growth), _level(candidate, (z + _MARGIN) * growth)


def _level(candidate: Fit, decoy_z: float) -> float:
    for_poses = _FOR_FOUND_POSES * candidate.sample.has_found_poses
    return float(SIGNIFICANT + _BEST_OVER_USUAL * max(decoy_z, 0) + for_poses)


def _decoy_z(candidate: Fit, pair: list[int]) -> float:
    overlap, power = _meet_decoys(candidate, pair)
    shares = candidate.model.shares[pair] / candidate.model.shares[pair].sum()
    in_pair, best = candidate.responsibilities[:, pair].sum(1), -np.inf
    for amplitude in _AMPLITUDES:
        offsets = amplitude * np.array([shares[1], -shares[0]])  # of the two classes from their mean
        scores = np.outer(overlap, offsets) - np.outer(power, offsets**2) / 2
        gains = in_pair * np.logaddexp.reduce(scores + np.log(shares), axis=1)
        best = max(best, gain_over(candidate, candidate.log_likelihood - gains).z)
    return best


def _meet_decoys(candidate: Fit, pair: list[int]) -> np.ndarray:
    """Return (2, N), over the noise: each decoy's overlap with its particle's residual, and its power.

    The residual is the candidate's own, so that a true difference is not taken for noise.
    """
    sample, (first, second) = candidate.sample, candidate.model.class_maps[pair]
    degrees = _LEAST_TURN_DEGREES + (sample.rows * _GOLDEN % 1) * (360 - 2 * _LEAST_TURN_DEGREES)
    rotations = candidate.poses.rotations @ from_euler(np.outer(degrees, [0, 0, 1]))
    slices_at, rings = sample.lattice.slicer((first - second)[None], sample.executor), _rings(sample.lattice.disc)
    products = np.empty((2, len(sample)))

    def keep(rows: slice, block: Spectra, expectations: Expectations) -> None:
        def measure(start: int) -> None:
            few = slice(start, start + _CHUNK)
            (decoys,) = slices_at(rotations[rows][few])
            decoys.real -= np.ascontiguousarray(decoys.real) @ rings @ rings.T
            decoys *= block.ctf[few]
            for out, other in zip(products[:, rows], (expectations.residuals[few], decoys)):
                out[few] = np.einsum("np,np->n", decoys.view(np.float32), other.view(np.float32))

        sample.executor.map(measure, range(0, len(block), _CHUNK))

    stream_residuals(sample, candidate.estimate, keep, plain=True)
    return products / candidate.state.noise_variance


@lru_cache(maxsize=8)
def _rings(pixels: Disc) -> np.ndarray:
    """Return an orthonormal (P, rings) basis of the images that no turn changes. A decoy leaves those out."""
    steps = np.hypot(*pixels.points) / _RING_SHELLS
    return orth(np.maximum(1 - np.abs(steps[:, None] - np.arange(steps.max() + 1)), 0)).astype(np.float32)
