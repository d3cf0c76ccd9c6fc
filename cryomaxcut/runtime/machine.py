"""The memory and the cores that this process may use. Scipion's form imports this: keep it light."""

from __future__ import annotations

import ctypes
import math
import os
import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Iterator, Mapping, Sequence

_MEMORY_FILES = ("memory.max", "memory.high", "memory.limit_in_bytes")  # past the second, a job is slowed to a crawl
_MEGABYTE = 1 << 20
# For glibc's mallopt: how much may lie free at the top of a heap, and the largest block that comes from one.
_KEPT_BY_MALLOC = {-1: 64 * _MEGABYTE, -3: 32 * _MEGABYTE}


@dataclass(frozen=True)
class Allowance:
    """The limits on one process. Each is under the name of what it holds for, which others may be in too."""

    memory_bytes: dict[str, float]
    cores: dict[str, float]
    cpus: frozenset[str]  # that it may run on

    def share(self, ranks: Sequence[Allowance] = ()) -> tuple[int, int]:
        """Its bytes and cores, when each limit is divided evenly among those of the `ranks` that are under it."""
        ranks = ranks or [self]
        memory = min(most / sum(name in one.memory_bytes for one in ranks) for name, most in self.memory_bytes.items())
        quotas = [most / sum(name in one.cores for one in ranks) for name, most in self.cores.items()]
        cpus = sum(1 / sum(cpu in one.cpus for one in ranks) for cpu in self.cpus)
        return int(memory), max(1, math.floor(min([cpus, *quotas]) + 0.5))


def allowance(root: Path = Path("/"), environment: Mapping[str, str] = os.environ) -> Allowance:
    """That of this process, from the files of the system at `root`."""
    host, cores = os.uname().nodename, {}
    memory: dict[str, float] = {host: os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")}
    for group in _control_groups(root):
        for name in _MEMORY_FILES:
            with suppress(OSError, ValueError):  # "max" is no limit
                memory[f"{host}:{group / name}"] = int((group / name).read_text())
        if quota := _quota(group):
            cores[f"{host}:{group}"] = quota
    if granted := _granted_bytes(environment):
        memory[f"{host}:SLURM"] = granted
    for name, count in _granted_cores(environment).items():
        cores[f"{host}:SLURM {name}"] = count
    cpus = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else range(os.cpu_count() or 1)
    return Allowance(memory, cores, frozenset(f"{host}:{cpu}" for cpu in cpus))


def machine_memory() -> int:
    """Bytes of memory on this machine, or in the container or batch job that we run in."""
    return allowance().share()[0]


def available_cores() -> int:
    """The cores that this process may keep busy."""
    return allowance().share()[1]


def _lines(path: Path) -> list[str]:
    try:
        return path.read_text(errors="surrogateescape").splitlines()
    except OSError:
        return []


def _mounts(root: Path) -> Iterator[tuple[set[str], PurePosixPath, Path]]:
    """Of each hierarchy: its controllers ("" for version 2), the group at its top, and its folder."""
    for line in _lines(root / "proc/self/mountinfo"):
        mount, _, system = (part.split() for part in line.partition(" - "))
        if len(mount) > 4 and len(system) > 2 and system[0] in ("cgroup", "cgroup2"):
            top, folder = (re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), word) for word in mount[3:5])
            yield set(system[2].split(",")) if system[0] == "cgroup" else {""}, PurePosixPath(top), root / folder[1:]
    for name in ("", "memory", "cpu"):  # where they usually are
        yield {name}, PurePosixPath("/"), root / "sys/fs/cgroup" / name


def _control_groups(root: Path) -> list[Path]:
    """The folders of this process's groups, and of all above them: the tightest limit may be at any depth."""
    groups, mounts = [], list(_mounts(root))
    for line in _lines(root / "proc/self/cgroup") or ["0::/", "1:memory:/", "2:cpu:/"]:
        controllers, _, own = line.partition(":")[2].partition(":")
        for name in set(controllers.split(",")) & {"", "memory", "cpu"}:
            path, fitting = PurePosixPath(own), [mount[1:] for mount in mounts if name in mount[0]]
            top, folder = next((one for one in fitting if one[0] in (path, *path.parents)), fitting[-1])
            below = [part for part in path.parts[len(top.parts) :] if ".." not in path.parts]
            groups += [folder.joinpath(*below[:depth]) for depth in range(len(below) + 1)]
    return groups


def _quota(group: Path) -> float | None:
    """In cores."""
    words = [word for name in ("cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us") for word in _lines(group / name)]
    with suppress(ValueError, ZeroDivisionError):  # "max" is no limit, and nor is -1
        quota, period = map(int, " ".join(words).split())
        return quota / period if quota > 0 else None
    return None


def _granted_bytes(environment: Mapping[str, str]) -> int:
    """What SLURM gave the job on this node, or 0. Some sites enforce that by watching, with no control group."""
    by_cpus = _slurm_number(environment, "MEM_PER_CPU") * _cpus_on_node(environment)
    return (_slurm_number(environment, "MEM_PER_NODE") or by_cpus) * _MEGABYTE


def _granted_cores(environment: Mapping[str, str]) -> dict[str, int]:
    """Return the CPUs that SLURM gave the job on this node, and this task alone. Not all sites bind a job to them."""
    granted = {"job": _cpus_on_node(environment), f"task {os.getpid()}": _slurm_number(environment, "CPUS_PER_TASK")}
    return {name: count for name, count in granted.items() if count}


def _cpus_on_node(environment: Mapping[str, str]) -> int:
    """Return the step's CPUs on this node, or else the job's, from a list such as 72(x2),36; or 0."""
    if of_step := _slurm_number(environment, "CPUS_ON_NODE"):
        return of_step
    node = _slurm_number(environment, "NODEID")
    for cpus, repeats in re.findall(r"(\d+)(?:\(x(\d+)\))?", environment.get("SLURM_JOB_CPUS_PER_NODE", "")):
        node -= int(repeats or 1)
        if node < 0:
            return int(cpus)
    return 0


def _slurm_number(environment: Mapping[str, str], name: str) -> int:
    value = environment.get(f"SLURM_{name}", "")
    return int(value) if value.isdecimal() else 0


def keep_freed_memory() -> None:
    """Have the C library reuse the arrays of one pass in the next. Fresh pages cost up to a second a gigabyte."""
    with suppress(OSError, AttributeError):  # other libraries lack it
        for setting in _KEPT_BY_MALLOC.items():
            ctypes.CDLL(None).mallopt(*setting)
