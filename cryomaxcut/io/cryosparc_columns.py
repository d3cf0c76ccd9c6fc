"""cryoSPARC's fields as RELION's columns. docs/cryosparc.md lists the conventions, and how each was checked."""

from __future__ import annotations

import numpy as np
from scipy.spatial.transform import Rotation

from ..errors import InputError
from ..imaging.poses import from_euler, to_euler
from .cryosparc import Dataset
from .optics import ANGLES, INVERTED, MAGNIFICATION, PHASE_FLIPPED, PREMULTIPLIED, SHIFTS_ANGSTROM, TILT, Columns
from .star import Table

_INSTRUMENT = {"rlnVoltage": "accel_kv", "rlnSphericalAberration": "cs_mm", "rlnAmplitudeContrast": "amp_contrast"}
_DEFOCUS = {"rlnDefocusU": "df1_A", "rlnDefocusV": "df2_A", "rlnCtfBfactor": "bfactor"}
_RADIANS = {"rlnDefocusAngle": "df_angle_rad", "rlnPhaseShift": "phase_shift_rad"}
# cryoSPARC has no fields for these, so they are in a slot of our own, which no .csg file of ours names.
SIGN = "blob/sign"
_CONVENTIONS = {PHASE_FLIPPED: "cryomaxcut/phase_flipped", PREMULTIPLIED: "cryomaxcut/premultiplied"}
_MULTI = "alignments3D_multi"
_NOT_APPLIED = ("ctf/shift_A", "ctf/trefoil_A", "ctf/tetra_A")
_ANGSTROM_A_MILLIMETRE = 1e7
_MOST_RADIANS = 1e3  # of a rotation vector: past that, as for NaN, the row has no pose
_FLOAT32 = "%.7g"


@np.errstate(all="ignore")  # what overflows, or is NaN, is refused by name when its column is read
def tables_of(dataset: Dataset, warnings: list[str]) -> list[Table]:
    """The optics and the particles."""
    fields, source = dataset.fields, str(dataset.files[0])
    _check(dataset)
    table = Table("particles", {}, source=source)
    paths = (path.lstrip(">") for path in _texts(fields["blob/path"]))
    table.set(
        "rlnImageName", (f"{index + 1:06d}@{path}" for index, path in zip(fields["blob/idx"].tolist(), paths)), "%s"
    )
    table.set("cmcUid", fields["uid"], "%d")
    for name, field in {**_DEFOCUS, **_RADIANS}.items():
        if f"ctf/{field}" in fields:
            values = fields[f"ctf/{field}"].astype(float)
            table.set(name, np.degrees(values) if name in _RADIANS else values, _FLOAT32)
    if "ctf/df1_A" not in fields:
        warnings.append(
            f"{dataset.files[0].name} has no CTF, so none was applied. It may be in a file for --passthrough."
        )
    if SIGN in fields and np.ptp(positive := (fields[SIGN] > 0).astype(int)):
        table.set(INVERTED, positive != (positive.mean() > 0.5), "%d")
    if left_out := [name for name in _NOT_APPLIED if name in fields and fields[name].any()]:
        warnings.append(
            f"These aberrations were not applied, which can blur the maps' finest detail: {', '.join(left_out)}."
        )
    _add_alignment(table, {**fields, **_likeliest_alignment(fields, warnings)}, warnings)
    _add_origins(table, fields)
    optics = _optics(table, fields)
    if TILT[0] in optics:
        warnings.append(
            "The beam tilt was taken as ctf/tilt_A over Cs. That conversion has not been checked against cryoSPARC or "
            "RELION: estimate the tilt again before a refinement in RELION."
        )
    return [optics, table]


def _check(dataset: Dataset) -> None:
    fields, source = dataset.fields, dataset.files[0]
    if any(name.startswith("filament/") for name in fields):
        raise InputError(f"{source}: holds helical segments (filament), and only single particles are supported.")
    if "blob/path" not in fields or "blob/idx" not in fields:
        slots = ", ".join(dict.fromkeys(name.partition("/")[0] for name in fields))
        raise InputError(
            f"{source}: names no particle images (blob/path); it has only {slots}. If it is of particles, give its "
            "job's passthrough file with --passthrough."
        )
    if not len(dataset):
        raise InputError(f"{source}: the particle table has no rows.")


