"""The kernel of the E step: each particle's likelihoods and pose step, and the gradient of the maps.

The model of a whitened image is  contrast × (slice of its class map) + Σ θ_q × (slice of nuisance q)
+ white noise. Contrast and θ have Gaussian priors and are integrated out exactly: equations 1 to 3 of
docs/methods.md. Below, there are Q nuisances and K classes, and the *templates* are their slices, in that order.
The last R nuisances are the model's factors, which are learned like the maps.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .lanes import kernel
from .phase_shifts import centre_row
from .slices import LANES, VOXEL, gather, locate, spread
from .templates import combine, inner_products

_LEAST_LOG, _LEAST_WEIGHT = -600.0, 1e-9  # smaller numbers would become denormals, which are slow
_SURE_JUNK = 1e-4  # a weight with which a particle is not worth adding to the gradients
FREE_CONTRAST = 0.25  # the precision of a prior that leaves contrast to the image, and still holds for an empty map


class Shared(NamedTuple):
    """What all particles of a pass are compared with."""

    grid: np.ndarray  # see `slices`; its lanes are the nuisances, then the class maps
    points: np.ndarray  # (2, P) the pixels, in the grid's units
    pixels: np.ndarray  # (2, P) the same, in cycles across the box
    precision: np.ndarray  # (Q,) of the priors of θ
    contrast_precision: float
    idle: (
        int  # how many of the first nuisances are left out. `Expectations.steps` and `Particles.moved` still have them
    )
    factors: int  # R
    shares: np.ndarray  # (K,)
    plain: bool  # whether `Expectations.residuals` have no weights, and a contrast without its prior


class Particles(NamedTuple):
    """One row for each particle."""

    values: np.ndarray  # (P,) the whitened image
    ctf: np.ndarray  # (P,)
    rotations: np.ndarray  # (3, 3)
    shifts: np.ndarray  # (2,)
    moved: np.ndarray  # (Q,) how far it already is from the centre of the prior of θ
    log_priors: np.ndarray  # (K,)
    self_overlap: np.ndarray  # (R + K,) the part of its overlap with each factor and map that it put there itself
    signs: np.ndarray  # ±1, which turn its residual into noise
    weight: np.ndarray  # see `ParticleState.weight`
    noise: np.ndarray  # its variance


class Expectations(NamedTuple):
    """One row for each particle, filled by `e_step_rows`. The last three are skipped if they have no rows."""

    scores: np.ndarray  # (K,) cross-validated log-likelihoods, less that of pure noise
    posterior: np.ndarray  # (K,)
    steps: np.ndarray  # (Q,) the posterior mean of θ, less `moved`
    contrast: np.ndarray  # its posterior mean
    contrast_variance: np.ndarray  # and variance
    misfit: np.ndarray  # the squared residual
    grams: np.ndarray  # (K + 1, K + 1) inner products of the class slices and the image, less the nuisances
    factor_grams: np.ndarray  # (R + K + 1, R + K + 1) the same with the factors, less the other nuisances
    residuals: np.ndarray  # (P,) weighted by `Fit.residual_weight`


class Sums(NamedTuple):
    """Added to by `e_step_rows`. `gradient` is skipped if it has no blocks."""

    moments: np.ndarray  # (2, Q - R, Q - R) twice the score and the information of the nuisances' variances
    # A grid. Its lanes are the gradients of the L maps and factors that are learned, and then the *probe* of each: the
    # same sum with random signs, which is pure noise of the gradient's spectrum.
    gradient: np.ndarray
    learned: int  # L: K, or K + R


@kernel
def _sweep(matrix: np.ndarray, first: int, pivots: int) -> float:
    """Gauss-Jordan on the rows from `first` up to `pivots`; returns their log determinant.

    [[A, B], [Bᵀ, C]] becomes [[A⁻¹, A⁻¹B], [-BᵀA⁻¹, C - BᵀA⁻¹B]].
    """
    log_determinant = 0.0
    for q in range(first, pivots):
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
def _integrate(gram: np.ndarray, precision: np.ndarray, moved: np.ndarray, first: int, end: int) -> float:
    """Sweep the nuisances from `first` up to `end` out of `gram`, and return what their freedom costs in nats."""
    last, nats = len(gram) - 1, 0.0
    for q in range(first, end):
        gram[q, q] += precision[q]
        gram[q, last] = gram[last, q] = gram[q, last] - precision[q] * moved[q]
        gram[last, last] += precision[q] * moved[q] ** 2
        nats += 0.5 * np.log(precision[q])
    return nats - 0.5 * _sweep(gram, first, end)


@kernel
def _copy_corner(gram: np.ndarray, corner: np.ndarray) -> None:
    first = len(gram) - len(corner)
    for s in range(len(corner)):
        for t in range(len(corner)):
            corner[s, t] = gram[first + s, first + t]


@kernel
def _normalise(scores: np.ndarray, log_priors: np.ndarray, posterior: np.ndarray) -> None:
    """Fill `posterior`."""
    best, total = -np.inf, 0.0
    for k in range(len(scores)):
        best = max(best, scores[k] + log_priors[k])
    for k in range(len(scores)):
        posterior[k] = np.exp(max(scores[k] + log_priors[k] - best, _LEAST_LOG))
        total += posterior[k]
    for k in range(len(scores)):
        posterior[k] /= total


@kernel
def _expectations(
    gram: np.ndarray, contrasts: np.ndarray, probabilities: np.ndarray, contrast_precision: float, steps: np.ndarray
) -> tuple[float, float, float]:
    """Means over the classes: fills the `steps` of θ, and returns the contrast, its variance and the misfit."""
    last, mean, variance, misfit = len(gram) - 1, 0.0, 0.0, 0.0
    steps[:] = 0
    for k in range(len(contrasts)):
        t, share, contrast = len(steps) + k, probabilities[k], contrasts[k]
        mean += share * contrast
        variance += share / (gram[t, t] + contrast_precision)
        misfit += share * (gram[last, last] - contrast * (2 * gram[t, last] - contrast * gram[t, t]))
        for q in range(len(steps)):
            steps[q] += share * (gram[q, last] - contrast * gram[q, t])
    return mean, variance, misfit


@kernel
def _add_moments(
    gram: np.ndarray, precision: np.ndarray, moved: np.ndarray, steps: np.ndarray, weight: float, moments: np.ndarray
) -> None:
    for q in range(len(precision)):
        for r in range(len(precision)):
            information = (q == r) * precision[q] - precision[q] * precision[r] * gram[q, r]
            moments[1, q, r] += weight * information**2
            if q == r:
                moments[0, q, q] += weight * ((precision[q] * (steps[q] + moved[q])) ** 2 - information)


@kernel
def _residual_weights(
    gram: np.ndarray,
    contrasts: np.ndarray,
    posterior: np.ndarray,
    weight: float,
    contrast_precision: float,
    mix: np.ndarray,
) -> None:
    """Row k < K of `mix` gets the weights of templates and image in the residual of class k; its last, their sum."""
    classes, last = len(contrasts), len(gram) - 1
    mix[:] = 0
    for k in range(classes):
        t, share = last - classes + k, weight * posterior[k] * (weight * posterior[k] > _LEAST_WEIGHT)
        scale = share * contrasts[k]
        mix[k, -1], mix[k, t] = scale, -scale * contrasts[k] - share / (gram[t, t] + contrast_precision)
        for q in range(last - classes):
            mix[k, q] = -scale * (gram[q, last] - contrasts[k] * gram[q, t])
        for t in range(mix.shape[1]):
            mix[-1, t] += mix[k, t]


@kernel
def _factor_weights(
    gram: np.ndarray,
    contrasts: np.ndarray,
    posterior: np.ndarray,
    weight: float,
    contrast_precision: float,
    mix: np.ndarray,
) -> None:
    """Adds to each row of `mix` those weights for the posterior mean of a factor's θ times the residual."""
    last = len(gram) - 1
    nuisances = last - len(contrasts)
    for k in range(len(contrasts)):
        t, share, contrast = nuisances + k, weight * posterior[k], contrasts[k]
        for row in range(len(mix) * (share > _LEAST_WEIGHT)):
            m = nuisances - len(mix) + row
            mean, tied = gram[m, last] - contrast * gram[m, t], gram[m, t] / (gram[t, t] + contrast_precision)
            mix[row, -1] += share * mean
            mix[row, t] -= share * (mean * contrast - tied)
            for q in range(nuisances):
                mix[row, q] -= share * (mean * (gram[q, last] - contrast * gram[q, t]) + gram[m, q] + tied * gram[q, t])


