"""The result folder: which files in it are ours, the stages kept for resuming, and publishing at the end.

A file is ours only if a record lists it, never by its name. The record is summary.json or, while that is being
replaced, a list in the work folder.
"""

from __future__ import annotations

import json
import os
import re
import shutil
from contextlib import closing, suppress
from pathlib import Path
from typing import Any, Collection, Iterable
from zipfile import BadZipFile, ZipFile

import numpy as np

from ..errors import InputError
from .atomic import replacing
from .upgrade import upgraded
from .work_folder import WorkFolder, find_work_folder

SUMMARY, FORMAT_VERSION = "summary.json", 1
_WITHDRAWN = "withdrawn_files.json"
_FILE_NAME = re.compile(r"\w+[./]\w+")  # with a suffix, or in a folder of its own
_NO_VERDICT = "no_verdict"  # the folder for the diagnostics of a run that has none
_FAULTS = ("poses", "pixel size", "sign")  # the values of `search_ended_by` for such a run


class ResultFolder:
    """Results are made in a hidden work folder. An earlier result stays whole until they are moved up."""

    _work: WorkFolder  # on rank 0, once the folder is claimed

    def __init__(self, path: Path, fingerprint: str) -> None:
        self.path, self.fingerprint = path, fingerprint

    @property
    def staging(self) -> Path:
        """The folder in which the files of the result wait to be published."""
        return self._work.of_run(self.fingerprint)

    def claim(self, inputs: Iterable[Path], names: Collection[str], overwrite: bool) -> bool:
        """Lock the folder for a run that will write at least these `names`, or refuse.

        Returns True, and locks nothing, if the folder holds this very run, finished.
        """
        if os.path.lexists(self.path) and not self.path.is_dir():
            raise InputError(f"{self.path}: is a file, where a folder for the results is needed.")
        self._refuse_inputs(inputs, {*names, *_own_files(self.path)})
        summary = _own_summary(self.path)
        if summary and not overwrite:
            self._refuse_another_run(summary)
            return True
        self._refuse_foreign_files(names)
        self._work = WorkFolder(self.path)
        self.staging.mkdir(exist_ok=True)
        return False

    def _refuse_inputs(self, inputs: Iterable[Path], replaced: set[str]) -> None:
        resolved = set(map(os.path.realpath, inputs))
        for name in sorted(replaced):
            if os.path.realpath(self.path / name) in resolved:
                raise InputError(
                    f"{self.path / name}: is an input, and the results would replace it. Choose another output folder."
                )

    def _refuse_another_run(self, summary: dict[str, Any]) -> None:
        missing = [name for name in summary["files"] if not os.path.exists(self.path / name)]
        if summary["fingerprint"] != self.fingerprint:
            held = f"the results of another run, by cryomaxcut {summary['version']}"
        elif missing:
            held = f"the results of this run, but {missing[0]} is gone"
        else:
            return
        raise InputError(f"{self.path}: holds {held}. Choose another folder, or pass --overwrite.")

    def _refuse_foreign_files(self, names: Iterable[str]) -> None:
        own = _own_files(self.path)
        for name in sorted({_entry(name) for name in names} - set(map(_entry, own))):
            if os.path.lexists(self.path / name):
                raise InputError(
                    f"{self.path / name}: has the name of a result, but no summary.json says that cryomaxcut wrote it, "
                    "so it is not replaced. Move it away and give the same command again, or choose another folder."
                )

    def release(self, was_refused: bool = False) -> None:
        """Unlock the folder. A run that `was_refused` before it kept a stage leaves no trace."""
        if not hasattr(self, "_work"):
            return
        if was_refused:
            with suppress(OSError):
                self.staging.rmdir()
        self._work.close()

    def load(self, stage: str, key: str = "", files: Iterable[str] = ()) -> dict[str, np.ndarray] | None:
        """Return what `save` kept for this run, or for any run with that `key`, if its `files` are staged."""
        if not all((self.staging / name).exists() for name in files):
            return None
        with suppress(OSError, ValueError, KeyError, EOFError, BadZipFile), np.load(self._stage(stage, key)) as file:
            if str(file["key"]) == key:
                return {name: file[name] for name in file.files if name != "key"}
        return None

    def save(self, stage: str, arrays: dict[str, np.ndarray], key: str = "") -> None:
        """Keep a stage until the result is published or, with a `key`, for later runs too."""
        write_arrays(self._stage(stage, key), {"key": np.array(key), **arrays})

    def _stage(self, stage: str, key: str) -> Path:
        return (self._work.path if key else self.staging) / f"{stage}.npz"

    def publish(self, names: Collection[str]) -> None:
        """Put the staged files in the place of any earlier result. summary.json goes first, and comes last."""
        self._refuse_foreign_files(names)
        _remove(self.path, _withdraw(self._work, names) - set(names))
        for name in sorted(names, key=lambda name: (name == SUMMARY, name == "particles.star")):
            (self.path / name).parent.mkdir(exist_ok=True)
            os.replace(self.staging / name, self.path / name)
        (self._work.path / _WITHDRAWN).unlink()
        self._work.remove_runs()
        _remove(self.path, (f"{_NO_VERDICT}/{name}" for name in _own_files(self.path / _NO_VERDICT)))

    def keep_diagnostics(self, names: Collection[str]) -> Path | None:
        """End a run without a verdict, and return the subfolder that has its files, unless that is someone else's.

        Any earlier result stays as it is.
        """
        aside, kept = ResultFolder(self.path / _NO_VERDICT, self.fingerprint), None
        with suppress(InputError):
            aside.claim([], names, overwrite=True)
            for name in names:
                os.replace(self.staging / name, aside.staging / name)
            aside.publish(names)
            kept = aside.path
        aside.release()
        shutil.rmtree(self.staging)
        return kept


