"""Whether a class is wider than its noise along the directions in which the known classes differ. This takes no pass.

States that differ where the known ones do are mostly made of the same parts, so their difference has a shadow there.
"""

from __future__ import annotations

import numpy as np

from ..continuum.latent import Span
from ..mixture.e_step import Fit

_STANDARD_ERRORS = 1.5  # a false alarm costs only a cut, and a miss a state


def is_spread(fit: Fit, members: np.ndarray) -> bool:
    """Return whether the booleans `members`, which are drawn from one class, vary more there than noise does."""
    span = Span.of(fit)
    latent = span.gather(fit).given(span.factors)[0].among(fit.sample.executor.gather(members))
    if latent.count <= latent.dimensions:
        return False
    precision = latent.mean(latent.precision)
    pulls = latent.pulls(np.linalg.solve(precision, latent.mean(latent.overlap))[None])[:, 0]
    whitened = np.linalg.solve(np.linalg.cholesky(precision), pulls.T)
    widest = np.linalg.eigvalsh((whitened * latent.weights) @ whitened.T / latent.count)[-1]
    by_chance = (1 + np.sqrt((latent.dimensions - 1) / latent.count)) ** 2  # the edge of Marchenko and Pastur's law
    return bool(widest > by_chance + _STANDARD_ERRORS * np.sqrt(2 / latent.count))