@kernel
def _plain_weights(gram: np.ndarray, posterior: np.ndarray, mix: np.ndarray) -> None:
    """The weights of templates and image in what is left of the image, averaged over the classes."""
    classes, last = len(posterior), len(gram) - 1
    mix[:], mix[-1] = 0, 1
    for k in range(classes):
        t, share = last - classes + k, posterior[k] * (posterior[k] > _LEAST_WEIGHT)
        contrast = with_contrast(gram[t, t], gram[t, last], 1.0, FREE_CONTRAST)[0]
        mix[t] = -share * contrast
        for q in range(last - classes):
            mix[q] -= share * (gram[q, last] - contrast * gram[q, t])


@kernel
def _lane_weights(mix: np.ndarray, probe: np.ndarray, block: int, weights: np.ndarray) -> None:
    """The `weights` with which `combine` makes one `block` of `Sums.gradient`."""
    learned = len(probe)
    for lane in range(LANES):
        k = block * LANES + lane
        scale = 1.0 if k < learned else probe[k - learned] if k < 2 * learned else 0.0
        for t in range(len(weights)):
            weights[t, 2 * lane] = weights[t, 2 * lane + 1] = scale * mix[min(k, learned), t]


@kernel
def blend_rows(
    shared: Shared, particles: Particles, order: np.ndarray, blends: np.ndarray, gradient: np.ndarray
) -> None:
    """Back-project L blends of each particle's slices and its image, less what its nuisances explain of them.

    `blends` is (N, L, R + K + 1), and `gradient` a grid of L lanes.
    """
    grid, points, pixels, precision, _, idle, factors, _, _ = shared
    count, fixed, floats = points.shape[1], len(precision) - factors, particles.values.view(np.float32)
    voxel, place = np.empty(count, np.int32), np.empty((4, count), np.float32)
    image, out = np.empty(2 * count, np.float32), np.empty((count, VOXEL), np.float32)
    templates, products = np.empty((len(grid), count, VOXEL), np.float32), np.empty((LANES + 1, VOXEL), np.float32)
    weights, size = np.zeros((len(grid) * LANES + 1, VOXEL), np.float32), fixed + blends.shape[2]
    gram = np.empty((size, size))
    for i in order:
        locate(particles.rotations[i], points, grid.shape[1], voxel, place)
        centre_row(floats[i], pixels, particles.shifts[i], place[3], image)
        for block in range(len(grid)):
            gather(grid[block], voxel, place, particles.ctf[i], templates[block])
        inner_products(templates, image, products, gram)
        gram *= 1 / particles.noise[i]
        _integrate(gram, precision, particles.moved[i, idle:], 0, fixed)
        for block in range(len(gradient)):
            weights[:] = 0
            for lane in range(min(LANES, blends.shape[1] - block * LANES)):
                blend = blends[i, block * LANES + lane]
                for t in range(len(blend)):
                    weights[fixed + t if t < len(blend) - 1 else -1, 2 * lane] = blend[t]
                    for q in range(fixed):
                        weights[q, 2 * lane] -= gram[q, fixed + t] * blend[t]
                for t in range(len(weights)):
                    weights[t, 2 * lane + 1] = weights[t, 2 * lane]
            combine(templates, image, weights, out)
            spread(gradient[block], voxel, place, particles.ctf[i], out)


