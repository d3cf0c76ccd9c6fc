"""What the protocols share: running the command, and making Continue safe."""

from __future__ import annotations

import hashlib
import os
import shlex
import sys
from pathlib import Path
from subprocess import CalledProcessError
from typing import Any, Iterable

from cryomaxcut.io.locating import plain_name


def run_command(protocol: Any, arguments: Iterable[Any], last_file: Path, **job: Any) -> None:
    """Run `cryomaxcut` in Scipion's own Python. If it fails, its message becomes the protocol's.

    A step that went to a queue gives no status, and a log of the site's choosing. So the command leaves its message in
    a file, and has succeeded only if it wrote its `last_file`.
    """
    error_file, failure = Path(protocol._getLogsPath("error.txt")), None
    for path in (error_file, last_file):
        path.unlink(missing_ok=True)
    words = ["-m", "cryomaxcut", *map(str, arguments), "--error-file", str(error_file)]
    try:
        protocol.runJob(shlex.quote(sys.executable), shlex.join(words), **job)
    except CalledProcessError as error:
        failure = error
    if error_file.exists():
        raise RuntimeError(error_file.read_text("utf-8").strip()) from failure
    if failure:
        raise failure
    if not last_file.exists():
        raise RuntimeError(
            "The job ended with neither a result nor an error. The queue may have stopped it, for its time or memory: "
            f"see its log in {error_file.parent}."
        )


def fingerprint(values: Any, files: Iterable[str] = (), contents: Iterable[str] = ()) -> str:
    """A step's argument that changes with `values`, the size or date of `files`, or the bytes of `contents`.

    Continue skips a step whose own arguments are unchanged, even if an earlier step ran again.
    """
    stats = [
        (name, os.path.getsize(name), os.path.getmtime(name))
        for name in sorted(map(plain_name, files))
        if os.path.exists(name)
    ]
    digest = hashlib.sha256(repr([values, stats]).encode())
    for name in contents:
        with open(name, "rb") as file:
            while chunk := file.read(1 << 22):
                digest.update(chunk)
    return digest.hexdigest()


def forget_outputs(protocol: Any) -> None:
    """Remove the outputs of an earlier run, so that they are not shown beside new parameters."""
    for _, output in list(protocol.iterOutputAttributes()):
        if hasattr(output, "close"):
            output.close()
        protocol.deleteOutput(output)
    protocol.mapper.deleteRelations(protocol)
    for path in Path(protocol._getPath()).glob("*.sqlite"):
        path.unlink()
    protocol._store()
