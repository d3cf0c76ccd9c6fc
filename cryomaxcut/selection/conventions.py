"""Which convention the images follow: one sign of contrast or two, and a plain, flipped or premultiplied CTF."""

from __future__ import annotations

from enum import IntEnum

import numpy as np

from ..imaging.ctf_traces import power_at_zeros
from ..imaging.disc import Disc
from ..imaging.spectra import Spectra
from ..mixture.contrast_signs import Chain, fit_chain, inverted_probability
from .evidence import z_of_mean

_LEAST_NEGATIVE = 8  # images beyond half the usual size: fewer make neither a peak nor a class
_CLEAR_NATS = 20  # four standard errors are 8, and the chain has a few numbers more to fit
# The mean of the inverted images is minus that of the others, at this correlation and relative size at least. Picks
# that lie between particles are dark in the middle too, but fainter and of another shape.
_SAME_SHAPE, _SAME_SIZE = 0.9, 0.6
_EMPTY = 0.2  # of the power at the CTF's peaks. Experimental images have 0.5 or more at its zeros


class CtfTreatment(IntEnum):
    """What was done to the images."""

    UNKNOWN = 0
    PLAIN = 1
    FLIPPED = 2
    PREMULTIPLIED = 3
    EMPTY_ZEROS = 4  # premultiplied, or free of noise


def ctf_treatment(spectra: Spectra, pixels: Disc, sign_scores: np.ndarray, level: float) -> CtfTreatment:
    """Return what was done to centred images with these `ctf_traces.sign_scores`, at so many standard errors."""
    z = z_of_mean(sign_scores)
    if z > level:
        return CtfTreatment.PLAIN
    power = power_at_zeros(spectra, pixels)
    has_empty_zeros = power is not None and power < _EMPTY
    if z < -level:
        return CtfTreatment.PREMULTIPLIED if has_empty_zeros else CtfTreatment.FLIPPED
    return CtfTreatment.EMPTY_ZEROS if has_empty_zeros else CtfTreatment.UNKNOWN


def has_negatives(amplitudes: np.ndarray) -> bool:
    """Return whether enough `amplitudes` are clearly negative to be worth a closer look."""
    return bool(np.sum(amplitudes < -np.median(np.abs(amplitudes)) / 2) >= _LEAST_NEGATIVE)


def two_signs(amplitudes: np.ndarray, rings: np.ndarray) -> Chain | None:
    """Return the chain of signs if it explains the images clearly better than one sign does, or else None.

    Most of their (n,) `amplitudes` are positive, and `rings` (n, shells) are their means over all turns.
    """
    if not (np.median(np.abs(amplitudes)) and has_negatives(amplitudes)):
        return None
    chain = fit_chain(amplitudes)
    holds = chain.nats > _CLEAR_NATS and _are_opposite(rings, inverted_probability(chain, amplitudes))
    return chain if holds else None


def _are_opposite(rings: np.ndarray, probability: np.ndarray) -> bool:
    """Return whether the mean `rings` of the images that have this `probability` are minus those of the others."""
    other, plain = (weights @ rings / (weights.sum() + 1e-9) for weights in (probability, 1 - probability))
    sizes = np.linalg.norm([other, plain], axis=1)
    return bool(-other @ plain > _SAME_SHAPE * sizes.prod() and sizes.min() > _SAME_SIZE * sizes.max())
