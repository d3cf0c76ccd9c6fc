"""Whether a fault in the input explains the classes better than states do."""

from __future__ import annotations

from .states import Ending

FOLLOWS = 0.15  # share of the variance of the classes that something other than structure explains
_INVERTED = -0.3  # of class 1's density: no state has so much of its negative


def fault_behind_classes(explained_by_pixel_size: float, densities: list[float], subtracted: bool) -> Ending | None:
    """Return the fault, or None.

    The first argument is the share of the split that follows a pixel size which is in doubt, and `densities` are
    those of the classes' maps over that of the first.
    """
    if explained_by_pixel_size > FOLLOWS:
        return Ending.PIXEL_SIZE
    if not subtracted and any(density < _INVERTED for density in densities):
        return Ending.SIGN
    return None
