"""What micrographs add to particles: a dense layer, a box that is too small, blanks, and a few favoured views."""

import numpy as np
import pytest
from helpers import ball, consensus_of, crowded_case, job_of, make_data, output_table, symmetric_molecule

import cryomaxcut
from cryomaxcut.analysis.agreement import compare
from cryomaxcut.analysis.confounders import covered_share
from cryomaxcut.imaging.poses import from_euler
from cryomaxcut.imaging.symmetry import operators
from cryomaxcut.simulation import particles
from cryomaxcut.simulation.phantom import phantom_states

pytestmark = pytest.mark.usefixtures("undrawn")


@pytest.mark.parametrize(("draw", "states"), [(1, 1), (5, 1), (4, 2)])
def test_a_dense_layer_makes_no_state_and_hides_none(draw, states, tmp_path):
    case, symmetry = crowded_case(np.random.default_rng([11 + states, draw]), draw, states)
    data = make_data(tmp_path, **{**case, "particles": 1500})
    results = data.classify("auto", tmp_path / "out", symmetry=symmetry, threads=1)
    assert (len(results.classes), results.summary["motions"]) == (states, [])
    assert data.accuracy(results) > 0.95
    assert not any("box is too small" in warning for warning in results.warnings)


@pytest.mark.parametrize(
    ("molecule", "box"), [(phantom_states(40, 1, 1)[0], 24), (symmetric_molecule("D2", 2, 40), 20)]
)
def test_a_molecule_that_overfills_its_box_is_one_state_and_gets_a_warning(molecule, box, tmp_path):
    data = make_data(tmp_path, box=40, maps=[molecule], particles=1000, snr=0.5)
    (optics, table), inner = data.tables(), slice(20 - box // 2, 20 + box // 2)
    optics.set("rlnImageSize", [box], "%d")
    star = data.variant(tmp_path / "cropped", [optics, table], data.images()[:, inner, inner])
    assert not cryomaxcut.classify(star, "auto", tmp_path / "default", threads=1).heterogeneous
    results = cryomaxcut.classify(star, "auto", tmp_path / "out", symmetry="C1", threads=1)
    assert not results.heterogeneous
    assert any(one["z"] > 8 and not one["accepted"] for one in results.summary["proposals"])  # it gains, by the views
    assert sum("box is too small" in warning for warning in results.warnings) == 1


@pytest.mark.parametrize("snr", [0.1, 0.25, 1.0])
def test_a_tenth_of_blank_images_make_no_state(snr, tmp_path):
    data = make_data(tmp_path, box=24, states=1, particles=3000, snr=snr)
    images = data.images()
    images[::10] = np.random.default_rng(0).normal(size=images[::10].shape)
    results = cryomaxcut.classify(data.variant(tmp_path / "blanks", images=images), "auto", tmp_path / "out", threads=1)
    assert not results.heterogeneous
    assert np.delete(output_table(results).numbers("cmcJunk"), np.s_[::10]).mean() < 0.02


def barrel(length):
    z, y, x = (np.indices((32,) * 3) - 16) / 32
    wall = np.exp(-(((np.hypot(x, y) - 0.14) / 0.035) ** 2))
    collars = 1 + ball(32, (0, 0, length / 2), 0.16) + ball(32, (0, 0, -length / 2), 0.16)
    return (wall * collars * (np.abs(z) <= length / 2)).astype("f4")


def test_views_in_an_asymmetric_unit_are_few_only_without_its_symmetry():
    rng = np.random.default_rng(0)
    wedge = from_euler(np.c_[rng.uniform(0, 360 / 7, 3000), np.degrees(np.arccos(rng.random(3000))), np.zeros(3000)])
    assert covered_share(wedge, operators("C1")) < 0.3 < 0.6 < covered_share(wedge, operators("D7"))


@pytest.fixture
def top_and_side_views(monkeypatch):
    def draw(count, rng):
        tilts = rng.choice([0.0, 90.0], count, p=[0.4, 0.6])
        return from_euler(np.c_[rng.uniform(0, 360, count), tilts, rng.uniform(0, 360, count)])

    monkeypatch.setattr(particles, "random_rotations", draw)


@pytest.mark.usefixtures("top_and_side_views")
def test_the_consensus_converges_when_many_particles_share_one_view(tmp_path):
    data = make_data(tmp_path, maps=[barrel(0.35)], particles=800, snr=1.0)
    assert consensus_of(job_of(data.star), 14)[0].mean_contrast == pytest.approx(1, abs=0.1)


@pytest.mark.usefixtures("top_and_side_views")
def test_a_longer_barrel_among_neighbours_is_a_class(tmp_path):
    data = make_data(tmp_path, maps=[barrel(0.35), barrel(0.6)], shares=(9, 1), particles=1200, snr=0.5, neighbours=1.5)
    results = data.classify("auto", tmp_path / "out", threads=1)
    from_side = np.abs(data.simulation.poses.rotations[:, 2, 2]) < 0.5
    assert len(results.classes) == 2
    assert any("With so few views" in warning for warning in results.warnings)
    assert "the count is unsafe" in results.summary["verdict"]
    assert compare(results.labels[from_side], data.labels[from_side]).accuracy > 0.98
    assert output_table(results).numbers("cmcJunk")[from_side & (data.labels == 1)].mean() < 0.1


@pytest.mark.usefixtures("top_and_side_views")
def test_a_verdict_from_few_views_that_we_found_opens_with_its_doubt(tmp_path):
    data = make_data(tmp_path, maps=[barrel(0.35)], particles=200, snr=2.0)
    results = data.classify("auto", tmp_path / "out", star="no_poses.star", threads=1)
    assert results.lines()[0].startswith("Unsafe, since")
