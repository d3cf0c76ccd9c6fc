"""What a site holds, judged from likelihoods alone."""

import numpy as np
from helpers import seen

from cryomaxcut.continuum.clusters import one_gaussian, principal
from cryomaxcut.continuum.sites import Site
from cryomaxcut.selection.kinds import Kind, judge_site


def kind_of(points, rng, sign):
    latent = seen(points, rng)[2]
    gaussian = one_gaussian(latent).clusters
    spread = principal(np.r_[gaussian.spread, 0.1 * np.eye(2)])
    return judge_site(Site(latent.about(gaussian.means[0]), spread, spread[:0]), sign).kind


def test_faint_states_are_not_called_disorder_because_a_curve_can_fit_them_too():
    kinds = []
    for rng in map(np.random.default_rng, range(12)):
        points = np.c_[2 * (rng.random(3000) < 0.4) + rng.normal(0, 0.4, 3000), rng.normal(0, 0.3, 3000)]
        kinds.append(kind_of(points, rng, sign=0.55))
    assert set(kinds) <= {Kind.STATES, Kind.WELLS}


def test_density_that_fades_gradually_is_disorder():
    for rng in map(np.random.default_rng, range(6)):
        assert kind_of(np.c_[rng.uniform(0, 7, 3000), rng.normal(0, 0.3, 3000)], rng, sign=0.55) == Kind.DISORDER
