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

_ERROR = "cryomaxcut: error: "


def run_command(protocol: Any, arguments: Iterable[Any], **job: Any) -> None:
    """Run `cryomaxcut` in Scipion's own Python. If it fails, its message becomes the protocol's."""
    log = Path(protocol.getStderrLog())
    start = log.stat().st_size if log.exists() else 0
    try:
        protocol.runJob(shlex.quote(sys.executable), shlex.join(["-m", "cryomaxcut", *map(str, arguments)]), **job)
    except CalledProcessError as error:
        text = log.read_bytes()[start:].decode(errors="replace") if log.exists() else ""
        if _ERROR in text:
            raise RuntimeError(text.partition(_ERROR)[2].splitlines()[0]) from error
        raise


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
