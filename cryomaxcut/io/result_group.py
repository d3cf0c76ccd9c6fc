"""cryoSPARC's .csg files, which name the .cs file that holds each slot of some particles."""

from __future__ import annotations

import os
from datetime import datetime
from pathlib import Path
from typing import Iterable

from ..errors import InputError
from .limits import MAX_HEADER_BYTES, MEGABYTE
from .streams import read_start

_SLOTS = {
    "alignments2D",
    "alignments3D",
    "alignments3D_multi",
    "blob",
    "ctf",
    "location",
    "pick_stats",
    "ml_properties",
    "sym_expand",
}


def files_of_slots(group: Path) -> dict[str, Path]:
    """Return the .cs file that a result group names for each slot."""
    import yaml  # a slow import, which only these files need

    text = read_start(group, MAX_HEADER_BYTES + 1)
    if len(text) > MAX_HEADER_BYTES:
        raise InputError(f"{group}: is larger than {MAX_HEADER_BYTES // MEGABYTE} MB, the limit for a result group.")
    try:
        results = yaml.load(text.decode(errors="replace"), yaml.BaseLoader)["results"]  # which builds only plain values
        names = {slot: entry["metafile"].strip().lstrip(">") for slot, entry in results.items()}
    except (yaml.YAMLError, RecursionError) as error:
        cause = " ".join(str(getattr(error, "problem", None) or error).split())
        raise InputError(f"{group}: is not a result group of cryoSPARC's: its YAML is damaged ({cause}).") from error
    except (TypeError, KeyError, AttributeError):
        names = {}
    if not names or not all(name.isprintable() and name for name in names.values()):
        raise InputError(f"{group}: is not a result group of cryoSPARC's: it does not name a metafile for each result.")
    return {slot: _located(group, Path(name)) for slot, name in names.items()}


def _located(group: Path, name: Path) -> Path:
    """A name counts from the group's folder or from the project's, unless the files have been copied together."""
    candidates = (group.parent / name, group.absolute().parent.parent / name) if name.parent.name else ()
    return next(filter(os.path.isfile, candidates), group.parent / name.name)


def write_group(path: Path, table_name: str, slots: Iterable[str], rows: int) -> None:
    """Write the .csg file by which cryoSPARC's Import Result Group takes the `slots` of the .cs file beside it."""
    import yaml

    results = {
        slot: {"metafile": f">{table_name}", "num_items": rows, "type": f"particle.{slot}"}
        for slot in _SLOTS.intersection(slots)
    }
    group = {
        "description": "Sorted by cryomaxcut",
        "name": "particles",
        "title": Path(table_name).stem,
        "type": "particle",
    }
    content = {"created": datetime.now(), "group": group, "results": results, "version": "v4.4.1"}
    path.write_text(yaml.safe_dump(content))
