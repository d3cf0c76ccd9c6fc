"""Which candidates are parts, how common each is, and which need or exclude each other. No image is read here.

Each part is fitted as present or absent, together with those on which it depends. All other amounts are Gaussian, and
are integrated out. The fits use each particle's likelihood, so particles that are misassigned bias nothing.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from ..analysis.populations import MOST_NUMBERS, FittedMixture, Populations, fit_mixture
from ..continuum.latent import Latent
from ..mixture.decoys import AMPLITUDES
from ..mixture.gain import Gain
from ..runtime.executor import Executor
from ..thresholds import THRESHOLDS

_MOST_TOGETHER = 4  # parts in one fit, which has a class for each of their patterns
_OCCUPANCIES = softmax(np.c_[np.linspace(-5.5, 5.5, 23), np.zeros(23)], 1)[:, 0]  # from which a fit may start
# Prior deviations of a pattern's place, in units of one image's noise: of all patterns alike, of a part's step, and of
# what is left when the parts are added up.
_SHIFT, _STEP, _UNEVEN = 1.0, 1.0, 0.02
# Of an occupancy's logit, whatever the count: junk that is kept and wrong poses move it by up to half a point.
_MODEL_ERROR = 0.02


class Particles(NamedTuple):
    """The particles that count, from all ranks."""

    latent: Latent  # in the amounts of the P candidates
    molecules: np.ndarray  # (N,) equal for copies
    members: np.ndarray  # (N, C) of 0 and 1: the condition of each
    views: np.ndarray  # (N,) equal for a group of like views


class Candidates(NamedTuple):
    """What is known of P candidates, each of whose amounts has a mean of 0 and a variance of 1."""

    correlations: np.ndarray  # (P, P) of the amounts
    densities: np.ndarray  # (P,) for an amount of 1, over the density inside the molecule
    crowding: np.ndarray  # (P, P + 1): how much each other one, and all the rest, vary near each one, relative to it
    levels: np.ndarray  # (P,) standard errors by which two values must fit better than one
    # The z of the variance that the model leaves, beyond a few peaks that may be fainter parts. In experimental images
    # the whole molecule can vary, and the model then holds only some blobs of that.
    disorder_z: float = 0.0


class _TwoValues(NamedTuple):
    """The first fit of one candidate, with a mean of 0 and a variance of 1."""

    occupancy: float
    z: float  # of its gain over an amount that is constant, or that only follows the view
    z_over_gaussian: float


@dataclass(frozen=True)
class Patterns:
    """The fit of some candidates as present or absent. The first is the one that the fit is for."""

    indices: tuple[int, ...]
    rest: np.ndarray  # (S, P): the spread of the amounts that these candidates leave
    axes: np.ndarray  # (J, P): the amounts for a step of one image's noise along each candidate
    mixture: FittedMixture  # with a class for each row of `has`
    sizes: np.ndarray  # (C,) particles in each condition
    z: float  # the first candidate's, as in `_TwoValues`

    @property
    def has(self) -> np.ndarray:
        """The (2^J, J) patterns, of 0 and 1."""
        return _patterns(len(self.indices))

    @property
    def shares(self) -> Populations:
        """The populations of the patterns in all conditions together."""
        return self.mixture.populations.pooled(self.sizes)

    @property
    def occupancy(self) -> Populations:
        """The first candidate's."""
        return self.occupancies.pooled(self.sizes)

    @property
    def occupancies(self) -> Populations:
        """The same in each condition."""
        shares, covariance = self.mixture.populations.blended(np.kron(np.eye(len(self.sizes)), self.has[:, 0]))
        shared_error = _MODEL_ERROR * shares * (1 - shares)
        return Populations(shares, covariance + np.outer(shared_error, shared_error))

    @property
    def values(self) -> np.ndarray:
        """The first candidate's mean amount when it is absent, and when it is present."""
        weights = np.array([1 - self.has[:, 0], self.has[:, 0]]) * self.shares.shares
        return weights @ self.mixture.places @ self.axes[:, self.indices[0]] / weights.sum(1)

    def probabilities(self, latent: Latent) -> np.ndarray:
        """Return the (N,) probability that each particle has the first candidate."""
        scores = _along(latent, self.rest, self.axes).scores(self.mixture.places) / self.mixture.noise
        return softmax(scores + np.log(self.shares.shares + 1e-300), 1) @ self.has[:, 0]

    def partners(self, present: bool) -> list[int]:
        """Return the others that are nearly never `present` (or absent) with the first, and more rarely than chance."""
        first, others = self.has[:, :1], self.has[:, 1:] == present
        together = self.shares.blended((first * others).T).table()[:, 2]
        by_chance = (self.shares.shares @ first) * (self.shares.shares @ others)
        return np.array(self.indices[1:], int)[together < THRESHOLDS.absent * by_chance].tolist()


