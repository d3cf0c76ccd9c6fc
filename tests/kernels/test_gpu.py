"""Each pass on a GPU against the same on the cores. See `gpus.py` for which GPU that is."""

import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pytest
from gpus import gpu_executor, simulated_gpus
from helpers import fit_from
from hypothesis import given
from hypothesis import strategies as st

from cryomaxcut.alignment.detection import detect_lines
from cryomaxcut.alignment.rays import learn_rays
from cryomaxcut.alignment.search import Grid, offset_grid
from cryomaxcut.alignment.templates import Templates
from cryomaxcut.errors import InputError
from cryomaxcut.imaging.disc import disc
from cryomaxcut.imaging.lattice import Lattice
from cryomaxcut.imaging.poses import random_rotations
from cryomaxcut.imaging.spectra import Cropped, Selection
from cryomaxcut.kernels import gpu
from cryomaxcut.kernels.gpu import Gpu, processor_of
from cryomaxcut.mixture.e_step import blended_gradients, e_step, score, stream_residuals
from cryomaxcut.reconstruction.half_sets import HalfSets
from cryomaxcut.runtime.device import Device
from cryomaxcut.runtime.executor import Executor

seeds = st.integers(0, 2**16)
SIZES = [None, 3e5]  # bytes: room for everything, and for a few images at a time


def assert_close(first, second, tolerance=2e-4):
    assert np.shape(first) == np.shape(second)
    assert np.abs(np.subtract(first, second)).max(initial=0) <= tolerance * np.abs(second).max(initial=0)


def noise(rng, count, pixels):
    return rng.normal(size=(count, 2 * pixels)).astype("f4").view("c8")


def on(executor, sample):
    return replace(sample, executor=executor, spectra=sample.in_memory.take(slice(None)))


@pytest.fixture(scope="module")
def mixture(small, consensus):
    """Two classes, two factors that are learned, free poses and some junk."""
    fit = fit_from(consensus, np.eye(2)[small.labels % 2] * 0.9 + 0.05)
    estimate = fit.estimate.with_factors(np.array([[0.2, -0.2], [0.1, 0]])).with_model(learns_factors=True)
    inlier = np.random.default_rng(0).choice([0, 0.5, 1], len(fit.sample))
    return fit.sample, estimate.with_pose_errors(fit.sample).with_state(inlier=inlier)


