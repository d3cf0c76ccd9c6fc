import os
import shutil
import sys
import tempfile
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
sys.path.insert(0, str(Path(__file__).parent.parent / "scripts"))

import pytest
import scipion_home
from hypothesis import settings

from cryomaxcut.runtime.machine import keep_freed_memory

# Scipion reads its settings when it is first imported.
SCIPION_HOME = Path(tempfile.mkdtemp(prefix="cryomaxcut-tests-"))
os.environ.update(scipion_home.environment(SCIPION_HOME))

keep_freed_memory()  # as the command does
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    """The longest tests come first, so that no worker is left alone with one at the end."""
    longest = ("test_workflows.py", "test_raw_picks.py")
    items.sort(key=lambda item: item.path.name not in longest)


def pytest_unconfigure():
    if not os.environ.get("CRYOMAXCUT_KEEP_PROJECTS"):
        shutil.rmtree(SCIPION_HOME, ignore_errors=True)


@pytest.fixture(autouse=True)
def _keep_directory():
    before = os.getcwd()
    yield
    os.chdir(before)


@pytest.fixture
def undrawn(monkeypatch):
    """For tests of the classification alone: the report's figures take a third of a small run."""
    monkeypatch.setattr("cryomaxcut.report.worker._page", lambda *_: b"")


@pytest.fixture(scope="session")
def small(tmp_path_factory):
    """300 easy particles of two unequal states, with CTF and shifts."""
    from helpers import make_data

    return make_data(tmp_path_factory.mktemp("small"), particles=300, shares=(3, 2), snr=1.0)


@pytest.fixture(scope="session")
def small_result(small, tmp_path_factory):
    return small.classify(2, tmp_path_factory.mktemp("small-result"))


@pytest.fixture(scope="session")
def consensus(small):
    from helpers import consensus_of, job_of

    return consensus_of(job_of(small.star), 8)[0]


def shared_folder(name):
    folder = Path(os.environ.get("CRYOMAXCUT_SHARED", "")) / name
    if not os.environ.get("CRYOMAXCUT_SHARED") or not folder.is_dir():
        pytest.skip(f"set CRYOMAXCUT_SHARED to the folder that holds {name}/")
    return folder.resolve()


@pytest.fixture(scope="session")
def samples():
    return shared_folder("samples")


@pytest.fixture(scope="session")
def betagal():
    return shared_folder("betagal")


@pytest.fixture(scope="session")
def released():
    return shared_folder("released")


@pytest.fixture
def project(request):
    return scipion_home.new_project("".join(filter(str.isalnum, request.node.name)))
