"""What saves time, against the plain way to the same result."""

import threading
from contextlib import closing

import mrcfile
import numpy as np
import pytest
from helpers import command, correlation, import_star, job_of, low_pass, make_data, new_classification
from hypothesis import given
from hypothesis import strategies as st
from scipion_home import launch
from scipy.signal import resample
from scipy.spatial.transform import Rotation
from scipy.special import logsumexp, softmax

from cryomaxcut.continuum.clusters import posterior_of
from cryomaxcut.imaging.disc import disc
from cryomaxcut.imaging.lattice import Lattice
from cryomaxcut.imaging.poses import Poses, random_rotations
from cryomaxcut.imaging.spectra import Spectra, SpectraStore
from cryomaxcut.io.decimals import decimal_tokens
from cryomaxcut.io.stacks import Stacks
from cryomaxcut.kernels.axis_transform import AxisTransform
from cryomaxcut.methods import one_sign, sampling
from cryomaxcut.report.results import Results
from cryomaxcut.runtime.executor import Executor
from cryomaxcut.states import junk
from cryomaxcut.states.assessment import assess, glance
from cryomaxcut.states.sample import Sample

pytestmark = pytest.mark.usefixtures("undrawn")

seeds = st.integers(0, 2**16)


@given(seeds, st.integers(1, 40), st.integers(1, 40), st.integers(0, 21), st.floats(-0.1, 0.1), st.integers(1, 4))
def test_a_transform_along_an_axis_is_its_matrix(seed, sources, targets, width, step, parts):
    matrix = np.exp(2j * np.pi * step * np.outer(np.arange(targets) - targets // 2, np.arange(sources) - sources // 2))
    source = np.random.default_rng(seed).normal(size=(2, sources, 2 * width)).astype("f4").view("c8")
    assert np.allclose(AxisTransform.of(matrix)(source), matrix @ source, atol=1e-4)
    out = np.full((2, targets, width), np.nan, "c8")
    for part in range(parts):
        AxisTransform.of(matrix)(source, out, part, parts)
    assert np.allclose(out, matrix @ source, atol=1e-4)


@given(st.integers(1, 4), st.lists(st.integers(-3, 20), max_size=30))
def test_threads_give_the_results_or_the_first_error_of_a_plain_loop(threads, items):
    def checked(item):
        if item < 0:
            raise IndexError(item)
        return item**2

    with closing(Executor(threads)) as executor:
        if min(items, default=0) >= 0:
            assert executor.map(checked, items) == [item**2 for item in items]
        else:
            with pytest.raises(IndexError, match=str(next(item for item in items if item < 0))):
                executor.map(checked, items)


def test_as_many_threads_work_as_were_asked_for():
    meeting = threading.Barrier(3, timeout=60)
    with closing(Executor(3)) as executor:
        workers = executor.map(lambda _: (meeting.wait(), threading.get_ident())[1], range(9))
    assert len(set(workers)) == 3


@pytest.mark.parametrize("share", [0, 0.005, 0.02, 0.05, 0.15, 0.5])
@pytest.mark.parametrize("power", [10, 100])
def test_a_sieve_that_cannot_win_is_given_up_without_a_change_in_the_junk(share, power, monkeypatch):
    rng, count = np.random.default_rng(power), 2000
    is_junk, ones = rng.random(count) < share, np.ones(count)
    contrast = np.where(is_junk, rng.uniform(0, 0.7, count), rng.normal(1, 0.1, count)) + rng.normal(
        0, power**-0.5, count
    )
    residual = np.exp(rng.normal(0, 0.1, count)) * (1 + is_junk * rng.exponential(0.5, count))
    looks = junk.Looks(np.zeros(count, int), contrast, power * ones, residual, ones)
    quick = junk.learn_sieve(looks, 1, True, Executor()).real(looks)
    monkeypatch.setattr(junk._Fit, "may_reach", lambda *_: True)
    assert np.array_equal(quick, junk.learn_sieve(looks, 1, True, Executor()).real(looks))
    assert np.mean(quick < 0.5) == pytest.approx(share, abs=0.01 + share / 2)


def test_the_part_of_a_volume_in_a_span_is_the_one_with_the_nearest_slices():
    rng, lattice, executor = np.random.default_rng(0), Lattice(8), Executor()
    shape, poses = (1500, len(lattice.disc)), Poses(random_rotations(1500, rng), np.zeros((1500, 2)))
    spectra = Spectra(np.zeros(shape, "c8"), np.ones(shape, "f4"))
    sample = Sample(spectra, poses, np.ones(1500), None, lattice, False, executor)
    volumes = (rng.normal(size=(4, *lattice.sphere.shape)) * lattice.sphere).astype("f4")
    volumes[3] += volumes[0] - 2 * volumes[1]
    slices = lattice.project(volumes, poses.rotations, executor).view("f4").reshape(4, -1)
    expected = np.tensordot(np.linalg.lstsq(slices[:3].T, slices[3], rcond=None)[0], volumes[:3], 1)
    assert np.linalg.norm(sample.part_in_span(volumes[3:], volumes[:3])[0] - expected) < 0.03 * np.linalg.norm(expected)


@given(
    st.lists(st.floats(-2000, 2000) | st.integers(-9000, 9000).map(lambda n: n * 5e-7), min_size=1),
    st.sampled_from(["%.6f", "%.4f", "%.1f"]),
)
def test_a_column_of_decimals_is_written_as_python_writes_each(values, form):
    assert decimal_tokens(np.array(values), form).tolist() == [(form % value).encode() for value in values]


@given(st.lists(st.integers(-(10**9), 10**9), min_size=1))
def test_so_is_a_column_of_whole_numbers(values):
    assert decimal_tokens(np.array(values), "%d").tolist() == [b"%d" % value for value in values]


@pytest.mark.parametrize(("value", "form"), [(np.nan, "%.6f"), (1e9, "%.6f"), (1.7, "%d"), (1, "%06d@a.mrcs")])
def test_other_columns_are_left_to_python(value, form):
    assert decimal_tokens(np.array([value]), form) is None


@given(seeds, st.integers(1, 600), st.integers(1, 25), st.sampled_from([0.1, 10, 1e4]))
def test_a_posterior_is_scipys_softmax(seed, count, clusters, spread):
    scores = np.random.default_rng(seed).normal(1e3, spread, (count, clusters))
    posterior, fit = posterior_of(scores)
    assert np.allclose(posterior, softmax(scores, 1), rtol=0, atol=1e-5)
    assert np.allclose(fit, logsumexp(scores, 1), rtol=0, atol=1e-5)


@given(seeds, st.sampled_from([0, 1e-9, 0.1, 3]))
def test_poses_turn_as_scipys_do(seed, size):
    rng = np.random.default_rng(seed)
    poses, steps = Poses(random_rotations(5, rng), np.zeros((5, 2))), size * rng.normal(size=(5, 6))
    assert np.allclose(poses.moved(steps).rotations, Rotation.from_rotvec(steps[:, :3]).as_matrix() @ poses.rotations)


def consensus_of(job):
    subset = sampling.read_subset(job)
    return subset.loaded.rows, *sampling.consensus_of(job, subset, job.particles.poses(subset.loaded.rows), 9, True)


def test_exact_poses_leave_the_passes_without_a_change_in_what_they_find(small):
    _, found, _ = consensus_of(job_of(small.star))
    measured = assess(found.sample, found.model.measuring_poses(found.sample))
    assert found.model.nuisances.idle
    assert not measured.model.nuisances.idle
    assert np.allclose(found.fit, measured.fit, rtol=1e-3)
    assert correlation(glance(found.sample, found.model).gradients, measured.gradients) > 0.9999


def test_wrong_poses_stay_in_them(tmp_path):
    _, found, _ = consensus_of(job_of(make_data(tmp_path, particles=300, snr=1.0, angle_error_degrees=4).star))
    assert not found.model.nuisances.idle


def test_the_subset_joins_all_the_particles_as_if_it_were_read_again(small, tmp_path, monkeypatch):
    monkeypatch.setattr(sampling, "SUBSET", 120)
    monkeypatch.setattr(sampling, "BLOCK", 64)
    images = small.images()
    images[::7] = np.nan
    job = job_of(small.variant(tmp_path, None, images), scratch=tmp_path)
    (known, found, whitening), poses = consensus_of(job), job.particles.poses(job.local_rows)
    with SpectraStore(np.inf, tmp_path) as store:
        sample, rows = sampling.all_particles(job, found.sample, known, whitening, poses, store)
        values = np.concatenate([block.values for _, block in sample.spectra.blocks()])
    again = job.reader.load(job.local_rows, 9)
    whitening.apply(again.spectra, job.particles.groups[rows], poses[rows], job.executor)
    assert np.array_equal(rows, again.rows)
    assert np.allclose(values, again.spectra.values, atol=1e-3)


def test_each_image_is_read_twice(small, tmp_path, monkeypatch):
    """A few are read once more: to check the signs of the contrast and of the CTF, and for the gallery."""
    read, plain = [], Stacks.read
    monkeypatch.setattr(Stacks, "read", lambda stacks, rows: read.extend(rows) or plain(stacks, rows))
    monkeypatch.setattr(sampling, "SUBSET", 200)
    monkeypatch.setattr(one_sign, "_IMAGES", 20)
    monkeypatch.setattr("cryomaxcut.methods.ctf_check._MOST_PIXELS", 60 * len(disc(15)))
    assert small.classify(2, tmp_path).heterogeneous
    assert 600 <= len(read) <= 600 + 20 + 60 + 30


def test_maps_at_a_coarser_pixel_are_the_full_ones_without_their_detail(small, small_result, tmp_path):
    done = command("classify", small.star, "-k", 2, "-o", tmp_path, "--map-pixel", 13)
    assert done.returncode == 0, done.stderr
    results = Results.load(tmp_path)
    assert np.array_equal(results.labels, small_result.labels)
    assert results.map_pixel_angstrom == pytest.approx(12.8)
    assert any("12.8 Å limits the resolution" in warning for warning in results.warnings)
    assert results.classes[0]["fsc"][2:8] == pytest.approx(small_result.classes[0]["fsc"][2:8], abs=0.02)
    for path in tmp_path.glob("*.mrc"):
        with mrcfile.open(path) as file:
            assert (file.data.shape, float(file.voxel_size.x)) == ((20, 20, 20), pytest.approx(12.8))
    coarse, full = (mrcfile.read(folder / "class001.mrc") for folder in (tmp_path, small_result.folder))
    for axis in range(3):
        full = resample(full, 20, axis=axis)
    coarse, full = low_pass(coarse, 0.8), low_pass(full, 0.8)
    assert correlation(coarse, full) > 0.995
    assert coarse.std() == pytest.approx(full.std(), rel=0.03)


@pytest.mark.parametrize(("pixel", "box"), [(None, 32), (1, 32), (8.1, 32), (9, 28), (1e6, 16)])
def test_maps_are_never_finer_than_the_images_nor_too_small(pixel, box, small):
    assert job_of(small.star, map_pixel_angstrom=pixel).plan.map_box == box


def test_scipion_knows_the_pixel_of_coarser_maps(small, project):
    protocol = launch(project, new_classification(project, import_star(project, small.star), mapPixel=16))
    classes = [item.getRepresentative().clone() for item in protocol.outputClasses]
    volumes = [*classes, *(volume.clone() for volume in protocol.outputVolumes)]
    assert [(volume.getDim()[0], volume.getSamplingRate()) for volume in volumes] == [(16, 16)] * 4
    assert protocol.outputParticles_001.getSamplingRate() == 8
