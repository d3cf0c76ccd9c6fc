"""Maps from atomic models."""

from __future__ import annotations

from typing import Sequence

import numpy as np

from ..errors import InputError

_FILLED = 0.3  # of the box: the radius that a molecule gets when no pixel size is given
_MOST_RADIUS = 0.48
_B_FACTOR = 50.0  # Å², of a well-ordered structure
_B_FACTOR_IN_PIXELS = 24.0  # in addition: the map fades before its Nyquist frequency, and so does not ring


def model_maps(
    models: Sequence[np.ndarray], box: int, pixel_size_angstrom: float | None
) -> tuple[list[np.ndarray], float]:
    """A [z, y, x] map for each (atoms, 4) array of x, y, z in Å and electrons; and the pixel size, chosen if None.

    All are centred on the first, so that aligned models stay aligned.
    """
    import finufft

    centre = np.average(models[0][:, :3], 0, models[0][:, 3])
    reach = max(float(np.linalg.norm(atoms[:, :3] - centre, axis=1).max()) for atoms in models)
    pixel = round(max(reach, 1) / _FILLED / box, 3) if pixel_size_angstrom is None else pixel_size_angstrom
    if reach > _MOST_RADIUS * box * pixel:
        raise InputError(
            f"The atoms reach {reach:.0f} Å from the centre of the first model, which does not fit a box of {box} "
            f"pixels of {pixel:g} Å. Give a larger box or pixel size, and check that the models are aligned."
        )
    squared = sum(axis**2 for axis in np.ix_(*[np.fft.fftfreq(box, pixel)] * 3))
    blur = np.exp(-(_B_FACTOR + _B_FACTOR_IN_PIXELS * pixel**2) * squared / 4)
    maps = []
    for atoms in models:
        x, y, z = np.ascontiguousarray((atoms[:, :3] - centre).T) * (2 * np.pi / box / pixel)
        spectrum = finufft.nufft3d1(z, y, x, atoms[:, 3].astype(complex), (box,) * 3, eps=1e-4, isign=-1, modeord=1)
        maps.append(np.fft.fftshift(np.fft.ifftn(spectrum * blur).real).astype(np.float32, order="C"))
    return maps, pixel
