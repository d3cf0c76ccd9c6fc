"""cryoSPARC's .cs files: read with their passthrough files, and written back with every field."""

from __future__ import annotations

import io
import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any, Sequence

import numpy as np

from ..errors import InputError
from .encoding import read_bytes

_NUMPY, _STREAM = b"\x93NUMPY", b"\x95CSDAT"
# A header lists every field, and those of many classes pass the limit that numpy has had since 1.23.5.
_LONG_HEADERS: dict[str, Any] = {"max_header_size": 1 << 24} if np.lib.NumpyVersion(np.__version__) >= "1.23.5" else {}
_JOB = re.compile(r"(?:^|_)(J\d+)_")
_METAFILE = re.compile(rb"""metafile:\s*['"]?>?([^'"\r\n]+)""")
_GROUP_SLOTS = ("alignments2D", "alignments3D", "blob", "ctf", "location", "pick_stats", "ml_properties", "sym_expand")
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
        """The .csg file by which cryoSPARC's Import Result Group takes the .cs file beside it."""
        slots = [slot for slot in _GROUP_SLOTS if any(name.startswith(f"{slot}/") for name in self.fields)]
        entry = "  {0}:\n    metafile: '>{1}'\n    num_items: {2}\n    type: particle.{0}\n"
        path.write_text(
            f"created: {datetime.now():%Y-%m-%d %H:%M:%S.%f}\ngroup:\n  description: Sorted by cryomaxcut\n"
            f"  name: particles\n  title: {path.stem}\n  type: particle\nresults:\n"
            + "".join(entry.format(slot, table_name, len(self)) for slot in slots)
            + "version: v4.4.1\n"
        )


def is_cryosparc(path: Path, start: bytes) -> bool:
    """By a file's first bytes; a result group by its name."""
    return start.startswith((_NUMPY, _STREAM)) or path.suffix == ".csg"


def read_dataset(path: Path, passthrough: Sequence[Path] = ()) -> Dataset:
    """A .cs file with the fields that only its `passthrough` files have. Without any, they are sought beside it."""
    if path.suffix == ".csg":
        path, *others = _members(path)
        passthrough = [*others, *passthrough]
    fields, files = _fields(path), [path]
    for other, more in [(one, _fields(one)) for one in passthrough] or _found_beside(path, fields):
        rows = _rows_of(fields["uid"], more["uid"])
        if rows is None:
            raise InputError(f"{other}: lacks some particles (uid) of {path.name}, so it is not its passthrough file.")
        slots = {name.partition("/")[0] for name in fields}
        fields.update({name: values[rows] for name, values in more.items() if name.partition("/")[0] not in slots})
        files.append(other)
    return Dataset(fields, files)


def _fields(path: Path) -> dict[str, np.ndarray]:
    raw = read_bytes(path)
    try:
        records = _from_stream(path, raw) if raw.startswith(_STREAM) else np.load(io.BytesIO(raw), **_LONG_HEADERS)
    except InputError:
        raise
    except (ValueError, EOFError, OSError) as error:
        raise InputError(f"{path}: is not a whole .cs file. Is it truncated? ({error})") from error
    if not isinstance(records, np.ndarray) or records.ndim != 1 or "uid" not in (records.dtype.names or ()):
        raise InputError(f"{path}: is a numpy array, but no table of cryoSPARC's: it has no field uid.")
    return {name: records[name] for name in records.dtype.names or ()}


def _from_stream(path: Path, raw: bytes) -> np.ndarray:
    try:
        from cryosparc.dataset import Dataset as Theirs
    except ImportError as error:
        raise InputError(
            f"{path}: is in cryoSPARC's compressed format, which needs: python -m pip install cryosparc-tools"
        ) from error
    try:
        return np.asarray(Theirs.load(io.BytesIO(raw)).to_records(fixed=True))
    except Exception as error:  # their kinds differ from release to release
        raise ValueError(error.__cause__ or error) from error


def _rows_of(wanted: np.ndarray, among: np.ndarray) -> np.ndarray | None:
    """Where each uid is, if all are there."""
    if not np.isin(wanted, among).all():
        return None
    order = np.argsort(among, kind="stable")
    return order[np.searchsorted(among[order], wanted)]


def _members(group: Path) -> list[Path]:
    """The .cs files of a result group, with the passthrough files last."""
    names = dict.fromkeys(
        name.decode(errors="surrogateescape").strip() for name in _METAFILE.findall(read_bytes(group))
    )
    if not names:
        raise InputError(f"{group}: is not a result group of cryoSPARC's: it names no metafile.")
    return [group.parent / Path(name).name for name in sorted(names, key=lambda name: "passthrough" in name)]


def _found_beside(path: Path, fields: dict[str, np.ndarray]) -> list[tuple[Path, dict[str, np.ndarray]]]:
    """The passthrough file of the same job that has all the particles; of several, the one with the fewest others."""
    job, fitting = _JOB.findall(path.name)[:1], []
    for other in sorted(path.parent.glob("*passthrough*.cs")):
        if other.name != path.name and (not job or _JOB.findall(other.name)[:1] in (job, [])):
            with suppress(InputError):
                more = _fields(other)
                fitting += [(other, more)] * (_rows_of(fields["uid"], more["uid"]) is not None)
    if len({tuple(_JOB.findall(other.name)[:1]) for other, _ in fitting}) > 1:
        names = " and ".join(other.name for other, _ in fitting)
        raise InputError(f"{path}: {names} both hold its particles. Choose with --passthrough.")
    return sorted(fitting, key=lambda entry: len(entry[1]["uid"]))[:1]
