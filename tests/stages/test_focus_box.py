"""With a focus mask, the classification reaches detail beyond 32 shells, in a box that is cut around the mask."""

import mrcfile
import numpy as np
import pytest
from helpers import ball, make_data, output_table, rotations_of
from hypothesis import given, settings
from hypothesis import strategies as st

from cryomaxcut.imaging.disc import disc
from cryomaxcut.imaging.lattice import Lattice
from cryomaxcut.imaging.poses import angles_between
from cryomaxcut.imaging.spectra import Spectra
from cryomaxcut.imaging.symmetry import operators
from cryomaxcut.imaging.window import Window, window_around
from cryomaxcut.imaging.window_crop import cut_out
from cryomaxcut.io.mrc import write_map

pytestmark = pytest.mark.usefixtures("undrawn")
BOX, SITE = 88, np.array([0.15, -0.08, 0.1])
places = st.tuples(*[st.floats(-0.25, 0.25)] * 3)


@settings(max_examples=6)
@given(places, st.floats(0.1, 0.35))
def test_a_window_keeps_what_the_ctf_has_spread_beyond_it_and_its_noise_is_white(place, spread):
    """The spot's signal lies up to `spread` of the box away, and the window reaches 0.15."""
    lattice, pixels, place, rng = Lattice(39), disc(11), np.array(place[:2]), np.random.default_rng(0)
    squares = np.sum(lattice.disc.points**2, 0)
    ctf = np.tile(np.sin(np.pi * spread / 39 * squares + 0.1, dtype="f4"), (400, 1))
    signal = (ctf * np.exp(-squares / 900 - 2j * np.pi * place @ lattice.disc.points)).astype("c8")
    noise = rng.standard_normal((400, 2 * len(squares)), "f4").view("c8")
    spot, rest = (cut_out(Spectra(v, ctf), lattice, np.tile(place, (400, 1)), 24, pixels) for v in (signal, noise))
    assert pixels.shell_means(np.mean(np.abs(rest.values) ** 2, 0))[1:] == pytest.approx(2, rel=0.12)
    template = spot.ctf[0] * np.exp(-np.sum(pixels.points**2, 0) * (80 / 24) ** 2 / 900)
    kept = (template @ spot.values[0].real) ** 2 / (template @ template)
    assert kept / np.sum(np.abs(signal[0]) ** 2) == pytest.approx(1, abs=0.1)


@given(places, st.floats(0.06, 0.15), st.sampled_from(["C1", "C3", "D2"]))
def test_a_window_holds_its_region_and_pastes_it_back_in_place(centre, radius, group):
    lattice, small = Lattice(15, operators(group)), Lattice(15)
    region = np.max([ball(32, turn @ centre, radius) for turn in lattice.symmetry], 0)
    window = window_around(lattice, region)
    assert np.allclose(lattice.symmetry @ window.centre[::-1], window.centre[::-1], atol=1e-6)
    inside = window.taken(region, 1 / 32, small)
    assert inside.sum() * window.width**3 == pytest.approx(region.sum(), rel=0.1)
    pasted = Window(centre, 0.4).pasted(ball(16, (0, 0, 0), 0.2))
    middle = np.tensordot(np.indices(pasted.shape), pasted, 3) / pasted.sum()
    assert (middle - len(pasted) // 2) / len(pasted) == pytest.approx(centre, abs=0.01)


def fine_states(box=BOX, shells=37):
    """A molecule of sharp atoms, with a ripple of so many `shells` whose sign is the state: nothing else differs."""
    rng, grid = np.random.default_rng(0), np.arange(box) - box // 2
    x, y, z = np.exp(-0.5 * ((grid - rng.normal(0, 0.11 * box, (3, 500, 1))) / 0.6) ** 2).astype("f4")
    molecule = (z.T @ (y[:, :, None] * x[:, None]).reshape(500, -1)).reshape(box, box, box)
    distance = np.linalg.norm(np.indices(molecule.shape).T - box // 2 - SITE[::-1] * box, axis=-1).T
    ripple = (np.sinc(2 * shells / box * distance) * np.exp(-0.5 * (distance / 4.5) ** 2)).astype("f4")
    return [molecule + 6 * ripple, molecule - 6 * ripple]


def test_a_mask_in_the_whole_box_reaches_what_the_consensus_hardly_shows(tmp_path):
    data = make_data(tmp_path, 48, maps=fine_states(48, 21), particles=600, snr=0.5)
    write_map(tmp_path / "mask.mrc", ball(48, SITE, 0.15), 256 / 48)
    results = data.classify(2, tmp_path / "out", mask=tmp_path / "mask.mrc")
    assert data.accuracy(results) > 0.95
    cuts = [proposal["z"] for proposal in results.summary["proposals"]]
    assert cuts[0] < 4 < max(cuts)


def test_a_difference_beyond_32_shells_is_found_also_in_particles_outside_the_subset(tmp_path, monkeypatch):
    monkeypatch.setattr("cryomaxcut.stages.subset.SUBSET", 900)
    data = make_data(tmp_path, BOX, maps=fine_states(), particles=1200, snr=0.15, angle_error_degrees=1.5)
    write_map(tmp_path / "mask.mrc", ball(BOX, SITE, 0.1), 256 / BOX)
    results = data.classify(2, tmp_path / "out", mask=tmp_path / "mask.mrc")
    assert data.accuracy(results) > 0.95
    assert results.summary["working_resolution_angstrom"] < 256 / 37
    difference = mrcfile.read(results.folder / "difference.mrc")
    peak = np.array(np.unravel_index(difference.argmax(), difference.shape))[::-1]
    assert (peak - BOX // 2) / BOX == pytest.approx(SITE, abs=0.03)
    assert np.mean(angles_between(rotations_of(output_table(results)), data.simulation.poses.rotations)) < 1
