import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cryomaxcut.continuum.latent import Latent
from cryomaxcut.imaging.groups import Group
from cryomaxcut.imaging.symmetry import operators
from cryomaxcut.selection.pattern_states import Coupling, PatternFit, pattern_states
from cryomaxcut.subunits.changes import Change, Subunits
from cryomaxcut.subunits.patterns import Counts, Patterns


def ring(sites):
    return Subunits(Group(operators(f"C{sites}")), np.zeros(0), (Change(np.zeros(0), np.arange(sites) == 0),))


def seen(patterns, rng, strength=9.0, overlap=0.2):
    """Latent particles with these patterns about their mean, whose sites overlap in each image in another way."""
    count, sites = patterns.shape
    slices = np.sqrt(strength) * (np.eye(sites) + overlap * rng.standard_normal((count, sites, sites)))
    images = slices @ (patterns - patterns.mean())[:, :, None] + rng.standard_normal((count, sites, 1))
    return Latent((slices.transpose(0, 2, 1) @ images)[:, :, 0], slices.transpose(0, 2, 1) @ slices, np.ones(count))


@pytest.mark.parametrize(("sites", "necklaces"), [(2, 3), (3, 4), (6, 14), (7, 20)])
def test_the_kinds_of_a_ring_are_its_necklaces(sites, necklaces):
    patterns = Patterns(ring(sites))
    assert len(patterns.examples) == necklaces
    assert patterns.multiplicities.sum() == 2**sites


@given(st.integers(2, 7), st.integers(0, 1000))
def test_counts_agree_with_brute_force_when_the_sites_do_not_overlap(sites, seed):
    rng, listed, counted = np.random.default_rng(seed), Patterns(ring(sites)), Counts(ring(sites))
    latent, by_count = seen(rng.random((20, sites)) < 0.4, rng, 2, 0), rng.dirichlet(np.ones(sites + 1))
    counts = listed.counts[:, 0]
    exact = listed.infer(latent, by_count[counts] * listed.multiplicities / counted.multiplicities[counts])
    found = counted.infer(latent, by_count)
    assert found.mean == pytest.approx(exact.mean, abs=1e-5)
    assert found.kinds == pytest.approx(exact.kinds @ np.eye(sites + 1)[counts], abs=1e-5)
    assert found.log_likelihood == pytest.approx(exact.log_likelihood, abs=1e-5)


@pytest.mark.parametrize("sites", [3, 11])
@pytest.mark.parametrize(("spread", "wanted"), [(0, Coupling.INDEPENDENT), (0.2, Coupling.COOPERATIVE)])
def test_sites_are_cooperative_only_if_they_are(sites, spread, wanted):
    rng = np.random.default_rng(sites)
    patterns = rng.random((3000, sites)) < 0.35 + spread * rng.choice([-1, 1], (3000, 1))
    fit = PatternFit.of(seen(patterns, rng), ring(sites))
    assert Coupling.of(fit.coupling_z[0], fit.hill[0], fit.has_other_patterns) == wanted
    assert fit.best.occupancies[0] == pytest.approx(patterns.mean(), abs=0.02)


def test_k_joins_the_rarest_patterns_with_their_neighbours():
    rng = np.random.default_rng(0)
    fits, subunits = [PatternFit.of(seen(rng.random((3000, 3)) < 0.3, rng, 25), ring(3))], ring(3)

    def counts_and_orders(most):
        states, counts = pattern_states(fits, np.ones(1), most), fits[0].best.patterns.counts[:, 0]
        return sorted((sorted(counts[list(state.kinds)]), state.symmetry(subunits).sum()) for state in states)

    assert counts_and_orders(32) == [([0], 3), ([1], 1), ([2], 1), ([3], 3)]
    assert counts_and_orders(2) == [([0], 3), ([1, 2, 3], 1)]