@given(seeds, st.integers(2, 9), st.integers(1, 9), st.integers(0, 70), st.sampled_from(SIZES))
def test_slices_are_inserted_and_extracted_alike(seed, radius, lanes, count, memory):
    rng, lattice = np.random.default_rng(seed), Lattice(radius)
    images, rotations = noise(rng, count, len(lattice.disc)), random_rotations(count, rng).astype("f4")
    order, amounts = rng.permutation(count)[: count - count // 4], rng.normal(size=(count, lanes)).astype("f4")
    grid, results = rng.normal(size=lattice.shape_for(lanes)).astype("f4"), []
    with gpu_executor(memory and memory / 10) as executor:
        for processor in map(processor_of, (executor, Executor())):
            out, shared = np.zeros((count, lanes), "f4"), (lattice.points, processor.hold(images), rotations, order)
            processor.correlate(grid, *shared, out)
            results.append((processor.back_project(grid.shape, *shared, amounts), out))
    for pair in zip(*results):
        assert_close(*pair)


@given(seeds, st.integers(2, 14), st.sampled_from([1, 1.5, 2]), st.integers(0, 40), st.sampled_from([None, 3e6, 3e5]))
def test_half_sets_get_the_same_sums(seed, radius, padding, count, memory):
    rng, pixels, grids = np.random.default_rng(seed), len(disc(radius + 1)), []
    batch = rng.integers(2, size=count), noise(rng, count, pixels), noise(rng, count, pixels).real
    rotations = random_rotations(count, rng)
    with gpu_executor(memory) as executor:
        for sums in (HalfSets(radius, one, padding) for one in (executor, Executor())):
            for views in (rotations[::-1], rotations):  # the second map is made in the memory of the first
                sums.clear()
                sums.insert(*batch, views)
                sums.insert(*batch, rotations)
                sums.sum_over_ranks()
            grids.append([half.grid for half in sums.complete(np.eye(3)[None])])
    assert_close(*grids)


@pytest.mark.parametrize("memory", SIZES)
@pytest.mark.parametrize("folds", [1, 5])
def test_an_e_step_is_the_same(mixture, memory, folds):
    sample, estimate = mixture
    sample, estimate = replace(sample, folds=np.arange(len(sample)) % folds), estimate.in_folds(folds)
    blends, results = np.random.default_rng(0).normal(size=(len(sample), 3, 5)), []
    with gpu_executor(memory) as executor:
        for own in (on(executor, sample), sample):
            fit, residuals = e_step(own, estimate), []
            for plain in (False, True):
                stream_residuals(own, estimate, lambda _, __, out, keep=residuals.append: keep(out.residuals), plain)
            results.append([*fit.expectations, fit.moments, *fit.gradients[0], *residuals])
            results[-1].append(blended_gradients(own, estimate, blends))
    for pair in zip(*results):
        assert_close(*pair, 2e-3)


def test_particles_stay_on_the_gpu_until_they_change(mixture):
    with simulated_gpus() as cupy:
        executor = Executor()
        executor.device = Device(0)
        sample, estimate = on(executor, mixture[0]), mixture[1]
        images, chosen = sample.in_memory, np.arange(len(sample)) % 3 > 0
        part = sample.part(chosen, Selection(Cropped(images, len(sample.lattice.disc)), chosen))
        cupy.uploads.clear()
        first = score(sample, estimate).log_likelihood
        assert_close(score(part, estimate.take(chosen)).log_likelihood, first[chosen])
        assert cupy.uploads.count(images.values.nbytes) == 1
        images.scale(*np.full((2, 1, images.ctf.shape[1]), 2), np.zeros(len(images), int))
        on_cores = score(on(Executor(), sample), estimate).log_likelihood
        assert_close(score(sample, estimate).log_likelihood, on_cores, 2e-3)


@pytest.mark.parametrize("memory", SIZES)
def test_projection_matching_chooses_and_draws_alike(consensus, memory):
    sample, maps, results = consensus.sample, consensus.model.class_maps, []
    images = sample.in_memory.take(np.r_[:40, [0] * 400])
    images.values[40:] *= 0.15  # so faint that many poses are likely
    images.ctf[40:] *= 0.15
    shifts = sample.poses.shifts[np.r_[:40, [0] * 400], None] + offset_grid(0.03, 0.03)
    rotations, power = Grid(sample.lattice, 35).rotations, np.mean(images.ctf**2, 0)
    with gpu_executor(memory) as executor:
        for templates in (Templates(sample.lattice, maps, rotations, power, one) for one in (executor, Executor())):
            drawn = templates.match(images, shifts, 0.1, np.random.default_rng(0))
            results.append([*templates.match(images, shifts, 0.1, None), templates.best_scores(images, shifts, 0.1)])
            results[-1] += [drawn[0][40:].mean(0), np.bincount(drawn[1][40:], minlength=7) / 400]
            assert len(np.unique(drawn[0][40:], axis=0)) > 20
    tolerances = 0, 0, 0.05, 0.01, 0.17, 0.11  # the cores' exponential is rough, and the last two are sampled
    for first, second, tolerance in zip(*results, tolerances):
        assert np.abs(first - second).max() <= tolerance


@pytest.mark.parametrize("memory", [None, 1e8])
def test_the_same_common_lines_are_found(consensus, memory):
    rays = learn_rays(consensus.sample.in_memory.values[:70], consensus.sample.lattice.disc)
    with gpu_executor(memory) as executor:
        first, second = (detect_lines(rays, one).angles for one in (executor, Executor()))
    assert np.mean(np.abs(first.astype(int) - second) <= 1) > 0.99
    assert len(np.unique(first)) > 100


@pytest.mark.parametrize(
    ("numbers", "hosts", "taken"),
    [((), "aaabb", [0, 1, 2, 0, 1]), ((2, 0), "abab", [2, 2, 0, 0]), ((1,), "aa", [1, 1])],
)
def test_the_ranks_of_a_machine_take_its_gpus_in_turn(numbers, hosts, taken):
    with simulated_gpus("8e9 8e9 8e9"):
        devices = [Device.of_rank(numbers, list(hosts), rank) for rank in range(len(hosts))]
    assert [device.number for device in devices] == taken
    assert devices[0].memory_bytes == (4e9 if hosts == "aa" else 8e9)


def test_a_gpu_that_computes_wrongly_is_refused(monkeypatch, tmp_path):
    with gpu_executor() as executor:
        Gpu(executor, executor.device).check()
        for name, right, wrong in (("sums differ", "sign : 1.0f", "1.0f : sign"), ("cannot compute", "Place at;", "?")):
            (tmp_path / name).write_text(gpu._SOURCE.read_text().replace(right, wrong))
            with monkeypatch.context() as patch, pytest.raises(InputError, match=name):
                patch.setattr(gpu, "_SOURCE", tmp_path / name)
                Gpu(executor, executor.device).check()


@pytest.mark.skipif(not shutil.which("nvcc"), reason="needs nvcc")
def test_the_kernels_compile_for_a_gpu(tmp_path):
    subprocess.run(["nvcc", "--ptx", "-Werror", "all-warnings", "-o", tmp_path / "out.ptx", gpu._SOURCE], check=True)
    code = (tmp_path / "out.ptx").read_text()
    assert ".entry gather(" in code and ".entry scatter(" in code
    assert ".f64" not in code
