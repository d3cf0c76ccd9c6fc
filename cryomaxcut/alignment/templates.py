"""The slices that a pose search compares images with, compressed so that matching is one matrix product."""

from __future__ import annotations

import numpy as np

from ..imaging.disc import centred
from ..imaging.lattice import Lattice
from ..imaging.spectra import Spectra
from ..kernels.lanes import kernel
from ..runtime.executor import Executor

_BLOCK, _ROWS = 512, 384  # templates and shifted images that are scored at a time, so that the scores stay in cache
_ENERGY_KEPT, _MOST_COMPONENTS = 0.98, 128
_LUCK = np.random.default_rng(0).gumbel(size=100_003).astype(np.float32)  # drawn once, and read from a random place
_LEARNED_FROM = 2000  # templates, which give the components


@kernel
def _absorb(
    scores: np.ndarray,
    first: int,
    shifts: int,
    temperature: float,
    luck: np.ndarray,
    top: np.ndarray,
    total: np.ndarray,
    chosen: np.ndarray,
) -> None:
    """Fold a block of (particles × shifts, templates) scores into each particle's running log-sum-exp
    and its choice: the best at temperature 0, else a draw from the posterior (the Gumbel trick)."""
    for row in range(len(scores)):
        i, line = row // shifts, scores[row]
        floor, above = np.float32(top[i, 0] - 8), 0
        for t in range(len(line)):
            above += line[t] > floor
        for t in range(len(line) if above else 0):
            value = line[t]
            if value > top[i, 0] - 8:
                if value > top[i, 0]:
                    total[i] *= np.exp(top[i, 0] - value)
                    top[i, 0] = value
                total[i] += np.exp(value - top[i, 0])
                drawn = value + temperature * luck[(row * 7919 + first + t) % len(luck)]
                if drawn > top[i, 1]:
                    top[i, 1], chosen[i, 0], chosen[i, 1] = drawn, first + t, row % shifts


class Templates:
    """The principal components of the slices of some maps. Template t is map t // R at rotation t % R."""

    def __init__(
        self, lattice: Lattice, maps: np.ndarray, rotations: np.ndarray, ctf_power: np.ndarray, executor: Executor
    ) -> None:
        """`rotations` are (R, 3, 3), and `ctf_power` (P,) is the mean squared CTF."""
        self._pixels, self._executor = lattice.disc, executor
        self._scale = np.repeat(np.sqrt(ctf_power[: len(self._pixels)] + 1e-12), 2).astype(np.float32)
        slices_at = lattice.slicer(maps, executor)
        # At random: a stride could fall in step with the grid's turns in the plane, and show only a few of them.
        drawn = np.random.default_rng(0).permutation(len(maps) * len(rotations))[:_LEARNED_FROM]
        labels, turns = np.divmod(drawn, len(rotations))
        self._axes = self._principal_axes(slices_at(rotations[turns])[labels, np.arange(len(drawn))])

        def encode_block(start: int) -> np.ndarray:
            return self._encode_slices(slices_at(rotations[start : start + _BLOCK]))

        features = np.concatenate(executor.map(encode_block, range(0, len(rotations), _BLOCK)), 1)
        self._features = features.reshape(-1, features.shape[2])

    def match(
        self, spectra: Spectra, shifts: np.ndarray, shift_deviation: float, rng: np.random.Generator | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the (n, 2) numbers of each image's template and of its shift among (n, S, 2), and its log-likelihood.

        With `rng` the choice is drawn from the posterior, and else it is the best.
        """
        luck = np.roll(_LUCK, rng.integers(len(_LUCK))) if rng else _LUCK
        temperature, count = float(rng is not None), shifts.shape[1]

        def work(rows: slice) -> tuple[np.ndarray, np.ndarray]:
            images, particles = self._encode_images(spectra, rows, shifts[rows], shift_deviation), len(shifts[rows])
            top, total = np.full((particles, 2), -1e30), np.zeros(particles)
            chosen = np.zeros((particles, 2), np.int64)
            for first in range(0, len(self._features), _BLOCK):
                scores = images @ self._features[first : first + _BLOCK].T
                _absorb(scores, first, count, temperature, luck, top, total, chosen)
            return chosen, top[:, 0] + np.log(total / len(self._features))

        chosen, log_likelihood = zip(*self._executor.map(work, _chunks(shifts)))
        return np.concatenate(chosen), np.concatenate(log_likelihood)

    def best_scores(self, spectra: Spectra, shifts: np.ndarray, shift_deviation: float) -> np.ndarray:
        """Return the (n, S) log-likelihood of each image's best template at each of its (n, S, 2) `shifts`."""
        blocks = np.array_split(self._features, -(-len(self._features) // _BLOCK))

        def work(rows: slice) -> np.ndarray:
            images = self._encode_images(spectra, rows, shifts[rows], shift_deviation)
            return np.max([np.max(block @ images.T, 0) for block in blocks], 0)

        return np.concatenate(self._executor.map(work, _chunks(shifts))).reshape(shifts.shape[:2])

    def _principal_axes(self, slices: np.ndarray) -> np.ndarray:
        flat = slices.view(np.float32) * self._scale
        energy, axes = np.linalg.eigh(flat.T @ flat)
        count = int(np.searchsorted(np.cumsum(energy[::-1]), _ENERGY_KEPT * energy.sum())) + 1
        return np.ascontiguousarray(axes[:, ::-1][:, : min(count, _MOST_COMPONENTS)])

    def _encode_slices(self, slices: np.ndarray) -> np.ndarray:
        """Return (maps, rotations, features), whose products with encoded images are log-likelihoods."""
        sizes = np.bincount(self._pixels.shell)[1:].astype(np.float32)
        powers = self._pixels.shell_means(slices.real**2 + slices.imag**2) * sizes
        flat = slices.view(np.float32) * self._scale
        codes = flat @ self._axes
        kept = np.sum(codes**2, 2) / np.maximum(np.einsum("kij,kij->ki", flat, flat), 1e-30)
        return np.dstack([codes, -0.5 * powers * kept[..., None], np.ones_like(kept)])

    def _encode_images(self, spectra: Spectra, rows: slice, shifts: np.ndarray, shift_deviation: float) -> np.ndarray:
        """Return (n × S, features) for some `rows` of the images, at their (n, S, 2) `shifts`."""
        count, ctf = shifts.shape[1], spectra.ctf[rows, : len(self._pixels)]
        weighted = np.repeat(spectra.values[rows, : len(self._pixels)] * ctf, count, 0)
        codes = centred(weighted, self._pixels, shifts.reshape(-1, 2)).view(np.float32) / self._scale @ self._axes
        prior = -0.5 * np.sum(shifts**2, 2).ravel() / shift_deviation**2
        return np.c_[codes, np.repeat(self._pixels.shell_means(ctf**2), count, 0), prior].astype(np.float32)


def _chunks(shifts: np.ndarray) -> list[slice]:
    """Return the rows of (n, S, 2) `shifts` that are scored together."""
    step = max(1, _ROWS // shifts.shape[1])
    return [slice(start, start + step) for start in range(0, max(len(shifts), 1), step)]
