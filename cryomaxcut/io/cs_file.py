"""One of cryoSPARC's .cs files: a numpy table, or their compressed stream. Its fields are checked as it is read."""

from __future__ import annotations

import io
import re
from pathlib import Path

import numpy as np

from ..errors import InputError
from .limits import MAX_HEADER_BYTES, MEGABYTE
from .streams import read_table_bytes

NUMPY_MAGIC, STREAM_MAGIC = b"\x93NUMPY", b"\x95CSDAT"
_KINDS = {"whole number": "iu", "number": "fiub", "text": "SU"}
_ALIGNMENT = r"alignments(2D|3D|_class_\d+)"
# The fields that we read: what each row holds, and in which shapes. -1 stands for the number of classes.
_EXPECTED: dict[str, tuple[str, list[tuple[int, ...]]]] = {
    r"uid|blob/idx|sym_expand/src_uid|location/micrograph_uid": ("whole number", [()]),
    r"blob/path|location/micrograph_path": ("text", [()]),
    rf"blob/shape|location/micrograph_shape|ctf/(tilt|shift|trefoil)_A|{_ALIGNMENT}/shift": ("number", [(2,)]),
    r"ctf/(anisomag|tetra_A)": ("number", [(4,), (2, 2)]),
    r"alignments2D/pose": ("number", [(), (1,)]),
    rf"{_ALIGNMENT}/pose": ("number", [(3,)]),
    r"alignments3D_multi/pose": ("number", [(-1, 3)]),
    r"alignments3D_multi/shift": ("number", [(-1, 2)]),
    r"alignments3D_multi/class_posterior": ("number", [(-1,)]),
    r"alignments3D_multi/(split|psize_A)": ("number", [(), (-1,)]),
    rf"blob/(psize_A|sign)|location/(center_[xy]_frac|micrograph_psize_A)|{_ALIGNMENT}/(split|psize_A)|cryomaxcut/\w+"
    r"|ctf/(accel_kv|cs_mm|amp_contrast|df[12]_A|df_angle_rad|phase_shift_rad|bfactor|exp_group_id)": ("number", [()]),
}


def read_fields(path: Path, memory_bytes: float) -> dict[str, np.ndarray]:
    """Return the fields of a file, by their names."""
    raw = read_table_bytes(path, memory_bytes)
    try:
        records = _from_stream(path, raw) if raw.startswith(STREAM_MAGIC) else _from_numpy(path, raw)
    except InputError:
        raise
    except Exception as error:  # a damaged header is evaluated as Python, and so fails in any way
        cause = " ".join(str(error.__cause__ or error).split())[:200]
        raise InputError(f"{path}: is not a whole .cs file. Is it truncated? ({cause})") from error
    fields = {name: records[name] for name in records.dtype.names or ()}
    if records.ndim != 1 or "uid" not in fields:
        raise InputError(f"{path}: is a numpy array, but no table of cryoSPARC's: it has no field uid.")
    _check_fields(path, fields)
    return fields


def _check_header(path: Path, length_field: bytes) -> None:
    length = int.from_bytes(length_field, "little")
    if length > MAX_HEADER_BYTES:
        raise InputError(
            f"{path}: has a header of {length:,} bytes, and the limit is {MAX_HEADER_BYTES // MEGABYTE} MB."
        )


def _from_numpy(path: Path, raw: bytes) -> np.ndarray:
    """Unlike np.load, this allocates nothing for the rows that a header only claims."""
    stream = io.BytesIO(raw)
    is_first_version = np.lib.format.read_magic(stream) == (1, 0)
    _check_header(path, raw[8:10] if is_first_version else raw[8:12])
    read_header = np.lib.format.read_array_header_1_0 if is_first_version else np.lib.format.read_array_header_2_0
    shape, _, dtype = read_header(stream, max_header_size=MAX_HEADER_BYTES)  # type: ignore[call-arg]
    if dtype.hasobject:
        raise InputError(f"{path}: holds Python objects, which are not safe to load. Save it with cryosparc-tools.")
    return np.frombuffer(raw, dtype, int(np.prod(shape)), stream.tell()).reshape(shape)


def _from_stream(path: Path, raw: bytes) -> np.ndarray:
    _check_header(path, raw[len(STREAM_MAGIC) :][:4])
    try:
        from cryosparc.dataset import Dataset
    except ImportError as error:
        raise InputError(
            f"{path}: is in cryoSPARC's compressed format, which needs: python -m pip install cryosparc-tools"
        ) from error
    return np.asarray(Dataset.load(io.BytesIO(raw)).to_records(fixed=True))


def _check_fields(path: Path, fields: dict[str, np.ndarray]) -> None:
    per_class = fields.get("alignments3D_multi/pose")
    classes = per_class.shape[1] if per_class is not None and per_class.ndim > 1 and per_class.shape[1] else -1
    for name, values in fields.items():
        pattern = next((pattern for pattern in _EXPECTED if re.fullmatch(pattern, name)), None)
        if pattern is None or (per_class is None and name.startswith("alignments3D_multi/")):
            continue
        kind, shapes = _EXPECTED[pattern]
        shapes = [tuple(classes if side < 0 else side for side in shape) for shape in shapes]
        if values.dtype.kind not in _KINDS[kind] or values.shape[1:] not in shapes:
            sides = " x ".join("K" if side < 0 else str(side) for side in shapes[0])
            raise InputError(
                f"{path}: the field {name} has the type {values.dtype} and the shape {values.shape[1:]}, where "
                f"cryoSPARC writes {f'{sides} {kind}s' if sides else f'one {kind}'} for each particle."
            )
