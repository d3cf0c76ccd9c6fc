"""The particles of one rank, with what stays fixed while their classes are refined."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.ndimage import maximum_filter, uniform_filter

from ..imaging.lattice import Lattice
from ..imaging.poses import Poses, view_order
from ..imaging.spectra import Blocks, Selection, Spectra
from ..imaging.window import WHOLE_BOX, Window
from ..reconstruction.half_sets import HalfSets
from ..runtime.executor import Executor

FOLDS = 5  # each fold is compared with maps of the other four: more would lose less data, and cost more
_RIDGE = 1e-4  # for volumes that are much alike
# A view that many particles share is a thin plane of density. Its voxels and those beside it would each correct the
# same residual in full, and the M step would swing ever further. So they all get this many times its excess over their
# mean, which is half as much again as its height. A smooth density has no excess.
_PLANE_EXCESS = 3
_HALF_SPACE = ("wrap", "wrap", "mirror")
_MOST_COPIED = 20_000  # particles: the memory plan has room for a copy of the subset


@dataclass(frozen=True)
class Sample:
    """Whitened particles with poses, at one resolution. Every rank holds its own, and may hold none."""

    spectra: Blocks  # whitened: real and imaginary parts of the noise have variance 1
    poses: Poses
    rows: np.ndarray  # (N,) of the input
    probe_signs: np.ndarray  # (N,) ±1 at random, equal for copies of one image
    lattice: Lattice
    executor: Executor
    refine_poses: bool = False
    has_found_poses: bool = False  # whether they came from these images alone, and not with the input
    folds: np.ndarray | None = None  # given when some rows are copies of one image, which then share a fold
    image_ids: np.ndarray | None = None  # given with `folds`: a number for each row, equal for copies
    subtracted: bool = False  # whether an empty image shows a state, and not a bad pick
    keeps_grams: bool = True  # whether an E step keeps its inner products, as every search needs
    window: Window = WHOLE_BOX  # that the lattice spans
    given_poses: Poses | None = None  # those before any particle was realigned, if one was

    def __len__(self) -> int:
        return len(self.spectra)

    @property
    def in_memory(self) -> Spectra:
        """The images of a sample that is not kept in a store."""
        assert isinstance(self.spectra, Spectra)
        return self.spectra

    @property
    def is_cut_out(self) -> bool:
        """Whether the junk, the poses and the other nuisances were fitted before, in the whole box."""
        return self.window != WHOLE_BOX

    def take(self, chosen: np.ndarray) -> Sample:
        """Return the particles that the booleans mark. Their images are copied, unless they are many and in a store."""
        if isinstance(self.spectra, Spectra):
            return self.part(chosen, self.spectra.take(chosen))
        selection = Selection(self.spectra, chosen)
        if len(selection) > _MOST_COPIED:
            return self.part(chosen, selection)
        blocks = [block for _, block in selection.blocks()]
        return self.part(chosen, Spectra.joined(blocks, len(self.lattice.disc)))

    def part(self, chosen: np.ndarray, spectra: Blocks) -> Sample:
        """Return the `chosen` particles, whose `spectra` are at hand."""
        return replace(
            self,
            spectra=spectra,
            poses=self.poses[chosen],
            rows=self.rows[chosen],
            given_poses=self.given_poses and self.given_poses[chosen],
            probe_signs=self.probe_signs[chosen],
            folds=None if self.folds is None else self.folds[chosen],
            image_ids=None if self.image_ids is None else self.image_ids[chosen],
        )

    def at_poses(self, poses: Poses) -> Sample:
        """Return the same images at other `poses`."""
        return replace(self, poses=poses)

    def nudge(self, steps: np.ndarray) -> Sample:
        """Return the sample after small (N, 6) `steps` of its poses. It keeps `density` and what follows from that."""
        moved = self.at_poses(self.poses.moved(steps))
        cached = {name: value for name, value in vars(self).items() if name not in vars(moved)}
        vars(moved).update(cached)
        return moved

    def refresh(self) -> Sample:
        """Return the sample without what it has cached, which is stale after a whitening or after many nudges."""
        return replace(self)

    @cached_property
    def local(self) -> slice:
        """The place of this rank's particles among those of all ranks."""
        return self.executor.local_slice(len(self))

    @cached_property
    def total(self) -> int:
        """The number of particles on all ranks."""
        return int(self.executor.sum(len(self)))

    @property
    def global_index(self) -> np.ndarray:
        """The (N,) number of each particle among those of all ranks."""
        return np.arange(self.total)[self.local]

    def thinned_to(self, most: int) -> np.ndarray:
        """Return (N,) booleans that mark evenly spaced particles, at most so many on all ranks together."""
        return self.global_index % (self.total // most + 1) == 0

    def count(self, chosen: np.ndarray) -> int:
        """Return how many particles the booleans mark on all ranks."""
        return int(self.executor.sum(chosen.sum()))

    def mean(self, values: np.ndarray) -> np.ndarray:
        """Return the mean of (N, ...) values over the particles of all ranks."""
        return self.executor.sum(values.sum(0, dtype=float)) / self.total

    def view_order(self, block: slice) -> np.ndarray:
        """Return the order of like views within a `block`, from 0. A refinement moves poses too little to spoil it."""
        key = block.start, block.stop
        if key not in self._view_orders:
            self._view_orders[key] = view_order(self.poses.rotations[block])
        return self._view_orders[key]

    @cached_property
    def _view_orders(self) -> dict[tuple[int, int], np.ndarray]:
        return {}

    @cached_property
    def density(self) -> np.ndarray:
        """The precision with which all particles together measure each Fourier voxel of a map."""
        sums = HalfSets(self.lattice.radius, self.executor)
        for rows, block in self.spectra.blocks():
            sums.insert(np.arange(len(block)) % 2, block.values, block.ctf, self.poses.rotations[rows])
        return sums.pool().density(self.lattice)

    @cached_property
    def curvature(self) -> np.ndarray:
        """The density, raised to keep an M step stable: where views are sparse, and beside a plane that many share."""
        shell_means = self.lattice.shell_means(self.density)[self.lattice.shell]
        relative, inside = self.density / shell_means, self.lattice.passband
        sums, counts = (uniform_filter(field, 3, mode=_HALF_SPACE) for field in (relative * inside, inside))
        excess = maximum_filter((relative - sums / np.maximum(counts, 1e-3)) * inside, 3, mode=_HALF_SPACE)
        return (shell_means * np.maximum(np.maximum(relative, 1), _PLANE_EXCESS * excess)).astype(np.float32)

    @cached_property
    def leverage(self) -> np.ndarray:
        """The (bands, N) part of each particle in each of `Lattice.bands` of a map. A band's parts sum to 1.

        It is small for a crowded view, and where the CTF is weak. Any error in it reads as evidence for classes, the
        more so the more shells and the fewer particles there are: one figure for all bands gives z up to 8 on noise.
        """
        fields, executor = self.lattice.bands / self.curvature, self.executor
        sums = np.empty((len(fields), len(self)))
        for rows, block in self.spectra.blocks():
            sums[:, rows] = self.lattice.sampled_sums(fields, block.ctf, self.poses.rotations[rows], executor)
        totals = executor.sum(sums.sum(1))
        return sums / np.maximum(totals, 1e-30)[:, None]

    @cached_property
    def metric(self) -> np.ndarray:
        """The weight of each voxel of the half space in `energies`."""
        mates = np.where(self.lattice.wavenumbers[2] > 0, 2, 1)
        return (self.density * self.lattice.passband * mates / self.total).astype(np.float32)

    def energies(self, volumes: np.ndarray) -> np.ndarray:
        """Return (volumes, half space): each Fourier voxel's part in the squared norm of a typical slice."""
        return np.abs(self.lattice.fft(volumes)) ** 2 * self.metric

    def part_in_span(self, volumes: np.ndarray, basis: np.ndarray) -> np.ndarray:
        """Return the sums of the volumes `basis` whose slices are nearest to those of `volumes`."""
        inside = np.flatnonzero(self.lattice.passband)
        root = np.sqrt(self.metric.ravel()[inside])

        def whiten(some: np.ndarray) -> np.ndarray:
            spectra = self.lattice.fft(some).reshape(len(some), -1).take(inside, 1)
            return (spectra * root).view(np.float32).astype(float)

        whitened = self.executor.split_map(whiten, np.concatenate([basis, volumes]))
        spanning, sought = np.split(whitened, [len(basis)])
        gram, overlaps = spanning @ spanning.T, spanning @ sought.T
        amounts = np.linalg.solve(gram + np.diag(_RIDGE * np.diag(gram) + 1e-30), overlaps)
        return np.tensordot(amounts.T.astype(np.float32), basis, 1)