def has_verdict(summary: dict[str, Any]) -> bool:
    """Return whether the input was sound enough for a verdict. If not, no class means anything."""
    return summary["search_ended_by"] not in _FAULTS


def read_verdict(folder: Path) -> dict[str, Any]:
    """Return the summary of a result that other work can build on. Raises `InputError` for one without a verdict."""
    summary = read_summary(folder)
    if not has_verdict(summary):
        raise InputError(f"{folder}: has no classes to go on with. {summary['verdict']}")
    return summary


def read_summary(folder: Path) -> dict[str, Any]:
    """Return the summary of a result of any release, with today's keys. Raises `InputError` if there is none."""
    path = folder / SUMMARY
    try:
        summary = json.loads(path.read_text())
        if (version := summary["format_version"]) <= FORMAT_VERSION:
            return upgraded(summary)
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{folder}: holds no finished result ({error}).") from error
    raise InputError(f"{path}: has format version {version}, which needs a newer cryomaxcut.")


def withdraw_result(folder: Path) -> None:
    """Make a result count as unfinished. Its files stay until the next run replaces them."""
    if _own_summary(folder):
        with closing(WorkFolder(folder)) as work:
            _withdraw(work, ())


def write_arrays(path: Path, arrays: dict[str, np.ndarray]) -> None:
    """Write a .npz file, whole or not at all."""
    with replacing(path) as partial, ZipFile(partial, "w") as archive:  # np.savez leaves it open if the disk is full
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)


def _withdraw(work: WorkFolder, coming: Collection[str]) -> set[str]:
    """Move the record of our files, and of those `coming`, into the work folder. Returns their names."""
    folder = work.path.parent
    names = _own_files(folder) | set(coming)
    with replacing(work.path / _WITHDRAWN) as partial:
        partial.write_text(json.dumps(sorted(names)))
    (folder / SUMMARY).unlink(missing_ok=True)
    return names


def _entry(name: str) -> str:
    """Return the file or the subfolder that a result's file takes up in the result folder."""
    return name.partition("/")[0]


def _remove(folder: Path, names: Iterable[str]) -> None:
    """Delete some files, and the subfolders that this leaves empty."""
    for name in names:
        (folder / name).unlink(missing_ok=True)
        with suppress(OSError):
            (folder / _entry(name)).rmdir()


def _own_summary(folder: Path) -> dict[str, Any] | None:
    """Return summary.json, if it is there and cryomaxcut wrote it."""
    summary = _json(folder / SUMMARY)
    is_ours = isinstance(summary, dict) and {"format_version", "version", "fingerprint"} <= set(summary)
    return summary if is_ours and _plain_names(summary["files"]) else None


def _own_files(folder: Path) -> set[str]:
    """Return the names in `folder` that a record lists as written by cryomaxcut."""
    summary, work = _own_summary(folder), find_work_folder(folder)
    names = set(summary["files"]) if summary else set()
    if work:
        names |= _plain_names(_json(work / _WITHDRAWN))
    return {name for name in names if not (os.path.isdir(folder / name) or _is_behind_a_link(folder, name))}


def _is_behind_a_link(folder: Path, name: str) -> bool:
    return "/" in name and os.path.islink(folder / _entry(name))


def _plain_names(listed: Any) -> set[str]:
    """Return the names of a record, or none if any is not that of a file within the folder."""
    is_plain = isinstance(listed, list) and all(isinstance(name, str) and _FILE_NAME.fullmatch(name) for name in listed)
    return set(listed) if is_plain else set()


def _json(path: Path) -> Any:
    with suppress(OSError, ValueError, RecursionError):
        return json.loads(path.read_bytes())
    return None
