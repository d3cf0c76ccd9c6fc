"""The Wiener filter of a working map."""

from __future__ import annotations

import numpy as np

from ..imaging.lattice import Lattice


def wiener(lattice: Lattice, sums: np.ndarray, density: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The spectrum in `sums` = density × spectrum + noise, under a prior for each shell that `sums`
    itself gives; and the number of parameters that this fits in each voxel of the half space."""
    inside = float(lattice.sphere.mean())  # the sphere holds this much of the cube's noise
    excess = np.maximum(lattice.shell_means(np.abs(sums) ** 2 / density) - inside, 0.02)
    inverse = lattice.passband / (
        density + (inside * lattice.shell_means(density) / excess)[lattice.shell].astype(np.float32)
    )
    return sums * inverse, inverse * density * inside * np.where(lattice.wavenumbers[2] > 0, 2, 1)
