"""The result folder: who may write to it, the stages kept for resuming, and publishing at the end."""

from __future__ import annotations

import errno
import fcntl
import json
import os
import re
import shutil
from pathlib import Path
from typing import IO, Iterable
from zipfile import BadZipFile

import numpy as np

from ..errors import InputError
from .atomic import replacing

SUMMARY = "summary.json"
KEPT_STAGE = "common_lines"
_STAGE_LAYOUT = " 2"  # of what a run keeps for itself: the stages of a release with another are made again
_RESULTS = re.compile(
    r"(particles|set_aside|unsure|junk|class\d{3})\.(star|csg?)|class\d{3}(_half[12])?\.mrc|difference\.mrc"
    r"|motion\d+_step\d+\.mrc|disorder\.mrc|diagnostics\.npz|report\.html|maps\.cxc|summary\.json"
)


class ResultFolder:
    """Results are made in a hidden work folder and moved up at the end, summary.json last."""

    def __init__(self, path: Path, fingerprint: str) -> None:
        self.path, self.fingerprint = path, fingerprint
        self.work = path / ".work"
        self.staging = self.work / "results"
        self._lock: IO[str] | None = None

    def claim(self, inputs: Iterable[Path], overwrite: bool) -> bool:
        """Make the folder ready, or refuse. Returns True if it holds this very run, finished."""
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"{self.path}: is a file, where a folder for the results is needed.")
        existing = [path for path in self.path.glob("*") if _RESULTS.fullmatch(path.name)]
        resolved = {path.resolve() for path in inputs}
        for path in existing:
            if path.resolve() in resolved:
                raise InputError(
                    f"{path}: is an input, and the results would replace it. Choose another output folder."
                )
        if not overwrite and self._is_finished(existing):
            return True
        marker = self.work / "fingerprint"
        resuming = marker.exists() and marker.read_text() == self.fingerprint
        if existing and not (overwrite or resuming):
            raise InputError(
                f"{self.path}: holds the results of another run ({existing[0].name}). "
                "Choose another folder, or pass --overwrite."
            )
        try:
            self.work.mkdir(parents=True, exist_ok=True)
            self._take_lock()
        except OSError as error:
            raise InputError(f"{self.path}: cannot be written to ({error.strerror}).") from error
        if not resuming:
            self._clear_work()
        for path in sorted(existing, key=lambda path: path.name != SUMMARY):
            path.unlink()
        self.staging.mkdir(exist_ok=True)
        with replacing(marker) as partial:
            partial.write_text(self.fingerprint)
        return False

    def _is_finished(self, existing: list[Path]) -> bool:
        try:
            summary = json.loads((self.path / SUMMARY).read_text())
            return summary["fingerprint"] == self.fingerprint and set(summary["files"]) <= {
                path.name for path in existing
            }
        except (OSError, ValueError, KeyError, TypeError):
            return False

    def _take_lock(self) -> None:
        self._lock = open(self.work / "lock", "w")  # noqa: SIM115  # held until `release`
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:  # some cluster file systems have no locks, which is no reason to refuse
            if error.errno in (errno.EAGAIN, errno.EACCES):
                raise InputError(f"{self.path}: another run is writing to this folder now.") from error

    def release(self) -> None:
        if self._lock:
            self._lock.close()

    def _clear_work(self) -> None:
        for path in self.work.iterdir():
            if path.is_dir():
                shutil.rmtree(path)
            elif path.name not in ("lock", f"{KEPT_STAGE}.npz"):
                path.unlink()

    def load(self, stage: str, key: str = "", files: Iterable[str] = ()) -> dict[str, np.ndarray] | None:
        """What `save` kept for this run, or under `key` for any run that shares it, if its `files` are staged."""
        if not all((self.staging / name).exists() for name in files):
            return None
        try:
            with np.load(self.work / f"{stage}.npz") as file:
                if str(file["key"]) == (key or self.fingerprint + _STAGE_LAYOUT):
                    return {name: file[name] for name in file.files if name != "key"}
        except (OSError, ValueError, KeyError, EOFError, BadZipFile):
            pass
        return None

    def save(self, stage: str, arrays: dict[str, np.ndarray], key: str = "") -> None:
        with replacing(self.work / f"{stage}.npz") as partial, open(partial, "wb") as file:
            np.savez(file, key=key or self.fingerprint + _STAGE_LAYOUT, **arrays)

    def publish(self, names: Iterable[str]) -> None:
        for name in sorted(names, key=lambda name: (name == SUMMARY, name == "particles.star")):
            os.replace(self.staging / name, self.path / name)
        self._clear_work()
        if not (self.work / f"{KEPT_STAGE}.npz").exists():
            shutil.rmtree(self.work, ignore_errors=True)
