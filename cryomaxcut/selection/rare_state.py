"""A rare state, from the particles that its class fits worst.

Its edges are too few to show in the graph. But each of its particles leaves more than noise where the molecule is,
whatever the state looks like. That alone singles out none of them. As a prior it gives a faint first map, which sorts
them better, and so on: message passing with side information, which needs no eigenvalue to stand out.
"""

from __future__ import annotations

import numpy as np
from scipy.special import expit

from ..imaging.disc import to_images
from ..imaging.lattice import Lattice
from ..imaging.molecule import envelope
from ..imaging.spectra import Spectra
from ..kernels.likelihood import Expectations
from ..mixture.e_step import Fit, e_step, refined_poses, stream_residuals
from ..mixture.estimate import Estimate
from ..mixture.m_step import m_step
from ..mixture.refinement import converge, iterate
from ..mixture.sample import Sample
from ..mixture.split import Split, with_mean
from ..thresholds import THRESHOLDS
from .evidence import SIGNIFICANT, is_significant
from .junk_classes import z_of_looseness
from .null_models import gain_over_one_map

LEAST_PARTICLES = 2000  # in fewer, a state with enough members for a class is not rare, and the cut finds it
_WORST = 0.08  # the share that is looked at: half of a state that only this finds lies there
# The prior among those: the log odds of the middle one, and their rise for each deviation of the misfit.
_LOG_ODDS, _SLOPE = -3.5, 1.2
_STEPS = 6  # a state near the limit has taken hold after four
_FULL_SHELL = 8  # lower ones count less, since neighbours and ice rule there
_OUTLINE_SHELLS = 8
_MOST_DEVIATIONS = 5  # one wild image must not be the whole first map
_CHUNK = 256


def split_off_rare_state(sample: Sample, whole: Estimate) -> Fit | None:
    """Return two refined classes in the place of `whole`, of which the second is rare, or None if none shows."""
    misfit = _misfit(sample, whole)
    chosen = misfit > np.quantile(sample.executor.gather(misfit), 1 - _WORST)
    worst = sample.take(chosen)
    if not worst.total:
        return None
    halves = _fit_with_priors(worst, whole.take(chosen), misfit[chosen])
    # They were chosen for their large residuals, so this is no evidence yet. That must come from all.
    if not is_significant(gain_over_one_map(halves)):
        return None
    share = halves.model.shares[1] * worst.total / sample.total
    both = Split.of(halves.estimate, chosen).apply(whole, 0).with_model(shares=np.array([1 - share, share]))
    fit = converge(e_step(sample, with_mean(whole, both)))
    return fit if z_of_looseness(fit).max() <= SIGNIFICANT else None


def _fit_with_priors(worst: Sample, whole: Estimate, misfit: np.ndarray) -> Fit:
    """Fit two classes, with each particle's `misfit` as its prior for the second in all but the last step."""
    prior = expit(_LOG_ODDS + _SLOPE * (misfit - worst.mean(misfit)))
    priors = np.c_[1 - prior, prior]
    shares = worst.mean(priors)

    def propose(fit: Fit) -> Estimate:
        return with_mean(whole, m_step(fit.with_estimate(fit.estimate.with_model(shares=shares))))

    halves = iterate(e_step(worst, whole.replicate(shares), priors), _STEPS - 1, propose, priors)
    return iterate(halves, 1, propose)


def _misfit(sample: Sample, whole: Estimate) -> np.ndarray:
    """Return each particle's (N,) residual energy where the molecule is seen, in deviations. Junk has 0."""
    logs, is_inlier = np.log(_residual_energy(sample, whole) + 1e-30), whole.state.inlier >= THRESHOLDS.junk
    of_inliers = sample.executor.gather(logs[is_inlier])
    if len(of_inliers) < 2:
        return np.zeros(len(sample))
    deviations = (logs - of_inliers.mean()) / (of_inliers.std() + 1e-30)
    return is_inlier * np.minimum(deviations, _MOST_DEVIATIONS)


def _residual_energy(sample: Sample, whole: Estimate) -> np.ndarray:
    """Return the (N,) energy of the residuals within the projection of the molecule and of the model's region."""
    lattice, coarse = sample.lattice, Lattice(min(_OUTLINE_SHELLS, sample.lattice.radius))
    mask = envelope(lattice, whole.model.consensus) ** 2 * whole.model.region
    outline_at = coarse.slicer(coarse.resampled(mask[None]), sample.executor)
    gain = np.minimum(lattice.disc.shell / _FULL_SHELL, 1).astype(np.float32)
    rotations, energy = refined_poses(sample, whole.state).rotations, np.empty(len(sample))

    def keep(rows: slice, block: Spectra, expectations: Expectations) -> None:
        def measure(start: int) -> None:
            few = slice(start, start + _CHUNK)
            outline = to_images(outline_at(rotations[rows][few])[0], coarse.disc, lattice.size)
            area = np.maximum(outline - outline[:, :1].mean(2, keepdims=True), 0) ** 2
            weights = gain * block.ctf[few]
            squares = to_images(expectations.residuals[few] * weights, lattice.disc, lattice.size) ** 2
            energy[rows][few] = np.sum(squares * area, (1, 2)) / (area.sum((1, 2)) * np.sum(weights**2, 1) + 1e-30)

        sample.executor.map(measure, range(0, len(block), _CHUNK))

    stream_residuals(sample, whole, keep, plain=True)
    return energy
