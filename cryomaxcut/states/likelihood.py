"""One pass over the particles: class probabilities, pose steps and the gradient of the maps.

The model of a whitened image is  contrast × (slice of its class map) + Σ θ_q × (slice of nuisance q)
+ unit noise. The nuisances are the six derivatives of the consensus by pose and, with a focus mask,
what varies outside it. Contrast and θ have Gaussian priors and are integrated out exactly.
"""

from __future__ import annotations

import numpy as np

from ..imaging.disc import centre_row
from ..imaging.lanes import kernel, load16, load_pair, splat, store
from ..imaging.slices import LANES, gather, lane_products, locate, spread

# Columns of the `fit` output: contrast, the squared residual, and what learning the priors needs.
CONTRAST, MISFIT, CONTRAST_VARIANCE, FIT_COLUMNS = 0, 1, 2, 3
# Junk is whatever resembles the maps only faintly: its contrast is near 0 where a particle's is near 1.
JUNK_PRECISION = 1 / 0.15**2


@kernel
def _gram(left: np.ndarray, right: np.ndarray, sums: np.ndarray) -> None:
    a = b = c = d = e = f = g = h = splat(0)
    for p in range(len(left)):
        o = p * 16
        row = load16(left, o)
        a += row * load_pair(right, o)
        b += row * load_pair(right, o + 2)
        c += row * load_pair(right, o + 4)
        d += row * load_pair(right, o + 6)
        e += row * load_pair(right, o + 8)
        f += row * load_pair(right, o + 10)
        g += row * load_pair(right, o + 12)
        h += row * load_pair(right, o + 14)
    for lane, total in enumerate((a, b, c, d, e, f, g, h)):
        store(sums, lane * 16, total)