def _texts(values: np.ndarray) -> list[str]:
    return [text if isinstance(text, str) else text.decode("utf-8", "surrogateescape") for text in values.tolist()]


def _pixel_sizes(fields: dict[str, np.ndarray], slot: str) -> np.ndarray:
    """In which a slot's shifts are. A refinement may have binned the images, or they were extracted anew since."""
    own, images = (fields.get(f"{name}/psize_A", np.zeros(1)) for name in (slot, "blob"))
    return np.where(own > 0, own, images).astype(float)


def _likeliest_alignment(fields: dict[str, np.ndarray], warnings: list[str]) -> dict[str, np.ndarray]:
    """Return as alignments3D that of each particle's likeliest class, if a classification left no common one."""
    if "alignments3D/pose" in fields or f"{_MULTI}/pose" not in fields:
        return {}
    poses = fields[f"{_MULTI}/pose"]
    posterior = fields.get(f"{_MULTI}/class_posterior", np.ones(poses.shape[:2]))
    rows, likeliest = np.arange(len(poses)), np.nan_to_num(posterior).argmax(1)
    if np.any(poses != poses[:, :1]):
        warnings.append(
            f"The poses are those of each particle's likeliest class ({_MULTI}). Unless these {poses.shape[1]} maps "
            "were aligned, their frames can pass for states: poses from one consensus refinement are safer."
        )
    own = {name: fields.get(f"{_MULTI}/{name}") for name in ("pose", "shift", "split", "psize_A")}
    return {
        f"alignments3D/{name}": values[rows, likeliest] if values.ndim > 1 else values
        for name, values in own.items()
        if values is not None
    }


def _add_alignment(table: Table, fields: dict[str, np.ndarray], warnings: list[str]) -> None:
    classes = [name[:-5] for name in fields if name.startswith("alignments_class_") and name.endswith("/pose")]
    slots = ["alignments3D", *(classes if len(classes) == 1 else []), "alignments2D"]
    slot = next((slot for slot in slots if f"{slot}/pose" in fields), None)
    if len(classes) > 1 and slot != "alignments3D":
        warnings.append(f"The file has poses for each of {len(classes)} maps, in frames of their own; none was used.")
    if slot is None:
        return
    poses = fields[f"{slot}/pose"].astype(float)
    if slot == "alignments2D":
        table.set(ANGLES[2], np.degrees(poses).ravel())
    else:
        is_pose = (np.abs(poses) < _MOST_RADIANS).all(1)
        angles = to_euler(Rotation.from_rotvec(np.where(is_pose[:, None], poses, 0)).as_matrix())
        for name, values in zip(ANGLES, np.where(is_pose, angles.T, np.nan)):
            table.set(name, values)
    if f"{slot}/shift" in fields:
        for name, values in zip(SHIFTS_ANGSTROM, fields[f"{slot}/shift"].T * _pixel_sizes(fields, slot)):
            table.set(name, values)
    if slot != "alignments2D" and f"{slot}/split" in fields and len(np.unique(fields[f"{slot}/split"])) > 1:
        table.set("rlnRandomSubset", fields[f"{slot}/split"] + 1.0, "%g")


def _add_origins(table: Table, fields: dict[str, np.ndarray]) -> None:
    """What tells the copies of a particle."""
    if all(f"location/{name}" in fields for name in ("micrograph_shape", "center_x_frac", "center_y_frac")):
        for name in ("micrograph_uid", "micrograph_path"):
            if (values := fields.get(f"location/{name}")) is not None:
                table.set(
                    "rlnMicrographName", _texts(values if values.dtype.kind in "SU" else values.astype(str)), "%s"
                )
        for axis, lengths in zip("XY", fields["location/micrograph_shape"].T[::-1]):
            table.set(f"rlnCoordinate{axis}", fields[f"location/center_{axis.lower()}_frac"] * lengths, "%.2f")
    sources = fields.get("sym_expand/src_uid")
    if sources is not None and len(np.unique(sources)) < len(np.unique(table.columns["rlnImageName"])):
        table.set("rlnImageOriginalName", sources, "%d")  # each copy has an image of its own, as after a subtraction