def read_parts(particles: Particles, candidates: Candidates, executor: Executor | None = None) -> list[Patterns]:
    """Return a fit for each of the `candidates` that is a part."""
    correlations, densities, crowding, levels, disorder_z = candidates
    each, indices = (executor or Executor()).map, range(len(densities))

    @lru_cache(maxsize=None)
    def start(index: int) -> _TwoValues:
        line = _along(particles.latent, *_given(correlations, (index,)))
        return _two_values(line, particles.molecules, _by_views(line, particles.views))

    @lru_cache(maxsize=None)
    def fit(*together: int) -> Patterns:
        return _fit_patterns(particles, correlations, together, list(map(start, together)))

    # The rest, which comes last, is never known to have two values.
    leads = np.array([*(one.z_over_gaussian for one in each(start, indices)), 0])
    has_two_values = leads > THRESHOLDS.shape_z

    def is_part(index: int) -> bool:
        is_alone = crowding[index, ~has_two_values].max() < THRESHOLDS.crowding
        is_alone &= start(index).z > disorder_z
        may_have_two_values = has_two_values[index] or (is_alone and leads[index] > -THRESHOLDS.shape_z)
        if start(index).z < levels[index] or not may_have_two_values:
            return False
        most_even = np.clip(0.5, *fit(index).occupancy.table()[0, 1:])
        return densities[index] > THRESHOLDS.density * np.sqrt(most_even * (1 - most_even))

    parts = list(compress(indices, each(is_part, indices)))

    def with_partners(index: int) -> Patterns:
        strengths = {other: abs(correlations[index, other]) for other in parts if other != index}
        partners = sorted(
            (other for other in strengths if strengths[other] > THRESHOLDS.dependent), key=lambda one: -strengths[one]
        )
        return fit(index, *partners[: _MOST_TOGETHER - 1])

    return each(with_partners, parts)


def decoy_z(overlap: np.ndarray, power: np.ndarray) -> float:
    """Return the most standard errors that two values gain for a candidate's decoy, from its (N,) products."""
    line = Latent(overlap[:, None], power[:, None, None], np.ones(len(power)))
    return max(_two_values(line.along(np.array([[amplitude]])), np.arange(len(power))).z for amplitude in AMPLITUDES)


def _patterns(parts: int) -> np.ndarray:
    return (np.arange(2**parts)[:, None] >> np.arange(parts)) & 1


def _given(correlations: np.ndarray, indices: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Return the (S, P) spread of all amounts given those with these `indices`, and their (J, P) slopes by those."""
    rows = correlations[list(indices)]
    slopes = np.linalg.solve(rows[:, list(indices)], rows)
    variances, axes = np.linalg.eigh(correlations - rows.T @ slopes)
    return (axes * np.sqrt(np.maximum(variances, 0))).T[len(indices) :], slopes


def _values(occupancies: np.ndarray) -> np.ndarray:
    """Return (2, ...): the amounts of an absent and a present part, if their mean is 0 and their variance 1."""
    odds = np.sqrt(occupancies / (1 - occupancies))
    return np.array([-odds, 1 / odds])


def _along(latent: Latent, rest: np.ndarray, axes: np.ndarray) -> Latent:
    return latent.given(rest)[0].along(axes)


def _by_views(line: Latent, views: np.ndarray) -> np.ndarray:
    """Return each particle's log-likelihood at the amount that the others of its group of `views` have.

    A molecule that overfills its box leaves such a residual. A part differs among particles that are seen alike.
    """
    overlap, precision = line.overlap[:, 0], line.precision[:, 0, 0]
    others, their_precision = (np.bincount(views, own)[views] - own for own in (overlap, precision))
    amounts = others / (their_precision + 1)
    return amounts * (overlap - amounts * precision / 2)


def _two_values(line: Latent, molecules: np.ndarray, by_views: np.ndarray | float = 0) -> _TwoValues:
    """Fit one amount. The gains of the copies of one of the `molecules` are summed, as one observation."""
    absent, present = (line.scores(values[:, None]) for values in _values(_OCCUPANCIES))
    gains = np.logaddexp(absent + np.log1p(-_OCCUPANCIES), present + np.log(_OCCUPANCIES))
    best = int(gains.sum(0).argmax())
    nulls = 0, by_views, line.given(np.ones((1, 1)))[1]
    summed = (np.bincount(molecules, gains[:, best] - null)[np.unique(molecules)] for null in nulls)
    over_constant, over_views, over_gaussian = (Gain.of(one.mean(), np.mean(one**2), len(one)).z for one in summed)
    return _TwoValues(_OCCUPANCIES[best], min(over_constant, over_views), over_gaussian)


def _fit_patterns(
    particles: Particles, correlations: np.ndarray, indices: tuple[int, ...], starts: list[_TwoValues]
) -> Patterns:
    occupancies = np.array([start.occupancy for start in starts])
    (rest, slopes), has, count = _given(correlations, indices), _patterns(len(indices)), len(indices)
    sizes = particles.members.sum(0)
    some = particles.molecules % np.ceil(sizes.sum() * len(has) * (count + len(sizes)) / MOST_NUMBERS) == 0
    latent = _along(particles.latent.among(some), rest, slopes)
    noise = np.diag(latent.mean(latent.precision)) ** -0.5
    places = np.where(has, *_values(occupancies)[::-1]) / noise
    shares = np.prod(np.where(has, occupancies, 1 - occupancies), 1)
    steps = np.eye(count)[:, None] * (has - occupancies)
    moves = np.r_[_SHIFT * np.tile(np.eye(count), len(has)), _STEP * steps.reshape(count, -1)]
    covariance = moves.T @ moves + _UNEVEN**2 * np.eye(places.size)
    latent, axes = latent.along(np.diag(noise)), slopes * noise[:, None]
    mixture = fit_mixture(latent, places, shares, particles.molecules[some], particles.members[some], covariance)
    return Patterns(indices, rest, axes, mixture, sizes, starts[0].z)
