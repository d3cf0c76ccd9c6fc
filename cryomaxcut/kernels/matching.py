"""Kernels of projection matching: the products of encoded images with all templates, and what is kept of them.

A template stands for four poses, whose slices are its mirror images and its half turn. Its features fall into four
*parts*, of which these change only the signs, so one product gives four scores. `tiles` are [tile, feature, 16]:
16 templates lie side by side. The features of part p run from `bounds[p]` up to `bounds[p + 1]`.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from .lanes import inlined, kernel, load16, load_one, magnitude, splat, store, where_greater

TILE, ROWS = 16, 6  # templates and images whose sums fill the registers
SIGNS = np.array([[1, 1, 1, 1], [1, -1, 1, -1], [1, 1, -1, -1], [1, -1, -1, 1]], np.float32)  # [pose, part]
_BLOCK = 16  # tiles that stay in the cache while all images pass
_WIDTH = _BLOCK * TILE
_REACH = 8  # nats below an image's best score, beyond which a pose adds nothing to its likelihood


@kernel
def _score_block(
    images: np.ndarray, tiles: np.ndarray, bounds: np.ndarray, parts: np.ndarray, tops: np.ndarray
) -> None:
    """Fill `parts` [row, part, template] for `ROWS` images, and `tops` [row, 16] with the best score of each lane.

    A fifth part is the best of the four poses.
    """
    size, step = images.shape[1], 5 * _WIDTH
    for tile in range(len(tiles)):
        for part in range(4):
            a = b = c = d = e = f = splat(0)
            for feature in range(bounds[part], bounds[part + 1]):
                lanes = load16(tiles, (tile * size + feature) * TILE)
                a += lanes * load_one(images, feature)
                b += lanes * load_one(images, feature + size)
                c += lanes * load_one(images, feature + 2 * size)
                d += lanes * load_one(images, feature + 3 * size)
                e += lanes * load_one(images, feature + 4 * size)
                f += lanes * load_one(images, feature + 5 * size)
            at = part * _WIDTH + tile * TILE
            store(parts, at, a)
            store(parts, at + step, b)
            store(parts, at + 2 * step, c)
            store(parts, at + 3 * step, d)
            store(parts, at + 4 * step, e)
            store(parts, at + 5 * step, f)
    for row in range(ROWS):
        top = splat(-np.inf)
        for at in range(row * step, row * step + len(tiles) * TILE, TILE):
            a, b = load16(parts, at), load16(parts, at + _WIDTH)
            c, d = load16(parts, at + 2 * _WIDTH), load16(parts, at + 3 * _WIDTH)
            plain, mirrored = a + b + magnitude(c + d), a - b + magnitude(c - d)
            best = where_greater(plain, mirrored, plain, mirrored)
            store(parts, at + 4 * _WIDTH, best)
            top = where_greater(best, top, best, top)
        store(tops, row * TILE, top)


@kernel
def best_scores(images: np.ndarray, tiles: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """Return the best score of each of the `images`, whose number is a multiple of `ROWS`."""
    parts, tops = np.empty((ROWS, 5, _WIDTH), np.float32), np.empty((ROWS, TILE), np.float32)
    best = np.full(len(images), -np.inf, np.float32)
    for block in range(0, len(tiles), _BLOCK):
        for first in range(0, len(images), ROWS):
            _score_block(images[first : first + ROWS], tiles[block : block + _BLOCK], bounds, parts, tops)
            for row in range(ROWS):
                for lane in range(TILE):
                    best[first + row] = max(best[first + row], tops[row, lane])
    return best


@inlined
def _exp(x: Any) -> Any:
    """The exponential of lanes of at most 0: within 1% down to -4, and next to nothing below -20."""
    step = where_greater(x, -20, x, -20) * (1 / 32)
    power = (step * 0.5 + 1) * step + 1
    for _ in range(5):
        power = power * power
    return power


@kernel
def _add_likelihoods(parts: np.ndarray, count: int, top: float, sums: np.ndarray) -> float:
    """Return the summed likelihood of `count` templates over that of `top`, and put each one's in the fifth part."""
    total = splat(0)
    for at in range(0, count, TILE):
        a, b = load16(parts, at) - top, load16(parts, at + _WIDTH)
        c, d = load16(parts, at + 2 * _WIDTH), load16(parts, at + 3 * _WIDTH)
        four = _exp(a + b + (c + d)) + _exp(a + b - (c + d)) + _exp(a - b + (c - d)) + _exp(a - b - (c - d))
        store(parts, at + 4 * _WIDTH, four)
        total += four
    store(sums, 0, total)
    return sums.sum()


@kernel
def _pose_of(parts: np.ndarray, template: int, luck: float) -> int:
    """Return the best of a template's poses if `luck` is negative, and else draw one with that uniform number."""
    scores = np.zeros(4)
    for pose in range(4):
        for part in range(4):
            scores[pose] += SIGNS[pose, part] * parts[part, template]
    return int(scores.argmax()) if luck < 0 else _drawn(np.exp(scores - scores.max()), luck)


@kernel
def _drawn(weights: np.ndarray, luck: float) -> int:
    left = luck * weights.sum()
    for index in range(len(weights)):
        left -= weights[index]
        if left < 0:
            return index
    return int(weights.argmax())


@kernel
def choose_poses(
    images: np.ndarray,
    tiles: np.ndarray,
    bounds: np.ndarray,
    shifts: int,
    seed: int,
    chosen: np.ndarray,
    log_sums: np.ndarray,
) -> None:
    """Fill each particle's `chosen` template, pose and shift, and the logarithm of its summed likelihoods.

    A particle has so many `shifts`, each a row of `images`. With a negative `seed` the choice is the best. Else it is
    drawn from the posterior: each block takes its place with its share of the likelihood so far.
    """
    parts, tops = np.empty((ROWS, 5, _WIDTH), np.float32), np.empty((ROWS, TILE), np.float32)
    top, total = np.full(len(chosen), -1e30, np.float32), np.zeros(len(chosen))
    np.random.seed(max(seed, 0))  # noqa: NPY002  (numba's own generator, which each thread has to itself)
    for block in range(0, len(tiles), _BLOCK):
        count = TILE * min(_BLOCK, len(tiles) - block)
        for first in range(0, len(images), ROWS):
            _score_block(images[first : first + ROWS], tiles[block : block + _BLOCK], bounds, parts, tops)
            for row in range(min(ROWS, len(chosen) * shifts - first)):
                i, highest, template, luck = (first + row) // shifts, tops[row, 0], -1, -1.0
                for lane in range(TILE):
                    highest = max(highest, tops[row, lane])
                if highest < top[i] - _REACH:
                    continue
                if highest > top[i]:
                    total[i] *= np.exp(max(top[i] - highest, -50))
                    top[i] = highest
                    template = int(parts[row, 4, :count].argmax()) if seed < 0 else -1
                added = _add_likelihoods(parts[row], count, top[i], tops[row])
                total[i] += added
                if seed >= 0 and np.random.random() * total[i] < added:  # noqa: NPY002
                    template, luck = _drawn(parts[row, 4, :count], np.random.random()), np.random.random()  # noqa: NPY002
                if template >= 0:
                    chosen[i, 0], chosen[i, 2] = block * TILE + template, (first + row) % shifts
                    chosen[i, 1] = _pose_of(parts[row], template, luck)
    for i in range(len(chosen)):
        log_sums[i] = top[i] + np.log(max(total[i], 1))
