"""Filtered and sharpened maps, masks, and masked and local resolution."""

import subprocess
from dataclasses import replace

import mrcfile
import numpy as np
import pytest
from helpers import ball, correlation, job_of, make_data, require, symmetric_molecule
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from cryomaxcut import InputError
from cryomaxcut.analysis.agreement import compare
from cryomaxcut.io.star import read_star
from cryomaxcut.methods import residual
from cryomaxcut.reconstruction.bands import bands_up_to
from cryomaxcut.reconstruction.fsc import masked_correlation, shell_correlation, spectral_correlation
from cryomaxcut.reconstruction.local_resolution import local_shells
from cryomaxcut.reconstruction.sharpening import sharpening_for
from cryomaxcut.reconstruction.shells import shell_sums, to_spectrum, to_volume, weighted, with_random_phases
from cryomaxcut.results.class_maps import finish_maps, reconstruct_class
from cryomaxcut.results.map_maker import MapMaker

pytestmark = pytest.mark.usefixtures("undrawn")


def maps_of(results, key):
    return np.array([mrcfile.read(results.folder / entry[key]) for entry in results.classes])


def noise(box, seed):
    return np.random.default_rng(seed).standard_normal((box,) * 3, np.float32)


@given(box=st.integers(16, 37), step=st.sampled_from([2**0.5, 2 ** (1 / 3)]), radius=st.integers(2, 7))
def test_a_map_is_the_sum_of_its_bands(box, step, radius):
    spectrum = to_spectrum(noise(box, radius))
    parts = (weighted(to_spectrum(band.of(spectrum)), band.gains, box) for band in bands_up_to(radius, box, step))
    assert np.allclose(sum(parts), weighted(spectrum, np.ones(radius + 1)), atol=1e-6)


@given(box=st.integers(16, 25), first=st.integers(2, 6))
def test_random_phases_keep_the_power_and_the_inner_shells(box, first):
    spectrum = to_spectrum(noise(box, first))
    changed = to_spectrum(to_volume(with_random_phases(spectrum, first, np.random.default_rng(box))))
    _, before, after, _, _ = shell_sums(spectrum, changed)
    curve = spectral_correlation(spectrum, changed)
    assert after == pytest.approx(before, rel=1e-3)
    assert curve[: first - 1] == pytest.approx(1, abs=1e-4)
    assert abs(curve[first - 1 :].mean()) < 0.2


def test_what_a_sharp_mask_makes_of_noise_is_taken_out():
    """The halves share only their first shells, which are strong, and which a hard mask spreads over all others."""
    shared, mask = to_volume(weighted(to_spectrum(noise(48, 0)), np.full(6, 60))), ball(48, (0, 0, 0), 0.2) > 0.5
    halves = [to_spectrum(shared + noise(48, seed)) for seed in (1, 2)]
    curves = masked_correlation(halves, spectral_correlation(*halves), mask, np.random.default_rng(0))
    assert curves.masked[15:].mean() > 0.25
    assert abs(curves.corrected[15:].mean()) < 0.1


@pytest.mark.parametrize("b_factor", [-60, -200])
def test_the_b_factor_of_a_blurred_flat_spectrum(b_factor):
    blur = np.exp(b_factor / 4 * (np.arange(32) / 128) ** 2)
    found = sharpening_for(weighted(to_spectrum(noise(64, 0)), blur), np.ones(31), 128)
    assert found.b_factor == pytest.approx(b_factor, rel=0.05)
    assert found.fitted_angstrom == pytest.approx((128 / 13, 128 / 31))


@pytest.mark.parametrize("last_fsc", [-0.001, 0.0002, 0.001])
def test_a_last_shell_whose_fsc_is_about_0_does_not_decide_the_b_factor(last_fsc):
    blur = np.exp(-200 / 4 * (np.arange(32) / 224) ** 2)
    found = sharpening_for(weighted(to_spectrum(noise(64, 0)), blur), np.r_[np.ones(30), last_fsc], 224)
    assert found.b_factor == pytest.approx(-200, rel=0.1)