def _optics(table: Table, fields: dict[str, np.ndarray]) -> Table:
    """A group for each exposure group and setting; `table` gets its rlnOpticsGroup."""
    found = {
        "group": fields.get("ctf/exp_group_id", np.zeros(len(table))),
        "rlnImageDimensionality": np.full(len(table), 2),
        **{name: fields[f"ctf/{field}"] for name, field in _INSTRUMENT.items() if f"ctf/{field}" in fields},
        **{name: fields[field] for name, field in _CONVENTIONS.items() if field in fields},
    }
    for name, field in (
        ("rlnImagePixelSize", "blob/psize_A"),
        ("rlnMicrographPixelSize", "location/micrograph_psize_A"),
    ):
        if field in fields and fields[field].all():
            found[name] = fields[field]
    if "blob/shape" in fields:
        found["rlnImageSize"] = fields["blob/shape"][:, 0]
    if "ctf/anisomag" in fields and fields["ctf/anisomag"].any():
        found.update(zip(MAGNIFICATION, (fields["ctf/anisomag"].reshape(-1, 4) + np.eye(2).ravel()).T))
    if "ctf/tilt_A" in fields and fields["ctf/tilt_A"].any() and "ctf/cs_mm" in fields:
        cs = np.where(fields["ctf/cs_mm"] == 0, np.inf, fields["ctf/cs_mm"]) * _ANGSTROM_A_MILLIMETRE
        found.update(zip(TILT, 1000 * fields["ctf/tilt_A"].T / cs))
    distinct, which = np.unique(np.stack(list(found.values()), 1), return_inverse=True, axis=0)
    table.set("rlnOpticsGroup", which.ravel() + 1, "%d")
    optics = Table("optics", {}, source=table.source)
    optics.set("rlnOpticsGroup", range(1, len(distinct) + 1), "%d")
    optics.set("rlnOpticsGroupName", range(1, len(distinct) + 1), "opticsGroup%d")
    for name, values in list(zip(found, distinct.T))[1:]:
        optics.set(name, values, _FLOAT32)
    return optics


def with_corrections(whole: Dataset, rows: np.ndarray, columns: Columns, pixel_sizes: np.ndarray) -> Dataset:
    """Return some `rows` of a dataset, with what options or the images have changed in the `columns` of those."""
    dataset = whole.take(rows)
    fields = dict(dataset.fields)
    numbers = {
        f"ctf/{field}": columns.filled(name) for name, field in {**_INSTRUMENT, **_DEFOCUS}.items() if name in columns
    }
    for field, values in {**numbers, "blob/psize_A": pixel_sizes}.items():
        own = fields.get(field, np.full(len(dataset), np.nan, np.float32))
        is_same = np.isclose(own, values, rtol=1e-5) | np.isnan(values)  # the table has fewer digits
        fields[field] = np.where(is_same, own, values).astype(np.promote_types(own.dtype, np.float32))
    for name, field in _CONVENTIONS.items():
        if name in columns:
            fields[field] = columns.optional(name, 0).astype(np.uint32)
    if INVERTED in columns:
        inverted = columns.optional(INVERTED, 0) != 0
        signs = whole.fields.get(SIGN, np.full(1, -1, np.float32))
        usual = 1 if np.mean(signs > 0) > 0.5 else -1
        fields[SIGN] = np.where(inverted, -usual, usual).astype(np.promote_types(signs.dtype, np.int8))
    return Dataset(fields, dataset.files)


def with_poses_of(dataset: Dataset, table: Table, pixel_sizes: np.ndarray) -> Dataset:
    """With the poses and halves of the same rows of a `table`, whose images have these `pixel_sizes`."""
    angles, shifts = (np.stack([table.numbers(name) for name in names], 1) for names in (ANGLES, SHIFTS_ANGSTROM))
    own = dataset.fields.get("alignments3D/psize_A", pixel_sizes)
    sizes = np.where(own > 0, own, pixel_sizes)
    values = {"pose": Rotation.from_matrix(from_euler(angles)).as_rotvec(), "shift": shifts / sizes[:, None]}
    return dataset.with_alignment({**values, "psize_A": sizes, "split": table.numbers("rlnRandomSubset") - 1})
