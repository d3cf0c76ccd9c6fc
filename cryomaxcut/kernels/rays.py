"""Kernels of the search for common lines: the pair of rays in which two images agree best.

An image is (rays, features). A ray's features are its even part, its odd part and, last, a bias. The score of two rays
is the product of their parts plus both biases. A pair's *code* is b × rays + a, for the rays a and b.
"""

from __future__ import annotations

import numpy as np

from .lanes import aligned_zeros, kernel, load16, load_one, magnitude, splat, store, where_greater


def abreast(features: np.ndarray) -> np.ndarray:
    """Return (blocks, rays, features, 16): the images side by side, in sixteens."""
    padded = np.pad(features, ((0, -len(features) % 16), (0, 0), (0, 0)))
    blocks = aligned_zeros((len(padded) // 16, *features.shape[1:], 16))
    blocks[:] = padded.reshape(-1, 16, *features.shape[1:]).transpose(0, 2, 3, 1)
    return blocks


@kernel
def _best_pairs(own: np.ndarray, others: np.ndarray, scores: np.ndarray, codes: np.ndarray) -> None:
    """The best pair of rays between one image (rays, features) and 16 others (rays, features, 16).

    A ray and its opposite differ only in the sign of the odd part, so max(e + o, e - o) = e + |o| covers both.
    """
    rays, width = own.shape
    odd = width // 2
    best, code = splat(-1e30), splat(0)
    for b in range(rays):
        there = b * width * 16
        bias = load16(others, there + 2 * odd * 16)
        for a in range(0, rays, 4):
            p, q, r, s = a * width, (a + 1) * width, (a + 2) * width, (a + 3) * width
            e0, e1 = bias + load_one(own, p + 2 * odd), bias + load_one(own, q + 2 * odd)
            e2, e3 = bias + load_one(own, r + 2 * odd), bias + load_one(own, s + 2 * odd)
            o0 = o1 = o2 = o3 = splat(0)
            for d in range(odd):
                x, y = load16(others, there + d * 16), load16(others, there + (odd + d) * 16)
                e0, o0 = e0 + x * load_one(own, p + d), o0 + y * load_one(own, p + odd + d)
                e1, o1 = e1 + x * load_one(own, q + d), o1 + y * load_one(own, q + odd + d)
                e2, o2 = e2 + x * load_one(own, r + d), o2 + y * load_one(own, r + odd + d)
                e3, o3 = e3 + x * load_one(own, s + d), o3 + y * load_one(own, s + odd + d)
            e0, e1, e2, e3 = e0 + magnitude(o0), e1 + magnitude(o1), e2 + magnitude(o2), e3 + magnitude(o3)
            low, high = where_greater(e1, e0, e1, e0), where_greater(e3, e2, e3, e2)
            which = where_greater(high, low, where_greater(e3, e2, 3, 2), where_greater(e1, e0, 1, 0))
            top = where_greater(high, low, high, low)
            code = where_greater(top, best, which + (b * rays + a), code)
            best = where_greater(top, best, top, best)
    store(scores, 0, best)
    store(codes, 0, code)


@kernel
def best_rays(own: np.ndarray, blocks: np.ndarray, offset: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the (own, 16 × blocks) scores and codes. Those of own[i] and the images up to i + offset may be left 0."""
    scores, codes = np.zeros((2, len(own), 16 * len(blocks)), np.float32)
    for block in range(len(blocks)):
        for i in range(min(len(own), block * 16 + 15 - offset)):
            _best_pairs(own[i], blocks[block], scores[i, block * 16 :], codes[i, block * 16 :])
    return scores, codes