def test_local_resolution_tells_a_sharp_half_from_a_blurred_one():
    spectrum, is_left = to_spectrum(noise(64, 0)), np.arange(64) < 32
    sharp, blurred = (to_volume(weighted(spectrum, np.full(shells + 1, 1.0))) for shells in (22, 11))
    halves = [to_spectrum(np.where(is_left, sharp, blurred) + noise(64, seed)) for seed in (1, 2)]
    shells = local_shells(halves, 20, 200)
    assert np.median(shells[..., 8:16]) == pytest.approx(22, rel=0.25)
    assert np.median(shells[..., 32:40]) == pytest.approx(11, rel=0.25)


def test_filtered_maps_and_their_differences_are_nearer_the_truth(tmp_path):
    data = make_data(tmp_path, states=3, particles=900, shares=(6, 3, 1), snr=0.4)
    results = data.classify("auto", tmp_path / "out", threads=1)
    truth = np.array([data.simulation.maps[true] for _, true in compare(results.labels, data.labels).matches])
    plain, filtered = (maps_of(results, key) for key in ("map", "filtered_map"))
    assert len(truth) == 3
    for own, better, true in zip(plain, filtered, truth):
        assert 1 - correlation(better, true) < 0.3 * (1 - correlation(own, true))
    before, after = (correlation(maps - maps.mean(0), truth - truth.mean(0)) for maps in (plain, filtered))
    assert after > max(2 * before, 0.75)
    assert correlation(mrcfile.read(results.folder / "difference.mrc"), truth.std(0)) > 0.8
    assert any("borrow detail" in line for line in results.lines())
    for mask, true in zip(maps_of(results, "mask"), truth):
        assert mask[true > 0.2 * true.max()].min() > 0.99
        assert mask.mean() < 0.5
        assert np.abs(np.diff(mask)).max() < 0.45


@pytest.fixture(scope="module")
def one_state(tmp_path_factory):
    return make_data(tmp_path_factory.mktemp("one"), states=1, particles=1200, snr=0.1, contrast_spread=0.2)


@pytest.mark.parametrize("memory_bytes", [1e9, 0], ids=["in memory", "in a scratch file"])
def test_a_random_split_that_is_taken_for_states_shows_no_difference(memory_bytes, one_state, tmp_path):
    job = job_of(one_state.variant(tmp_path))
    job = replace(job, plan=replace(job.plan, map_bytes=memory_bytes))
    classification = residual.classify(job)
    labels = np.random.default_rng(0).choice(3, 1200, p=(0.6, 0.3, 0.1))
    classification = replace(
        classification,
        labels=labels,
        findings=replace(classification.findings, search=classification.findings.search._replace(states=3)),
    )
    job.folder.claim([], [], False)
    maker = MapMaker(job, classification)
    finish_maps(
        job, classification, {label + 1: reconstruct_class(maker, labels == label, label + 1) for label in range(3)}
    )
    job.folder.release()
    plain, filtered = (
        np.array([mrcfile.read(job.folder.staging / f"class00{number}{suffix}.mrc") for number in (1, 2, 3)])
        for suffix in ("", "_filtered")
    )
    assert 0 < filtered.std(0).max() < 0.05 * filtered.max()
    assert np.linalg.norm(filtered.std(0)) < 0.05 * np.linalg.norm(plain.std(0))


def test_a_coarse_map_gets_no_b_factor_unless_one_is_given(tmp_path):
    data = make_data(tmp_path, states=1, particles=400, snr=0.02)
    fitted, given = (data.classify(2, tmp_path / str(b_factor), b_factor=b_factor) for b_factor in (None, -3000))
    (entry,), truth = fitted.classes, data.simulation.maps[0]
    assert entry["masked_resolution_angstrom"] > 20
    assert (entry["b_factor"], entry["b_factor_range_angstrom"], given.classes[0]["b_factor"]) == (0, None, -3000)
    filtered, plain, sharp = (
        *maps_of(fitted, "filtered_map"),
        *(maps_of(one, "sharpened_map")[0] for one in (fitted, given)),
    )
    assert correlation(plain, truth) > 0.9 * correlation(filtered, truth)
    gains = np.sqrt(np.divide(*shell_sums(to_spectrum(sharp), to_spectrum(plain))[1:3, 1:6]))
    assert gains == pytest.approx(np.exp(750 * (np.arange(1, 6) / 256) ** 2), rel=0.01)
    with pytest.raises(InputError, match="must be 0 or negative"):
        data.classify(2, tmp_path / "blurred", b_factor=100)


