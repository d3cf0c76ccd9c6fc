"""The residual graph: all N² common lines for O(N) work.

W_ij = -<B_i r_i, M B_j r_j>, where r_i is a residual image, B_i its back-projection and M a symmetric
filter of volumes. Two slices overlap only on their common line. W is never formed.
"""

from __future__ import annotations

import numpy as np

from ..imaging.lattice import Lattice
from ..imaging.poses import view_order
from ..kernels.gpu import processor_of
from ..kernels.slices import LANES
from ..runtime.executor import Executor

VECTORS = 8  # that are multiplied in one pass


class ResidualGraph:
    """M = G mask² G, with G the Fourier filter sqrt(`gain`).

    `images` (n, P) are this rank's centred, CTF-weighted residuals. With `folds`, every edge inside
    a fold is removed exactly, which keeps copies of one image apart. Without, only the diagonal is,
    from its Fourier-diagonal estimate.
    """

    def __init__(
        self,
        lattice: Lattice,
        images: np.ndarray,
        rotations: np.ndarray,
        gain: np.ndarray,
        mask: np.ndarray,
        executor: Executor,
        folds: np.ndarray | None = None,
    ) -> None:
        self._lattice, self._executor, self._processor = lattice, executor, processor_of(executor)
        self._images, self._rotations = self._processor.hold(images), np.ascontiguousarray(rotations, np.float32)
        self._root_gain, self._mask = np.sqrt(gain), mask.astype(np.float32)
        self._own, self._size = executor.local_slice(len(images)), int(executor.sum(len(images)))
        order = view_order(rotations)
        self._folds = (
            [order] if folds is None else [order[folds[order] == f] for f in range(executor.gather(folds).max() + 1)]
        )
        self._diagonal = np.zeros(len(images))
        if folds is None:
            # Random signs cancel the edges between particles, and leave the trace.
            signs = np.random.default_rng(0).choice([-1.0, 1.0], (self._size, LANES))[self._own]
            volumes = self._back_project(signs, self._folds[0])
            shape = lattice.sampled_sums(gain[None], images, rotations, executor)[0].astype(float)
            trace = float(np.sum(volumes * self._filter(volumes), dtype=float)) / LANES
            self._diagonal = shape * trace / max(float(executor.sum(shape.sum())), 1e-30)

    @property
    def size(self) -> int:
        return self._size

    def multiply(self, vectors: np.ndarray) -> np.ndarray:
        own = vectors[self._own]
        product = self._diagonal[:, None] * own
        for start in range(0, own.shape[1], VECTORS):
            block = own[:, start : start + VECTORS]
            sums = [self._back_project(block, rows) for rows in self._folds]
            for rows, fold_sum in zip(self._folds, sums):
                others = fold_sum if len(sums) == 1 else sum(sums) - fold_sum
                product[:, start : start + VECTORS] -= self.overlaps(
                    self._filter(others), self._images, self._rotations, rows
                )
        return self._executor.gather(product)

    def volumes(self, vectors: np.ndarray) -> np.ndarray:
        """M B r summed with the weights of each column of (size, <= 8) `vectors`."""
        return self._filter(np.sum([self._back_project(vectors[self._own], rows) for rows in self._folds], 0))

    def overlaps(
        self, volumes: np.ndarray, images: np.ndarray, rotations: np.ndarray, rows: np.ndarray | None = None
    ) -> np.ndarray:
        """(n, lanes) inner products of `images` with the slices of `volumes`; 0 but for any `rows` that are named."""
        grid, points = self._lattice.grid_of(volumes, self._executor), self._lattice.points
        out, rotations = np.zeros((len(images), len(volumes)), np.float32), np.ascontiguousarray(rotations, np.float32)
        order = view_order(rotations) if rows is None else rows
        self._processor.correlate(grid, points, images, rotations, order, out)
        return out

    def _back_project(self, block: np.ndarray, rows: np.ndarray) -> np.ndarray:
        lattice, lanes, coefficients = self._lattice, block.shape[1], np.ascontiguousarray(block, np.float32)
        shape = lattice.shape_for(lanes)
        grid = self._processor.back_project(shape, lattice.points, self._images, self._rotations, rows, coefficients)
        return self._executor.sum(lattice.drain(grid, lanes, self._executor))

    def _filter(self, volumes: np.ndarray) -> np.ndarray:
        lattice = self._lattice

        def work(lanes: np.ndarray) -> np.ndarray:
            return lattice.filtered(lattice.filtered(lanes, self._root_gain) * self._mask**2, self._root_gain)

        return self._executor.split_map(work, lattice.symmetrised(volumes, self._executor))
