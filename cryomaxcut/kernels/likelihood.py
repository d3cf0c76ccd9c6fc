"""The algebra of the E step: from one particle's inner products to its likelihoods and its part in the gradients.

The model of a whitened image is  contrast × (slice of its class map) + Σ θ_q × (slice of nuisance q)
+ white noise. Contrast and θ have Gaussian priors and are integrated out exactly: equations 1 to 3 of
docs/methods.md. Below, there are Q nuisances and K classes, and the *templates* are their slices, in that order.
The last R nuisances are the model's factors, which are learned like the maps.

It sees no pixel, and is the same whether cores or a GPU have computed the inner products.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .lanes import inlined, kernel, subtract_four

_LEAST_LOG, _LEAST_WEIGHT = -600.0, 1e-9  # smaller numbers would become denormals, which are slow
_SURE_JUNK = 1e-4  # a weight with which a particle is not worth adding to the gradients
FREE_CONTRAST = 0.25  # the precision of a prior that leaves contrast to the image, and still holds for an empty map


class Shared(NamedTuple):
    """What is the same for all particles of a pass."""

    precision: np.ndarray  # (Q,) of the priors of θ
    contrast_precision: float
    idle: int  # how many of the first nuisances are left out. `Expectations.steps` and `Particles.moved` have them
    factors: int  # R
    classes: int  # K
    plain: bool  # whether `Expectations.residuals` have no weights, and a contrast without its prior
    lanes: int  # the volumes that the pass sums: none, or the gradients of the maps and of any factors that are learned


class Particles(NamedTuple):
    """One row for each particle."""

    rotations: np.ndarray  # (3, 3)
    shifts: np.ndarray  # (2,)
    moved: np.ndarray  # (Q,) how far it already is from the centre of the prior of θ
    log_priors: np.ndarray  # (K,)
    self_overlap: np.ndarray  # (R + K,) the part of its overlap with each factor and map that it put there itself
    signs: np.ndarray  # ±1: the half of the particles with which it is summed
    weight: np.ndarray  # see `ParticleState.weight`
    noise: np.ndarray  # its variance
    blends: np.ndarray  # (lanes, R + K + 1) of its slices and image. If it has rows, the pass only sums these


class Expectations(NamedTuple):
    """One row for each particle, filled by `weigh`. The last three are skipped if they have no rows."""

    scores: np.ndarray  # (K,) cross-validated log-likelihoods, less that of pure noise
    posterior: np.ndarray  # (K,)
    steps: np.ndarray  # (Q,) the posterior mean of θ, less `moved`
    contrast: np.ndarray  # its posterior mean
    contrast_variance: np.ndarray  # and variance
    misfit: np.ndarray  # the squared residual
    grams: np.ndarray  # (K + 1, K + 1) inner products of the class slices and the image, less the nuisances
    factor_grams: np.ndarray  # (R + K + 1, R + K + 1) the same with the factors, less the other nuisances
    residuals: np.ndarray  # (P,) weighted by `Fit.residual_weight`


@kernel
def sweep(matrix: np.ndarray, first: int, pivots: int) -> float:
    """Gauss-Jordan on the rows from `first` up to `pivots`; returns their log determinant.

    [[A, B], [Bᵀ, C]] becomes [[A⁻¹, A⁻¹B], [-BᵀA⁻¹, C - BᵀA⁻¹B]].
    """
    size, log_determinant = len(matrix), 0.0
    whole = size - size % 4
    for q in range(first, pivots):
        log_determinant += np.log(matrix[q, q])
        inverse = 1 / matrix[q, q]
        matrix[q, q] = 1
        for column in range(size):
            matrix[q, column] *= inverse
        for row in range(size):
            if row != q:
                factor = matrix[row, q]
                for column in range(0, whole, 4):
                    subtract_four(matrix, row * size + column, q * size + column, factor)
                for column in range(whole, size):
                    matrix[row, np.uint64(column)] -= factor * matrix[q, np.uint64(column)]
                matrix[row, q] = -factor * inverse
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
    return nats - 0.5 * sweep(gram, first, end)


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
def _blend_weights(gram: np.ndarray, blends: np.ndarray, mix: np.ndarray) -> None:
    """Each row of `mix` gets one of the `blends`, less what the nuisances that `gram` has integrated explain of it."""
    fixed = len(gram) - blends.shape[1]
    for lane in range(len(blends)):
        mix[lane] = 0
        for t in range(blends.shape[1]):
            mix[lane, fixed + t] = blends[lane, t]
            for q in range(fixed):
                mix[lane, q] -= gram[q, fixed + t] * blends[lane, t]


@kernel
def new_mix(shared: Shared) -> np.ndarray:
    """Return room for the weights that `weigh` gives."""
    return np.zeros((max(shared.lanes, shared.classes) + 1, len(shared.precision) + shared.classes + 1))


@inlined
def weigh(
    shared: Shared,
    particles: Particles,
    i: int,
    gram: np.ndarray,
    out: Expectations,
    moments: np.ndarray,
    contrasts: np.ndarray,
    mix: np.ndarray,
) -> bool:
    """Fill row `i` of `out`, but for its residual, from the inner products of a particle's templates and its image.

    Args:
        gram: The (Q + K + 1, Q + K + 1) inner products, which are overwritten.
        moments: (2, Q - R, Q - R), added to: twice the score and the information of the nuisances' variances.
        contrasts: (K,) scratch.
        mix: Gets the weights of templates and image in each of the `Shared.lanes` and, last, in the residual.

    Returns:
        Whether `mix` was filled, since the particle adds to the sums or its residual is wanted.
    """
    precision, contrast_precision, idle, factors, classes, plain, lanes = shared
    nuisances = len(precision)
    fixed, moved, noise = nuisances - factors, particles.moved[i, idle:], particles.noise[i]
    if len(particles.blends):
        gram *= 1 / noise
        _integrate(gram, precision, moved, 0, fixed)
        _blend_weights(gram, particles.blends[i], mix)
        return True
    for t in range(factors + classes):
        gram[fixed + t, -1] = gram[-1, fixed + t] = gram[fixed + t, -1] - particles.self_overlap[i, t]
    gram *= 1 / noise

    common = 0.5 * gram[-1, -1] + _integrate(gram, precision, moved, 0, fixed)
    if len(out.factor_grams):
        _copy_corner(gram, out.factor_grams[i])
    common += _integrate(gram, precision, moved, fixed, nuisances)
    common -= 0.5 * gram[-1, -1]
    for k in range(classes):
        t = nuisances + k
        contrasts[k], score = with_contrast(gram[t, t], gram[t, -1], 1.0, contrast_precision)
        out.scores[i, k] = score + common
    if len(out.grams):
        _copy_corner(gram, out.grams[i])
    posterior, steps, weight = out.posterior[i], out.steps[i, idle:], particles.weight[i]
    _normalise(out.scores[i], particles.log_priors[i], posterior)
    out.contrast[i], out.contrast_variance[i], out.misfit[i] = _expectations(
        gram, contrasts, posterior, contrast_precision, steps
    )
    _add_moments(gram, precision[:fixed], moved, steps, weight, moments)
    if not (len(out.residuals) or (lanes and weight > _SURE_JUNK)):
        return False

    _residual_weights(gram, contrasts, posterior, weight / noise, contrast_precision, mix)
    _factor_weights(gram, contrasts, posterior, weight / noise, contrast_precision, mix[classes:lanes])
    if plain:
        _plain_weights(gram, posterior, mix[-1])
    return True


@kernel
def weigh_rows(
    shared: Shared,
    particles: Particles,
    rows: np.ndarray,
    grams: np.ndarray,
    out: Expectations,
    moments: np.ndarray,
    mixes: np.ndarray,
) -> None:
    """`weigh` some `rows`, for each of which there is one of `grams` and of the zeros `mixes`."""
    contrasts, mix = np.empty(shared.classes), new_mix(shared)
    for index, i in enumerate(rows):
        if weigh(shared, particles, i, grams[index].astype(np.float64), out, moments, contrasts, mix):
            mixes[index] = mix
