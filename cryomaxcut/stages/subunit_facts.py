"""What breaks the symmetry, as facts."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..analysis.populations import Populations
from ..imaging.molecule import strongest_place
from ..selection.pattern_states import Coupling
from ..subunits.changes import Nature
from .findings import ChangeFacts, PatternFacts
from .subunits import Relaxation

_LEAST_LISTED = 1e-3  # of the particles, in the fit or if the sites were independent


def change_facts(relaxation: Relaxation) -> tuple[ChangeFacts, ...]:
    """Return the facts of each change. Its coupling is that within each condition and symmetric class."""
    subunits, sizes = relaxation.subunits, relaxation.condition_sizes
    found = []
    for number, change in enumerate(subunits.changes):
        facts = ChangeFacts(
            nature=change.nature.value,
            sites=int(np.sum(subunits.owners == number)),
            stabiliser=np.flatnonzero(change.stabiliser).tolist(),
            z=change.z,
            has_valley=change.has_valley,
            place=strongest_place(relaxation.fit.sample.window.pasted(np.abs(change.volumes.mean(0)))),
        )
        if change.nature == Nature.UNCLASSIFIED:
            facts = facts._replace(occupancy=round(change.occupancy, 4))
        if change.nature == Nature.STATES:
            names = relaxation.job.particles.conditions.names
            each = [{"name": name, **_binding(relaxation, number, own)} for name, own in zip(names, np.eye(len(names)))]
            facts = facts._replace(**_binding(relaxation, number, sizes / max(sizes.sum(), 1)), conditions=each)
        found.append(facts)
    return tuple(found)


def _binding(relaxation: Relaxation, change: int, weights: np.ndarray) -> dict[str, Any]:
    """Return the occupancy and the coupling of one `change`, in the conditions that have these `weights`."""
    fits = [one for own in relaxation.fits_in_conditions for one in own]
    patterns, of_kinds = fits[0].best.patterns, relaxation.of_kinds
    shares = np.repeat(weights, len(fits) // len(weights)) * of_kinds.shares.reshape(len(fits), -1).sum(1)
    occupied = patterns.counts[:, change] / np.sum(patterns.subunits.owners == change)
    pooled = of_kinds.pooled(weights).blended(np.tile(occupied, (1, len(fits) // len(weights))))
    occupancy, *interval = pooled.table()[0].round(4).tolist()
    z = float(np.sqrt(shares) @ [one.coupling_z[change] for one in fits])
    hill = float(shares @ [one.hill[change] for one in fits])
    coupling = Coupling.of(z, hill, any(one.has_other_patterns for one, share in zip(fits, shares) if share))
    return {
        "occupancy": occupancy,
        "occupancy_interval": interval,
        "coupling": coupling.value,
        "coupling_z": round(z, 2),
        "hill_coefficient": round(hill, 2),
    }


def pattern_facts(relaxation: Relaxation) -> tuple[PatternFacts, ...]:
    """Return the facts of each kind of pattern in each symmetric class, but for those that are all but absent.

    Independent sites would have each condition's own occupancy.
    """
    fits, sizes = relaxation.pattern_fits, relaxation.condition_sizes
    if not fits:
        return ()
    patterns, table = fits[0].best.patterns, relaxation.of_kinds.pooled(sizes).table().round(5)
    table = table.reshape(len(fits), -1, 3)
    parents = relaxation.of_kinds.shares.reshape(len(sizes), len(fits), -1).sum(2, keepdims=True)
    independent = [[one.independent.populations for one in own] for own in relaxation.fits_in_conditions]
    if_independent = np.average(parents * independent, 0, sizes + 1e-9)
    found = []
    for parent, kind in np.ndindex(*table.shape[:2]):
        expected = round(float(if_independent[parent, kind]), 5)
        population, *interval = (table[parent, kind] * (fits[parent].best.populations[kind] > 0)).tolist()
        label = int(relaxation.membership[:, parent, kind].argmax())
        if max(population, expected) >= _LEAST_LISTED:
            counts = patterns.counts[kind].tolist()
            found.append(
                PatternFacts(patterns.name(kind), counts, label, population, interval if population else None, expected)
            )
    return tuple(sorted(found, key=lambda facts: sum(facts.counts)))


def state_populations(relaxation: Relaxation) -> Populations:
    """Return the populations of the states, in each condition in turn."""
    count, membership = relaxation.job.conditions, relaxation.membership.reshape(len(relaxation.states), -1)
    return relaxation.of_kinds.blended(np.kron(np.eye(count), membership))
