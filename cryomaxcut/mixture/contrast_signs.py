"""Which images have the other sign of contrast, from one amplitude each: how much of a template it holds.

A sign belongs to a stack or a run of images, so it is a Markov chain in the order on disk; one that switches at
random covers a shuffled set. Junk has amplitudes around 0, of any spread, and so cannot make a second peak.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..kernels.lanes import kernel
from .em import fit_weights

# Amplitudes are in units of their median size. Their density is a mixture of these Gaussians, with learned weights.
_MEANS = np.r_[np.arange(19) / 6, np.zeros(6)]
_WIDTHS = np.r_[np.full(19, 1 / 6), 2.0 ** np.arange(6) / 3]
_ROUNDS = 40


class Chain(NamedTuple):
    """How signs and amplitudes are distributed."""

    unit: float
    weights: np.ndarray  # of the Gaussians
    switches: np.ndarray  # (2,) the probability of leaving the plain sign, and the other
    nats: float  # by which it explains the amplitudes better than one sign does


@kernel
def _smoothed(densities: np.ndarray, switches: np.ndarray, posterior: np.ndarray, counts: np.ndarray) -> float:
    """Forward and backward. Fills the (n, 2) `posterior`, counts the transitions, and returns the log-likelihood."""
    total, inverted = 0.0, switches[0] / (switches[0] + switches[1])
    for i in range(len(densities)):
        plain_part, other_part = (1 - inverted) * densities[i, 0], inverted * densities[i, 1]
        total += np.log(plain_part + other_part)
        posterior[i, 1] = other_part / (plain_part + other_part)
        posterior[i, 0] = plain_part / (plain_part + other_part)
        inverted = posterior[i, 0] * switches[0] + posterior[i, 1] * (1 - switches[1])
    for i in range(len(densities) - 2, -1, -1):
        first, second = posterior[i, 0], posterior[i, 1]
        posterior[i, 0] = posterior[i, 1] = 0
        for after in range(2):
            from_first = first * (switches[0] if after else 1 - switches[0])
            from_second = second * (1 - switches[1] if after else switches[1])
            scale = posterior[i + 1, after] / (from_first + from_second)
            posterior[i, 0] += from_first * scale
            posterior[i, 1] += from_second * scale
            counts[0, after] += from_first * scale
            counts[1, after] += from_second * scale
    return total


def _gaussians(values: np.ndarray) -> np.ndarray:
    return np.exp(-0.5 * ((values[:, None] - _MEANS) / _WIDTHS) ** 2) / _WIDTHS + 1e-30


def _e_step(densities: np.ndarray, switches: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """Return the posterior of the signs, new `switches`, and the log-likelihood."""
    posterior, counts = np.empty_like(densities), np.full((2, 2), 0.5)
    likelihood = _smoothed(densities, switches, posterior, counts)
    return posterior, counts[[0, 1], [1, 0]] / counts.sum(1), likelihood


def fit_chain(amplitudes: np.ndarray) -> Chain:
    """Fit two signs to `amplitudes`, most of which are positive, and compare that with the best fit of one sign."""
    unit = float(np.median(np.abs(amplitudes)))
    both = np.stack([_gaussians(sign * amplitudes / unit) for sign in (1, -1)], 1)
    weights, switches = np.full(len(_MEANS), 1 / len(_MEANS)), np.full(2, 0.3)
    of_one_sign = fit_weights(both[:, 0], weights, _ROUNDS)
    for _ in range(_ROUNDS):
        posterior, switches, likelihood = _e_step(both @ weights, switches)
        weights = weights * np.einsum("ns,nsg->g", posterior / (both @ weights), both) / len(both)
    return Chain(unit, weights, switches, float(likelihood - np.log(both[:, 0] @ of_one_sign).sum()))


def inverted_probability(chain: Chain, amplitudes: np.ndarray) -> np.ndarray:
    """Return each image's probability of being inverted. The switches are learned anew, for this order on disk."""
    grid, switches = np.linspace(-8, 8, 801), chain.switches
    density = _gaussians(grid) @ chain.weights
    densities = np.stack([np.interp(sign * amplitudes / chain.unit, grid, density) for sign in (1, -1)], 1)
    for _ in range(_ROUNDS):
        posterior, switches, _ = _e_step(densities, switches)
    return posterior[:, 1]
