"""Learns factors: volumes of which each particle has its own amount. They start from the graph's eigenvectors."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..states.assessment import Pass, Passing, assess, glance, with_new_factors
from ..states.cutting import exploring_graph
from ..states.evidence import gain_over
from ..states.model import Model
from ..states.refinement import step
from ..states.sample import Sample
from ..states.update import update
from .latent import least_variance

_MOST_FACTORS = 14  # each is one more slice for every particle in every pass; with two classes, they fill two blocks
_AT_ONCE = 6
_TRIED = 1.1  # times the eighth eigenvalue; a factor of noise costs only time
_FIRST_VARIANCE = 3  # of the amounts that an eigenvector gives: the images then have little say in the first step
# The update takes the scale of a strong factor all the way, and that of a faint one twice as far. This suits both.
_RELAXATION = 2 / 3
_RIDGE = 1e-5  # for a factor that is 0
_RELEARNING_STEPS = 2
_MOST_STEPS, _SETTLED_Z = 5, 3  # the standard errors that a step must gain for another to follow


def room_for_factors(classes: int, most_volumes: int) -> int:
    """How many a model of so many `classes` may have in all."""
    return min(_MOST_FACTORS, most_volumes - classes)


def with_more_factors(found: Pass, room: int, stands_out: float, rng: np.random.Generator) -> Pass:
    """The pass with at most `room` more factors for what the residuals still share; the same object without evidence.

    Nothing is tried unless the graph's first eigenvalue `stands_out` so many times from its eighth.
    """
    if room < 1:
        return found
    sample = found.sample
    pairs = exploring_graph(sample, found.model, rng).eigenpairs(rng)
    if pairs.values[0] > stands_out * pairs.values[-1]:  # they are negative
        return found
    strong = pairs.vectors[sample.own][:, pairs.values < _TRIED * pairs.values[-1]][:, : min(room, _AT_ONCE)]
    trial = _extended(sample, found.model, strong * np.sqrt(sample.total), glance)
    alive = _alive(trial)
    if len(alive) <= found.model.rank:
        return found
    trial = _settled(assess(sample, _relaxed(trial).with_factors(alive)), _MOST_STEPS)
    return trial if trial.model.rank and gain_over(trial, found.fit).is_significant else found


def relearned(sample: Sample, model: Model, amounts: np.ndarray) -> Pass:
    """After the maps and factors have been refined together. Other updates then leave the factors as they are.

    A further factor is tried for each column of the (N, S) `amounts`, which have a variance of 1.
    """
    found = _settled(_extended(sample, model, amounts, assess), _RELEARNING_STEPS)
    return glance(sample, replace(found.model, learns_factors=False))


def _extended(sample: Sample, model: Model, amounts: np.ndarray, passing: Passing) -> Pass:
    """The amounts have seen every particle's noise, so these steps are not cross-validated: see `splitting.bisect`."""
    trial = with_new_factors(sample, model, amounts * np.sqrt(_FIRST_VARIANCE))
    return passing(sample, _relaxed(assess(sample, update(trial))))


def _settled(found: Pass, steps: int) -> Pass:
    for _ in range(steps):
        if len(alive := _alive(found)) < found.model.rank:
            found = assess(found.sample, found.model.with_factors(alive))
        before, found = found, (step(found, _relaxed(found), found.fit) if len(alive) else None) or found
        if gain_over(found, before.fit).z < _SETTLED_Z:
            break
    return found


def _alive(found: Pass) -> np.ndarray:
    """Orthonormal (S, R) blends of the factors, along which the particles vary more than noise does.

    The others must go at once: the update divides by a factor's variance, and so would blow up any error in the noise.
    """
    unit, power = np.eye(found.model.rank), _power(found)
    known = unit - found.mean(np.linalg.inv(power + unit))
    excess = found.mean(found.amounts[:, :, None] * found.amounts[:, None]) - known
    root, inverse = np.linalg.cholesky(found.mean(power) + _RIDGE * unit), np.linalg.inv(known + _RIDGE * unit)
    variances, axes = np.linalg.eigh(root.T @ (unit + inverse @ excess @ inverse) @ root)  # one step of Fisher scoring
    return np.linalg.qr(np.linalg.solve(root.T, axes[:, variances > least_variance(found.sample.total)]))[0].T


def _power(found: Pass) -> np.ndarray:
    """(N, R, R) the inner products of the factors' slices, over the noise."""
    return found.findings.factor_grams[:, : found.model.rank, : found.model.rank]


def _relaxed(found: Pass) -> Model:
    return found.model.toward(_proposed(found), _RELAXATION)


def _proposed(found: Pass) -> Model:
    """`update`, with the amounts brought back to a mean of 0 in each class and a variance of 1.

    The update alone does that the more slowly the stronger a factor is (Liu, Rubin and Wu, Biometrika 85 (1998) 755).
    """
    model, rank, weights = update(found), found.model.rank, found.probabilities * found.model.reliance[:, None]
    counts = found.sample.executor.sum(weights.sum(0)) + 1
    means = found.sample.executor.sum(weights.T @ found.amounts) / counts[:, None]
    offsets = found.amounts - found.probabilities @ means
    unsure = np.linalg.inv(_power(found) + np.eye(rank, dtype=np.float32))
    scatter = np.einsum("n,nr,ns->rs", weights.sum(1), offsets, offsets) + np.tensordot(weights.sum(1), unsure, 1)
    values, vectors = np.linalg.eigh(found.sample.executor.sum(scatter) / counts.sum())
    root = (vectors * np.sqrt(values)) @ vectors.T
    spreads = np.c_[root, np.zeros((rank, model.classes))]
    return model.recombined(np.c_[means, np.eye(model.classes)], model.shares, spreads)
