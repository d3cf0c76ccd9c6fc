"""The numbers that can change which parts are reported. The level of evidence is that of `selection.level`."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Thresholds:
    """Each with its reason. docs/parts.md has the method."""

    # Standard deviations of a peak of the variance map. Noise alone often reaches 4.5, and a trial costs a few passes.
    peak_z: float = 5
    # Rounds of proposals. A strong part can hide its neighbour's peak, until it is in the model.
    rounds: int = 2
    # The energy of a volume's positive voxels less that of its negative ones, over their sum. Parts reach 0.9 or more.
    # Motions keep their mass, and stay under 0.6. The blobs of a micelle or of neighbours seldom pass 0.8.
    one_signed: float = 0.85
    # A part's density over that of the molecule's inside. At users' sizes any ripple is significant, so this is the
    # effect size. It is judged at the most even occupancy in the interval, which gives the least density.
    # A ligand that is smaller than the resolution is blurred to about 0.3.
    density: float = 0.15
    # Standard errors by which two values must fit better or worse than a Gaussian amount, for the fit to decide.
    shape_z: float = 3
    # If it does not, nothing nearby may vary by this share of the candidate's peak. A micelle is a crowd of blobs.
    crowding: float = 0.5
    # And its evidence must be this many times the z of the highest peak that is left, which is about twice that peak's
    # variance. In experimental images the crowd can be the whole molecule, of which the model holds only some blobs.
    over_leftovers: float = 1
    # The correlation from which two parts are fitted together. The others are integrated out as Gaussians.
    dependent: float = 0.1
    # A pattern of two parts is absent if it surely has under this share of what independence would give it.
    absent: float = 0.25


THRESHOLDS = Thresholds()
