"""The models that classes must beat to count as states.

The first is always the same mixture with one map in their place. Each of `_NUISANCE_NULLS` is a mixture that has as
many classes, and no states. To add a null model, write a function that returns its log-likelihood, and list it there.
"""

from __future__ import annotations

from typing import Callable

import numpy as np
from scipy import ndimage

from ..imaging.molecule import without_spherical_mean
from ..imaging.poses import from_euler
from ..mixture.artefacts import artefact_part
from ..mixture.blends import best_single_map, score_blends
from ..mixture.e_step import Fit, score
from ..mixture.gain import Gain, gain_over

_TURN_DEGREES = np.array([50.0, 75.0, 110.0])  # Euler angles that are far from every usual symmetry


def merged_null(fit: Fit, classes: list[int]) -> np.ndarray:
    """Return the (N,) log-likelihood with one map for some `classes`, without another pass.

    That map is their best blend, not their mean: else a class would gain just by being a better map of the same state.
    """
    scores = fit.expectations.scores.copy()
    scores[:, classes] = score_blends(fit, best_single_map(fit, classes))
    return np.logaddexp.reduce(scores + np.log(fit.model.shares), axis=1)


def _artefact_null(fit: Fit) -> np.ndarray:
    """Return the (N,) log-likelihood of classes that differ as those of the `fit` do in all that is not a state.

    The nuisances have Gaussian priors, and micrographs of two kinds are not Gaussian. The rest of the differences are
    added too if that is a gain, but turned to where no particle has them: they fit what is only more noise.
    """
    sample, model = fit.sample, fit.model
    one_map = best_single_map(fit, list(range(model.classes)))
    twins = fit.estimate.blend(np.repeat(one_map, model.classes, 0), model.shares)
    differences = model.class_maps - twins.model.consensus
    artefacts = artefact_part(sample, twins.model.consensus, differences)
    turned = sample.executor.split_map(_turn, without_spherical_mean(sample.lattice, differences - artefacts))
    plain = score(sample, twins.with_model(maps=twins.model.maps + artefacts))
    noisy = score(sample, twins.with_model(maps=twins.model.maps + (artefacts + turned)))
    better = noisy if gain_over(noisy, plain.log_likelihood).nats > 0 else plain
    return better.log_likelihood


def _turn(volumes: np.ndarray) -> np.ndarray:
    turn, centre = from_euler(_TURN_DEGREES[None])[0], np.full(3, volumes.shape[-1] // 2)
    return np.array([ndimage.affine_transform(volume, turn, centre - turn @ centre) for volume in volumes])


_NUISANCE_NULLS: tuple[Callable[[Fit], np.ndarray], ...] = (_artefact_null,)


def gain_over_one_map(fit: Fit) -> Gain:
    """Return the gain of all the classes over one map."""
    if fit.model.classes == 1:
        return Gain()
    return gain_over(fit, merged_null(fit, list(range(fit.model.classes))))


def gain_over_nuisance_nulls(fit: Fit) -> Gain:
    """Return the least gain of the classes over any of the nuisance nulls."""
    return min((gain_over(fit, null(fit)) for null in _NUISANCE_NULLS), key=lambda gain: gain.z)
