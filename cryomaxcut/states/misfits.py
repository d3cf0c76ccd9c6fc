"""A rare state, from the particles that its class fits worst.

Its edges are too few to show in the graph. But each of its particles leaves more than noise where the molecule is,
whatever the state looks like. That alone singles out none of them. As a prior it gives a faint first map, which sorts
them better, and so on: message passing with side information, which needs no eigenvalue to stand out.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import expit

from ..imaging.disc import to_images
from ..imaging.lattice import Lattice
from ..imaging.molecule import envelope
from ..imaging.spectra import Spectra
from ..kernels.likelihood import Findings
from .assessment import Pass, assess, poses_of, send_residuals
from .evidence import overall_gain
from .model import Model
from .sample import Sample
from .splitting import Split, around, settled_around
from .update import update

LEAST_PARTICLES = 2000  # in fewer, a state with enough members for a class is not rare, and the cut finds it
_WORST = 0.08  # the share that is looked at: half of a state that only this finds lies there
# The prior among those: the log odds of the middle one, and their rise for each deviation of the misfit.
_LOG_ODDS, _SLOPE = -3.5, 1.2
_STEPS = 6  # a state near the limit has taken hold after four
_FULL_SHELL = 8  # lower ones count less, since neighbours and ice rule there
_OUTLINE_SHELLS = 8
_MOST_DEVIATIONS = 5  # one wild image must not be the whole first map
_CHUNK = 256


def rare_halves(sample: Sample, whole: Model) -> Pass | None:
    """The pass of two settled classes in the place of `whole`, of which the second is rare; None if none shows."""
    misfit = _misfit(sample, whole)
    chosen = misfit > np.quantile(sample.executor.gather(misfit), 1 - _WORST)
    worst, model = sample.take(chosen), whole.take(chosen)
    if not worst.total:
        return None
    prior = expit(_LOG_ODDS + _SLOPE * (misfit[chosen] - worst.mean(misfit[chosen])))
    priors = np.c_[1 - prior, prior]
    halves = assess(worst, model.blended(np.ones((2, 1)), worst.mean(priors)), priors)
    for step in range(1, _STEPS + 1):
        halves = assess(worst, around(model, update(halves)), priors if step < _STEPS else None)
        halves = replace(halves, model=replace(halves.model, shares=worst.mean(priors))) if step < _STEPS else halves
    # They were chosen for their large residuals, so this is no evidence yet. That must come from all.
    if not (gain := overall_gain(halves)).is_significant:
        return None
    share = halves.model.shares[1] * worst.total / sample.total
    both = replace(Split.of(halves, gain, chosen).applied(whole, 0), shares=np.array([1 - share, share]))
    return settled_around(whole, assess(sample, around(whole, both)))


def _misfit(sample: Sample, model: Model) -> np.ndarray:
    """(N,) in deviations: the energy of the residual where the molecule and the model's region are seen. Junk has 0."""
    lattice, coarse = sample.lattice, Lattice(min(_OUTLINE_SHELLS, sample.lattice.radius))
    outline = coarse.slicer(
        coarse.resampled((envelope(lattice, model.consensus) ** 2 * model.region)[None]), sample.executor
    )
    gain, rotations = (
        np.minimum(lattice.disc.shell / _FULL_SHELL, 1).astype(np.float32),
        poses_of(sample, model).rotations,
    )
    energy = np.empty(len(sample))

    def keep(rows: slice, block: Spectra, findings: Findings) -> None:
        def measure(start: int) -> None:
            few = slice(start, start + _CHUNK)
            seen, weights = (
                to_images(outline(rotations[rows][few])[0], coarse.disc, lattice.size),
                gain * block.ctf[few],
            )
            seen = np.maximum(seen - seen[:, :1].mean(2, keepdims=True), 0) ** 2
            squares = to_images(findings.residuals[few] * weights, lattice.disc, lattice.size) ** 2
            energy[rows][few] = np.sum(squares * seen, (1, 2)) / (seen.sum((1, 2)) * np.sum(weights**2, 1) + 1e-30)

        sample.executor.map(measure, range(0, len(block), _CHUNK))

    send_residuals(sample, model, keep, plain=True)
    logs, real = np.log(energy + 1e-30), model.real > 0.5
    everyone = sample.executor.gather(logs[real])
    if len(everyone) < 2:
        return np.zeros(len(sample))
    return real * np.minimum((logs - everyone.mean()) / (everyone.std() + 1e-30), _MOST_DEVIATIONS)
