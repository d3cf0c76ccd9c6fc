"""Kernels for the slices that one image is compared with: (blocks, P, 8) floats, as `slices.gather` leaves them.

A disc has an even number of pixels, and they are taken two at a time.
"""

from __future__ import annotations

import numpy as np

from .lanes import (
    folded,
    inlined,
    kernel,
    load8,
    load16,
    load_lane0,
    load_lane1,
    load_lane2,
    load_lane3,
    load_pair,
    load_pairs,
    load_twice,
    splat,
    store,
)
from .slices import LANES, VOXEL


@inlined
def _keep(sums: np.ndarray, first: int, left: int, right: int, gram: np.ndarray) -> None:
    """Put the products of the blocks `left` and `right`, which are four rows of `sums` from the `first`, in `gram`."""
    last = len(gram) - 1
    for lane in range(min(LANES, last - left * LANES)):
        for other in range(min(LANES, last - right * LANES)):
            s, t = np.uint64(left * LANES + lane), np.uint64(right * LANES + other)
            gram[s, t] = gram[t, s] = sums[first + other, 2 * lane] + sums[first + other, 2 * lane + 1]


@kernel
def _two_by_one(templates: np.ndarray, left: int, right: int, sums: np.ndarray) -> None:
    """Fill `sums` with the products of two blocks from the offset `left` with each lane of the block at `right`."""
    size = templates.shape[1] * VOXEL
    a = b = c = d = e = f = g = h = folded(splat(0))
    for o in range(0, size, VOXEL):
        upper, lower = load8(templates, left + o), load8(templates, left + size + o)
        w, x = load_pair(templates, right + o), load_pair(templates, right + o + 2)
        y, z = load_pair(templates, right + o + 4), load_pair(templates, right + o + 6)
        a, b, c, d = a + upper * w, b + upper * x, c + upper * y, d + upper * z
        e, f, g, h = e + lower * w, f + lower * x, g + lower * y, h + lower * z
    for lane, total in enumerate((a, b, c, d, e, f, g, h)):
        store(sums, lane * VOXEL, total)


@kernel
def inner_products(templates: np.ndarray, image: np.ndarray, sums: np.ndarray, gram: np.ndarray) -> None:
    """Fill `gram` for the templates and, last, the (2 P,) `image`. `sums` is (8, 8) scratch."""
    last, (blocks, count, _) = len(gram) - 1, templates.shape
    for right in range(blocks):
        first, odd = right * count * VOXEL, (blocks - right) % 2
        a = b = c = d = e = splat(0)
        if odd:
            for p in range(0, count, 2):
                o = first + p * VOXEL
                row = load16(templates, o)
                a += row * load_lane0(templates, o)
                b += row * load_lane1(templates, o)
                c += row * load_lane2(templates, o)
                d += row * load_lane3(templates, o)
                e += row * load_pairs(image, p * 2)
        else:
            for p in range(0, count, 2):
                e += load16(templates, first + p * VOXEL) * load_pairs(image, p * 2)
        for lane, total in enumerate((a, b, c, d, e)):
            store(sums, lane * VOXEL, folded(total))
        for lane in range(min(LANES, last - right * LANES)):
            s = right * LANES + lane
            gram[s, last] = gram[last, s] = sums[LANES, 2 * lane] + sums[LANES, 2 * lane + 1]
        if odd:
            _keep(sums, 0, right, right, gram)
        for left in range(right + odd, blocks, 2):  # two blocks share each lane that is loaded
            _two_by_one(templates, left * count * VOXEL, first, sums)
            _keep(sums, 0, left, right, gram)
            _keep(sums, LANES, left + 1, right, gram)
    energy = np.float32(0)
    for p in range(len(image)):
        energy += image[p] * image[p]
    gram[last, last] = energy


@kernel
def combine(templates: np.ndarray, image: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    """out[p] = weights[-1] * image[p] + Σ_t weights[t] * template t at p, for 4 outputs at once."""
    own, size = load_twice(weights, (len(weights) - 1) * VOXEL), templates.shape[1] * VOXEL
    for block in range(len(templates)):
        w = block * LANES * VOXEL
        a, b = load_twice(weights, w), load_twice(weights, w + VOXEL)
        c, d = load_twice(weights, w + 2 * VOXEL), load_twice(weights, w + 3 * VOXEL)
        for p in range(0, len(out), 2):
            o = block * size + p * VOXEL
            total = load16(out, p * VOXEL) if block else own * load_pairs(image, p * 2)
            total += a * load_lane0(templates, o)
            total += b * load_lane1(templates, o)
            total += c * load_lane2(templates, o)
            store(out, p * VOXEL, total + d * load_lane3(templates, o))
