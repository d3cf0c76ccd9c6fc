import os
import subprocess
import sys

import numpy as np
import pytest
from helpers import (
    classes_by_id,
    command,
    command_line,
    correlation,
    import_star,
    make_data,
    new_classification,
    require,
)
from mrcfile import read
from scipion_home import launch

from cryomaxcut.analysis.agreement import compare
from cryomaxcut.report.results import Results

MPIRUN = ("mpirun", "-n", "2")


@pytest.fixture(autouse=True)
def _mpi():
    require("mpirun", "mpi4py")


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    return make_data(tmp_path_factory.mktemp("mpi"), box=24, states=3, particles=2000, snr=0.5, angle_error_degrees=3)


def test_two_ranks_give_the_classes_of_one(data, tmp_path):
    done = command("classify", data.star, "-k", 3, "-o", tmp_path / "two", launcher=MPIRUN)
    assert done.returncode == 0, done.stderr
    one, two = data.classify(3, tmp_path / "one"), Results.load(tmp_path / "two")
    assert np.mean(one.labels == two.labels) >= 0.999
    assert correlation(read(one.folder / "class003.mrc"), read(two.folder / "class003.mrc")) > 0.999
    assert [part["excludes"] for part in two.parts] == [[2], [1]]
    assert sorted(part["occupancy"] for part in two.parts) == pytest.approx(
        sorted(part["occupancy"] for part in one.parts), abs=0.003
    )
    assert two.summary["bytes_exchanged"] > 0 == one.summary["bytes_exchanged"]
    assert done.stdout.count("Finding classes (") == 1


def test_a_rank_may_hold_no_particle_of_a_class(tmp_path):
    data = make_data(tmp_path, box=24, states=3, particles=600, snr=2.0)
    (optics, table), order = data.tables(), np.argsort(data.labels)
    by_state = table.take(order)
    by_state.columns["rlnImageName"] = table.columns["rlnImageName"]
    star = data.variant(tmp_path / "sorted", [optics, by_state], data.images()[order])
    done = command("classify", star, "-k", 9, "-o", tmp_path / "out", launcher=MPIRUN)
    assert (done.returncode, done.stderr) == (0, "")
    assert compare(Results.load(tmp_path / "out").labels, data.labels[order]).accuracy > 0.99


def test_the_protocol_with_two_ranks(data, project, tmp_path):
    protocol = launch(
        project,
        new_classification(project, import_star(project, data.star, 256 / 24), numberOfClasses=3, numberOfMpi=2),
    )
    found = classes_by_id(protocol.outputClasses)
    assert np.mean(data.classify(3, tmp_path).labels == [found[row + 1] for row in range(2000)]) >= 0.999
    assert protocol.results().summary["bytes_exchanged"] > 0


def test_a_rank_that_fails_ends_the_job(data, tmp_path):
    """Only the second rank is given a file that is not there, so the first waits for it."""
    first = command_line("classify", data.star, "-k", 3, "-o", tmp_path)
    launcher = ("mpirun", "-n", "1", *first, ":", "-n", "1")
    done = command("classify", data.star, "-k", 3, "-o", tmp_path, "--mask", "absent.mrc", launcher=launcher)
    assert done.returncode == 2
    assert "absent.mrc: cannot be read" in done.stderr
    assert not (tmp_path / "summary.json").exists()


ONE_READER = """
import sys
import pytest
from mpi4py import MPI
import cryomaxcut
from cryomaxcut import pipeline
from cryomaxcut.io import star

world, path, out = MPI.COMM_WORLD, *sys.argv[1:]
parsed, held, blocks_of, classify = [], [], star.blocks_of, pipeline._classify
star.blocks_of = lambda *arguments: parsed.append(1) or blocks_of(*arguments)
pipeline._classify = lambda job: held.append(len(job.particles.table)) or classify(job)
with pytest.raises(cryomaxcut.InputError, match="absent.star: cannot be read"):
    cryomaxcut.classify("absent.star", 2, out, communicator=world, threads=1)
assert cryomaxcut.classify(path, 2, out, communicator=world, threads=1).heterogeneous
assert world.allgather((parsed, held)) == [([1], [300]), ([], [0])]
"""


def test_the_first_rank_alone_parses_and_holds_the_table_and_all_hear_its_errors(small, tmp_path):
    run = [*MPIRUN, sys.executable, "-m", "mpi4py", "-c", ONE_READER, small.star, tmp_path]
    subprocess.run(run, check=True, timeout=300)


def test_without_mpi4py_the_message_says_what_to_install(data, tmp_path):
    (tmp_path / "mpi4py.py").write_text("raise ImportError('not installed')")
    done = command(
        "classify",
        data.star,
        "-k",
        3,
        "-o",
        tmp_path / "out",
        launcher=MPIRUN,
        env={**os.environ, "PYTHONPATH": str(tmp_path)},
    )
    assert done.returncode == 2
    assert "pip install mpi4py" in done.stderr


def test_the_ranks_of_a_node_share_its_memory(data, tmp_path):
    environment = {**os.environ, "SLURM_MEM_PER_NODE": "400"}
    done = command("classify", data.star, "-k", 3, "-o", tmp_path, launcher=MPIRUN, env=environment)
    assert done.returncode == 2
    assert f"{0.9 * 200 / 1024:.3g} GB" in done.stderr


LARGE_MESSAGES = """
import pickle
import numpy as np
from mpi4py import MPI
from cryomaxcut.runtime import executor as parallel

class Watched:
    def __getattr__(self, name):
        found = getattr(MPI.COMM_WORLD, name)
        def call(*arguments):
            assert all(len(pickle.dumps(one)) < 2000 for one in arguments if one is not MPI.IN_PLACE), name
            return found(*arguments)
        return call if callable(found) else found

parallel._MESSAGE_BYTES = 1000
executor, values = parallel.Executor(1, Watched()), np.arange(3001) * (1 + 1j)
assert np.array_equal(executor.sum(values * (executor.rank + 1)), 3 * values)
assert np.array_equal(executor.gather(values[5:] if executor.rank else values[:5]), values)
assert np.array_equal(executor.from_root(lambda: {"a": values})["a"], values)
"""


def test_what_is_too_large_for_one_message_goes_in_pieces():
    subprocess.run([*MPIRUN, sys.executable, "-m", "mpi4py", "-c", LARGE_MESSAGES], check=True, timeout=120)
