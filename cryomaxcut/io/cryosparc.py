"""cryoSPARC's .cs files: read with their passthrough files, and written back with every field."""

from __future__ import annotations

import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Dict, Sequence

import numpy as np

from ..errors import InputError
from .cs_file import NUMPY_MAGIC, STREAM_MAGIC, read_fields
from .result_group import files_of_slots, write_group

Fields = Dict[str, np.ndarray]

_JOB = re.compile(r"(?:^|_)(J\d+)_")
# What cryoSPARC expects of an alignment. Those that we do not set are 1 here, or else 0.
_ALIGNMENT: dict[str, Any] = {
    "split": "<u4",
    "shift": ("<f4", 2),
    "pose": ("<f4", 3),
    **dict.fromkeys(("psize_A", "error", "error_min", "resid_pow", "slice_pow", "image_pow", "cross_cor"), "<f4"),
    **dict.fromkeys(("alpha", "alpha_min", "weight", "pose_ess", "shift_ess", "class_posterior"), "<f4"),
    "class": "<u4",
    "class_ess": "<f4",
}
_UID_STEP = np.uint64(0x9E3779B97F4A7C15)  # the golden ratio of 2^64, whose multiples lie far apart
_ONES = ("alpha", "alpha_min", "class_posterior", "class_ess")


@dataclass(frozen=True)
class Dataset:
    """The fields of some particles, from one or more `files`."""

    fields: dict[str, np.ndarray]
    files: list[Path]

    def __len__(self) -> int:
        return len(self.fields["uid"])

    def take(self, rows: np.ndarray) -> Dataset:
        return Dataset({name: values[rows] for name, values in self.fields.items()}, self.files)

    @staticmethod
    def joined(parts: Sequence[Dataset]) -> Dataset:
        """Return the rows of some `parts` in turn, with the fields that all have."""
        shared = set.intersection(*({(name, own.shape[1:]) for name, own in one.fields.items()} for one in parts))
        names = [name for name, own in parts[0].fields.items() if (name, own.shape[1:]) in shared]
        fields = {name: np.concatenate([one.fields[name] for one in parts]) for name in names}
        return Dataset(fields, [file for one in parts for file in one.files])

    def expanded(self, copies: int) -> Dataset:
        """Return each row so many times, as cryoSPARC's symmetry expansion does: each copy has a uid of its own."""
        rows, index = np.divmod(np.arange(len(self) * copies), copies)
        fields, source = self.take(rows).fields, self.fields["uid"][rows].astype(np.uint64)
        uids = source + (index.astype(np.uint64) + np.uint64(1)) * _UID_STEP  # which wraps around
        return Dataset({**fields, "uid": uids, "sym_expand/idx": index.astype("<u4"), "sym_expand/src_uid": source}, [])

    @np.errstate(over="ignore")  # a shift that was absurd in the input stays so
    def with_alignment(self, values: dict[str, np.ndarray]) -> Dataset:
        """With these `values` in alignments3D, which is made if there is none."""
        fields = dict(self.fields)
        if "alignments3D/pose" not in fields:
            for name, kind in _ALIGNMENT.items():
                fields[f"alignments3D/{name}"] = np.zeros(len(self), np.dtype(kind)) + (name in _ONES)
        for name, new in values.items():
            fields[f"alignments3D/{name}"] = new.astype(np.dtype(_ALIGNMENT[name]).base)
        return Dataset(fields, self.files)

    def write(self, path: Path) -> None:
        records = np.empty(len(self), [(name, one.dtype, one.shape[1:]) for name, one in self.fields.items()])
        for name, values in self.fields.items():
            records[name] = values
        with open(path, "wb") as file:
            np.save(file, records)

    def write_group(self, path: Path, table_name: str) -> None:
        """Write the .csg file for the .cs file beside it."""
        write_group(path, table_name, map(_slot, self.fields), len(self))


def is_cryosparc(path: Path, start: bytes) -> bool:
    """By a file's first bytes; a result group by its name."""
    return start.startswith((NUMPY_MAGIC, STREAM_MAGIC)) or path.suffix.lower() == ".csg"


def read_dataset(path: Path, passthrough: Sequence[Path], memory_bytes: float) -> Dataset:
    """Read a .cs file with the slots that only its `passthrough` files have. Without any, they are sought beside it.

    Of a result group, each slot comes from the file that is named for it.
    """
    named = files_of_slots(path) if path.suffix.lower() == ".csg" else {}
    members = sorted(dict.fromkeys(named.values()), key=lambda member: "passthrough" in member.name) or [path]
    tables = {file: read_fields(file, memory_bytes) for file in (*members, *passthrough)}
    first = members[0]
    if len(tables) == 1:
        tables.update(_found_beside(first, tables[first], memory_bytes))
    sources = {_slot(name): file for file in reversed(tables) for name in tables[file]}
    for slot, file in named.items():
        if slot not in map(_slot, tables[file]):
            raise InputError(f"{path}: takes {slot} from {file.name}, which has no such fields.")
        sources[slot] = file
    fields: Fields = {}
    for file, own in tables.items():
        rows = slice(None) if file == first else _rows_of(tables[first]["uid"], own["uid"])
        if rows is None:
            raise InputError(f"{file}: lacks some particles (uid) of {first.name}, so it is not its passthrough file.")
        fields.update({name: values[rows] for name, values in own.items() if sources[_slot(name)] == file})
    return Dataset(fields, [*tables, *[path] * bool(named)])


def _slot(field: str) -> str:
    return field.partition("/")[0]


def _rows_of(wanted: np.ndarray, among: np.ndarray) -> np.ndarray | None:
    """Where each uid is, if all are there."""
    if not np.isin(wanted, among).all():
        return None
    order = np.argsort(among, kind="stable")
    return order[np.searchsorted(among[order], wanted)]


def _found_beside(path: Path, fields: Fields, memory_bytes: float) -> list[tuple[Path, Fields]]:
    """The passthrough file of the same job that has all the particles; of several, the one with the fewest others."""
    job, fitting = _JOB.findall(path.name)[:1], []
    for other in sorted(path.parent.glob("*passthrough*.cs")):
        if other.name != path.name and (not job or _JOB.findall(other.name)[:1] in (job, [])):
            with suppress(InputError):
                more = read_fields(other, memory_bytes)
                fitting += [(other, more)] * (_rows_of(fields["uid"], more["uid"]) is not None)
    if len({tuple(_JOB.findall(other.name)[:1]) for other, _ in fitting}) > 1:
        names = " and ".join(other.name for other, _ in fitting)
        raise InputError(f"{path}: {names} both hold its particles. Choose with --passthrough.")
    return sorted(fitting, key=lambda entry: len(entry[1]["uid"]))[:1]
