"""Batch jobs: their limits, on mock control-group trees, and their launchers, in mock environments."""

import os
import subprocess
import sys

import numpy as np
import pytest
from helpers import command, command_line

from cryomaxcut.report.results import Results
from cryomaxcut.runtime.launch import launched_ranks
from cryomaxcut.runtime.machine import Allowance, allowance

MB = 1 << 20
JOB = "system.slice/slurmstepd.scope/job_7"
UNIFIED = "30 1 0:26 {} {} rw - cgroup2 cgroup2 rw\n"
TREES = {
    "version 2, limited above the task": {
        "proc/self/cgroup": f"0::/{JOB}/step_0/user/task_0\n",
        "proc/self/mountinfo": UNIFIED.format("/", "/sys/fs/cgroup"),
        "sys/fs/cgroup/system.slice/memory.max": 900 * MB,
        f"sys/fs/cgroup/{JOB}/memory.max": 400 * MB,
        f"sys/fs/cgroup/{JOB}/step_0/cpu.max": "100000 100000",
        f"sys/fs/cgroup/{JOB}/step_0/user/task_0/memory.max": "max",
        f"sys/fs/cgroup/{JOB}/step_0/user/task_0/cpu.max": "max 100000",
        "sys/fs/cgroup/system.slice/slurmstepd.scope/job_8/memory.max": 100 * MB,
    },
    "version 2, with a soft limit and no table of mounts": {
        "proc/self/cgroup": "0::/user.slice/a:b\n",
        "sys/fs/cgroup/user.slice/a:b/memory.high": 400 * MB,
        "sys/fs/cgroup/user.slice/cpu.max": "50000 50000",
    },
    "version 1": {
        "proc/self/cgroup": "9:memory:/slurm/job_7/step_0\n4:cpu,cpuacct:/slurm/job_7\n1:name=systemd:/other\n0::/\n",
        "proc/self/mountinfo": "31 1 0:27 / /cgroup/memory rw shared:9 - cgroup cgroup rw,memory\n"
        "32 1 0:28 / /cgroup/cpu,cpuacct rw - cgroup cgroup rw,cpu,cpuacct\n",
        "cgroup/memory/memory.limit_in_bytes": 9223372036854771712,
        "cgroup/memory/slurm/job_7/memory.limit_in_bytes": 400 * MB,
        "cgroup/cpu,cpuacct/cpu.cfs_quota_us": -1,
        "cgroup/cpu,cpuacct/cpu.cfs_period_us": 100000,
        "cgroup/cpu,cpuacct/slurm/job_7/cpu.cfs_quota_us": 100000,
        "cgroup/cpu,cpuacct/slurm/job_7/cpu.cfs_period_us": 100000,
    },
    "a container that mounts its own group": {
        "proc/self/cgroup": "0::/docker/abc/inner\n",
        "proc/self/mountinfo": UNIFIED.format("/docker/abc", "/my\\040groups"),
        "my groups/inner/memory.max": 400 * MB,
        "my groups/cpu.max": "100000 100000",
    },
}


def tree(root, files):
    for name, content in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(f"{content}")
    return root


@pytest.mark.parametrize("name", TREES)
def test_the_limits_are_those_of_the_own_group(name, tmp_path):
    found = allowance(tree(tmp_path, TREES[name]), {})
    assert found.share() == (400 * MB, 1)
    assert list(found.cores.values()) == [1]


@pytest.mark.parametrize(
    ("environment", "megabytes"),
    [
        ({"SLURM_MEM_PER_NODE": "400"}, 400),
        ({"SLURM_MEM_PER_CPU": "100", "SLURM_CPUS_ON_NODE": "3"}, 300),
        ({"SLURM_MEM_PER_NODE": "0"}, None),
        ({}, None),
    ],
)
def test_without_control_groups(environment, megabytes, tmp_path):
    whole = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    expected = megabytes * MB if megabytes else whole
    cores = min(len(os.sched_getaffinity(0)), int(environment.get("SLURM_CPUS_ON_NODE", 10**6)))
    assert allowance(tmp_path, environment).share() == (expected, cores)


