"""What to simulate. Scipion's form imports this: keep it light."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Sequence

from ..errors import InputError
from ..options import MAX_PARTICLES, PIXEL_SIZES

_MOST_NEIGHBOURS = 10  # a close-packed layer has 6 in contact
_MOST_DOMAINS = 3
_HUGE = 1e12  # for a ratio, a shift or an angle: past it, single precision overflows
_MOST_CONTRAST_SPREAD = 5  # it is the deviation of a logarithm


@dataclass(frozen=True)
class Recipe:
    """The fields after `seed` are the faults of experimental data. Each is off at 0, and has its own random stream."""

    particles: int = 2000
    shares: Sequence[float] | None = None  # equal when None
    snr: float = 0.1  # variance of the molecule's own images over variance of the noise, ice included
    pixel_size_angstrom: float = 5.0
    ctf: bool = True
    shift_pixels: float = 1.0  # standard deviation
    angle_error_degrees: float = 0.0  # RMS error of the poses that are written
    contrast_spread: float = 0.0
    seed: int = 0
    neighbours: float = 0.0  # mean number of other particles that reach into the box
    ice: float = 0.0  # share of the noise that is ice, whose thickness differs between micrographs
    junk: float = 0.0  # share of the picks that are no particle; they get the pose that fits best
    misaligned: float = 0.0  # share of the picks that are particles, and get the best pose far from the true one
    motion_degrees: Sequence[float] = ()  # one domain for each, which swings evenly over that range
    belt: float = 0.0  # mass of a disordered belt around the z axis, over that of the molecule
    layer: float = 0.0  # share of the six places in contact with a particle that are taken; all poses are then refined

    def check(self, states: int) -> None:
        """Raises `InputError` unless this is a recipe for so many `states`."""
        spreads = (self.shift_pixels, self.angle_error_degrees, self.contrast_spread, self.seed)
        shares = [1.0] * states if self.shares is None else self.shares
        rules = [
            (
                len(shares) == states and all(0 < share < _HUGE for share in shares),
                f"There are {states} maps, so {states} shares above 0 are needed.",
            ),
            (
                min(self.particles, self.snr, self.pixel_size_angstrom) > 0 and min(spreads) >= 0,
                "The particle count, SNR and pixel size must be above 0, and nothing else below it.",
            ),
            (self.particles <= MAX_PARTICLES, f"At most {MAX_PARTICLES:,} particles can be simulated."),
            (
                PIXEL_SIZES[0] <= self.pixel_size_angstrom <= PIXEL_SIZES[1],
                f"The pixel size must be from {PIXEL_SIZES[0]} to {PIXEL_SIZES[1]} Å.",
            ),
            (
                1 / _HUGE < self.snr < _HUGE,
                f"The SNR is {self.snr:g}; it must be from {1 / _HUGE:g} to {_HUGE:g}.",
            ),
            (
                self.shift_pixels < _HUGE and self.angle_error_degrees < _HUGE,
                f"The shifts and the errors of the angles must be numbers below {_HUGE:g}.",
            ),
            (
                self.contrast_spread <= _MOST_CONTRAST_SPREAD,
                f"The spread of the contrast is {self.contrast_spread:g}; it must be at most {_MOST_CONTRAST_SPREAD}.",
            ),
            (
                0 <= self.neighbours <= _MOST_NEIGHBOURS,
                f"The number of neighbours is {self.neighbours}; it must be from 0 to {_MOST_NEIGHBOURS}.",
            ),
            (0 <= self.layer <= 1, f"The density of the layer is {self.layer}; it must be from 0 to 1."),
            (0 <= self.ice < 1, f"The share of ice in the noise is {self.ice}; it must be at least 0 and below 1."),
            (
                self.junk >= 0 and self.misaligned >= 0 and self.junk + self.misaligned <= 1,
                f"The shares of junk and of misaligned particles are {self.junk} and {self.misaligned}; "
                "they must be at least 0, and at most 1 together.",
            ),
            (
                len(self.motion_degrees) <= _MOST_DOMAINS and all(0 <= span <= 180 for span in self.motion_degrees),
                f"At most {_MOST_DOMAINS} domains can move, each by 0 to 180 degrees.",
            ),
            (0 <= self.belt < _HUGE, f"The belt's mass is {self.belt}; it must be 0 or more, below {_HUGE:g}."),
        ]
        for holds, message in rules:
            if not holds:
                raise InputError(message)
