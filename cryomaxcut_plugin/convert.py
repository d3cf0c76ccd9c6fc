"""Between Scipion's particles and the STAR files of the command."""

from __future__ import annotations

import json
import os
import re
from pathlib import Path
from typing import Any

import mrcfile
import numpy as np
from pwem.emlib.image import ImageHandler
from pwem.objects import SetOfAverages, SetOfClasses2D

from cryomaxcut.errors import InputError
from cryomaxcut.imaging.poses import from_euler, to_euler
from cryomaxcut.io.atomic import replacing
from cryomaxcut.io.locating import plain_name
from cryomaxcut.io.map_file import open_mask, read_map
from cryomaxcut.io.mrc import open_mrc, write_map
from cryomaxcut.io.optics import (
    ANGLES,
    INVERTED,
    MAGNIFICATION,
    MICROGRAPH_PIXELS,
    PHASE_FLIPPED,
    PREMULTIPLIED,
    SCALE,
    SHIFTS_ANGSTROM,
    TILT,
)
from cryomaxcut.io.star import Table, parse_star, write_star

from .sets import MATRIX, read_columns

CTF = {
    "rlnDefocusU": "_ctfModel._defocusU",
    "rlnDefocusV": "_ctfModel._defocusV",
    "rlnDefocusAngle": "_ctfModel._defocusAngle",
    "rlnPhaseShift": "_ctfModel._phaseShift",
}
_ACQUISITION = {
    "rlnVoltage": "_voltage",
    "rlnSphericalAberration": "_sphericalAberration",
    "rlnAmplitudeContrast": "_amplitudeContrast",
}
_PASSED_ON = ("rlnRandomSubset", "rlnHelicalTubeID", "rlnCtfBfactor", INVERTED)
_COORDINATES = {"rlnCoordinateX": "_coordinate._x", "rlnCoordinateY": "_coordinate._y"}
_MICROGRAPH = ("_coordinate._micName", "_micId", "_coordinate._micId")  # a set may have any of them
_AVERAGES = (SetOfAverages, SetOfClasses2D)  # whose CTF is already corrected
_ORIGINAL = "rlnImageOriginalName"
_LISTED = (*MAGNIFICATION, *TILT, *MICROGRAPH_PIXELS)  # what only RELION's table of optics groups knows


def to_matrices(rotations: np.ndarray, shifts_pixels: np.ndarray) -> np.ndarray:
    """Scipion's (n, 4, 4) projection transforms [R | R o], from RELION's origin offsets o."""
    matrices = np.tile(np.eye(4), (len(rotations), 1, 1))
    matrices[:, :3, :3], matrices[:, :3, 3] = rotations, np.einsum("nij,nj->ni", rotations[:, :, :2], shifts_pixels)
    return matrices


