"""The steps that learn some changes, and the choice of how many sites a new one has."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..mixture.e_step import Fit
from ..runtime.executor import Executor
from ..subunits.binding import Binding
from ..subunits.changes import Subunits
from ..subunits.learning import bind, learn_from_binding, placed, sight
from .evidence import SIGNIFICANT

_STILL_RISING, _LEAST_NATS = 1.03, 2  # times the gain before a step, and more


def learn(consensus: Fit, subunits: Subunits, steps: int, is_new: bool = False) -> Binding:
    """Return the best binding in so many M `steps`, which end when they gain no more.

    A cut has seen every particle's noise, so the first likelihood of a change that `is_new` does not count. Its sites
    may also prove to be fewer.
    """
    best: Binding | None = None
    for step in range(steps + 1):
        sighting, latent = sight(consensus, subunits)
        binding = bind(latent, subunits)
        tied = _tied(consensus, binding) if is_new and step else None
        if tied:
            (sighting, latent), best = sight(consensus, tied), None
            binding = bind(latent, tied)
        has_stalled = best is not None and binding.nats < _STILL_RISING * best.nats + _LEAST_NATS
        if (step or not is_new) and (best is None or binding.nats > best.nats):
            best = binding
        if step == steps or has_stalled or latent.dimensions == 1:
            break
        subunits = learn_from_binding(consensus, sighting, binding)
    assert best
    return best


def _tied(consensus: Fit, binding: Binding) -> Subunits | None:
    """Return one change with the fewest sites that fit as well: those that always change together are one."""
    subunits, latent = placed(binding), binding.latent
    (change,), group, sites = subunits.changes, subunits.group, latent.dimensions
    scatter = np.cov(binding.inference.mean.T, aweights=latent.weights)
    likeliest: dict[int, tuple[float, np.ndarray, np.ndarray]] = {}  # of the subgroups of each order
    for subgroup in group.subgroups:
        if subgroup.sum() > change.stabiliser.sum() and subgroup[change.stabiliser].all():
            numbers = group.cosets(subgroup)[subunits.elements]
            together = np.eye(sites)[numbers].T[: numbers.max() + 1]
            entry = float(np.sum(together @ scatter * together)), subgroup, together
            likeliest[subgroup.sum()] = max(entry, likeliest.get(subgroup.sum(), entry), key=lambda one: one[0])
    for _, subgroup, together in likeliest.values():
        fewer = replace(change, stabiliser=subgroup)
        nats = bind(latent.along(together * binding.lengths[0]), subunits.with_changes(fewer)).nats
        if nats > binding.nats - SIGNIFICANT**2 / 2:
            summed = consensus.sample.lattice.turned(change.volumes, group.rotations[subgroup], Executor())
            return subunits.with_changes(replace(fewer, volumes=summed / np.float32(change.stabiliser.sum())))
    return None
