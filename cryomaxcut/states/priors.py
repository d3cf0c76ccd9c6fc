"""Class shares, and the spreads of pose, contrast and misfit, learned from the particles."""

from __future__ import annotations

import numpy as np

from .likelihood import CONTRAST, CONTRAST_VARIANCE
from .model import NO_VARIANCE
from .sample import Sample

_MOST_VARIANCE = (np.radians(8) ** 2, 0.04**2)  # of a rotation and of a shift, for each axis
_LEAST_SHARE = 1e-4


def new_shares(sample: Sample, scores: np.ndarray, shares: np.ndarray) -> np.ndarray:
    likelihoods = np.exp(np.maximum(scores - scores.max(1, keepdims=True), -200))
    for _ in range(5):
        shares = np.maximum(
            shares * sample.team.sum(likelihoods.T @ (1 / (likelihoods @ shares))) / sample.total, _LEAST_SHARE
        )
    # Faint particles are hard to tell from junk, so junk has a share only while it clearly helps.
    with_junk, without = likelihoods @ shares / shares.sum(), likelihoods[:, :-1] @ shares[:-1] / shares[:-1].sum()
    if sample.mean(np.log(with_junk / np.maximum(without, 1e-3 * with_junk))) * sample.total < max(
        10, 0.02 * sample.total
    ):
        shares[-1] = min(shares[-1], 1e-3)
    return shares / shares.sum()


def new_variances(moments: np.ndarray, old: np.ndarray) -> np.ndarray:
    """One step of Fisher scoring. A variance that is not clearly above 0 is set to none."""
    members = np.eye(len(old))[np.r_[0, 0, 0, 1, 1, 1, 2 : len(old)]]
    score, information = np.diag(members.T @ moments[0] @ members), members.T @ moments[1] @ members
    information += np.diag(1e-6 * np.diag(information) + 1e-12)
    new = old + np.linalg.solve(information, score)
    new = np.where(new * np.sqrt(np.diag(information) / 2) > 4, new, 0)
    new[:2] = np.minimum(new[:2], _MOST_VARIANCE)
    return np.maximum(new, NO_VARIANCE)


def new_contrast_variance(sample: Sample, details: np.ndarray, real: np.ndarray, old: float) -> float:
    information = (1 - details[:, CONTRAST_VARIANCE] / old) / old
    score = sample.mean(real * (((details[:, CONTRAST] - 1) / old) ** 2 - information))
    return float(np.clip(old + score / (sample.mean(real * information**2) + 1e-12), 1e-4, 0.09))


def trust_from(sample: Sample, misfit: np.ndarray) -> np.ndarray:
    """1 for an ordinary residual, falling from 4 robust deviations above the median."""
    everyone = sample.team.gather(misfit.astype(np.float32))
    usual = float(np.median(everyone))
    spread = max(1.4826 * float(np.median(np.abs(everyone - usual))), 0.02 * usual, 1e-12)
    return 1 / (1 + np.maximum((misfit - usual) / spread - 4, 0) ** 2)
