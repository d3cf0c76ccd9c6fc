"""Kernels for the slices that one image is compared with: (blocks, P, 8) floats, as `slices.gather` leaves them.

A disc has an even number of pixels, and they are taken two at a time.
"""

from __future__ import annotations

import numpy as np

from .lanes import (
    folded,
    kernel,
    load16,
    load_lane0,
    load_lane1,
    load_lane2,
    load_lane3,
    load_pairs,
    load_twice,
    splat,
    store,
)
from .slices import LANES, VOXEL


@kernel
def inner_products(templates: np.ndarray, image: np.ndarray, sums: np.ndarray, gram: np.ndarray) -> None:
    """Fill `gram` for the templates and, last, the (2 P,) `image`. `sums` is (5, 8) scratch."""
    last, size = len(gram) - 1, templates.shape[1] * VOXEL
    for left in range(len(templates)):
        for right in range(left + 1):
            a = b = c = d = e = splat(0)
            for p in range(0, templates.shape[1], 2):
                row, o = load16(templates, left * size + p * VOXEL), right * size + p * VOXEL
                a += row * load_lane0(templates, o)
                b += row * load_lane1(templates, o)
                c += row * load_lane2(templates, o)
                d += row * load_lane3(templates, o)
                e += row * load_pairs(image, p * 2)
            for lane, total in enumerate((a, b, c, d, e)):
                store(sums, lane * VOXEL, folded(total))
            for lane in range(min(LANES, last - left * LANES)):
                s = left * LANES + lane
                gram[s, last] = gram[last, s] = sums[LANES, 2 * lane] + sums[LANES, 2 * lane + 1]
                for other in range(min(LANES, last - right * LANES)):
                    t = right * LANES + other
                    gram[s, t] = gram[t, s] = sums[other, 2 * lane] + sums[other, 2 * lane + 1]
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