@kernel
def e_step_rows(
    shared: Shared, particles: Particles, order: np.ndarray, expectations: Expectations, sums: Sums
) -> None:
    """Fill `expectations` and add to `sums`, for the particles in `order`."""
    grid, points, pixels, precision, contrast_precision, idle, factors, shares, plain = shared
    values, ctf, rotations, shifts, all_moved, log_priors, self_overlap, signs, particle_weights, noise = particles
    scores, posterior, all_steps, contrast, contrast_variance, misfit, grams, factor_grams, residuals = expectations
    count, nuisances, classes, floats = points.shape[1], len(precision), len(shares), values.view(np.float32)
    voxel, place = np.empty(count, np.int32), np.empty((4, count), np.float32)
    image, out = np.empty(2 * count, np.float32), np.empty((count, VOXEL), np.float32)
    templates, products = np.empty((len(grid), count, VOXEL), np.float32), np.empty((LANES + 1, VOXEL), np.float32)
    weights = np.zeros((len(grid) * LANES + 1, VOXEL), np.float32)
    gram, mix = np.empty((nuisances + classes + 1, nuisances + classes + 1)), np.empty((sums.learned + 1, len(weights)))
    contrasts, probe, fixed = np.empty(classes), np.empty(sums.learned), nuisances - factors
    for i in order:
        moved, steps = all_moved[i, idle:], all_steps[i, idle:]
        locate(rotations[i], points, grid.shape[1], voxel, place)
        centre_row(floats[i], pixels, shifts[i], place[3], image)
        for block in range(len(grid)):
            gather(grid[block], voxel, place, ctf[i], templates[block])
        inner_products(templates, image, products, gram)
        for t in range(factors + classes):
            gram[fixed + t, -1] = gram[-1, fixed + t] = gram[fixed + t, -1] - self_overlap[i, t]
        gram *= 1 / noise[i]

        common = 0.5 * gram[-1, -1] + _integrate(gram, precision, moved, 0, fixed)
        if len(factor_grams):
            _copy_corner(gram, factor_grams[i])
        common += _integrate(gram, precision, moved, fixed, nuisances)
        common -= 0.5 * gram[-1, -1]
        for k in range(classes):
            t = nuisances + k
            contrasts[k], score = with_contrast(gram[t, t], gram[t, -1], 1.0, contrast_precision)
            scores[i, k] = score + common
        if len(grams):
            _copy_corner(gram, grams[i])
        _normalise(scores[i], log_priors[i], posterior[i])
        contrast[i], contrast_variance[i], misfit[i] = _expectations(
            gram, contrasts, posterior[i], contrast_precision, steps
        )
        _add_moments(gram, precision[:fixed], moved, steps, particle_weights[i], sums.moments)
        if not (len(residuals) or (len(sums.gradient) and particle_weights[i] > _SURE_JUNK)):
            continue

        weight = particle_weights[i] / noise[i]
        _residual_weights(gram, contrasts, posterior[i], weight, contrast_precision, mix)
        _factor_weights(gram, contrasts, posterior[i], weight, contrast_precision, mix[classes:-1])
        for k in range(sums.learned):
            probe[k] = signs[i] * (posterior[i, k] - shares[k] if k < classes else steps[fixed + k - classes])
        for block in range(len(sums.gradient)):
            _lane_weights(mix, probe, block, weights)
            combine(templates, image, weights, out)
            spread(sums.gradient[block], voxel, place, ctf[i], out)
        if len(residuals):
            if plain:
                _plain_weights(gram, posterior[i], mix[-1])
            for t in range(len(weights)):
                weights[t, 0] = weights[t, 1] = mix[-1, t]
            combine(templates, image, weights, out)
            row = residuals[i].view(np.float32)
            for p in range(count):
                row[2 * p], row[2 * p + 1] = out[p, 0], out[p, 1] * place[3, p]
