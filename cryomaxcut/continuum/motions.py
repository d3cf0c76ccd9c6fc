"""Motions and disorder, as curves and spreads in a latent space, and each particle's coordinate along a motion."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..mixture.e_step import Fit
from ..mixture.gain import Gain
from .clusters import Clusters, evaluate_clusters, principal, variances
from .curves import harmonic, lengths
from .latent import Latent, Span
from .sites import MOST_AXES, Site

FAINT = 1.0  # a variance below that of the noise: one image then says less than the spread itself does
_CHUNK = 8192  # particles


@dataclass(frozen=True)
class Motion:
    """A curve in a latent space."""

    hidden: np.ndarray  # (T, d) the spread of all else
    axes: np.ndarray  # (k, d) the space of the curve
    curve: Clusters
    gain: Gain  # over the same model without it

    @staticmethod
    def at(site: Site) -> Motion:
        """Return the motion along the best curve of a `site`."""
        _, gains = site.curve.rest.given(site.curve.clusters.between)
        mean, square = site.latent.mean(np.c_[gains, gains**2])
        return Motion(site.hidden, site.axes, site.curve.clusters, Gain.of(mean, square, site.latent.count))

    @property
    def spread(self) -> np.ndarray:
        """The curve's covariance in the whole space, as (k or fewer, d) orthogonal rows."""
        return principal(self.curve.between @ self.axes)

    @property
    def variance(self) -> float:
        """The variance along its strongest direction, over that of the noise in one image."""
        return float(variances(self.spread).max(initial=0))

    def posterior(self, latent: Latent) -> np.ndarray:
        """Return the (N, places) probability of each place on the curve."""
        rest, _ = latent.given(self.hidden)
        return evaluate_clusters(rest.along(self.axes), self.curve).posterior


@dataclass(frozen=True)
class Variation:
    """All that is continuous in one model. Its methods take a fit of that model which has kept its inner products."""

    span: Span
    motions: list[Motion]  # strongest first
    disorder: np.ndarray  # (S, d) its spread

    def coordinates(self, fit: Fit) -> np.ndarray:
        """Return (N, motions) coordinates for this rank's particles, in deviations of each motion."""
        columns = [self._posterior_mean(fit, motion, lengths(motion.curve)) for motion in self.motions]
        return np.array(columns, np.float32).reshape(len(columns), len(fit.sample)).T

    def step_probabilities(self, fit: Fit, steps: int) -> np.ndarray:
        """Return the (N, steps) probability of each of so many equally full `steps` along the strongest motion."""
        motion = self.motions[0]
        places = len(motion.curve.means)
        overlaps = np.repeat(np.eye(steps), places, 0).reshape(places, steps, steps).mean(1)
        return self._posterior_mean(fit, motion, overlaps)

    def next_harmonics(self, fit: Fit) -> np.ndarray:
        """Return (N, S) amounts, with a variance of 1, of the next bend of each motion that is not faint.

        Such a bend is too weak for the graph to show, but the place on the curve says how much of it a particle has.
        """
        columns = [
            self._posterior_mean(fit, motion, harmonic(len(motion.spread) + 1))
            for motion in self.motions
            if motion.variance > FAINT and len(motion.spread) < MOST_AXES
        ]
        amounts = np.array(columns).reshape(len(columns), len(fit.sample)).T
        return amounts / np.sqrt(fit.mean(amounts**2) + 1e-12)

    def _posterior_mean(self, fit: Fit, motion: Motion, values: np.ndarray) -> np.ndarray:
        """Return each particle's (N, ...) mean of `values`, which has a row for each place on the curve."""
        parts = []
        for start in range(0, len(fit.sample) + 1, _CHUNK):
            rows = slice(start, start + _CHUNK)
            centres = fit.responsibilities[rows] @ self.span.classes
            parts.append(motion.posterior(self.span.measure(fit, rows).about(centres)) @ values)
        return np.concatenate(parts)
