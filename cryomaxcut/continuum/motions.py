"""What a model's factors mean: the motions, each with a coordinate for every particle, and the disorder."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..states.assessment import Pass
from ..states.evidence import Gain
from .clusters import Clusters, principal, variances, weighed
from .curves import harmonic, lengths
from .judging import FAINT
from .latent import Latent, Span
from .places import Places
from .sites import MOST_AXES, Site, sites_of

_COMPARABLE = 0.5  # of the strongest variance: a faint displacement that has less beside it counts as disorder
_OWN_MOTION = 0.2  # of a site's variance: what lies across its curve with less is the curve's own error
_NOTABLE = 0.25  # of the variance of the noise: less disorder is not reported, as a factor of noise reaches 0.1
_CHUNK = 8192  # particles


@dataclass(frozen=True)
class Motion:
    """A curve in a latent space."""

    hidden: np.ndarray  # (T, d) the spread of all else
    axes: np.ndarray  # (k, d) the space of the curve
    curve: Clusters
    gain: Gain  # over the same model without it

    @property
    def spread(self) -> np.ndarray:
        """(k or fewer, d) its covariance in the whole space, as orthogonal rows."""
        return principal(self.curve.between @ self.axes)

    @property
    def variance(self) -> float:
        """Along its strongest direction, over that of the noise in one image."""
        return float(variances(self.spread).max(initial=0))

    def posterior(self, latent: Latent) -> np.ndarray:
        """(N, steps) the probability of each place on the curve."""
        return weighed(latent.given(self.hidden)[0].along(self.axes), self.curve).posterior


@dataclass(frozen=True)
class Variation:
    """All that is continuous in one model."""

    span: Span
    motions: list[Motion]  # strongest first
    disorder: np.ndarray  # (S, d) its spread

    def coordinates(self, found: Pass) -> np.ndarray:
        """(N, motions) for this rank's particles, in deviations of the motion. See `Span.measured` for the pass."""
        columns = [self._expected(found, motion, lengths(motion.curve)) for motion in self.motions]
        return np.array(columns, np.float32).reshape(len(columns), len(found.sample)).T

    def step_probabilities(self, found: Pass, steps: int) -> np.ndarray:
        """(N, steps) of lying in each of so many equally full `steps` along the strongest motion."""
        motion = self.motions[0]
        places = len(motion.curve.means)
        overlaps = np.repeat(np.eye(steps), places, 0).reshape(places, steps, steps).mean(1)
        return self._expected(found, motion, overlaps)

    def next_harmonics(self, found: Pass) -> np.ndarray:
        """(N, S) amounts, with a variance of 1, of the next bend of each motion that is not faint.

        Such a bend is too weak for the graph to show, but the place on the curve says how much of it a particle has.
        """
        columns = [
            self._expected(found, motion, harmonic(len(motion.spread) + 1))
            for motion in self.motions
            if motion.variance > FAINT and len(motion.spread) < MOST_AXES
        ]
        amounts = np.array(columns).reshape(len(columns), len(found.sample)).T
        return amounts / np.sqrt(found.mean(amounts**2) + 1e-12)

    def _expected(self, found: Pass, motion: Motion, values: np.ndarray) -> np.ndarray:
        """(N, ...) each particle's posterior mean of `values`, which has a row for each place on the curve."""
        parts = []
        for start in range(0, len(found.sample) + 1, _CHUNK):
            rows = slice(start, start + _CHUNK)
            latent = self.span.measured(found, rows).about(found.probabilities[rows] @ self.span.classes)
            parts.append(motion.posterior(latent) @ values)
        return np.concatenate(parts)


def variation_of(found: Pass) -> Variation:
    """For the pass of a model with factors, on a sample in memory."""
    model, span = found.model, Span.of(found)
    latent = span.gathered(found).about(found.sample.executor.gather(found.probabilities) @ span.classes)
    places = Places.of(found, span)
    motions, disorder = [], [span.factors[:0]]
    sites = sites_of(latent, span.factors, places)
    while sites:
        site = sites.pop()
        if site.is_disordered or not places.moves(site.spread) or places.is_harmless(site.spread):
            disorder.append(site.spread)
            continue
        motions.append(_motion(site))
        second = principal(site.across, _OWN_MOTION * site.variance)
        if 0 < len(second) < len(site.spread):
            sites.append(Site(latent, second, np.r_[site.elsewhere, motions[-1].spread]))
    motions.sort(key=lambda motion: -motion.variance)
    between = principal(Clusters(span.classes, model.shares, span.factors).between)
    strongest = max([0, *variances(between), *(motion.variance for motion in motions)])
    listed = sum(motion.variance > min(FAINT, _COMPARABLE * strongest) for motion in motions)
    rest = np.concatenate([*disorder, *(motion.spread for motion in motions[listed:])])
    return Variation(span, motions[:listed], rest if np.sum(rest**2) > _NOTABLE else rest[:0])


def _motion(site: Site) -> Motion:
    gains = site.curve.rest.given(site.curve.clusters.between)[1]
    mean, square = site.latent.mean(np.c_[gains, gains**2])
    return Motion(site.hidden, site.axes, site.curve.clusters, Gain.of(mean, square, site.latent.count))
