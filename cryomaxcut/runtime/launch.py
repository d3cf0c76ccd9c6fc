"""Whether this process is one of several ranks, which its environment does not always say truly."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any, Mapping

from ..errors import InputError

MPI_HINT = "MPI needs mpi4py. Install it into this environment with: python -m pip install mpi4py"
GPU_HINT = (
    "A GPU needs CuPy. Install it into this environment with: python -m pip install cupy-cuda12x, or with the package "
    "for another version of CUDA."
)
_MPIRUN_SIZES = ("OMPI_COMM_WORLD_SIZE", "MV2_COMM_WORLD_SIZE")
_HYDRA = "MPI_LOCALNRANKS"  # set by the mpirun of MPICH and Intel, and never by srun, which shares their PMI_SIZE
_PROCESS_MANAGERS = ("PMI_SIZE", "PMI_FD", "PMIX_RANK", "I_MPI_PMI_LIBRARY")  # through which srun's tasks can meet


def launched_ranks(environment: Mapping[str, str] = os.environ, root: Path = Path("/")) -> int:
    """How many copies of this program the innermost launcher started; 1 without one."""

    def number(name: str) -> int:
        return int(environment[name]) if environment.get(name, "").isdecimal() else 0

    by_mpirun = max(*map(number, _MPIRUN_SIZES), number("PMI_SIZE") * (_HYDRA in environment))
    if by_mpirun:
        return by_mpirun
    ranks, task = max(number("PMI_SIZE"), number("SLURM_STEP_NUM_TASKS"), 1), number("SLURM_TASK_PID")
    if task == os.getpid():
        return ranks
    if _is_terminal(root / f"proc/{task}/fd/0", "SLURM_PTY_PORT" in environment):
        return 1  # the task is a shell of `srun --pty`, and its fellows run nothing
    can_meet = any(name in environment for name in _PROCESS_MANAGERS)
    return ranks if can_meet or number("SLURM_PROCID") else 1


def _is_terminal(descriptor: Path, if_unknown: bool) -> bool:
    try:
        return os.readlink(descriptor).startswith(("/dev/pts/", "/dev/tty"))
    except OSError:
        return if_unknown


def world() -> Any:
    """The MPI communicator when a launcher started several ranks, else None."""
    ranks = launched_ranks()
    if ranks == 1:
        return None
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise InputError(f"{ranks} ranks were started, but {MPI_HINT} ({error})") from error
    if MPI.COMM_WORLD.size == 1:
        raise InputError(
            f"{ranks} ranks were started, but they cannot meet. Either mpi4py was built for another MPI than this "
            "launcher's, or srun needs --mpi=pmix or --mpi=pmi2."
        )
    return MPI.COMM_WORLD