@pytest.mark.parametrize(("molecule", "pixel"), [(1, 2.5), (4, 4)])
def test_local_resolution_agrees_with_relion_postprocess(molecule, pixel, tmp_path):
    require("relion_postprocess")
    maps = [ndimage.gaussian_filter(noise(48, 3) ** 2 * (symmetric_molecule("C3", molecule, 48) > 0.02), 0.9)]
    results = make_data(tmp_path, maps=maps, particles=700, snr=0.05, pixel_size_angstrom=pixel).classify(
        2, tmp_path / "out"
    )
    arguments = ["--locres", "--i", "class001_half1.mrc", "--angpix", str(pixel), "--adhoc_bfac", "0", "--o", "../post"]
    subprocess.run(["relion_postprocess", *arguments], cwd=results.folder, check=True, capture_output=True)
    inside = maps[0] > 0.2 * maps[0].max()
    ours, theirs = (
        maps_of(results, "local_resolution_map")[0][inside],
        mrcfile.read(tmp_path / "post_locres.mrc")[inside],
    )
    assert np.median(ours) == pytest.approx(np.median(theirs), rel=0.08)


def test_resolution_and_b_factor_agree_with_relion_postprocess(tmp_path):
    require("relion_postprocess")
    maps = [ndimage.gaussian_filter(noise(48, 3) ** 2 * (symmetric_molecule("C3", 1, 48) > 0.02), 0.9)]
    results = make_data(tmp_path, maps=maps, particles=700, snr=0.05, pixel_size_angstrom=2.5).classify(
        "auto", tmp_path / "out"
    )
    (entry,) = results.classes
    arguments = [
        "--i",
        entry["half_maps"][0],
        "--mask",
        entry["mask"],
        "--angpix",
        "2.5",
        "--auto_bfac",
        "--o",
        "../post",
    ]
    arguments += ["--low_pass", "-1", "--autob_highres", "7.4"]  # shell 16
    subprocess.run(["relion_postprocess", *arguments], cwd=results.folder, check=True, capture_output=True)
    theirs, curves, _ = read_star(tmp_path / "post.star")
    assert 5.5 < entry["masked_resolution_angstrom"] < entry["resolution_angstrom"]
    assert 120 / entry["masked_resolution_angstrom"] == pytest.approx(
        120 / theirs.numbers("rlnFinalResolution")[0], abs=1.1
    )
    their_curve = curves.numbers("rlnFourierShellCorrelationCorrected")[1:24]
    assert entry["masked_fsc"] == pytest.approx(their_curve, abs=0.1)
    halves = [mrcfile.read(results.folder / name) for name in entry["half_maps"]]
    assert entry["fsc"] == pytest.approx(shell_correlation(*halves), abs=1e-3)
    # Random phases decide the FSC's tail, and we give its noise less say: both fits get RELION's curve, without that.
    sharpening = sharpening_for(to_spectrum(sum(halves)), their_curve * (np.arange(1, 24) <= 16), 120)
    assert sharpening.b_factor == pytest.approx(theirs.numbers("rlnBfactorUsedForSharpening")[0], rel=0.03)
    their_map, ours = mrcfile.read(tmp_path / "post.mrc"), maps_of(results, "sharpened_map")
    assert correlation(to_volume(weighted(to_spectrum(sum(halves)), sharpening.gains)), their_map) > 0.97
    assert correlation(ours * maps_of(results, "mask"), their_map * maps_of(results, "mask")) > 0.9
