"""What breaks the symmetry, as facts."""

from __future__ import annotations

import numpy as np

from ..analysis.populations import Populations
from ..imaging.molecule import strongest_place
from ..selection.pattern_states import Coupling
from ..subunits.changes import Nature
from .findings import ChangeFacts, PatternFacts
from .subunits import Relaxation

_LEAST_LISTED = 1e-3  # of the particles, in the fit or if the sites were independent


def change_facts(relaxation: Relaxation) -> tuple[ChangeFacts, ...]:
    """Return the facts of each change. Its coupling is that within the symmetric classes."""
    subunits, fits, shares = relaxation.subunits, relaxation.pattern_fits, relaxation.fit.model.shares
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
            occupied = np.tile(fits[0].best.patterns.counts[:, number] / facts.sites, (1, len(fits)))
            occupancy, *interval = relaxation.of_kinds.blended(occupied).table()[0].round(4).tolist()
            z = float(np.sqrt(shares) @ [one.coupling_z[number] for one in fits])
            hill = float(shares @ [one.hill[number] for one in fits])
            coupling = Coupling.of(z, hill, any(one.has_other_patterns for one in fits)).value
            facts = facts._replace(occupancy=occupancy, occupancy_interval=interval, coupling=coupling)
            facts = facts._replace(coupling_z=round(z, 2), hill_coefficient=round(hill, 2))
        found.append(facts)
    return tuple(found)


def pattern_facts(relaxation: Relaxation) -> tuple[PatternFacts, ...]:
    """Return the facts of each kind of pattern in each symmetric class, but for those that are all but absent."""
    fits = relaxation.pattern_fits
    if not fits:
        return ()
    patterns, table = fits[0].best.patterns, relaxation.of_kinds.table().round(5)
    table = table.reshape(len(fits), -1, 3)
    found = []
    for parent, kind in np.ndindex(*table.shape[:2]):
        expected = round(float(table[parent, :, 0].sum() * fits[parent].independent.populations[kind]), 5)
        population, *interval = table[parent, kind].tolist()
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
    of_kinds = relaxation.of_kinds if count == 1 else relaxation.of_kinds_in_conditions
    return of_kinds.blended(np.kron(np.eye(count), membership))
