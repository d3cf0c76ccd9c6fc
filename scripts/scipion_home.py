"""A private Scipion installation in a folder, off the network, for the demo, the tests and the benchmarks."""

from __future__ import annotations

import os
import shutil
import sys
from pathlib import Path
from typing import Any


def environment(home: Path) -> dict[str, str]:
    """Create the files that Scipion needs under `home`. The variables must be set before pyworkflow is imported."""
    home = home.resolve()
    (home / "config").mkdir(parents=True, exist_ok=True)
    (home / "config" / "hosts.conf").write_text(
        "[localhost]\nPARALLEL_COMMAND = mpirun -np %_(JOB_NODES)d %_(COMMAND)s\n"
    )
    (home / "plugins.json").write_text("{}")
    variables = {
        "SCIPION_HOME": home,
        "SCIPION_USER_DATA": home / "data",
        "SCIPION_DOMAIN": "pwem",
        "SCIPION_PYTHON": sys.executable,
        "SCIPION_HOSTS": home / "config" / "hosts.conf",
        "SCIPION_LOCAL_CONFIG": home / "config" / "local.conf",
        "SCIPION_NOTIFY": "False",
        "SCIPION_TEST_NOSYNC": 1,
        "SCIPION_PLUGIN_JSON": home / "plugins.json",
        # More ranks than cores, and in a container as root.
        "OMPI_MCA_rmaps_base_oversubscribe": 1,
        "OMPI_MCA_mpi_yield_when_idle": 1,
        "OMPI_ALLOW_RUN_AS_ROOT": 1,
        "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": 1,
        "PATH": os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]]),
    }
    relion = shutil.which("relion_refine")
    if relion and "RELION_HOME" not in os.environ:
        variables["RELION_HOME"] = Path(relion).resolve().parent.parent
    return {name: str(value) for name, value in variables.items()}


def new_project(name: str) -> Any:
    """A new project, which becomes the working directory, as Scipion requires."""
    from pyworkflow.project import Manager

    project = Manager().createProject(name)
    os.chdir(project.path)
    return project


def launch(project: Any, protocol: Any) -> Any:
    """Run `protocol` to its end. Scipion does not raise when a run fails; this does."""
    project.launchProtocol(protocol, wait=True)
    project._updateProtocol(protocol)
    if not protocol.isFinished():
        raise RuntimeError(f"{protocol.getRunName()} failed: {protocol.getErrorMessage()}")
    return protocol