def from_matrices(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The inverse of `to_matrices`."""
    return matrices[:, :3, :3], np.einsum("nij,ni->nj", matrices[:, :3, :2], matrices[:, :3, 3])


def table_matrices(table: Table, pixel_size_angstrom: float) -> np.ndarray:
    angles, shifts = (np.stack([table.numbers(name) for name in names], 1) for names in (ANGLES, SHIFTS_ANGSTROM))
    return to_matrices(from_euler(angles), shifts / pixel_size_angstrom)


def _is_mrc(name: str) -> bool:
    return name.lower().endswith((".mrc", ".mrcs", ".map", ".st", ":mrc", ":mrcs"))


def _own_mrc(volume: Any) -> Path | None:
    """The volume's file, if that is MRC and holds no other."""
    name = volume.getFileName()
    return Path(plain_name(name)) if _is_mrc(name.replace(".gz", "")) and volume.getIndex() <= 1 else None


def read_volume(volume: Any) -> np.ndarray:
    path = _own_mrc(volume)
    return read_map(path)[0] if path else np.array(ImageHandler().read(volume.getLocation()).getData(), np.float32)


def export_mask(mask: Any, path: Path) -> None:
    """As `export_volume`, with the place that its header gives it."""
    if not (source := _own_mrc(mask)):
        return export_volume(mask, path)
    found = open_mask(source)
    with replacing(path) as partial:
        write_map(partial, found.whole(), mask.getSamplingRate(), found.corner_voxels)


def export_volume(volume: Any, path: Path) -> None:
    """As MRC, with Scipion's pixel size, which the original's header may lack."""
    with replacing(path) as partial:
        write_map(partial, read_volume(volume), volume.getSamplingRate())


def image_columns(source: Any) -> dict[str, list]:
    """The enabled images to classify: particles, or the averages of 2D classes under their class ids."""
    if isinstance(source, SetOfClasses2D):
        rows = [
            (item.getObjId(), *item.getRepresentative().getLocation())
            for item in source
            if item.isEnabled() and item.getSize()
        ]
        return {label: [row[i] for row in rows] for i, label in enumerate(("id", "_index", "_filename"))}
    return read_columns(
        source,
        [
            "_index",
            "_filename",
            MATRIX,
            "_rlnOpticsGroup",
            *CTF.values(),
            *_COORDINATES.values(),
            *_MICROGRAPH,
            *(f"_{name}" for name in (*_PASSED_ON, _ORIGINAL, SCALE)),
            *(f"_acquisition.{name}" for name in _ACQUISITION.values()),
        ],
    )


def write_input(source: Any, path: Path) -> None:
    """Write the STAR file that the command classifies. rlnImageId holds Scipion's ids."""
    columns, table = image_columns(source), Table("particles", {})
    if not columns["id"]:
        raise InputError("The input has no enabled particles.")
    locations = _as_mrc(list(zip(columns["_index"], columns["_filename"])), path.with_suffix(".mrcs"))
    hint = {name: ":mrcs" * (not name.endswith(".mrcs")) for _, name in locations}  # without which RELION refuses it
    table.set("rlnImageName", (f"{index}@{name}{hint[name]}" for index, name in locations), "%s")
    table.set("rlnImageId", columns["id"], "%d")
    for name in _PASSED_ON:
        if f"_{name}" in columns:
            table.set(name, _numbers(columns[f"_{name}"], 0), "%g")
    if f"_{SCALE}" in columns:
        table.set(SCALE, _numbers(columns[f"_{SCALE}"], 1), "%g")
    _add_origins(table, columns)
    if not isinstance(source, _AVERAGES) and any(value is not None for value in columns.get(CTF["rlnDefocusU"], ())):
        for name, label in CTF.items():
            table.set(
                name,
                _numbers(
                    columns.get(label, [None] * len(table)),
                    0 if name in ("rlnPhaseShift", "rlnDefocusAngle") else np.nan,
                ),
            )
    if MATRIX in columns and (source.hasAlignmentProj() or source.hasAlignment2D()):
        _add_poses(table, columns, source)
    boxes = {name: open_mrc(Path(name)).shape[0] for name in {name for _, name in locations}}
    optics = _optics(source, columns, np.array([boxes[name] for _, name in locations]), table)
    with replacing(path) as partial, open(partial, "wb") as file:
        write_star(file, [optics, table])


def _numbers(values: list, missing: float) -> np.ndarray:
    array = np.array(values, float)
    return np.where(np.isnan(array), missing, array)


def _add_origins(table: Table, columns: dict[str, list]) -> None:
    """What tells the copies of a particle, if every particle has it."""

    def complete(label: str) -> bool:
        return label in columns and all(value not in (None, "") for value in columns[label])

    if complete(f"_{_ORIGINAL}"):
        table.set(_ORIGINAL, columns[f"_{_ORIGINAL}"], "%s")
    micrograph = next(filter(complete, _MICROGRAPH), None)
    if micrograph and all(map(complete, _COORDINATES.values())):
        table.set("rlnMicrographName", map(str, columns[micrograph]), "%s")
        for name, label in _COORDINATES.items():
            table.set(name, columns[label], "%.2f")


def _as_mrc(locations: list[tuple[int, str]], converted: Path) -> list[tuple[int, str]]:
    """Locations in MRC files. Images of other formats are copied into the stack `converted`."""
    names = {name: plain_name(name) for name in {name for _, name in locations}}
    for name in names.values():
        if not os.path.exists(name):
            raise InputError(f"The stack {name} is missing.")
    others = {name for name in names if not _is_mrc(name)}
    foreign = list(dict.fromkeys(location for location in locations if location[1] in others))
    if foreign:
        handler = ImageHandler()
        shape = handler.read(foreign[0]).getData().shape
        with replacing(converted) as partial, mrcfile.new_mmap(
            partial, (len(foreign), *shape), 2, overwrite=True
        ) as stack:
            for position, location in enumerate(foreign):
                stack.data[position] = handler.read(location).getData()
    moved = {location: (position, str(converted)) for position, location in enumerate(foreign, 1)}
    return [moved.get((index, name)) or (index or 1, names[name]) for index, name in locations]


def _add_poses(table: Table, columns: dict[str, list], source: Any) -> None:
    for identifier, text in zip(columns["id"], columns[MATRIX]):
        if text is None:
            raise InputError(f"Particle {identifier} has no alignment, although its set has.")
    matrices = np.array(json.loads(f"[{','.join(columns[MATRIX])}]"))
    if source.hasAlignment2D():
        shifts = matrices[:, :2, 3]
        table.set(ANGLES[2], np.degrees(np.arctan2(matrices[:, 1, 0], matrices[:, 0, 0])))
    else:
        rotations, shifts = from_matrices(matrices)
        for name, angles in zip(ANGLES, to_euler(rotations).T):
            table.set(name, angles)
    for name, values in zip(SHIFTS_ANGSTROM, shifts.T * source.getSamplingRate()):
        table.set(name, values)


def _optics(source: Any, columns: dict[str, list], boxes: np.ndarray, table: Table) -> Table:
    """One optics group for each distinct instrument setting; `table` gets its rlnOpticsGroup."""
    images = source.getImages() if isinstance(source, SetOfClasses2D) else source
    acquisition, count, pixel = images.getAcquisition(), len(boxes), images.getSamplingRate()
    groups = _numbers(columns.get("_rlnOpticsGroup", [1] * count), 1)
    known = _listed_optics(acquisition, groups)
    numeric = (*_ACQUISITION, *_LISTED, "rlnImagePixelSize", PHASE_FLIPPED, PREMULTIPLIED)
    listed = {name: known.numbers(name, np.nan) for name in numeric if name in known}
    values = {"group": groups, "rlnImageSize": boxes, "rlnImageDimensionality": np.full(count, 2)}
    for name, attribute in _ACQUISITION.items():
        usual = getattr(acquisition, attribute).get()
        own = _numbers(columns.get(f"_acquisition.{attribute}", [usual] * count), np.nan if usual is None else usual)
        # RELION's protocols give every particle the set's acquisition, and keep the truth in the optics
        # table; in a union of sets, a particle that differs from its set keeps the truth itself.
        values[name] = np.where(own == usual, listed.get(name, own), own)
    sizes = listed.get("rlnImagePixelSize", np.full(count, pixel))
    # After resizing, the table can be stale while the set is right.
    values["rlnImagePixelSize"] = sizes if np.isclose(sizes, pixel, rtol=1e-3).any() else np.full(count, pixel)
    flipped, premultiplied = (listed.get(name, np.zeros(count)) == 1 for name in (PHASE_FLIPPED, PREMULTIPLIED))
    values[PREMULTIPLIED] = premultiplied & (not isinstance(source, _AVERAGES))
    # A set has one mark for all its images. The groups have their own only where they differ.
    values[PHASE_FLIPPED] = flipped & (not flipped.all()) | bool(images.isPhaseFlipped())
    values.update({name: listed[name] for name in _LISTED if name in listed})
    values = {name: column for name, column in values.items() if not np.isnan(column).any()}
    distinct, first, inverse = np.unique(np.stack(list(values.values()), 1), True, True, axis=0)
    table.set("rlnOpticsGroup", inverse.ravel() + 1, "%d")
    optics = Table("optics", {})
    optics.set("rlnOpticsGroup", range(1, len(distinct) + 1), "%d")
    optics.set("rlnOpticsGroupName", range(1, len(distinct) + 1), "opticsGroup%d")
    for name, column in list(zip(values, distinct.T))[1:]:
        optics.set(name, column, "%.9g")
    others = (name for name in known.columns if name not in optics or name == "rlnOpticsGroupName")
    optics.columns.update({name: known.columns[name][first] for name in others})
    return optics


def _listed_optics(acquisition: Any, groups: np.ndarray) -> Table:
    """For each particle, what the optics table that RELION's protocols keep on a set says of its group."""
    text = acquisition.opticsGroupInfo.get() if hasattr(acquisition, "opticsGroupInfo") else None
    optics = _parsed_optics(text) if text else None
    if not optics:
        return Table("optics", {})
    rows = {number: row for row, number in enumerate(optics.numbers("rlnOpticsGroup"))}
    if len(rows) > 1 and not set(groups) <= set(rows):
        raise InputError(
            f"Some particles are in optics group {min(set(groups) - set(rows)):g}, which their set does not describe."
        )
    return optics.take(np.array([rows.get(group, 0) for group in groups.tolist()]))


def _parsed_optics(text: str) -> Table | None:
    """Scipion writes nothing at all in the place of an empty rlnMtfFileName, so such rows lack that column."""
    source = "The set's optics groups"
    try:
        tables = parse_star(f"{text}\n".encode(), source)
    except InputError:
        tables = parse_star(re.sub(r"_rlnMtfFileName.*", "", f"{text}\n").encode(), source)
    return next((table for table in tables if "rlnOpticsGroup" in table), None)
