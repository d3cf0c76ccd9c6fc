"""From images of the whole box to images of a window, without losing what the CTF has spread beyond it.

An image bears on a map only through its product with the CTF, which also brings the spread signal back to its place.
That product is cut. Its signal and its noise's variance are both the squared CTF, smoothed as the window sees it, so
dividing by the root of that gives an image with white noise and a CTF of its own: equation 10 of docs/reach.md.
"""

from __future__ import annotations

import numpy as np

from .disc import Disc, centred, to_images, transform
from .lattice import Lattice
from .spectra import Spectra

_LEAST_POWER = 1e-4  # of an image's largest squared CTF: past its Nyquist frequency there is none


def cut_out(images: Spectra, lattice: Lattice, places: np.ndarray, side: int, pixels: Disc) -> Spectra:
    """The `pixels` of windows of `side` pixels of the `lattice`, around (n, 2) `places` (x, y) in centred `images`."""
    box, weighted = lattice.size, centred(images.values * images.ctf, lattice.disc, -places)
    inside = slice(box // 2 - side // 2, box // 2 - side // 2 + side)
    values = transform(to_images(weighted, lattice.disc, box)[:, inside, inside], pixels)
    # The squared CTF is the spectrum of a kernel, of which a window holds the less the longer the lag is.
    reach = min(side, box // 2)
    lags = slice(box // 2 - reach, box // 2 + reach)
    overlap = (1 - np.abs(np.arange(-reach, reach)) / side).astype(np.float32)
    kernels = to_images(images.ctf**2, lattice.disc, box)[:, lags, lags] * np.outer(overlap, overlap)
    power = transform(kernels, pixels, 2 * reach / side).real * np.float32(2 * reach / box)
    ctf = np.sqrt(np.maximum(power, _LEAST_POWER * power.max(1, keepdims=True) + np.float32(1e-20)))
    return Spectra(values / ctf, ctf)
