"""Families: groups of classes that are alike enough for one linear model. Each is learned as a data set of its own."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.sparse.csgraph import connected_components

from ..mixture.e_step import Fit, score
from ..mixture.estimate import Estimate
from ..mixture.particle_state import ParticleState
from ..mixture.sample import Sample
from ..thresholds import THRESHOLDS


class Family(NamedTuple):
    """Some classes of a mixture, on their own particles."""

    members: np.ndarray  # (N,) booleans
    share: float
    fit: Fit


def families_of(fit: Fit) -> list[Family]:
    """Return the families of a fit's classes, the largest first."""
    sample, model = fit.sample, fit.model
    spectra = (sample.lattice.fft(model.class_maps) * np.sqrt(sample.metric)).reshape(model.classes, -1)
    gram = (spectra @ spectra.conj().T).real
    energies, (least, ratio, most) = np.diag(gram), THRESHOLDS.unlike
    distances = 2 - 4 * gram / (np.add.outer(energies, energies) + 1e-30)
    has_other_size = np.maximum.outer(energies, energies) > ratio * np.minimum.outer(energies, energies)
    count, family_of = connected_components(distances < np.where(has_other_size, least, most))
    if count == 1 or sample.subtracted or sample.is_cut_out:  # an empty class is then a state like any other
        return [Family(np.ones(len(sample), bool), 1.0, fit)]
    families = []
    for classes in family_of == np.arange(count)[:, None]:
        members = classes[fit.labels]
        # The family of the largest class keeps the factors. The others' poses come from a search of ours.
        is_largest = classes[model.shares.argmax()]
        part = replace(sample.take(members), has_found_poses=sample.has_found_poses or not is_largest)
        estimate = fit.estimate.keep(classes).take(members)
        own = score(part, estimate if is_largest else estimate.without_factors())
        families.append(Family(members, float(model.shares[classes].sum()), own))
    return sorted(families, key=lambda family: -family.share)


def joined(sample: Sample, families: list[Family], fits: list[Fit]) -> tuple[Sample, Estimate]:
    """Return the whole `sample` and its mixture, from a new fit of each of its `families`. All share the factors."""
    for family, fit in zip(families, fits):
        sample = sample.at_poses(sample.poses.with_rows(family.members, fit.sample.poses))
    estimates = [fit.estimate for fit in fits]
    order = np.argsort(np.concatenate([np.flatnonzero(family.members) for family in families]))
    state = {}
    for name in vars(estimates[0].state):
        columns = [getattr(one.state, name) for one in estimates]
        state[name] = (block_diag(*columns) if name.endswith("self_overlap") else np.concatenate(columns))[order]
    model = replace(
        estimates[0].model,
        maps=np.concatenate([one.model.maps for one in estimates], 1),
        factors=np.concatenate([one.model.factors for one in estimates], 1),
        shares=np.concatenate([one.model.shares * family.share for family, one in zip(families, estimates)]),
    )
    return sample, Estimate(model, ParticleState(**state))
