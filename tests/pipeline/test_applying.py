"""`apply` on a pure sample, on picks without particles, and on the result's own particles."""

import numpy as np
import pytest
from helpers import make_data, output_table

import cryomaxcut
from cryomaxcut import InputError

pytestmark = pytest.mark.usefixtures("undrawn")


@pytest.fixture(scope="module")
def faint(tmp_path_factory):
    data = make_data(tmp_path_factory.mktemp("faint"), particles=2000, shares=(3, 2), snr=0.05, molecule=2, seed=2)
    return data, data.classify("auto", data.folder / "out")


@pytest.mark.parametrize("state", [0, 1])
def test_a_pure_sample_has_a_narrow_interval_that_reaches_one(state, small_result, tmp_path):
    new = make_data(tmp_path, particles=400, shares=np.roll((1, 1e-9), state).tolist(), snr=0.3, seed=7)
    entries = cryomaxcut.apply(small_result.folder, new.star, tmp_path / "out").summary["classes"]
    assert entries[state]["population_interval"] == [pytest.approx(0.98, abs=0.015), 1]
    assert entries[1 - state]["population_interval"] == [0, pytest.approx(0.02, abs=0.015)]


def test_a_pure_sample_of_a_faint_state_is_not_shared_with_the_other(faint, tmp_path):
    new = make_data(tmp_path, particles=1000, shares=(1, 1e-9), snr=0.05, molecule=2, seed=8)
    low, high = cryomaxcut.apply(faint[1].folder, new.star, tmp_path / "out").classes[0]["population_interval"]
    assert (low, high) == (pytest.approx(0.95, abs=0.045), 1)


@pytest.mark.parametrize("subset", [20_000, 900], ids=["all in the subset", "beyond it"])
def test_its_own_particles_do_not_vouch_for_their_classes(subset, faint, tmp_path, monkeypatch):
    monkeypatch.setattr("cryomaxcut.stages.subset.SUBSET", subset)
    data, first = faint
    again = cryomaxcut.apply(first.folder, data.star, tmp_path)
    assert data.accuracy(again) == pytest.approx(data.accuracy(first), abs=0.02)
    assert again.summary["expected_accuracy"] == pytest.approx(data.accuracy(again), abs=0.025)


def with_empty_picks(share, folder):
    data = make_data(folder, box=32, particles=300, snr=0.3, seed=9)
    images, is_empty = data.images(), np.arange(300) < share * 300
    images[is_empty] = np.random.default_rng(0).normal(0, images.std(), images[is_empty].shape)
    return data.variant(folder / "picks", images=images), is_empty


@pytest.mark.parametrize("share", [1, 0.95])
def test_noise_is_not_aligned_into_the_known_states(share, small_result, tmp_path):
    with pytest.raises(InputError, match="of the images show the molecule"):
        cryomaxcut.apply(small_result.folder, with_empty_picks(share, tmp_path)[0], tmp_path / "out", ab_initio=True)


def test_nor_is_another_molecule(small_result, tmp_path):
    x, y, z = np.abs(np.indices((32,) * 3) - 16)
    rods = make_data(tmp_path, particles=400, snr=0.5, maps=[np.exp(-(x**2 + y**2) / 8.0) * (z < 10)])
    with pytest.raises(InputError, match="another molecule"):
        cryomaxcut.apply(small_result.folder, rods.star, tmp_path / "out", ab_initio=True)


def test_nor_into_a_reference(small, tmp_path):
    star, references = with_empty_picks(1, tmp_path)[0], [small.folder / "true_map_1.mrc"]
    with pytest.raises(InputError, match="nothing but noise"):
        cryomaxcut.classify(star, "auto", tmp_path / "out", ab_initio=True, references=references)


def test_empty_picks_among_particles_are_junk(small_result, tmp_path):
    star, is_empty = with_empty_picks(0.5, tmp_path)
    results = cryomaxcut.apply(small_result.folder, star, tmp_path / "out", ab_initio=True)
    assert np.mean(output_table(results).numbers("cmcJunk") == is_empty) > 0.97
