"""Where the classes lie within the span of the present maps, solved without touching the images.

Shares and distances between overlapping classes are the slow part of expectation-maximisation. They
depend on the images only through the few inner products that a pass leaves behind, so tens of
iterations on those cost less than one more pass.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .likelihood import with_contrast
from .mixture import Mixture

_ITERATIONS, _MOMENTUM = 24, 0.8
_LONGEST_MOVE = 2.0  # in distances between classes, shared among them
_contrast_fit = getattr(with_contrast, "py_func", with_contrast)


def blended_scores(mixture: Mixture, blends: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """(n, J) log-likelihoods, contrasts and their second moments, if the last pass had met the maps `blends` @ maps."""
    grams, precision = mixture.grams, 1 / mixture.pass_contrast_variance
    padded = np.r_[np.c_[blends, np.zeros(len(blends))], np.eye(1, blends.shape[1] + 1)]
    flat = grams.reshape(len(grams), -1)
    power = flat @ (padded[:, :, None] * padded[:, None, :]).reshape(len(padded), -1).T
    contrast, scores = _contrast_fit(power, grams[:, -1] @ padded.T, 1.0, precision)
    moment = contrast**2 + 1 / (power + precision)
    return scores[:, :-1] + (mixture.fit.scores[:, :1] - scores[:, -1:]), contrast[:, :-1], moment[:, :-1]


def place_classes(mixture: Mixture, reach: float) -> None:
    """Move a step's new maps and shares, by the fraction `reach`, to where many more steps would take them."""
    model, fit, sample, classes = mixture.model, mixture.fit, mixture.sample, mixture.model.classes
    flat, weight = mixture.grams.reshape(len(sample), -1), fit.real * fit.trust
    contrasts = np.linalg.qr(np.eye(classes) - 1 / classes)[0][:, : classes - 1]

    def iterate(blends: np.ndarray, log_shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        scores, contrast, moment = blended_scores(mixture, blends)
        scores += log_shares
        posterior = np.exp(np.maximum(scores - scores.max(1, keepdims=True), -50))
        posterior *= (weight / posterior.sum(1))[:, None]
        sums = sample.team.sum(
            np.c_[(posterior * moment).T @ flat, (posterior * contrast).T @ mixture.grams[:, -1], posterior.sum(0)]
        )
        grams = sums[:, : flat.shape[1]].reshape(classes, classes + 1, classes + 1)[:, :-1, :-1]
        slope = (sums[:, flat.shape[1] : -2] - np.einsum("jkl,jl->jk", grams, blends)) @ contrasts
        curvature = contrasts.T @ grams @ contrasts + 10 * np.eye(classes - 1)  # no long jumps on a few nats
        return blends + np.linalg.solve(curvature, slope[:, :, None])[:, :, 0] @ contrasts.T, np.log(sums[:, -1] + 0.5)

    first = state = previous = iterate(np.eye(classes), np.log(model.class_shares))
    for _ in range(_ITERATIONS):
        ahead = [now + _MOMENTUM * (now - before) for now, before in zip(state, previous)]
        previous, state = state, iterate(*ahead)
        if np.abs(state[0] - previous[0]).max() < 1e-3:
            break
    # The step itself has done the work of the first iteration.
    move = state[0] - first[0]
    reach *= min(1.0, _LONGEST_MOVE / (classes - 1) / max(float(np.abs(move).max()), 1e-9))
    jump, shares = np.eye(classes) + reach * move, np.exp(first[1] + reach * (state[1] - first[1]))
    mixture.model = replace(
        model,
        maps=np.einsum("jk,fk...->fj...", jump.astype(np.float32), model.maps),
        shares=np.r_[shares / shares.sum() * (1 - model.shares[-1]), model.shares[-1]],
    )
    mixture.fit = replace(fit, own=fit.own @ jump.T)