@kernel
def _combine(templates: np.ndarray, image: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    """out[p] = weights[-1] * image[p] + Σ_t weights[t] * template t at p, for 8 outputs at once."""
    own = load16(weights, (len(weights) - 1) * 16)
    for p in range(len(out)):
        store(out, p * 16, own * load_pair(image, p * 2))
    for index in range(len(templates)):
        block, w = templates[index], index * 128
        a, b, c, d = load16(weights, w), load16(weights, w + 16), load16(weights, w + 32), load16(weights, w + 48)
        e, f, g = load16(weights, w + 64), load16(weights, w + 80), load16(weights, w + 96)
        h = load16(weights, w + 112)
        for p in range(len(out)):
            o = p * 16
            low = load16(out, o) + a * load_pair(block, o) + b * load_pair(block, o + 2) + c * load_pair(block, o + 4)
            high = d * load_pair(block, o + 6) + e * load_pair(block, o + 8) + f * load_pair(block, o + 10)
            store(out, o, low + g * load_pair(block, o + 12) + (high + h * load_pair(block, o + 14)))


@kernel
def _sweep(matrix: np.ndarray, pivots: int) -> float:
    """Gauss-Jordan on the first `pivots` rows; returns their log determinant.

    [[A, B], [Bᵀ, C]] becomes [[A⁻¹, A⁻¹B], [-BᵀA⁻¹, C - BᵀA⁻¹B]].
    """
    log_determinant = 0.0
    for q in range(pivots):
        log_determinant += np.log(matrix[q, q])
        inverse = 1 / matrix[q, q]
        matrix[q, q] = 1
        for column in range(len(matrix)):
            matrix[q, column] *= inverse
        for row in range(len(matrix)):
            if row != q:
                factor = matrix[row, q]
                matrix[row, q] = 0
                for column in range(len(matrix)):
                    matrix[row, column] -= factor * matrix[q, column]
    return log_determinant


@kernel
def with_contrast(power: float, overlap: float, mean: float, precision: float) -> tuple[float, float]:
    """The best contrast of a template, and the log-likelihood with contrast integrated out."""
    contrast = (overlap + mean * precision) / (power + precision)
    return contrast, 0.5 * (contrast**2 * (power + precision) - mean**2 * precision - np.log(1 + power / precision))


@kernel
def assess(
    grid: np.ndarray,
    points: np.ndarray,
    pixels: np.ndarray,
    values: np.ndarray,
    ctf: np.ndarray,
    rotations: np.ndarray,
    shifts: np.ndarray,
    moved: np.ndarray,
    order: np.ndarray,
    precision: np.ndarray,
    contrast_precision: float,
    log_priors: np.ndarray,
    own: np.ndarray,
    signs: np.ndarray,
    trust: np.ndarray,
    centre: np.ndarray,
    scores: np.ndarray,
    posterior: np.ndarray,
    steps: np.ndarray,
    fit: np.ndarray,
    moments: np.ndarray,
    gradient: np.ndarray,
    residuals: np.ndarray,
    grams: np.ndarray,
) -> None:
    """Fill the outputs, from `scores` on, for the particles in `order`.

    The lanes of `grid` are Q nuisances, then K class maps. `moved` (n, Q) is how far each particle
    already is from the centre of its prior. `own` (n, K) is the part of its overlap with each map that
    it put there itself. Column K of `log_priors`, `scores` and `posterior` is junk.
    `moments` (2, Q, Q) sums the score and the information of the nuisance variances. Lane k of
    `gradient` gets the gradient of map k, and lane K + k the same with each particle's `signs`
    entry, which makes it pure noise of the right spectrum; `centre` is the mean posterior.
    `grams` (n, K + 1, K + 1) gets the inner products of the class slices and the image, less the
    nuisances. `gradient`, `residuals` and `grams` are skipped when empty.
    """
    count, nuisances, classes = points.shape[1], len(precision), len(centre)
    last = nuisances + classes
    voxel, place = np.empty(count, np.int32), np.empty((4, count), np.float32)
    image = np.empty(2 * count, np.float32)
    templates, out = np.empty((len(grid), count, 16), np.float32), np.empty((count, 16), np.float32)
    sums, overlaps = np.empty((LANES, 16), np.float32), np.empty(len(grid) * LANES, np.float32)
    gram, contrast = np.empty((last + 1, last + 1)), np.empty(classes)
    weights = np.zeros((len(grid) * LANES + 1, 16), np.float32)
    mix = np.empty((classes + 1, len(weights)))
    for i in order:
        locate(rotations[i], points, grid.shape[1], voxel, place)
        centre_row(values[i].view(np.float32), pixels, shifts[i], place[3], image)
        for a in range(len(grid)):
            gather(grid[a], voxel, place, ctf[i], templates[a])
            lane_products(templates[a], image, overlaps[a * LANES :])
            for b in range(a + 1):
                _gram(templates[a], templates[b], sums)
                for s in range(a * LANES, min(last, a * LANES + LANES)):
                    for t in range(b * LANES, min(last, b * LANES + LANES)):
                        gram[s, t] = gram[t, s] = sums[t % LANES, s % LANES * 2] + sums[t % LANES, s % LANES * 2 + 1]
        energy = np.float32(0)
        for p in range(2 * count):
            energy += image[p] * image[p]
        for t in range(last):
            gram[t, last] = gram[last, t] = overlaps[t]
        gram[last, last] = energy
        for k in range(classes):
            gram[nuisances + k, last] = gram[last, nuisances + k] = overlaps[nuisances + k] - own[i, k]
        junk = -np.inf
        for t in range(nuisances, last):
            junk = max(junk, with_contrast(gram[t, t], gram[t, last], 0.0, JUNK_PRECISION)[1])
        for q in range(nuisances):
            gram[q, q] += precision[q]
            gram[q, last] = gram[last, q] = gram[q, last] - precision[q] * moved[i, q]
            gram[last, last] += precision[q] * moved[i, q] ** 2
        common = -0.5 * _sweep(gram, nuisances) + 0.5 * (energy - gram[last, last])
        for q in range(nuisances):
            common += 0.5 * np.log(precision[q])

        for k in range((classes + 1) * (len(grams) > 0)):
            for t in range(classes + 1):
                grams[i, k, t] = gram[nuisances + k, nuisances + t]

        scores[i, classes] = junk
        best = junk + log_priors[i, classes]
        for k in range(classes):
            t = nuisances + k
            contrast[k], score = with_contrast(gram[t, t], gram[t, last], 1.0, contrast_precision)
            scores[i, k] = score + common
            best = max(best, scores[i, k] + log_priors[i, k])
        total = 0.0
        for k in range(classes + 1):
            posterior[i, k] = np.exp(max(scores[i, k] + log_priors[i, k] - best, -600.0))
            total += posterior[i, k]
        real = 0.0
        for k in range(classes + 1):
            posterior[i, k] /= total
            real += posterior[i, k] * (k < classes)

        for q in range(nuisances):
            steps[i, q] = 0
        fit[i, CONTRAST] = fit[i, MISFIT] = fit[i, CONTRAST_VARIANCE] = 0
        for k in range(classes):
            t, share = nuisances + k, posterior[i, k] / real
            fit[i, CONTRAST] += share * contrast[k]
            fit[i, CONTRAST_VARIANCE] += share / (gram[t, t] + contrast_precision)
            fit[i, MISFIT] += share * (gram[last, last] - contrast[k] * (2 * gram[t, last] - contrast[k] * gram[t, t]))
            for q in range(nuisances):
                steps[i, q] += share * (gram[q, last] - contrast[k] * gram[q, t])
        for q in range(nuisances):
            for r in range(nuisances):
                information = (q == r) * precision[q] - precision[q] * precision[r] * gram[q, r]
                moments[1, q, r] += real * trust[i] * information**2
                if q == r:
                    moments[0, q, q] += (
                        real * trust[i] * ((precision[q] * (steps[i, q] + moved[i, q])) ** 2 - information)
                    )

        # Row k < K holds the templates' weights in the residual of class k; row K is their sum.
        mix[:] = 0
        for k in range(classes):
            t, share = nuisances + k, trust[i] * posterior[i, k] * (posterior[i, k] > 1e-9)  # no denormals
            scale = share * contrast[k]
            mix[k, -1], mix[k, t] = scale, -scale * contrast[k] - share / (gram[t, t] + contrast_precision)
            for q in range(nuisances):
                mix[k, q] = -scale * (gram[q, last] - contrast[k] * gram[q, t])
            for t in range(len(weights)):
                mix[classes, t] += mix[k, t]
        for block in range(len(gradient)):
            for lane in range(LANES):
                k = block * LANES + lane
                source, scale = min(k, classes), 1.0 * (k < classes)
                if classes <= k < 2 * classes:
                    scale = signs[i] * (posterior[i, k - classes] / real - centre[k - classes])
                for t in range(len(weights)):
                    weights[t, 2 * lane] = weights[t, 2 * lane + 1] = scale * mix[source, t]
            _combine(templates, image, weights, out)
            spread(gradient[block], voxel, place, ctf[i], out)
        if len(residuals):
            for t in range(len(weights)):
                weights[t, 0] = weights[t, 1] = mix[classes, t]
            _combine(templates, image, weights, out)
            for p in range(count):
                residuals[i, p] = complex(out[p, 0], out[p, 1] * place[3, p])
