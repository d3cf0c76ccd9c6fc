"""Wait for a project's runs: `python -m scipion python -m cryomaxcut_plugin.wait PROJECT`.

`scipion template --nogui` returns at once and always with status 0. This ends when every run has,
with status 0 if all finished, and 1 as soon as one fails.
"""

from __future__ import annotations

import argparse
import sys
import time

from pyworkflow.project import Manager


def wait(name: str, timeout_seconds: float) -> int:
    manager = Manager()
    if not manager.hasProject(name):
        print(f"There is no project '{name}' in {manager.PROJECTS}.", file=sys.stderr)
        return 2
    project, deadline = manager.loadProject(name), time.monotonic() + timeout_seconds
    while True:
        runs = project.getRuns(refresh=True, checkPids=True)
        failed = [run for run in runs if run.isFailed() or run.isAborted()]
        if failed or not any(run.isActive() for run in runs) or time.monotonic() > deadline:
            break
        time.sleep(2)
    for run in runs:
        print(f"{run.getRunName()}: {run.getStatus()}")
        for line in run.summary() if run.isFinished() else [run.getErrorMessage()] * run.isFailed():
            print(f"    {line}")
    return 0 if all(run.isFinished() for run in runs) else 1


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("project")
    parser.add_argument("--timeout", type=float, default=float("inf"), metavar="SECONDS")
    arguments = parser.parse_args()
    sys.exit(wait(arguments.project, arguments.timeout))