def test_each_limit_is_shared_by_the_ranks_that_are_under_it():
    def rank(node, cpus, **memory):
        limits = {node: 64_000, f"{node}:job": 8000, **memory}
        return Allowance(limits, {f"{node}:job": 12}, frozenset(f"{node}:{cpu}" for cpu in cpus))

    ranks = [
        rank("a", range(4), task=1000),
        *[rank("a", range(4, 8))] * 2,
        rank("a", range(8, 10)),
        rank("b", range(16)),
    ]
    assert [one.share(ranks) for one in ranks] == [(1000, 3), (2000, 2), (2000, 2), (2000, 2), (8000, 12)]


def test_a_small_batch_job_plans_for_its_own_memory(small, tmp_path):
    done = command("classify", small.star, "-k", 2, "-o", tmp_path, env={**os.environ, "SLURM_MEM_PER_NODE": "100"})
    assert done.returncode == 2
    assert f"{0.9 * 100 / 1024:.3g} GB" in done.stderr


STEP = {"SLURM_STEP_NUM_TASKS": "4", "SLURM_NTASKS": "4", "SLURM_PROCID": "0", "SLURM_TASK_PID": "1"}


@pytest.mark.parametrize(
    ("environment", "standard_input", "ranks"),
    [
        ({"SLURM_NTASKS": "4", "SLURM_PROCID": "0"}, None, 1),
        ({**STEP, "SLURM_PTY_PORT": "4000"}, None, 1),
        ({**STEP, "PMI_SIZE": "4", "PMI_RANK": "0"}, "/dev/pts/3", 1),
        ({**STEP, "PMIX_RANK": "0", "OMPI_COMM_WORLD_SIZE": "2"}, "/dev/pts/3", 2),
        ({**STEP, "PMI_SIZE": "3", "MPI_LOCALNRANKS": "3"}, "/dev/pts/3", 3),
        ({**STEP, "SLURM_TASK_PID": str(os.getpid())}, None, 4),
        ({**STEP, "PMIX_RANK": "0"}, "pipe:[77]", 4),
        ({**STEP, "SLURM_PROCID": "2"}, "pipe:[77]", 4),
    ],
    ids=["sbatch", "shell", "shell with PMI", "Open MPI in it", "MPICH in it", "srun", "by a script", "no PMI"],
)
def test_how_many_ranks_were_started(environment, standard_input, ranks, tmp_path):
    if standard_input:
        (tmp_path / "proc/1/fd").mkdir(parents=True)
        (tmp_path / "proc/1/fd/0").symlink_to(standard_input)
    assert launched_ranks(environment, tmp_path) == ranks


def test_a_run_in_an_interactive_step_outlives_its_log(small, small_result, tmp_path):
    """The step's task is a process on a terminal, as the shell of `srun --pty` is."""
    outer, terminal = os.openpty()
    with subprocess.Popen([sys.executable, "-c", "input()"], stdin=terminal) as shell:
        environment = {**os.environ, **STEP, "SLURM_TASK_PID": str(shell.pid), "PMI_SIZE": "4"}
        arguments = command_line("classify", small.star, "-k", 2, "-o", tmp_path, "--threads", 2)
        with subprocess.Popen(arguments, env=environment, stdout=subprocess.PIPE, stderr=subprocess.STDOUT) as run:
            run.stdout.readline()
            run.stdout.close()
        os.write(outer, b"\n")
    os.close(outer), os.close(terminal)
    assert run.returncode == 0
    assert np.array_equal(Results.load(tmp_path).labels, small_result.labels)


@pytest.mark.parametrize(
    ("environment", "cores"),
    [
        ({"SLURM_CPUS_ON_NODE": "6"}, 6),
        ({"SLURM_CPUS_ON_NODE": "6", "SLURM_CPUS_PER_TASK": "3"}, 3),
        ({"SLURM_JOB_CPUS_PER_NODE": "8(x2),5", "SLURM_NODEID": "1"}, 8),
        ({"SLURM_JOB_CPUS_PER_NODE": "8(x2),5", "SLURM_NODEID": "2"}, 5),
        ({"SLURM_CPUS_PER_TASK": "many"}, 64),
    ],
)
def test_the_cpus_that_slurm_granted_on_a_large_node(environment, cores, tmp_path, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64))
    assert allowance(tmp_path, environment).share()[1] == cores


def test_ranks_share_the_cpus_of_their_job(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64))
    ranks = [allowance(tmp_path, {"SLURM_CPUS_ON_NODE": "6"})] * 3
    assert ranks[0].share(ranks)[1] == 2
