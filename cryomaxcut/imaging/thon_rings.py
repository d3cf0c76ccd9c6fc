"""Which of two CTFs some images have. It needs no poses: the power at each frequency follows the squared CTF."""

from __future__ import annotations

from functools import lru_cache
from typing import Iterable

import numpy as np

from .ctf import Ctf

MOST_IMAGES = 1000  # the rings of so many show at an SNR of 0.01
_MOST_SHELLS = 64
_SIGNIFICANT = 4  # standard errors
_LEAST_SWING = 0.02  # of a squared CTF from image to image: with less, they have one defocus, which shows nothing
_LEAST_IMAGES = 20


def preference(
    images: Iterable[np.ndarray], rows: np.ndarray, first: tuple[Ctf, float], second: tuple[Ctf, float]
) -> int:
    """-1 for the `first` CTF and pixel size, 1 for the `second`, and 0 if the `rows`' `images` cannot tell."""
    spectra = []
    for image in images:  # one at a time, since they may be large
        points, kept, shells = _frequencies(len(image))
        is_usable = np.isfinite(image).all() and image.min() < image.max()
        spectra.append(np.abs(np.fft.rfft2(image).ravel()[kept]) ** 2 if is_usable else np.zeros(len(kept)))
    usable = np.any(spectra, 1)
    if usable.sum() < _LEAST_IMAGES:
        return 0
    power = np.array(spectra)[usable]
    power /= power.mean(0) + 1e-30
    power /= power.mean(1, keepdims=True)
    # The molecule's own spectrum is the same at every defocus, and goes with the mean. Each shell has an equal say.
    excess = (power - power.mean(0)) / shells
    scores = []
    for ctf, pixel in (first, second):
        squares = ctf.evaluate(rows[usable], points / pixel) ** 2
        scores.append(np.sum(excess * (squares - squares.mean(0)) / np.maximum(squares.std(0), _LEAST_SWING), 1))
    lead = int(np.sign(np.mean(scores[1] - scores[0])))
    return lead if _is_positive(lead * (scores[1] - scores[0])) and _is_positive(scores[lead > 0]) else 0


@lru_cache(maxsize=1)
def _frequencies(box: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the (2, P) frequencies to compare, in cycles a pixel, their places in an rfft2, and their shells."""
    points = np.array(np.meshgrid(np.fft.rfftfreq(box), np.fft.fftfreq(box))).reshape(2, -1)
    shells = np.hypot(*points) * box
    kept = np.flatnonzero((shells > 0) & (shells < min(_MOST_SHELLS, box / 2)))
    return points[:, kept], kept, shells[kept]


def _is_positive(values: np.ndarray) -> bool:
    return bool(values.mean() > _SIGNIFICANT * values.std() / np.sqrt(len(values)))
