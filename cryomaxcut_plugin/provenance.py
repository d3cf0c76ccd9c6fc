"""What only the file from which particles were imported still knows: Scipion's import drops most labels."""

from __future__ import annotations

from contextlib import suppress
from pathlib import Path
from typing import Any, Iterator

from pwem.objects import SetOfClasses, SetOfParticles
from pwem.protocols import ProtImportParticles
from pyworkflow.protocol import Protocol

from cryomaxcut.errors import InputError
from cryomaxcut.io.star import parse_star, plain_text
from cryomaxcut.io.streams import read_start

_START_BYTES = 1 << 20  # of a table, which the form reads at each check: some thousands of rows


def is_helical(protocol: Any) -> bool:
    """Whether any of the particles that a `protocol` takes were imported as helical segments."""
    return any(map(_lists_segments, _imported_files(protocol, set(), protocol.getMapper())))


def _imported_files(protocol: Any, seen: set[int], mapper: Any) -> Iterator[Path]:
    if isinstance(protocol, ProtImportParticles):
        forms = {protocol.IMPORT_FROM_RELION: "starFile", protocol.IMPORT_FROM_CRYOSPARC: "csFile"}
        if (form := forms.get(protocol.importFrom.get())) and (name := protocol.getAttributeValue(form)):
            yield Path(name.strip())
    for _, pointer in protocol.iterInputAttributes():
        if isinstance(pointer.get(), (SetOfParticles, SetOfClasses)):
            maker = pointer.getObjValue()
            if not isinstance(maker, Protocol) and mapper and maker.getObjParentId():  # a pointer to the set itself
                maker = mapper.selectById(maker.getObjParentId())
            if isinstance(maker, Protocol) and maker.getObjId() not in seen:
                seen.add(maker.getObjId())
                yield from _imported_files(maker, seen, mapper)


def _lists_segments(path: Path) -> bool:
    with suppress(InputError):  # the file may have gone since
        start = read_start(path, _START_BYTES)
        if path.suffix == ".cs":
            return b"filament/filament_uid" in start
        tables = parse_star(plain_text(start).rpartition(b"\n")[0], str(path))
        return any(
            table.numbers("rlnHelicalTubeID", 0).max(initial=0) > 0 for table in tables if "rlnHelicalTubeID" in table
        )
    return False
