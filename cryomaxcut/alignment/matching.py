"""Projection matching: each image's pose among all rotations of a grid and a few shifts."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..imaging.disc import centred
from ..imaging.lattice import Lattice
from ..imaging.poses import Poses, rotation_grid
from ..imaging.spectra import Spectra
from ..kernels.lanes import kernel
from ..runtime.executor import Executor

_BLOCK, _ROWS = 512, 384  # templates and shifted images that are scored at a time, so that the scores stay in cache
_ENERGY_KEPT, _MOST_COMPONENTS = 0.98, 128
_LUCK = np.random.default_rng(0).gumbel(size=100_003).astype(np.float32)  # drawn once, and read from a random place
_LEARNED_FROM = 2000  # templates, which give the components
_SHIFT_PHASE = 0.22  # turns, at the last shell, between the shifts that are tried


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


@dataclass(frozen=True)
class Match:
    poses: Poses
    log_likelihood: np.ndarray  # (n,), with pose and map integrated out


class Matcher:
    """Templates are compressed to their principal components, so that matching is one matrix product."""

    def __init__(
        self,
        lattice: Lattice,
        maps: np.ndarray,
        step_degrees: float,
        ctf_power: np.ndarray,
        executor: Executor,
        turn: np.ndarray,
        barred: np.ndarray | None = None,
    ) -> None:
        """`ctf_power` (P,) is the mean squared CTF; `turn` rotates the whole grid.

        Views whose product with the vector `barred` is beyond ±1 are left out.
        """
        self._pixels, self._executor = lattice.disc, executor
        self._rotations = turn @ rotation_grid(step_degrees, lattice.symmetry)
        if barred is not None:
            self._rotations = self._rotations[np.abs(self._rotations[:, :, 2] @ barred) < 1]
        slices, numbers = lattice.slicer(maps, executor), np.bincount(self._pixels.shell)[1:].astype(np.float32)
        self._scale = np.repeat(np.sqrt(ctf_power[: len(self._pixels)] + 1e-12), 2).astype(np.float32)
        # At random: a stride could fall in step with the grid's turns in the plane, and show only a few of them.
        drawn = np.random.default_rng(0).permutation(len(maps) * len(self._rotations))[:_LEARNED_FROM]
        labels, turns = np.divmod(drawn, len(self._rotations))
        some = slices(self._rotations[turns])[labels, np.arange(len(drawn))].view(np.float32) * self._scale
        energy, axes = np.linalg.eigh(some.T @ some)
        count = int(np.searchsorted(np.cumsum(energy[::-1]), _ENERGY_KEPT * energy.sum())) + 1
        self._axes = np.ascontiguousarray(axes[:, ::-1][:, : min(count, _MOST_COMPONENTS)])

        def coded(start: int) -> np.ndarray:
            templates = slices(self._rotations[start : start + _BLOCK])
            powers = self._pixels.shell_means(templates.real**2 + templates.imag**2) * numbers
            flat = templates.view(np.float32) * self._scale
            codes = flat @ self._axes
            kept = np.sum(codes**2, 2) / np.maximum(np.einsum("kij,kij->ki", flat, flat), 1e-30)
            return np.dstack([codes, -0.5 * powers * kept[..., None], np.ones_like(kept)])

        features = np.concatenate(executor.map(coded, range(0, len(self._rotations), _BLOCK)), 1)
        self._templates = features.reshape(-1, features.shape[2])

    def match(
        self,
        spectra: Spectra,
        shifts: np.ndarray,
        offsets: np.ndarray,
        shift_deviation: float,
        rng: np.random.Generator | None = None,
    ) -> Match:
        """Try (S, 2) or (n, S, 2) `offsets` around the `shifts`. With `rng`, poses are drawn from the posterior."""
        luck = np.roll(_LUCK, rng.integers(len(_LUCK))) if rng else _LUCK
        tried, count = shifts[:, None] + offsets, offsets.shape[-2]
        step = max(1, _ROWS // count)

        def work(start: int) -> tuple[np.ndarray, np.ndarray]:
            rows = slice(start, start + step)
            images, particles = self._coded(spectra, rows, tried[rows], shift_deviation), len(tried[rows])
            top, total = np.full((particles, 2), -1e30), np.zeros(particles)
            chosen = np.zeros((particles, 2), np.int64)
            for first in range(0, len(self._templates), _BLOCK):
                scores = images @ self._templates[first : first + _BLOCK].T
                _absorb(scores, first, count, float(rng is not None), luck, top, total, chosen)
            return chosen, top[:, 0] + np.log(total / len(self._templates))

        found = self._executor.map(work, range(0, max(len(spectra), 1), step))
        chosen, likelihood = (np.concatenate(part) for part in zip(*found))
        rotations = self._rotations[chosen[:, 0] % len(self._rotations)]
        return Match(Poses(rotations, tried[np.arange(len(tried)), chosen[:, 1]]), likelihood)

    def likeliest(self, spectra: Spectra, shifts: np.ndarray, offsets: np.ndarray, kept: int) -> np.ndarray:
        """(n, kept, 2): those of the (S, 2) `offsets` at which each image has its best matches."""
        step = max(1, _ROWS // len(offsets))

        def work(start: int) -> np.ndarray:
            rows = slice(start, start + step)
            images = self._coded(spectra, rows, shifts[rows, None] + offsets, np.inf)
            blocks = np.array_split(self._templates, -(-len(self._templates) // _BLOCK))
            return np.max([np.max(block @ images.T, 0) for block in blocks], 0).reshape(-1, len(offsets))

        return offsets[np.argsort(-np.concatenate(self._executor.map(work, range(0, len(spectra), step))))[:, :kept]]

    def _coded(self, spectra: Spectra, rows: slice, shifts: np.ndarray, shift_deviation: float) -> np.ndarray:
        """(n × S, features) for the `rows` at (n, S, 2) `shifts`. The product with a template is a log-likelihood."""
        count, ctf = shifts.shape[1], spectra.ctf[rows, : len(self._pixels)]
        weighted = np.repeat(spectra.values[rows, : len(self._pixels)] * ctf, count, 0)
        codes = centred(weighted, self._pixels, shifts.reshape(-1, 2)).view(np.float32) / self._scale @ self._axes
        prior = -0.5 * np.sum(shifts**2, 2).ravel() / shift_deviation**2
        return np.c_[codes, np.repeat(self._pixels.shell_means(ctf**2), count, 0), prior].astype(np.float32)


def best_of(matches: list[Match]) -> tuple[Poses, np.ndarray]:
    """Each image's pose in the one of `matches` that fits it best, and the number of that one."""
    poses, best = matches[0].poses, np.argmax([match.log_likelihood for match in matches], 0)
    for label, match in enumerate(matches):
        poses = poses.with_rows(best == label, match.poses[best == label])
    return poses, best


def near_offsets(lattice: Lattice, max_shift: float) -> np.ndarray:
    """(S, 2): no step, and one in each of six directions unless shifts are known."""
    step = _SHIFT_PHASE / lattice.radius
    return offset_grid(step * (max_shift > 0), step)


def offset_grid(reach: float, step: float) -> np.ndarray:
    """(S, 2) points of a hexagonal lattice within `reach` of the origin."""
    span = np.arange(-int(reach / step) - 1, int(reach / step) + 2)
    a, b = np.meshgrid(span, span)
    points = step * np.c_[(a + b / 2).ravel(), (b * 0.75**0.5).ravel()]
    return points[np.hypot(*points.T) <= reach * 1.001]
