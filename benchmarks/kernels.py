"""Each hot kernel on one thread, against this machine's measured arithmetic and cache limits."""

from __future__ import annotations

import time
from typing import Any, Callable

import numba
import numpy as np
from common import table
from threadpoolctl import threadpool_limits

from cryomaxcut.imaging.disc import disc, transform
from cryomaxcut.imaging.lattice import Lattice
from cryomaxcut.imaging.poses import random_rotations, view_order
from cryomaxcut.kernels import slices
from cryomaxcut.kernels.lanes import aligned_zeros, load16, splat, store
from cryomaxcut.kernels.rays import abreast, best_rays
from cryomaxcut.reconstruction.half_sets import HalfSets
from cryomaxcut.runtime.executor import Executor

_CROP_FLOPS = 2 * 64 * 64 * 32 + 8 * 16 * 33 * 16  # from 64 px to 15 shells: along x, and folded along y


def best_of(function: Callable[[], Any]) -> float:
    def once() -> float:
        start = time.perf_counter()
        function()
        return time.perf_counter() - start

    return min(once() for _ in range(4))


@numba.njit
def _touch(memory: np.ndarray, offsets: np.ndarray, write: bool) -> None:
    total = splat(0)
    for offset in offsets:
        if write:
            store(memory, offset, load16(memory, offset) + 1.0)
        else:
            total += load16(memory, offset)
    store(memory, 0, total)


def line_rate(write: bool, size: int = 1 << 18) -> float:
    """Cache lines a second, at random places in `size` bytes, which fit the L2 cache."""
    memory, offsets = aligned_zeros((size // 4,)), np.random.default_rng(0).integers(size // 64, size=4_000_000) * 16
    memory += 1
    return len(offsets) / best_of(lambda: _touch(memory, offsets, write))


def main() -> None:
    rng, square = np.random.default_rng(0), np.ones((1000, 1000), "f4")
    flops, rows = 2e9 / best_of(lambda: square @ square), []
    rotations = random_rotations(2500, rng).astype("f4")
    lattice, order, lanes = Lattice(16), view_order(rotations), np.ones((2500, 8), "f4")
    grid, images = aligned_zeros(lattice.shape_for(8)), np.ones((2500, len(lattice.disc)), "c8")
    grid += 1  # in place, so that it stays aligned. Each of its two blocks has a cell in 6 lines, on average
    for name, kernel, write in (
        ("Projection, 8 volumes", slices.correlate, False),
        ("Back-projection, 8 volumes", slices.back_project, True),
    ):
        seconds = best_of(lambda kernel=kernel: kernel(grid, lattice.points, images, rotations, order, lanes.copy()))
        rows.append([name, 12 * images.size / seconds / 1e6, line_rate(write) / 1e6, "million cache lines/s"])
    sums, images = HalfSets(31, Executor()), np.ones((2500, len(disc(31))), "c8")
    ctf = np.ones(images.shape, "f4")
    seconds = best_of(lambda: sums.insert(np.zeros(2500, int), images, ctf, rotations))
    rows.append(
        [
            "Insertion, 64 px",
            5 * images.size / seconds / 1e6,
            line_rate(True) / 1e6,
            "million cache lines/s",
        ]
    )
    stack, features = np.ones((128, 64, 64), "f4"), rng.normal(size=(256, 48, 21)).astype("f4")
    rows.append(
        ["Fourier crop", 128 * _CROP_FLOPS / best_of(lambda: transform(stack, disc(15))) / 1e9, flops / 1e9, "GFLOP/s"]
    )
    blocks = abreast(features)
    rows.append(
        [
            "Common lines",
            256**2 * 48**2 * 44 / best_of(lambda: best_rays(features, blocks, -256)) / 1e9,
            flops / 1e9,
            "GFLOP/s",
        ]
    )
    print(
        table(
            ["Kernel", "Reached", "Limit", "Unit", "Share"],
            [[n, round(a), round(b), unit, f"{a / b:.0%}"] for n, a, b, unit in rows],
        )
    )

    fresh = numba.njit(fastmath=True)(slices.gather.py_func)  # cached code cannot be inspected
    fresh(grid[0], np.zeros(2, "i4"), np.zeros((4, 2), "f4"), np.ones(2, "f4"), np.empty((2, 8), "f4"))
    code = next(iter(fresh.inspect_asm().values())).splitlines()
    print(
        "Fused multiply-adds in `gather`, by register:",
        {r: sum("vfm" in line and r in line for line in code) for r in ("zmm", "ymm", "xmm")},
    )


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
