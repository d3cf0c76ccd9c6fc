"""A record of where a run found its stacks, so that its tables lead to the same ones from any folder.

rlnImageName itself must stay as it came, since RELION and cryoSPARC read it from their project's folder.
"""

from __future__ import annotations

import hashlib
import json
import os
import re
from collections import defaultdict
from contextlib import suppress
from dataclasses import astuple, dataclass
from pathlib import Path
from urllib.parse import quote, unquote

_MARK = "cryomaxcut:stacks="
_DIGESTED_BYTES = 1 << 16
_HEADER_BYTES = 1024  # are left out: programs mend a pixel size there


def digest(path: Path) -> str:
    """Of a stack's size and its first pixels."""
    with open(path, "rb") as file:
        file.seek(_HEADER_BYTES)
        return hashlib.sha256(b"%d " % os.fstat(file.fileno()).st_size + file.read(_DIGESTED_BYTES)).hexdigest()[:16]


@dataclass(frozen=True)
class Place:
    """Of the stacks that a table names with one folder."""

    name: str  # that folder with a last slash, or else the whole name of a stack that lay apart
    folder: str  # where they were
    relative: str  # the same, from the result folder
    witness: str  # one of the files,
    digest: str  # by which the folder is known again

    def folders(self, table: Path) -> list[Path]:
        return [Path(self.folder), table.resolve().parent / self.relative]

    def is_in(self, folder: Path) -> bool:
        return os.path.isfile(folder / self.witness) and digest(folder / self.witness) == self.digest

    def comment(self) -> str:
        """One word, and never with "data_", which some readers take for a block wherever it stands."""
        words = (quote(word, errors="surrogateescape").replace("_", "%5F") for word in astuple(self))
        return _MARK + ",".join(words)


def places_of(paths: dict[str, Path], output: Path) -> list[Place]:
    """From the path of each stack that a table names, for tables in the folder `output`."""
    by_folder: dict[str, dict[str, Path]] = defaultdict(dict)
    for name, path in paths.items():
        by_folder[name.rpartition("/")[0] + "/"][name] = path
    witnesses = {}
    for name, members in by_folder.items():
        lie_together = len({path.parent for path in members.values()}) == 1
        witnesses.update({name: next(iter(members.values()))} if lie_together else members)
    return [
        Place(name, str(folder), os.path.relpath(folder, output.resolve()), path.name, digest(path))
        for name, path in witnesses.items()
        for folder in [path.parent.resolve()]
    ]


def recorded_places(table: Path, text: bytes) -> dict[str, Place]:
    """By their names: those in the `text` of a table, or else in the summary of the result that it is a part of."""
    found = [
        [unquote(word, errors="surrogateescape") for word in line.decode(errors="replace").split(",")]
        for line in re.findall(rb"# ?" + _MARK.encode() + rb"(\S+)", text)
    ]
    if not found:
        with suppress(OSError, ValueError, KeyError, TypeError):
            summary = json.loads(table.resolve().with_name("summary.json").read_text())
            found = summary["stacks"] if table.resolve().name in summary["files"] else []
    return {words[0]: Place(*words) for words in found if len(words) == len(Place.__annotations__)}
