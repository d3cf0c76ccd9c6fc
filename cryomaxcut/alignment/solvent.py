"""Solvent flattening for a map that images are matched to.

Of a symmetric molecule's equal poses, each image would else take the one that puts its neighbours on a haze in the map.
That feeds the haze, and the images that have a neighbour there pass for a state.
"""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from ..imaging.lattice import Lattice, separable
from ..imaging.molecule import envelope, solvent_level
from ..reconstruction.level import surface_level

_SOLVENT_AND_MOLECULE = 0.25, 0.75  # in the envelope: a domain at a quarter of full density is kept whole
# In units of the density at the surface, which is 0.45 of the full one: the least of a domain, and the least peak of a
# small piece that stands alone. The haze is such a piece, but only some of the images have a part in it.
_WEAKEST, _DENSE = 0.6, 2.2
_SMALL = 0.15  # of the largest piece
_EDGE, _GROWTH = 0.025, 3  # the mask is blurred by this much of the box, and multiplied, so that it ends outside


def flattened(lattice: Lattice, volume: np.ndarray) -> np.ndarray:
    """Return the `volume` without its solvent, and without the faint islands in that."""
    molecule = np.interp(envelope(lattice, volume), _SOLVENT_AND_MOLECULE, (0, 1)).astype(np.float32)
    return volume * molecule * _around_the_pieces(lattice, volume)


def _around_the_pieces(lattice: Lattice, volume: np.ndarray) -> np.ndarray:
    density = volume - solvent_level(lattice, volume) * lattice.sphere
    density /= surface_level(density) or 1
    pieces, count = ndimage.label(density > _WEAKEST)
    sizes = np.bincount(pieces[pieces > 0], minlength=count + 1)
    is_kept = sizes > _SMALL * sizes.max()
    is_kept[pieces[density > _DENSE]] = True
    return np.minimum(_GROWTH * separable(is_kept[pieces].astype(np.float32), lattice.blur(_EDGE)), 1)
