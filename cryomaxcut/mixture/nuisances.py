"""What differs from particle to particle without being a state, and is integrated out of the likelihood.

A nuisance is a volume whose slice is added to a particle with a Gaussian coefficient. The volumes of a
*family* share one variance, which is learned. The families are the rotation, the shift, the *distortions* (blur,
scale and stretch), and one for each of `Nuisances.learned`.
To add a nuisance, append its volume with `Nuisances.extend`.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..imaging.lattice import Lattice
from ..imaging.molecule import distortions, envelope, pose_derivatives
from ..kernels.likelihood import Expectations
from .sample import Sample

POSE_STEPS = 6  # the first nuisances: the steps of `Poses.moved`
_POSE_FAMILIES = (0, 0, 0, 1, 1, 1)
_DISTORTION_FAMILIES = np.array([2, 3, 4, 4, 4, 4, 4])
_NO_VARIANCE = 1e-8  # Each volume costs time, so an E step leaves out the pose and each distortion that have no more
_ON_TRIAL = 2 * _NO_VARIANCE  # too small to matter, but the E step measures it
# For each axis of each family. Past these, a derivative by pose no longer holds; a blur is more than micrographs differ
# by; and a scale or a stretch is more than a microscope's error, and may be a state.
_MOST_VARIANCES = np.array([np.radians(8), 0.04, 0.3, 0.02, 0.02]) ** 2
FREE_POSE_DEVIATIONS = (np.radians(4), 0.015)  # far more than an image leaves open, and yet a derivative holds
_LOOSE_BLUR_AND_SCALE = (2, 0.2)  # far more than an image leaves open
_HARD_THRESHOLD = 4  # standard errors: the estimate of a variance that does not reach this is 0
_FIRST_CONTRAST_VARIANCE = 0.1**2
_CONTRAST_VARIANCES = (0.01**2, 0.3**2)  # the widest still leaves an empty image 3 deviations away


@dataclass(frozen=True)
class Nuisances:
    """The nuisances, and the priors of their coefficients."""

    learned: np.ndarray  # (count, n, n, n): volumes that come from the data, such as what varies outside a mask
    variances: np.ndarray  # (5 + count,) of each family: radians², box², then in units of the volume
    contrast_variance: float
    free_poses: bool = False  # whether poses are left to the images, whatever their variances
    held: int = 0  # so many of the last `learned` keep their variances, which are wider than the particles' spread

    @staticmethod
    def none(size: int) -> Nuisances:
        """Return exact poses and no distortions, on a lattice of `size`."""
        learned = np.zeros((0, size, size, size), np.float32)
        return Nuisances(learned, np.full(len(_MOST_VARIANCES), _NO_VARIANCE), _FIRST_CONTRAST_VARIANCE)

    @staticmethod
    def already_fitted(size: int) -> Nuisances:
        """Return exact poses, exact contrasts and no distortions, on a lattice of `size`."""
        return replace(Nuisances.none(size), contrast_variance=_CONTRAST_VARIANCES[0])

    @cached_property
    def families(self) -> np.ndarray:
        """The family of each nuisance."""
        return np.r_[_POSE_FAMILIES, _DISTORTION_FAMILIES[self._distorted], len(_MOST_VARIANCES) : len(self.variances)]

    @property
    def _distorted(self) -> np.ndarray:
        """The booleans that mark the `distortions` in the model. One that does not vary leaves it for good."""
        return self.variances[_DISTORTION_FAMILIES] > _NO_VARIANCE

    @property
    def idle(self) -> int:
        """The number of first nuisances that an E step leaves out: the steps of an exact pose, or none."""
        return POSE_STEPS * bool(self.priors[:POSE_STEPS].max() <= _NO_VARIANCE)

    @property
    def varying(self) -> np.ndarray:
        """The booleans that mark the nuisances which the data show to vary."""
        return self.priors > _ON_TRIAL

    @property
    def priors(self) -> np.ndarray:
        """The variance of each nuisance's coefficient."""
        variances = np.r_[np.square(FREE_POSE_DEVIATIONS), self.variances[2:]] if self.free_poses else self.variances
        return variances[self.families]

    def volumes(self, lattice: Lattice, consensus: np.ndarray) -> np.ndarray:
        """Return (Q - `idle`, n, n, n): the derivatives of `consensus` by pose and by distortion, then `learned`."""
        if self.idle and not self._distorted.any():
            return self.learned
        mask = envelope(lattice, consensus)
        parts = [] if self.idle else [pose_derivatives(lattice, consensus, mask)]
        parts += [distortions(lattice, consensus, mask)[self._distorted]] if self._distorted.any() else []
        return np.concatenate([*parts, self.learned])

    def with_poses(self) -> Nuisances:
        """Return the nuisances with the pose among them, so that the next M step measures its errors."""
        return replace(self, variances=np.r_[np.maximum(self.variances[:2], _ON_TRIAL), self.variances[2:]])

    def with_distortions(self) -> Nuisances:
        """Return the nuisances with every distortion among them, so that the next M step measures each."""
        variances = self.variances.copy()
        variances[_DISTORTION_FAMILIES] = np.maximum(variances[_DISTORTION_FAMILIES], _ON_TRIAL)
        return replace(self, variances=variances)

    def with_loose_optics(self) -> Nuisances:
        """Return the nuisances in which an image's blur, scale and contrast say next to nothing of its class."""
        variances = self.variances.copy()
        variances[_DISTORTION_FAMILIES[:2]] = np.square(_LOOSE_BLUR_AND_SCALE)
        return replace(self, variances=variances, contrast_variance=_CONTRAST_VARIANCES[1])

    def with_loose_poses(self, radians: float, shift: float) -> Nuisances:
        """Return the nuisances with these deviations of the pose about each axis. `shift` is a fraction of the box."""
        return replace(self, variances=np.r_[radians**2, shift**2, self.variances[2:]], free_poses=False)

    def without_learned(self) -> Nuisances:
        """Return the pose and the distortions alone."""
        return replace(self, learned=self.learned[:0], variances=self.variances[: len(_MOST_VARIANCES)], held=0)

    def holding(self, volumes: np.ndarray, variances: np.ndarray) -> Nuisances:
        """Return the nuisances with these `volumes` in the place of any that are `held`. No class gains along them."""
        kept = len(self.learned) - self.held
        variances = np.r_[self.variances[: len(_MOST_VARIANCES) + kept], variances]
        return replace(self, learned=np.r_[self.learned[:kept], volumes], variances=variances, held=len(volumes))

    def released(self) -> Nuisances:
        """Return the nuisances without those that are `held`."""
        return self.holding(self.learned[:0], self.variances[:0])

    def extend(self, sample: Sample, volumes: np.ndarray) -> Nuisances:
        """Return the nuisances with a family for each of `volumes`, whose slice starts as strong as a pixel's noise."""
        energy = sample.energies(volumes).sum((1, 2, 3))
        scaled = (volumes / np.sqrt(energy)[:, None, None, None]).astype(np.float32)
        return replace(self, learned=np.r_[self.learned, scaled], variances=np.r_[self.variances, np.ones(len(scaled))])

    def toward(self, other: Nuisances, fraction: float) -> Nuisances:
        """Return the nuisances whose priors lie `fraction` of the way to those of `other`."""
        variances = self.variances + fraction * (other.variances - self.variances)
        contrast = self.contrast_variance + fraction * (other.contrast_variance - self.contrast_variance)
        return replace(self, variances=variances, contrast_variance=contrast)

    def update(self, sample: Sample, expectations: Expectations, inlier: np.ndarray, moments: np.ndarray) -> Nuisances:
        """Return the nuisances after one step of Fisher scoring on each variance."""
        if sample.is_cut_out:
            return self
        contrast_variance = self._update_contrast_variance(sample, expectations, inlier)
        return replace(self, variances=self._update_variances(moments), contrast_variance=contrast_variance)

    def _update_variances(self, moments: np.ndarray) -> np.ndarray:
        members = np.eye(len(self.variances))[self.families]
        score = np.diag(members.T @ moments[0] @ members)
        information = members.T @ moments[1] @ members
        information += np.diag(1e-6 * np.diag(information) + 1e-12)
        free, new = len(score) - self.held, self.variances.copy()
        new[:free] += np.linalg.solve(information[:free, :free], score[:free])
        standard_errors = new * np.sqrt(np.diag(information) / 2)
        new = np.where(standard_errors > _HARD_THRESHOLD, new, 0)
        new[: len(_MOST_VARIANCES)] = np.minimum(new[: len(_MOST_VARIANCES)], _MOST_VARIANCES)
        if self.free_poses:
            new[:2] = self.variances[:2]
        new[len(new) - self.held :] = self.variances[len(new) - self.held :]
        return np.maximum(new, _NO_VARIANCE)

    def _update_contrast_variance(self, sample: Sample, expectations: Expectations, inlier: np.ndarray) -> float:
        old = self.contrast_variance
        information = (1 - expectations.contrast_variance / old) / old
        score = sample.mean(inlier * (((expectations.contrast - 1) / old) ** 2 - information))
        step = score / (sample.mean(inlier * information**2) + 1e-12)
        least, most = _CONTRAST_VARIANCES
        # After a subtraction, a wide contrast would stand in for the absence of the only density that is left.
        return float(np.clip(old + step, least, _FIRST_CONTRAST_VARIANCE if sample.subtracted else most))
