"""The E step's loop over images on one core. A particle's slices stay in the cache from their gather to their sum."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .lanes import kernel
from .likelihood import Expectations, Particles, Shared, new_mix, weigh
from .phase_shifts import centre_row
from .slices import LANES, VOXEL, gather, locate, spread
from .templates import combine, inner_products


class Volumes(NamedTuple):
    """What the images are compared with."""

    grid: np.ndarray  # see `slices`; its lanes are the nuisances, then the class maps
    points: np.ndarray  # (2, P) the pixels, in the grid's units
    pixels: np.ndarray  # (2, P) the same, in cycles across the box


class Images(NamedTuple):
    """Whitened images and their CTFs. There may be more rows and more pixels than are visited."""

    values: np.ndarray
    ctf: np.ndarray
    rows: np.ndarray  # the row of each particle


@kernel
def _lane_weights(mix: np.ndarray, weights: np.ndarray) -> None:
    """Lay out up to four rows of `mix` as the `weights` of `combine`."""
    last = mix.shape[1] - 1
    weights[:] = 0
    for lane in range(min(LANES, len(mix))):
        for t in range(last):
            weights[t, 2 * lane] = weights[t, 2 * lane + 1] = mix[lane, t]
        weights[-1, 2 * lane] = weights[-1, 2 * lane + 1] = mix[lane, last]


@kernel
def visit_rows(
    volumes: Volumes,
    images: Images,
    shared: Shared,
    particles: Particles,
    order: np.ndarray,
    out: Expectations,
    moments: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Fill `out`, and add to `moments` and to the grid `sums`, for the particles in `order`: see `weigh`."""
    (grid, points, pixels), floats = volumes, images.values.view(np.float32)
    count, mix, contrasts = points.shape[1], new_mix(shared), np.empty(shared.classes)
    voxel, place = np.empty(count, np.int32), np.empty((4, count), np.float32)
    image, blend = np.empty(2 * count, np.float32), np.empty((count, VOXEL), np.float32)
    templates, products = np.empty((len(grid), count, VOXEL), np.float32), np.empty((2 * LANES, VOXEL), np.float32)
    gram, weights = np.empty((mix.shape[1], mix.shape[1])), np.empty((len(grid) * LANES + 1, VOXEL), np.float32)
    for i in order:
        ctf = images.ctf[images.rows[i]]
        locate(particles.rotations[i], points, grid.shape[1], voxel, place)
        centre_row(floats[images.rows[i]], pixels, particles.shifts[i], place[3], image)
        for block in range(len(grid)):
            gather(grid[block], voxel, place, ctf, templates[block])
        inner_products(templates, image, products, gram)
        if not weigh(shared, particles, i, gram, out, moments, contrasts, mix):
            continue
        for block in range(len(sums)):
            _lane_weights(mix[block * LANES : shared.lanes], weights)
            combine(templates, image, weights, blend)
            spread(sums[block], voxel, place, ctf, blend)
        if len(out.residuals):
            _lane_weights(mix[-1:], weights)
            combine(templates, image, weights, blend)
            row = out.residuals[i].view(np.float32)
            for p in range(count):
                row[2 * p], row[2 * p + 1] = blend[p, 0], blend[p, 1] * place[3, p]
