"""The GPU of the tests: the machine's own if CuPy finds one, and else the simulator in `simulated_gpu/`."""

import importlib.util
import os
import sys
from contextlib import closing, contextmanager, nullcontext, suppress
from functools import lru_cache
from pathlib import Path
from unittest import mock

from helpers import require

from cryomaxcut.runtime.device import Device
from cryomaxcut.runtime.executor import Executor

_SIMULATOR = Path(__file__).with_name("simulated_gpu")


@lru_cache(maxsize=None)
def has_real_gpu():
    with suppress(ImportError, RuntimeError):
        return importlib.import_module("cupy").cuda.runtime.getDeviceCount() > 0
    return False


@lru_cache(maxsize=None)
def _simulator():
    spec = importlib.util.spec_from_file_location("cupy", _SIMULATOR / "cupy.py")
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    return module


@contextmanager
def simulated_gpus(sizes="8e9"):
    """Give this process and those that it starts GPUs of these `sizes` in bytes. Yields the simulator."""
    require("g++")
    path = os.pathsep.join(filter(None, [str(_SIMULATOR), os.environ.get("PYTHONPATH")]))
    before, sys.modules["cupy"] = sys.modules.get("cupy"), _simulator()
    _simulator().launches.clear()
    try:
        with mock.patch.dict(os.environ, SIMULATED_GPUS=sizes, PYTHONPATH=path):
            yield _simulator()
    finally:
        sys.modules.pop("cupy")
        sys.modules.update({"cupy": before} if before else {})


def any_gpu():
    return nullcontext() if has_real_gpu() else simulated_gpus()


@contextmanager
def gpu_executor(memory_bytes=None, threads=2):
    """Yield an executor with a GPU, which it takes to have only so many `memory_bytes`."""
    with any_gpu(), closing(Executor(threads)) as executor:
        executor.device = Device(0)
        executor.device.memory_bytes = memory_bytes or executor.device.memory_bytes
        yield executor
