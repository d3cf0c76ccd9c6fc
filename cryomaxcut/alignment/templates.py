"""The slices that a pose search compares images with, compressed so that matching is one matrix product."""

from __future__ import annotations

import numpy as np

from ..imaging.disc import centred
from ..imaging.lattice import Lattice
from ..imaging.spectra import Spectra
from ..kernels.gpu import processor_of
from ..kernels.matching import ROWS, TILE
from ..runtime.executor import Executor
from .basis import Basis

_BLOCK = 512  # templates that are encoded together
_LEARNED_FROM = 500  # templates, which give the components
# The four poses of a template, as signs of its rotation's columns: as it is, from behind, turned by half, and both.
_POSES = np.array([[1, 1, 1], [1, -1, -1], [-1, -1, 1], [-1, 1, -1]])


class Templates:
    """The principal components of the slices of some maps, at each rotation and at three more that come with it."""

    def __init__(
        self,
        lattice: Lattice,
        maps: np.ndarray,
        rotations: np.ndarray,
        ctf_power: np.ndarray,
        executor: Executor,
        basis: Basis | None = None,
    ) -> None:
        """`rotations` (R, 3, 3) are a quarter of those that are tried, and `ctf_power` (P,) is the mean squared CTF.

        The `basis` of maps that are much the same spares learning one.
        """
        pixels, slices_at = lattice.disc, lattice.slicer(maps, executor)
        self._pixels, self._rotations, self._executor = pixels, rotations, executor
        self._processor = processor_of(executor)
        if basis is None:
            # At random: a stride could fall in step with the grid's turns in the plane, and show only a few of them.
            drawn = np.random.default_rng(0).permutation(len(maps) * len(rotations))[:_LEARNED_FROM]
            labels, turns = np.divmod(drawn, len(rotations))
            basis = Basis.of(pixels, slices_at(rotations[turns])[labels, np.arange(len(drawn))], ctf_power)
        self.basis = basis
        # The prior of the shift and the powers of the shells come first, in the part whose sign no pose changes.
        self._bounds = np.r_[0, pixels.radius + 1 + np.cumsum(basis.counts)]

        def encode_block(start: int) -> np.ndarray:
            codes, powers = self.basis.encode(slices_at(rotations[start : start + _BLOCK]))
            return np.dstack([np.ones_like(powers[..., :1]), -0.5 * powers, codes])

        features = np.concatenate(executor.map(encode_block, range(0, len(rotations), _BLOCK)), 1)
        self._count = len(maps) * len(rotations)
        padded = np.pad(features.reshape(self._count, -1), ((0, -self._count % TILE), (0, 0)))
        padded[self._count :, 1 : pixels.radius + 1] = -1e20  # so that these match nothing
        tiles = np.ascontiguousarray(padded.reshape(-1, TILE, padded.shape[1]).transpose(0, 2, 1))
        self._tiles = self._processor.hold(tiles)

    def match(
        self, spectra: Spectra, shifts: np.ndarray, shift_deviation: float, rng: np.random.Generator | None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each image's rotation, the number of its shift among (n, S, 2), and its log-likelihood.

        With `rng` the choice is drawn from the posterior, and else it is the best.
        """
        chunks = self._chunks(shifts)
        seeds = rng.integers(1 << 31, size=len(chunks)).tolist() if rng else [-1] * len(chunks)
        chosen, log_sums = np.zeros((len(shifts), 3), np.int64), np.empty(len(shifts))

        def work(number: int) -> None:
            rows, seed = chunks[number], seeds[number]
            images = self._encode_images(spectra, rows, shifts[rows], shift_deviation)
            outputs = chosen[rows], log_sums[rows]
            self._processor.choose_poses(images, self._tiles, self._bounds, shifts.shape[1], seed, *outputs)

        self._executor.map(work, range(len(chunks)))
        rotations = self._rotations[chosen[:, 0] % len(self._rotations)] * _POSES[chosen[:, 1], None]
        return rotations, chosen[:, 2], log_sums - np.log(len(_POSES) * self._count)

    def best_scores(self, spectra: Spectra, shifts: np.ndarray, shift_deviation: float) -> np.ndarray:
        """Return the (n, S) log-likelihood of each image's best template at each of its (n, S, 2) `shifts`."""

        def work(rows: slice) -> np.ndarray:
            images = self._encode_images(spectra, rows, shifts[rows], shift_deviation)
            return self._processor.best_scores(images, self._tiles, self._bounds)[: shifts[rows].size // 2]

        return np.concatenate(self._executor.map(work, self._chunks(shifts))).reshape(shifts.shape[:2])

    def _encode_images(self, spectra: Spectra, rows: slice, shifts: np.ndarray, shift_deviation: float) -> np.ndarray:
        """Return (n × S and some padding, features) for some `rows` of the images, at their (n, S, 2) `shifts`."""
        pixels, count, flat = self._pixels, shifts.shape[1], shifts.reshape(-1, 2)
        ctf = spectra.ctf[rows, : len(pixels)]
        weighted = np.repeat(spectra.values[rows, : len(pixels)] * ctf, count, 0)
        padded = np.zeros((len(flat) + -len(flat) % ROWS, self._bounds[-1]), np.float32)
        features = padded[: len(flat)]
        features[:, 0] = -0.5 * np.sum(flat**2, 1) / shift_deviation**2
        features[:, 1 : pixels.radius + 1] = np.repeat(pixels.shell_means(ctf**2) + 1e-10, count, 0)
        features[:, pixels.radius + 1 :] = centred(weighted, pixels, flat).view(np.float32) @ self.basis.of_images
        return padded

    def _chunks(self, shifts: np.ndarray) -> list[slice]:
        """Return the rows of (n, S, 2) `shifts` that are scored together."""
        step = max(1, self._processor.matched_together // shifts.shape[1])
        return [slice(start, start + step) for start in range(0, max(len(shifts), 1), step)]
