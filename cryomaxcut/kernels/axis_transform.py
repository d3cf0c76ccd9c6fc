"""A Fourier transform along one axis, between any two numbers of evenly spaced points.

Only a few points of a padded transform are needed, so a matrix beats an FFT. The points lie on both sides of a centre.
Sums of opposite ones meet only cosines, and their differences only sines, which leaves a quarter of the work.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .lanes import inlined, kernel, load16, load_one, load_swapped, splat, store

_WIDTH = 16  # floats that are transformed together
_TARGETS = 3  # at a time: their sums fill the registers


class AxisTransform(NamedTuple):
    """The waves at the sources and targets from the centre on."""

    cosines: np.ndarray  # (targets, sources)
    sines: np.ndarray
    size: int  # of the target axis

    @staticmethod
    def of(matrix: np.ndarray) -> AxisTransform:
        """For a complex (targets, sources) matrix that is conjugated when either axis is reversed about size // 2."""
        rows, columns = (size // 2 for size in matrix.shape)
        corner = np.pad(matrix[rows::-1, columns::-1], ((0, -(rows + 1) % _TARGETS), (0, 0)))
        cosines, sines = (np.ascontiguousarray(part, np.float32) for part in (corner.real, corner.imag))
        cosines[:, 0] /= 2  # the centre is its own opposite
        return AxisTransform(cosines, sines, len(matrix))

    def __call__(self, source: np.ndarray, out: np.ndarray | None = None, part: int = 0, parts: int = 1) -> np.ndarray:
        """(a, size, b) complex64 from (a, sources, b). Threads may each fill one of so many `parts` of `out`."""
        out = np.empty((len(source), self.size, source.shape[2]), np.complex64) if out is None else out
        if (missing := _WIDTH // 2 - source.shape[2]) > 0:
            out[:] = self(np.pad(source, ((0, 0), (0, 0), (0, missing))))[:, :, :-missing]
        else:
            _transform(self.cosines, self.sines, source.view(np.float32), out.view(np.float32), part, parts)
        return out


@inlined
def _store_both(out: np.ndarray, centre: int, target: int, even: Any, odd: Any) -> None:
    if target <= out.shape[1] // 2:
        store(out, centre - target * out.shape[2], even - odd)
    if target < out.shape[1] - out.shape[1] // 2:
        store(out, centre + target * out.shape[2], even + odd)


@kernel
def _transform(
    cosines: np.ndarray, sines: np.ndarray, source: np.ndarray, out: np.ndarray, part: int, parts: int
) -> None:
    _, size, width = source.shape
    steps = -(-width // _WIDTH)
    count, folds = cosines.shape[1], np.empty((cosines.shape[1], 2, _WIDTH), np.float32)
    signs = np.ones(_WIDTH, np.float32)
    signs[::2] = -1
    for slab in range(len(source)):
        for step in range(steps * part // parts, steps * (part + 1) // parts):
            column = min(step * _WIDTH, width - _WIDTH)
            centre = (slab * size + size // 2) * width + column
            for j in range(count):
                before = load16(source, centre - j * width)
                after = load16(source, centre + j * width) if size // 2 + j < size else splat(0)
                store(folds, 2 * j * _WIDTH, after + before)
                store(folds, (2 * j + 1) * _WIDTH, after - before)
            for j in range(count):  # times i
                store(folds, (2 * j + 1) * _WIDTH, load_swapped(folds, (2 * j + 1) * _WIDTH) * load16(signs, 0))
            centre = (slab * out.shape[1] + out.shape[1] // 2) * width + column
            for k in range(0, len(cosines), _TARGETS):
                a = b = c = d = e = f = splat(0)
                for j in range(count):
                    even, o = load16(folds, 2 * j * _WIDTH), k * count + j
                    a += even * load_one(cosines, o)
                    b += even * load_one(cosines, o + count)
                    c += even * load_one(cosines, o + 2 * count)
                    odd = load16(folds, (2 * j + 1) * _WIDTH)
                    d += odd * load_one(sines, o)
                    e += odd * load_one(sines, o + count)
                    f += odd * load_one(sines, o + 2 * count)
                _store_both(out, centre, k, a, d)
                _store_both(out, centre, k + 1, b, e)
                _store_both(out, centre, k + 2, c, f)
