"""What differs from particle to particle without being a state, and is integrated out of the likelihood.

A nuisance is a volume whose slice is added to a particle with a Gaussian coefficient. The volumes of a
*family* share one variance, which is learned. The families are the rotation, the shift, the *distortions* (blur,
scale and stretch), and one for each of `Nuisances.learned`.
To add a nuisance, append its volume with `Nuisances.extended`.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..imaging.lattice import Lattice
from ..imaging.molecule import distortions, envelope, pose_derivatives
from ..kernels.likelihood import Findings
from .sample import Sample

POSE_STEPS = 6  # the first nuisances: the steps of `Poses.moved`
_POSE_FAMILIES = (0, 0, 0, 1, 1, 1)
_DISTORTION_FAMILIES = np.array([2, 3, 4, 4, 4, 4, 4])
_NO_VARIANCE = 1e-8  # Each volume costs time, so a pass leaves out the pose and each distortion that have no more
_ON_TRIAL = 2 * _NO_VARIANCE  # too small to matter, but the pass measures it
# For each axis of each family. Past these, a derivative by pose no longer holds; a blur is more than micrographs differ
# by; and a scale or a stretch is more than a microscope's error, and may be a state.
_MOST_VARIANCES = np.array([np.radians(8), 0.04, 0.3, 0.02, 0.02]) ** 2
_FREE_POSE_VARIANCES = np.array([np.radians(4), 0.015]) ** 2  # far more than an image leaves open
_CLEARLY_ABOVE_ZERO = 4  # standard errors, which a variance must reach to count
_FIRST_CONTRAST_VARIANCE = 0.1**2
_CONTRAST_VARIANCES = (0.01**2, 0.3**2)  # the widest still leaves an empty image 3 deviations away


@dataclass(frozen=True)
class Nuisances:
    """The nuisances, and the priors of their coefficients."""

    learned: np.ndarray  # (count, n, n, n): volumes that come from the data, such as what varies outside a mask
    variances: np.ndarray  # (5 + count,) of each family: radians², box², then in units of the volume
    contrast_variance: float
    free_poses: bool = False  # whether poses are left to the images, whatever their variances

    @staticmethod
    def none(size: int) -> Nuisances:
        """Exact poses and no distortions, on a lattice of `size`."""
        return Nuisances(
            np.zeros((0, size, size, size), np.float32),
            np.full(len(_MOST_VARIANCES), _NO_VARIANCE),
            _FIRST_CONTRAST_VARIANCE,
        )

    @staticmethod
    def fitted(size: int) -> Nuisances:
        """The same, and exact contrasts."""
        return replace(Nuisances.none(size), contrast_variance=_CONTRAST_VARIANCES[0])

    @property
    def families(self) -> np.ndarray:
        """The family of each nuisance."""
        return np.r_[_POSE_FAMILIES, _DISTORTION_FAMILIES[self._distorted], len(_MOST_VARIANCES) : len(self.variances)]

    @property
    def _distorted(self) -> np.ndarray:
        """Which of `distortions` are in the model. One that does not vary leaves it for good."""
        return self.variances[_DISTORTION_FAMILIES] > _NO_VARIANCE

    @property
    def idle(self) -> int:
        """How many of the first nuisances have no part in a pass: the steps of the pose, or none."""
        return POSE_STEPS * bool(self.priors[:POSE_STEPS].max() <= _NO_VARIANCE)

    @property
    def varying(self) -> np.ndarray:
        """For each nuisance, whether the data show that it varies."""
        return self.priors > _ON_TRIAL

    @property
    def priors(self) -> np.ndarray:
        """For each nuisance, the variance of its coefficient."""
        return (np.r_[_FREE_POSE_VARIANCES, self.variances[2:]] if self.free_poses else self.variances)[self.families]

    def volumes(self, lattice: Lattice, consensus: np.ndarray) -> np.ndarray:
        """(Q - `idle`, n, n, n): the derivatives of `consensus` by pose and by distortion, then `learned`."""
        if self.idle and not self._distorted.any():
            return self.learned
        mask = envelope(lattice, consensus)
        parts = [] if self.idle else [pose_derivatives(lattice, consensus, mask)]
        parts += [distortions(lattice, consensus, mask)[self._distorted]] if self._distorted.any() else []
        return np.concatenate([*parts, self.learned])

    def with_poses(self) -> Nuisances:
        """With the pose in the model, so that the next update measures its errors."""
        return replace(self, variances=np.r_[np.maximum(self.variances[:2], _ON_TRIAL), self.variances[2:]])

    def with_distortions(self) -> Nuisances:
        """The same for every distortion."""
        variances = self.variances.copy()
        variances[_DISTORTION_FAMILIES] = np.maximum(variances[_DISTORTION_FAMILIES], _ON_TRIAL)
        return replace(self, variances=variances)

    def with_loose_poses(self, radians: float, shift: float) -> Nuisances:
        """With these deviations of the pose about each axis; `shift` is a fraction of the box."""
        return replace(self, variances=np.r_[radians**2, shift**2, self.variances[2:]], free_poses=False)

    def without_learned(self) -> Nuisances:
        """With the pose and the distortions alone."""
        return replace(self, learned=self.learned[:0], variances=self.variances[: len(_MOST_VARIANCES)])

    def extended(self, sample: Sample, volumes: np.ndarray) -> Nuisances:
        """With a family for each of `volumes`, scaled so that its slice starts as strong as one pixel's noise."""
        energy = sample.energies(volumes).sum((1, 2, 3))
        scaled = (volumes / np.sqrt(energy)[:, None, None, None]).astype(np.float32)
        return replace(self, learned=np.r_[self.learned, scaled], variances=np.r_[self.variances, np.ones(len(scaled))])

    def updated(self, sample: Sample, findings: Findings, real: np.ndarray, moments: np.ndarray) -> Nuisances:
        """After one step of Fisher scoring on each variance. `real` is the probability of not being junk."""
        if sample.is_cut_out:
            return self
        return replace(
            self,
            variances=self._new_variances(moments),
            contrast_variance=self._new_contrast_variance(sample, findings, real),
        )

    def _new_variances(self, moments: np.ndarray) -> np.ndarray:
        members = np.eye(len(self.variances))[self.families]
        score, information = np.diag(members.T @ moments[0] @ members), members.T @ moments[1] @ members
        information += np.diag(1e-6 * np.diag(information) + 1e-12)
        new = self.variances + np.linalg.solve(information, score)
        new = np.where(new * np.sqrt(np.diag(information) / 2) > _CLEARLY_ABOVE_ZERO, new, 0)
        new[: len(_MOST_VARIANCES)] = np.minimum(new[: len(_MOST_VARIANCES)], _MOST_VARIANCES)
        return np.maximum(np.r_[self.variances[:2], new[2:]] if self.free_poses else new, _NO_VARIANCE)

    def were_fitted(self, moments: np.ndarray) -> bool:
        """Whether a refinement has fitted the poses to these images: then less than noise is left along their steps.

        The `moments` must come from a pass `with_poses`.
        """
        score, information = (np.sum(array[:POSE_STEPS, :POSE_STEPS]) for array in moments)
        return bool(score < -_CLEARLY_ABOVE_ZERO * np.sqrt(2 * information))

    def _new_contrast_variance(self, sample: Sample, findings: Findings, real: np.ndarray) -> float:
        old = self.contrast_variance
        information = (1 - findings.contrast_variance / old) / old
        score = sample.mean(real * (((findings.contrast - 1) / old) ** 2 - information))
        return float(np.clip(old + score / (sample.mean(real * information**2) + 1e-12), *_CONTRAST_VARIANCES))
