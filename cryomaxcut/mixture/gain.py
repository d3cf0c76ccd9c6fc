"""How much better one model predicts the particles than another: equation 7 of docs/methods.md."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .e_step import Fit


@dataclass(frozen=True)
class Gain:
    """A difference in cross-validated log-likelihood."""

    nats: float = 0.0  # summed over the particles
    z: float = 0.0  # the same in standard errors

    @staticmethod
    def of(mean: float, square: float, particles: float) -> Gain:
        """Return the gain of so many `particles`, from the `mean` of their gains and the mean of the `square`."""
        # A true model's gain has a variance of twice its mean. Classes that have all but merged can gain a few nats
        # with far less scatter than that, which is no evidence.
        variance = max(square - mean**2, 2 * abs(mean), 1e-30)
        return Gain(float(mean * particles), float(mean * np.sqrt(particles / variance)))


def gain_over(fit: Fit, log_likelihood: np.ndarray) -> Gain:
    """Return the gain of a `fit` over a model that gives the same particles this (N,) `log_likelihood`.

    Junk is a component of both, whose likelihood no map changes. So the slope of the whole likelihood by that of the
    classes is the inlier probability.
    """
    sample, state = fit.sample, fit.state
    gains = (fit.log_likelihood - log_likelihood) * state.weight
    # Copies of an image have the same noise, so their gains are one observation.
    together = gains if sample.image_ids is None else np.bincount(sample.image_ids, gains)[sample.image_ids]
    mean, square = sample.mean(np.c_[gains, gains * together])
    return Gain.of(mean, square, sample.total)
