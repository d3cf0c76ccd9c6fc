"""The one driver of projection matching: each image's pose among all rotations of a grid and some shifts.

Its callers differ only in their maps, their grid and the shifts that they offer. The simulator has a search of its
own, so that an error here does not hide in the tests.
"""

from __future__ import annotations

from typing import NamedTuple, Sequence

import numpy as np

from ..imaging.lattice import Lattice
from ..imaging.poses import Poses, quarter_grid
from ..imaging.spectra import Spectra
from ..runtime.executor import Executor
from .basis import Basis
from .templates import Templates

NO_OFFSET = np.zeros((1, 2))
_SHIFT_PHASE = 0.22  # turns, at the last shell, between the shifts that are tried


class Grid(NamedTuple):
    """The rotations that are tried, and the shells on which they are compared."""

    lattice: Lattice
    step_degrees: float
    turn: np.ndarray = np.eye(3)  # of the whole grid
    barred: np.ndarray | None = None  # views whose product with this vector is beyond ±1 are left out
    muted_shells: int = 0  # so many of the lowest have no say

    @property
    def rotations(self) -> np.ndarray:
        """A quarter of the rotations, (n, 3, 3). `Templates` adds the others."""
        rotations = self.turn @ quarter_grid(self.step_degrees, self.lattice.symmetry)
        if self.barred is None:
            return rotations
        return rotations[np.abs(rotations[:, :, 2] @ self.barred) < 1]


class Scout(NamedTuple):
    """A coarser search that goes first, and narrows the shifts to the best few and their surroundings."""

    grid: Grid
    maps: np.ndarray  # on the lattice of that grid
    kept: int
    around: np.ndarray = NO_OFFSET  # (S, 2) offsets that are then tried from each


class Match(NamedTuple):
    """The outcome of a search."""

    poses: Poses
    log_likelihood: np.ndarray  # (n,), with pose and map integrated out


class PoseSearch:
    """A search against (K, n, n, n) maps, for any number of whitened images at a fixed cost for each."""

    def __init__(
        self,
        grid: Grid,
        maps: np.ndarray,
        ctf_power: np.ndarray,
        executor: Executor,
        scouts: Sequence[Scout] = (),
        basis: Basis | None = None,
    ) -> None:
        """`ctf_power` (P,) is the mean squared CTF. The `basis` may be that of a search against like maps."""
        self._grid, self._templates = grid, Templates(grid.lattice, maps, grid.rotations, ctf_power, executor, basis)
        self.basis = self._templates.basis
        self._scouts = [
            (one, Templates(one.grid.lattice, one.maps, one.grid.rotations, ctf_power, executor)) for one in scouts
        ]

    def run(
        self,
        spectra: Spectra,
        shifts: np.ndarray,
        offsets: np.ndarray = NO_OFFSET,
        shift_deviation: float = np.inf,
        rng: np.random.Generator | None = None,
    ) -> Match:
        """Try (S, 2) or (n, S, 2) `offsets` from the (n, 2) `shifts`, under a Gaussian prior of the shift.

        With `rng`, poses are drawn from the posterior, and else they are the best.
        """
        tried = shifts[:, None] + self._narrow(spectra, shifts, offsets, shift_deviation)
        rotations, chosen, log_likelihood = self._templates.match(self._mute(spectra), tried, shift_deviation, rng)
        return Match(Poses(rotations, tried[np.arange(len(tried)), chosen]), log_likelihood)

    def _narrow(self, spectra: Spectra, shifts: np.ndarray, offsets: np.ndarray, deviation: float) -> np.ndarray:
        for scout, templates in self._scouts:
            offsets = np.broadcast_to(offsets, (len(shifts), *offsets.shape[-2:]))
            scores = templates.best_scores(spectra, shifts[:, None] + offsets, deviation)
            best = np.take_along_axis(offsets, np.argsort(-scores)[:, : scout.kept, None], 1)
            offsets = (best[:, :, None] + scout.around).reshape(len(shifts), best.shape[1] * len(scout.around), 2)
        return offsets

    def _mute(self, spectra: Spectra) -> Spectra:
        if not self._grid.muted_shells:
            return spectra
        heard = self._grid.lattice.disc.shell > self._grid.muted_shells
        return Spectra(spectra.values, spectra.ctf[:, : len(heard)] * heard)


def best_of(matches: list[Match]) -> tuple[Poses, np.ndarray]:
    """Return each image's pose in the one of `matches` that fits it best, and the number of that one."""
    poses, best = matches[0].poses, np.argmax([match.log_likelihood for match in matches], 0)
    for label, match in enumerate(matches):
        poses = poses.with_rows(best == label, match.poses[best == label])
    return poses, best


def near_offsets(lattice: Lattice, max_shift: float) -> np.ndarray:
    """Return (S, 2) offsets: no step, and one in each of six directions unless shifts are known."""
    step = _SHIFT_PHASE / lattice.radius
    return offset_grid(step * (max_shift > 0), step)


def offset_grid(reach: float, step: float) -> np.ndarray:
    """Return the (S, 2) points of a hexagonal lattice within `reach` of the origin."""
    span = np.arange(-int(reach / step) - 1, int(reach / step) + 2)
    a, b = np.meshgrid(span, span)
    points = step * np.c_[(a + b / 2).ravel(), (b * 0.75**0.5).ravel()]
    return points[np.hypot(*points.T) <= reach * 1.001]
