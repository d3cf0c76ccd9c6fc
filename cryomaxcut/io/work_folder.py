"""The hidden folder in which a run keeps its lock, its stages and its unpublished files."""

from __future__ import annotations

import errno
import fcntl
import os
import re
import shutil
import uuid
from contextlib import suppress
from pathlib import Path
from typing import IO

from ..errors import InputError

_NAMES = (".work", ".work.cryomaxcut")  # the second is used if the user has something of the first name
_LOCK = "cryomaxcut.lock"  # which also marks the folder as ours
_RUN = re.compile(r"run-[0-9a-f]{64}")


def find_work_folder(output: Path) -> Path | None:
    """Return the work folder that a run has left in `output`, if there is one."""
    return next((output / name for name in _NAMES if os.path.isfile(output / name / _LOCK)), None)


class WorkFolder:
    """A work folder that this process has locked. Only entries that cryomaxcut made are ever removed from it."""

    def __init__(self, output: Path) -> None:
        """Find or make the folder in `output`, and lock it until `close`."""
        try:
            self.path = find_work_folder(output) or _new_folder(output)
            self._lock: IO[str] = open(self.path / _LOCK, "a")  # noqa: SIM115
        except OSError as error:
            raise InputError(f"{output}: cannot be written to ({error.strerror}).") from error
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:  # some cluster file systems have no locks, which is no reason to refuse
            if error.errno in (errno.EAGAIN, errno.EACCES):
                self._lock.close()
                raise InputError(f"{output}: another run is writing to this folder now.") from error

    def of_run(self, fingerprint: str) -> Path:
        """Return the subfolder of one run. Each has its own, so that a refused run costs an interrupted one nothing."""
        return self.path / f"run-{fingerprint}"

    def remove_runs(self) -> None:
        """Remove the stages of all runs."""
        for entry in self.path.iterdir():
            if _RUN.fullmatch(entry.name):
                shutil.rmtree(entry, ignore_errors=True)

    def close(self) -> None:
        """Give up the lock, and remove the folder if nothing else is in it."""
        with suppress(OSError):
            if os.listdir(self.path) == [_LOCK]:
                (self.path / _LOCK).unlink()
        self._lock.close()
        with suppress(OSError):
            self.path.rmdir()


def _new_folder(output: Path) -> Path:
    """Make a work folder. It appears with its mark, so that a second run never takes it for the user's."""
    free = [output / name for name in _NAMES if not os.path.lexists(output / name)]
    if not free:
        raise InputError(f"{output}: holds {' and '.join(_NAMES)}, and cryomaxcut made neither. Move one away.")
    draft = output / f"{_NAMES[0]}.{uuid.uuid4().hex}"
    draft.mkdir(parents=True)
    try:
        (draft / _LOCK).touch()
        draft.rename(free[0])
    except OSError:
        shutil.rmtree(draft)
        if not os.path.isfile(free[0] / _LOCK):  # else another run was just before us
            raise
    return free[0]
