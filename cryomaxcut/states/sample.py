"""The particles of one rank, with what stays fixed while their classes are refined."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..imaging.lattice import Lattice
from ..imaging.poses import Poses, view_order
from ..imaging.spectra import Blocks, Selection, Spectra
from ..imaging.window import WHOLE_BOX, Window
from ..reconstruction.accumulator import Accumulator
from ..runtime.executor import Executor

FOLDS = 5  # each fold is compared with maps of the other four: more would lose less data, and cost more
_RIDGE = 1e-4  # for volumes that are much alike
_MOST_COPIED = 20_000  # particles: the memory plan has room for a copy of the subset


@dataclass(frozen=True)
class Sample:
    """Particles at one resolution. Every rank holds its own rows, and may hold none."""

    spectra: Blocks  # whitened: real and imaginary parts of the noise have variance 1
    poses: Poses
    signs: np.ndarray  # ±1 at random, equal for copies of one image
    folds: np.ndarray | None  # given when some rows are copies of one image, which then share a fold
    lattice: Lattice
    refine_poses: bool
    executor: Executor
    images: np.ndarray | None = None  # given with `folds`: a number for each row, equal for copies
    subtracted: bool = False  # whether an empty image shows a state, and not a bad pick
    keeps_grams: bool = True  # whether a pass keeps its inner products, as every search needs
    window: Window = WHOLE_BOX  # that the lattice spans

    def __len__(self) -> int:
        return len(self.spectra)

    def take(self, chosen: np.ndarray) -> Sample:
        """The particles that the booleans mark. Their images are copied, unless they are many and in a store."""
        if isinstance(self.spectra, Spectra):
            return self.part(chosen, self.spectra.take(chosen))
        some = Selection(self.spectra, chosen)
        if len(some) > _MOST_COPIED:
            return self.part(chosen, some)
        return self.part(chosen, Spectra.joined([block for _, block in some.blocks()], len(self.lattice.disc)))

    def part(self, rows: np.ndarray, spectra: Blocks) -> Sample:
        """The sample of some `rows`, whose `spectra` are at hand."""
        folds, images = (None if array is None else array[rows] for array in (self.folds, self.images))
        return replace(
            self, spectra=spectra, poses=self.poses[rows], signs=self.signs[rows], folds=folds, images=images
        )

    def nudged(self, steps: np.ndarray) -> Sample:
        """After small (N, 6) `steps` of the poses, which leave `density` and what follows from it as they are."""
        moved = replace(self, poses=self.poses.moved(steps))
        vars(moved).update({name: value for name, value in vars(self).items() if name not in vars(moved)})
        return moved

    @property
    def is_cut_out(self) -> bool:
        """Whether the junk, the poses and the other nuisances were fitted before, in the whole box."""
        return self.window != WHOLE_BOX

    @cached_property
    def own(self) -> slice:
        """Where this rank's rows lie among those of all ranks."""
        return self.executor.local_slice(len(self))

    @cached_property
    def total(self) -> int:
        """Particles on all ranks."""
        return int(self.executor.sum(len(self)))

    def view_order(self, rows: slice) -> np.ndarray:
        """Of a block's `rows`, from 0. A model moves the poses too little to spoil it."""
        if (rows.start, rows.stop) not in self._orders:
            self._orders[rows.start, rows.stop] = view_order(self.poses.rotations[rows])
        return self._orders[rows.start, rows.stop]

    @cached_property
    def _orders(self) -> dict[tuple[int, int], np.ndarray]:
        return {}

    @cached_property
    def density(self) -> np.ndarray:
        """How precisely all particles together measure each Fourier voxel of a map."""
        parts = [Accumulator(self.lattice.radius) for _ in range(2)]
        for rows, block in self.spectra.blocks():
            halves = zip(parts, *(np.array_split(x, 2) for x in (block.values, block.ctf, self.poses.rotations[rows])))
            self.executor.map(lambda job: Accumulator.insert(*job), halves)
        parts[0].grid += parts[1].grid
        self.executor.sum(parts[0].grid)
        return self.lattice.density(parts[0].complete(self.lattice.symmetry))

    @cached_property
    def curvature(self) -> np.ndarray:
        """`density`, raised to the mean of each shell, which keeps a step of the maps stable where views are sparse."""
        return np.maximum(self.density, self.lattice.shell_means(self.density)[self.lattice.shell]).astype(np.float32)

    @cached_property
    def leverage(self) -> np.ndarray:
        """(bands, N): each particle's part in each of `Lattice.bands` of a map. A band's parts sum to 1.

        It is small for a crowded view, and where the CTF is weak. Any error in it reads as evidence for classes, the
        more so the more shells and the fewer particles there are: one figure for all bands gives z up to 8 on noise.
        """
        fields = self.lattice.bands / self.curvature
        sums = np.empty((len(fields), len(self)))
        for rows, block in self.spectra.blocks():
            parts = zip(
                *(np.array_split(array, self.executor.threads) for array in (block.ctf, self.poses.rotations[rows]))
            )
            sums[:, rows] = np.hstack(self.executor.map(lambda part: self.lattice.sampled_sums(fields, *part), parts))
        return sums / np.maximum(self.executor.sum(sums.sum(1)), 1e-30)[:, None]

    def energies(self, volumes: np.ndarray) -> np.ndarray:
        """(lanes, half space): each Fourier voxel's part in the squared norm of a typical particle's slice."""
        return np.abs(self.lattice.fft(volumes)) ** 2 * self.metric

    @cached_property
    def metric(self) -> np.ndarray:
        """The weight of each voxel of the half space in `energies`."""
        mates = np.where(self.lattice.wavenumbers[2] > 0, 2, 1)
        return (self.density * self.lattice.passband * mates / self.total).astype(np.float32)

    def part_in_span(self, volumes: np.ndarray, basis: np.ndarray) -> np.ndarray:
        """The sums of the volumes `basis` whose slices are nearest to those of `volumes`."""
        inside = np.flatnonzero(self.lattice.passband)
        root = np.sqrt(self.metric.ravel()[inside])

        def whitened(some: np.ndarray) -> np.ndarray:
            return (self.lattice.fft(some).reshape(len(some), -1).take(inside, 1) * root).view(np.float32).astype(float)

        spanning, sought = np.split(self.executor.split_map(whitened, np.concatenate([basis, volumes])), [len(basis)])
        gram, overlaps = spanning @ spanning.T, spanning @ sought.T
        amounts = np.linalg.solve(gram + np.diag(_RIDGE * np.diag(gram) + 1e-30), overlaps)
        return np.tensordot(amounts.T.astype(np.float32), basis, 1)

    def mean(self, values: np.ndarray) -> np.ndarray:
        """The mean over all ranks' particles of (n, ...) values."""
        return self.executor.sum(values.sum(0, dtype=float)) / self.total
