"""The null of one state that no map describes from every side.

A molecule that overfills its box, a map with a missing cone, and poses that are wrong for some views all leave a
residual that depends on the view. Classes can then gain by each taking some of the views. States must do more: they
must differ among particles that are seen from the same side.
"""

from __future__ import annotations

import numpy as np
from scipy.special import log_softmax

from ..mixture.blends import score_blends
from ..mixture.e_step import Fit

_BLENDS = np.linspace(-0.5, 1.5, 17)  # from the map of one class to that of the other, and beyond each
_IN_A_GROUP, _MOST_GROUPS = 20, 400  # particles, which place a blend well enough; groups, which are then 7° wide
_CHUNK = 4096


def view_null(fit: Fit, pair: list[int]) -> np.ndarray:
    """Return the (N,) log-likelihood when the `pair` of classes is replaced by one blend for each group of like views.

    A particle's blend is learned from the other particles of its group.
    """
    first, second = np.eye(fit.model.classes)[pair]
    scores = score_blends(fit, first + np.outer(_BLENDS, second - first))
    votes = scores * (fit.state.weight * fit.responsibilities[:, pair].sum(1))[:, None]
    groups, count = groups_of_views(fit)
    totals = fit.sample.executor.sum(np.stack([np.bincount(groups, column, count) for column in votes.T], 1) * 1.0)
    replaced = fit.expectations.scores.copy()
    replaced[:, pair] = np.logaddexp.reduce(scores + log_softmax(totals[groups] - votes, 1), axis=1, keepdims=True)
    return np.logaddexp.reduce(replaced + np.log(fit.model.shares), axis=1)


def groups_of_views(fit: Fit) -> tuple[np.ndarray, int]:
    """Return the (N,) number of the nearest of some particles' views, and their count. Opposite views are one."""
    sample, views = fit.sample, fit.poses.rotations[:, :, 2]
    centres = sample.executor.gather(views[sample.thinned_to(min(sample.total // _IN_A_GROUP + 1, _MOST_GROUPS))])
    chunks = np.array_split(views, len(views) // _CHUNK + 1)
    return np.concatenate([np.abs(chunk @ centres.T).argmax(1) for chunk in chunks]), len(centres)
