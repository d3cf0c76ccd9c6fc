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
from cryomaxcut.options import Options


def flags_of(options: Options) -> list[Any]:
    """Return the command's words for some `options`. With a result to apply, those of the search are left out."""
    values = {
        "--min-probability": options.min_probability,
        "--mass": options.molecular_mass_kda,
        "--b-factor": options.b_factor and f"{options.b_factor:f}",
        "--threads": options.threads,
        "--memory": options.memory_gb,
    }
    of_search = {
        "-k": options.classes,
        "--method": options.method,
        "--sym": options.symmetry,
        "--seed": options.seed,
        "--solver": options.solver,
        "--iterations": options.iterations,
        "--tolerance": options.tolerance,
        "--mask": options.mask,
        "--focus-from": options.focus_result,
        "--focus-on": options.focus_on,
        "--resolution": options.resolution_angstrom,
        "--map-pixel": options.map_pixel_angstrom,
        "--max-shift": options.max_shift_angstrom,
        "--scratch": options.scratch,
    }
    switches = {
        "--ab-initio": options.ab_initio,
        "--impose-symmetry": options.impose_symmetry,
        "--keep-reference-order": options.keep_reference_order,
        "--no-refine-poses": not options.refine_poses,
        "--unequal-classes": not options.equal_pull,
        "--overwrite": True,
    }
    chosen = values if options.applied_result else {**of_search, **values}
    words = [word for flag, value in chosen.items() if value is not None for word in (flag, value)]
    words += [word for path in options.references for word in ("--reference", path)]
    words += [] if options.gpu_numbers is None else [f"--gpu={','.join(map(str, options.gpu_numbers))}"]
    words += ["--sphere", *(f"{number:f}" for number in options.sphere)] if options.sphere else []
    return words + [flag for flag, on in switches.items() if on]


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
