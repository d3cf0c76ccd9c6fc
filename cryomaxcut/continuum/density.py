"""The landscape as a picture: the particles' density along the two strongest directions of the latent space."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..mixture.e_step import Fit
from ..mixture.em import fit_weights, relative_likelihoods
from .clusters import principal
from .latent import Span

_MOST_PARTICLES = 3000
_PLACES = {1: 96, 2: 32}  # along each axis, by their number
_ITERATIONS = 20  # each takes out more of the noise's blur; many more would sharpen the sampling error into peaks
_MARGIN = 2.5  # beyond the outermost class, in deviations of the noise and of the spread within a class


class Density(NamedTuple):
    """Lengths are in deviations of the noise in one image. There are one or two axes, D."""

    shares: np.ndarray  # (places,) * D, which sum to 1
    limits: np.ndarray  # (D, 2): the first and the last place along each axis
    classes: np.ndarray  # (K, D): where the model's classes lie


def landscape_density(fit: Fit) -> Density | None:
    """Return the density of a `fit` that has kept its inner products, or None if nothing varies."""
    if fit.model.classes + fit.model.rank == 1:
        return None
    span = Span.of(fit)
    spread = principal(span.spread(fit.model.shares))
    if not len(spread):
        return None
    axes = spread[:2] / np.linalg.norm(spread[:2], axis=1, keepdims=True)
    latent = span.gather(fit)
    latent = latent.among(np.arange(len(latent.weights)) % (len(latent.weights) // _MOST_PARTICLES + 1) == 0)
    latent = latent.given(spread[2:])[0].along(axes)
    classes = span.classes @ axes.T
    margins = _MARGIN * np.sqrt(1 + np.sum((span.factors @ axes.T) ** 2, 0))
    limits = np.c_[classes.min(0) - margins, classes.max(0) + margins]
    ticks = [np.linspace(first, last, _PLACES[len(axes)]) for first, last in limits]
    grid = np.stack(np.meshgrid(*ticks, indexing="ij"), -1)
    likelihoods = relative_likelihoods(latent.scores(grid.reshape(-1, len(axes))))
    shares = fit_weights(likelihoods, np.ones(likelihoods.shape[1]), _ITERATIONS, latent.mean)
    return Density(shares.reshape(grid.shape[:-1]), limits, classes)
