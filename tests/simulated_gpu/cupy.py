"""The part of CuPy that the classifier uses, on the host: numpy for the arrays, and g++ for the CUDA kernels.

It refuses what a GPU would: arrays of the host in a product or a kernel, a device's array where the host's is meant,
work on a GPU that is not the thread's own, and more memory than there is. SIMULATED_GPUS lists each GPU's bytes.
"""

import ctypes
import operator
import os
import subprocess
import tempfile
import threading
import weakref
from contextlib import contextmanager
from functools import lru_cache, wraps
from pathlib import Path
from types import SimpleNamespace

import numpy as np

launches = []  # the names of the kernels that have run
uploads = []  # the bytes of each array that has come from the host
_thread = threading.local()

_CUDA = """
#include <cstddef>
#include <utility>
#define __global__
#define __device__ static inline
static thread_local struct { unsigned x; } blockIdx, blockDim, threadIdx;
static inline void atomicAdd(float* place, float value) { *place += value; }
template <class... A, std::size_t... I>
static int run(void (*kernel)(A...), unsigned blocks, unsigned threads, void** values, long* sizes,
               std::index_sequence<I...>) {
    if (sizes[0] != sizeof...(A) || !((sizes[I + 1] == sizeof(A)) && ...)) return 1;
    for (blockDim.x = threads, blockIdx.x = 0; blockIdx.x < blocks; blockIdx.x++)
        for (threadIdx.x = 0; threadIdx.x < threads; threadIdx.x++) kernel(*(A*)values[I]...);
    return 0;
}
template <class... A>
static int run(void (*kernel)(A...), unsigned blocks, unsigned threads, void** values, long* sizes) {
    return run(kernel, blocks, threads, values, sizes, std::index_sequence_for<A...>());
}
"""


class OutOfMemoryError(MemoryError):
    pass


class CUDARuntimeError(RuntimeError):
    pass


class CUDADriverError(RuntimeError):
    pass


def _sizes():
    return [int(float(word)) for word in os.environ.get("SIMULATED_GPUS", "8e9").split()]


def _count():
    if not _sizes():
        raise CUDARuntimeError("cudaErrorInsufficientDriver: CUDA driver version is insufficient")
    return len(_sizes())


class MemoryPool:
    def __init__(self):
        self._used = {}

    def used_bytes(self):
        return sum(self._used.copy().values())

    def malloc(self, data):
        if self.used_bytes() + data.nbytes > _sizes()[_thread.device]:
            raise OutOfMemoryError(f"Out of memory allocating {data.nbytes:,} bytes")
        if id(data) not in self._used:
            self._used[id(data)] = data.nbytes
            weakref.finalize(data, self._used.pop, id(data))

    def free_all_blocks(self):
        pass


@contextmanager
def _setting(name, value):
    before = getattr(_thread, name, None)
    setattr(_thread, name, value)
    try:
        yield
    finally:
        setattr(_thread, name, before)


class Device:
    def __init__(self, number):
        self._number = number

    def __enter__(self):
        _thread.device = self._number

    def __exit__(self, *_):
        _thread.device = None


def _raw(value):
    if isinstance(value, np.ndarray):
        raise TypeError("Unsupported type <class 'numpy.ndarray'>")
    if isinstance(value, (tuple, list)):
        return type(value)(map(_raw, value))
    if not isinstance(value, ndarray):
        return value
    if value.device != _thread.device:
        raise ValueError("The device where the array resides is different from the current device")
    return value.data


def _on_device(function):
    @wraps(function)
    def call(*arguments):
        result = function(*map(_raw, arguments))
        return result if result is None else ndarray(np.asarray(result))

    return call


class ndarray:  # noqa: N801
    __array_ufunc__ = None

    def __init__(self, data):
        self.data, self.device, self.shape = data, _thread.device, data.shape
        if data.dtype in (np.float64, np.complex128):
            raise TypeError("Double precision is slow on most GPUs, and the kernels would misread it")
        if data.base is None:
            _thread.allocator(data)

    def __array__(self, *_, **__):
        raise TypeError("Implicit conversion to a NumPy array is not allowed")

    def __len__(self):
        return len(self.data)

    T = property(lambda self: self.transpose())


for _name in ("add", "sub", "mul", "matmul", "ge", "getitem", "setitem"):
    setattr(ndarray, f"__{_name}__", _on_device(getattr(operator, _name)))
for _name in ("argmax", "astype", "cumsum", "max", "reshape", "sum", "transpose", "view"):
    setattr(ndarray, _name, _on_device(getattr(np.ndarray, _name)))
abs, ascontiguousarray, exp, log, ones, stack, zeros = map(
    _on_device, (np.abs, np.ascontiguousarray, np.exp, np.log, np.ones, np.stack, np.zeros)
)
empty = _on_device(lambda shape, dtype: np.full(shape, np.nan, dtype))


def asarray(array):
    if isinstance(array, ndarray):
        return array
    uploads.append(array.nbytes)
    return ndarray(np.array(array))


def asnumpy(array):
    return np.array(_raw(array), order="C") if isinstance(array, ndarray) else array


@lru_cache(maxsize=None)
def _compiled(code, name):
    entry = f'extern "C" int launch(unsigned b, unsigned t, void** v, long* s) {{ return run({name}, b, t, v, s); }}'
    with tempfile.TemporaryDirectory() as folder:
        library = Path(folder) / "kernel.so"
        compiler = ["g++", "-x", "c++", "-std=c++17", "-O3", "-fno-semantic-interposition", "-shared", "-fPIC"]
        subprocess.run([*compiler, "-o", library, "-"], input=_CUDA + code + entry, text=True, check=True)
        return ctypes.CDLL(str(library))


class RawModule:
    def __init__(self, *, code):
        self._code = code

    def get_function(self, name):
        def launch(grid, block, arguments):
            if not (0 < grid[0] < 2**31 and 0 < block[0] <= 1024):
                raise CUDADriverError("CUDA_ERROR_INVALID_VALUE: invalid argument")
            values = [np.array(one.ctypes.data if isinstance(one, np.ndarray) else one) for one in _raw(arguments)]
            addresses = np.array([value.ctypes.data for value in values])
            sizes = np.array([len(values), *(value.itemsize for value in values)])
            if _compiled(self._code, name).launch(grid[0], block[0], addresses.ctypes, sizes.ctypes):
                raise TypeError(f"The arguments do not fit those of the kernel {name}")
            launches.append(name)

        return launch


cuda = SimpleNamespace(
    Device=Device,
    MemoryPool=MemoryPool,
    using_allocator=lambda allocator: _setting("allocator", allocator),
    memory=SimpleNamespace(OutOfMemoryError=OutOfMemoryError),
    driver=SimpleNamespace(CUDADriverError=CUDADriverError),
    runtime=SimpleNamespace(
        CUDARuntimeError=CUDARuntimeError,
        getDeviceCount=_count,
        getDeviceProperties=lambda number: {"name": b"Simulated GPU"},
        memGetInfo=lambda: (_sizes()[_thread.device],) * 2,
    ),
)
