"""Whole runs with `--gpu`. See `gpus.py` for which GPU that is."""

import sys

import numpy as np
import pytest
from gpus import any_gpu, simulated_gpus
from helpers import command, correlation, make_data, require

import cryomaxcut
from cryomaxcut.io.map_file import read_map
from cryomaxcut.options import Options
from cryomaxcut.report.results import Results

pytestmark = pytest.mark.usefixtures("undrawn")


def test_a_gpu_gives_the_classes_and_maps_of_the_cores(tmp_path):
    data = make_data(tmp_path, box=24, particles=600, shares=(3, 2), snr=0.7, junk=0.1, misaligned=0.05)
    on_cores, lines = data.classify("auto", tmp_path / "cores"), []
    with any_gpu():
        on_gpu = data.classify("auto", tmp_path / "gpu", gpu=True, log=lines.append)
    assert any("using GPU 0" in line for line in lines)
    assert len(on_gpu.classes) == 2
    assert np.mean(on_gpu.labels == on_cores.labels) >= 0.99
    assert correlation(*(read_map(tmp_path / name / "class001.mrc")[0] for name in ("cores", "gpu"))) > 0.999


def test_the_papers_method_runs_on_a_gpu(small, tmp_path):
    with any_gpu():
        on_gpu = small.classify(2, tmp_path / "gpu", method="paper", gpu=[0])
    assert np.mean(on_gpu.labels == small.classify(2, tmp_path / "cores", method="paper").labels) >= 0.99


def test_each_rank_takes_a_gpu(small, small_result, tmp_path):
    require("mpirun", "mpi4py")
    launcher = ["mpirun", "--allow-run-as-root", "--oversubscribe", "-n", "2"]
    with simulated_gpus("8e9 8e9 8e9"):
        done = command("classify", small.star, "-k", 2, "-o", tmp_path / "out", "--gpu", "2,1", launcher=launcher)
    assert "using GPU 1 (Simulated GPU), GPU 2 (Simulated GPU)" in done.stdout, done.stderr
    assert np.mean(Results.load(tmp_path / "out").labels == small_result.labels) >= 0.99


@pytest.mark.parametrize(
    ("sizes", "gpu", "message"),
    [
        ("", True, "No GPU can be used on .* driver"),
        ("8e9 8e9", "0,2", "There is no GPU 2: .* shows 2"),
        ("8e9 5e8", 1, r"GPU 1 \(Simulated GPU\) has 0.5 GB free"),
        ("8e9", "first", "The GPUs are 'first'"),
        ("8e9", [-1], "must be numbers from 0"),
    ],
)
def test_a_gpu_that_cannot_be_used_is_refused_before_anything_is_written(small, tmp_path, sizes, gpu, message):
    with simulated_gpus(sizes), pytest.raises(cryomaxcut.InputError, match=message):
        small.classify(2, tmp_path / "out", gpu=gpu)
    assert not (tmp_path / "out").exists()


def test_without_cupy_the_message_says_how_to_install_it(small, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    with pytest.raises(cryomaxcut.InputError, match="pip install cupy"):
        small.classify(2, tmp_path / "out", gpu=True)


def test_memory_that_another_program_takes_ends_the_run_with_a_message(small, tmp_path, monkeypatch):
    def take_memory(line):
        if "Finding classes" in line:
            monkeypatch.setenv("SIMULATED_GPUS", "1e4")

    with simulated_gpus(), pytest.raises(cryomaxcut.InputError, match="GPU 0 has run out of memory"):
        small.classify(2, tmp_path / "out", gpu=True, log=take_memory)


@pytest.mark.parametrize(
    ("given", "numbers"),
    [(False, None), (None, None), (True, ()), ("", ()), (0, (0,)), ("0 1", (0, 1)), ("1:0", (1, 0)), ([3], (3,))],
)
def test_gpus_are_named_as_in_scipion_and_relion(given, numbers):
    assert Options(gpu=given).gpu_numbers == numbers
