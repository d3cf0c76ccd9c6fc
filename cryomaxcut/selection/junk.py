"""Screening: whether the images hold junk, and which they are."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..imaging.molecule import envelope
from ..mixture.e_step import Evaluator, Fit, e_step, score
from ..mixture.estimate import Estimate
from ..mixture.m_step import m_step
from ..mixture.outlier_features import OutlierFeatures, measure_features, noise_variances
from ..mixture.outliers import OutlierFit, OutlierMixture
from ..runtime.executor import Executor

# Contrast and noise are not quite Gaussian, so junk gets a share of its own only if that gains this much.
_LEAST_NATS, _LEAST_NATS_EACH = 25, 0.02
_MOST_ITERATIONS, _CONVERGED_NATS = 25, 0.5
_MOST_LEARNED_FROM = 10_000  # particles
_UNCHANGED = (0.002, 0.02)  # mean changes of the inlier probability and the log noise that are not worth a new pass
_MOST_SCREENINGS = 3  # the junk and the map depend on each other
# A blank image is a bad pick, unless there is a sign of subtraction: so many of them that no picker is that bad, or a
# molecule that fills less of the box than a ball of a fifth of its width in radius does.
_MOST_BLANK_PICKS, _LEAST_WHOLE_MOLECULE = 1 / 3, 4 / 3 * np.pi * 0.2**3
_LEAST_BLANK_SHARE = 0.02
# The power of a slice, over the noise. Below it no single image shows that it is blank, and none could give its pose.
_LEAST_POWER = 25
_MUCH_JUNK = 0.05  # less hides in the classes of the paper's cut, and does no harm
_LEAST_KEPT = 10  # images for each of those classes, for which LUD still has lines to spare


class Screening(NamedTuple):
    """The features of this rank's particles, and the mixture that was fitted to those of all ranks."""

    features: OutlierFeatures
    mixture: OutlierMixture

    @staticmethod
    def of(fit: Fit) -> Screening:
        """Measure and fit both. This takes a pass over the particles."""
        sample, features = fit.sample, measure_features(fit)
        some = features.take(sample.thinned_to(_MOST_LEARNED_FROM))
        gathered = OutlierFeatures._make(map(sample.executor.gather, some))
        mixture = choose_outlier_mixture(gathered, fit.model.classes, not sample.subtracted, sample.executor)
        return Screening(features, mixture)

    def apply(self, fit: Fit) -> Estimate:
        """Return the fit's estimate with new inlier probabilities and noise variances."""
        estimate = fit.estimate.with_state(inlier=self.inlier(fit))
        noise = noise_variances(fit.with_estimate(estimate), self.features.residual)
        return estimate.with_state(noise_variance=noise)

    def inlier(self, fit: Fit) -> np.ndarray:
        """Return the (N,) probability that each of the fit's particles is not junk."""
        return self.mixture.inlier_probability(self.features) * fit.state.inlier_bound


def choose_outlier_mixture(
    features: OutlierFeatures, classes: int, blank_is_junk: bool, executor: Executor
) -> OutlierMixture:
    """Return the best mixture with hardly any junk, or that with a free share of it if it is clearly better."""
    fits = list(OutlierFit.starts(features, classes, blank_is_junk))
    costs = np.array([fit.learns_junk for fit in fits]) * (_LEAST_NATS + _LEAST_NATS_EACH * len(features.labels))
    nats, rises = np.array([fit.nats for fit in fits]) - costs, np.full(len(fits), np.inf)
    for remaining in range(_MOST_ITERATIONS, 0, -1):
        moving = np.flatnonzero((rises >= _CONVERGED_NATS) & _may_win(nats, rises, remaining))
        for index, better in zip(moving, executor.map(lambda index: fits[index].step(), moving)):
            rises[index] = abs(better.nats - fits[index].nats)
            fits[index], nats[index] = better, better.nats - costs[index]
    return fits[int(nats.argmax())].mixture


def _may_win(nats: np.ndarray, rises: np.ndarray, steps: int) -> np.ndarray:
    """Return which fits could catch up with the best at their present rate. Steps gain less and less."""
    return nats + steps * rises > nats.max()


def screen(fit: Fit, evaluate: Evaluator = score) -> Fit:
    """Return the fit with its junk and its noise as the images now show them."""
    if fit.sample.is_cut_out:
        return fit
    return _rescreen(fit, Screening.of(fit), evaluate) or fit


def screen_consensus(fit: Fit) -> Fit:
    """Return the fit of a map of the particles alone, from that of a map of everything.

    `Sample.subtracted` says whether the table hints at subtraction; in the result, whether the images show it.
    """
    hinted = fit.sample.subtracted
    fit = replace(fit, sample=replace(fit.sample, subtracted=False))
    screening: Screening | None = Screening.of(fit)
    if screening and _shows_subtraction(fit, screening.mixture, hinted):
        fit, screening = replace(fit, sample=replace(fit.sample, subtracted=True)), None
    for _ in range(_MOST_SCREENINGS):
        changed = _rescreen(fit, screening or Screening.of(fit), e_step)
        if changed is None:
            break
        fit, screening = score(changed.sample, m_step(changed)), None
    return fit


def would_take_a_class(junk: np.ndarray, classes: int) -> bool:
    """Return whether the paper's cut into so many `classes` is better repeated without the booleans `junk`."""
    return bool(_MUCH_JUNK < junk.mean() < 1 - _LEAST_KEPT * classes / len(junk))


def _rescreen(fit: Fit, screening: Screening, evaluate: Evaluator) -> Fit | None:
    """Return the fit after a `screening`, or None if that changes next to nothing."""
    estimate = screening.apply(fit)
    old, new = fit.state, estimate.state
    changes = np.c_[new.inlier - old.inlier, new.inlier * np.log(new.noise_variance / old.noise_variance)]
    if np.all(fit.sample.mean(np.abs(changes)) < _UNCHANGED):
        return None
    return evaluate(fit.sample, estimate)


def _shows_subtraction(fit: Fit, mixture: OutlierMixture, hinted: bool) -> bool:
    """Return whether blank images are a state. An empty pick has its pose fitted to its noise, and these have not."""
    filled = np.mean(envelope(fit.sample.lattice, fit.model.consensus) > 0.5)
    is_likely = hinted or filled < _LEAST_WHOLE_MOLECULE
    if hinted and fit.mean(fit.free_contrast[1]) < _LEAST_POWER:
        return True
    return float(mixture.blank_shares[0]) > (_LEAST_BLANK_SHARE if is_likely else _MOST_BLANK_PICKS)
