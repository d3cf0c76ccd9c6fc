"""What a table of particles means, in any RELION dialect."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..imaging.aberrations import Aberrations
from ..imaging.ctf import Ctf
from ..imaging.poses import Poses, from_euler
from ..options import MAX_BOX, MIN_BOX, Options
from .conditions import Conditions, condition_tokens, conditions_of
from .copies import find_copies
from .corrections import put_poses
from .cryosparc import Dataset
from .locating import Locator
from .microscope import read_microscope
from .optics import (
    ANGLES,
    COORDINATES,
    INVERTED,
    MICROGRAPH_PIXELS,
    PHASE_FLIPPED,
    PREMULTIPLIED,
    SHIFTS_ANGSTROM,
    SHIFTS_PIXELS,
    Columns,
    optics_of,
    read_aberrations,
)
from .other_data import refuse_tilt_series, refuse_tomography_and_helices
from .same_place import ImageComparer, Places, pairs_at_one_place
from .stacks import Stacks, find_stacks
from .star import Table, is_blank
from .table_file import TableFile, read_table_file


@dataclass(frozen=True)
class ParticleSet:
    """Every array has one entry for each row of `table`. A set can be sent to other ranks `without_text`."""

    path: Path
    tables: list[Table]
    table: Table
    stacks: Stacks
    box: int  # the reference box and pixel size: those of most particles
    pixel_size_angstrom: float
    pixel_sizes: np.ndarray
    ctf: Ctf | None
    phase_flipped: np.ndarray
    premultiplied: np.ndarray
    rotations: np.ndarray | None
    shifts: np.ndarray | None  # fractions of the reference box, once the magnification is undone
    shifts_known: bool  # those of a 2D alignment are only a start: each 2D class has a centre of its own
    groups: np.ndarray  # from 0: each has noise and contrast of its own. They are the optics groups of each condition
    optics_groups: np.ndarray  # the table's numbers
    inputs: np.ndarray  # from 0: the file that each row came from
    halves: np.ndarray  # 0 or 1, or -1 where the input gives none
    image_ids: np.ndarray  # equal for rows that show the same molecule
    duplicates: np.ndarray  # booleans: the rows that only repeat another; not the copies of a symmetry expansion
    has_originals: bool  # whether the images were made from others, as by signal subtraction
    aberrations: list[Aberrations]  # the distinct ones, if any
    aberrations_of: np.ndarray  # an index into those
    inverted: np.ndarray  # booleans: the images whose contrast has the other sign than most
    pixel_size_in_doubt: np.ndarray  # booleans: see `Microscope`
    mended: list[str]  # what was put right in `tables`, in words
    dataset: Dataset | None  # the same rows, if they came from cryoSPARC
    files: list[Path]  # that the tables were read from
    warnings: list[str]
    conditions: Conditions
    further_paths: tuple[Path, ...] = ()  # of the inputs after the first

    def __len__(self) -> int:
        return len(self.image_ids)

    def without_text(self) -> ParticleSet:
        """The numbers alone, and the names of the table's columns."""
        return replace(self, tables=[], table=self.table.take(np.arange(0)), dataset=None)

    @property
    def box_angstrom(self) -> float:
        return self.box * self.pixel_size_angstrom

    @cached_property
    def counted_ids(self) -> np.ndarray:
        """`image_ids`, with -1 for each duplicate of a particle that its condition holds already."""
        codes = self.image_ids * (len(self.conditions.names) + 1) + self.conditions.of_rows
        order, counted = np.lexsort((self.duplicates, codes)), ~self.duplicates
        counted[order[np.unique(codes[order], return_index=True)[1]]] = True
        return np.where(counted, self.image_ids, -1)

    @property
    def is_expanded(self) -> bool:
        """Whether particles are listed once for each element of a symmetry."""
        return bool(np.sum(~self.duplicates) > self.image_ids.max() + 1)

    def name_of(self, members: np.ndarray) -> str:
        """Return the words for the booleans `members`, which are one input file or one optics group of it."""
        number, group = self.inputs[members][0], self.optics_groups[members][0]
        file = str([self.path, *self.further_paths][number])
        if np.array_equal(members, self.inputs == number):
            return file
        return f"optics group {group}" + f" of {file}" * bool(self.further_paths)

    @property
    def optics(self) -> Table | None:
        """The table of optics groups, if the dialect has one."""
        return optics_of(self.tables)

    def poses(self, rows: np.ndarray) -> Poses:
        if self.rotations is None:
            raise InputError(f"{self.path}: has no 3D angles.")
        return Poses(self.rotations[rows], self.known_shifts(rows))

    def known_shifts(self, rows: np.ndarray) -> np.ndarray:
        return np.zeros((len(rows), 2)) if self.shifts is None else self.shifts[rows]

    def write_poses(self, table: Table, rows: np.ndarray, poses: Poses) -> None:
        """Put `poses` into `table`, which holds `rows` of this set, in the file's own dialect."""
        offsets = poses.shifts * self.box_angstrom
        if self.aberrations:
            matrices = np.array([kind.magnification for kind in self.aberrations])
            offsets = np.einsum("ni,nij->nj", offsets, matrices[self.aberrations_of[rows]])
        put_poses(Columns(table, self.optics), poses.rotations, offsets, self.pixel_sizes[rows])


def read_particles(path: Path, options: Options, memory_bytes: float = math.inf) -> ParticleSet:
    """Read and check a table, which must be parsed within `memory_bytes`, and find its stacks."""
    warnings: list[str] = []
    file = read_table_file(path, options.passthrough, warnings, memory_bytes)
    conditions = Conditions([], np.zeros(len(file.particles), int))
    if options.condition is not None:
        tokens = condition_tokens(file.columns, options.condition)
        conditions = conditions_of(tokens, str(path))
    return particle_set(file, Locator(path, options.datadir, file.places), options, warnings, conditions)


def particle_set(
    file: TableFile, locator: Locator, options: Options, warnings: list[str], conditions: Conditions
) -> ParticleSet:
    """Return the particles of a `file` that has been parsed. Raises `InputError` for any that cannot be classified."""
    path = locator.table
    table, columns = file.particles, file.columns
    _check_spelling(table)
    refuse_tomography_and_helices(file.tables, columns)
    rotations = _rotations(columns, options, warnings)
    refuse_tilt_series(columns, rotations)
    stacks = find_stacks(table, locator)
    _check_boxes(columns, stacks)
    microscope = read_microscope(columns, stacks, options, warnings)
    boxes, pixel_sizes, ctf = stacks.boxes, microscope.pixel_sizes, microscope.ctf
    kinds, counts = np.unique(pixel_sizes + 1j * boxes, return_counts=True)
    pixel, box = float(kinds[counts.argmax()].real), int(kinds[counts.argmax()].imag)
    if box < MIN_BOX:
        raise InputError(f"{path}: the box is {box} pixels; it must be from {MIN_BOX} to {MAX_BOX}.")
    shifts = _shifts_angstrom(columns, pixel_sizes, rotations is not None)
    shifts = None if shifts is None else shifts / (box * pixel)
    premultiplied = (columns.optional(PREMULTIPLIED, 0) != 0) | options.premultiplied
    if premultiplied.any() and ctf is None:
        raise InputError(f"{path}: the images are CTF-premultiplied, but there are no defocus values.")
    aberrations, aberrations_of = read_aberrations(columns, options.voltage_kv, options.cs_mm)
    originals = _names(table, "rlnImageOriginalName")
    images, places = _image_ids(stacks), _places(columns, pixel_sizes, box * pixel, shifts)
    comparer = ImageComparer(stacks, boxes * pixel_sizes / (box * pixel), box)
    same_place = pairs_at_one_place(places, images, comparer) if places else np.zeros((0, 2), int)
    image_ids, duplicates = find_copies(images, originals, same_place, rotations)
    if duplicates.any():
        warnings.append(
            f"{duplicates.sum():,} particles are duplicates: the same molecule was picked or listed again. They are "
            "marked (cmcDuplicate), and are in no class's file, map or count."
        )
    if shifts is not None and aberrations:
        shifts = np.einsum(
            "ni,nij->nj", shifts, np.linalg.inv([kind.magnification for kind in aberrations])[aberrations_of]
        )
    instruments = pixel_sizes + 1j * (boxes + 1e4 * np.nan_to_num(columns.filled("rlnVoltage")))
    groups = np.nan_to_num(columns.filled("rlnOpticsGroup")) + 1j * np.unique(instruments, return_inverse=True)[1]
    is_2d = ANGLES[2] in columns and not np.nan_to_num(columns.filled(ANGLES[1])).any()
    return ParticleSet(
        path,
        file.tables,
        table,
        stacks,
        box,
        pixel,
        pixel_sizes,
        ctf,
        phase_flipped=(columns.optional(PHASE_FLIPPED, 0) != 0) | options.phase_flipped,
        premultiplied=premultiplied,
        rotations=rotations,
        shifts=shifts,
        shifts_known=shifts is not None and not is_2d,
        groups=np.unique(np.unique(groups, return_inverse=True)[1] + 1j * conditions.of_rows, return_inverse=True)[1],
        optics_groups=groups.real.astype(int),
        inputs=np.zeros(len(table), int),
        halves=_halves(columns, image_ids),
        image_ids=image_ids,
        duplicates=duplicates,
        has_originals=originals is not None,
        aberrations=aberrations,
        aberrations_of=aberrations_of,
        inverted=columns.optional(INVERTED, 0) != 0,
        pixel_size_in_doubt=microscope.in_doubt,
        mended=sorted(columns.mended),
        dataset=file.dataset,
        files=file.dataset.files if file.dataset else [path],
        warnings=warnings + locator.warnings() + _on_blank_cells(columns),
        conditions=conditions,
    )


def _on_blank_cells(columns: Columns) -> list[str]:
    values = ", ".join(f"{default:g} in {name}" for name, default in columns.defaults_used.items())
    return [f"Cells that are empty or <NA> were read as {values}."] * bool(values)


def _check_boxes(columns: Columns, stacks: Stacks) -> None:
    listed, boxes = columns.filled("rlnImageSize"), stacks.boxes
    for row in np.flatnonzero(np.abs(listed - boxes) > 0)[:1]:
        raise InputError(
            f"{columns.source}: rlnImageSize is {listed[row]:g} for row {row + 1}, but "
            f"{stacks.files[stacks.file_of[row]].path} holds images of {boxes[row]} pixels."
        )


def _shifts_angstrom(columns: Columns, pixel_sizes: np.ndarray, has_angles: bool) -> np.ndarray | None:
    """(n, 2). A table that was merged from two dialects has each row's in one unit."""
    units = [names for names in (SHIFTS_ANGSTROM, SHIFTS_PIXELS) if columns.together(names)]
    shifts = np.full((len(pixel_sizes), 2), np.nan)
    for names in units:
        if np.isnan(shifts).any():
            scale = 1 if names == SHIFTS_ANGSTROM else pixel_sizes
            shifts = np.where(np.isnan(shifts), np.stack([columns.filled(name) * scale for name in names], 1), shifts)
    if units and has_angles and np.isnan(shifts).any():
        columns.get(units[0][np.isnan(shifts).any(0).argmax()])  # which refuses the cell
    shifts = np.nan_to_num(shifts)
    return shifts if units and (has_angles or shifts.any()) else None  # zeros from extraction are no measurements


def _names(table: Table, column: str) -> np.ndarray | None:
    """In which each blank cell has a name of its own; None if all are blank, or the column is missing."""
    tokens = table.columns.get(column)
    if tokens is None or (blank := is_blank(tokens)).all():
        return None
    return np.where(blank, np.char.add(b"\1", np.arange(len(tokens)).astype("S")), tokens) if blank.any() else tokens


def _check_spelling(table: Table) -> None:
    used = (
        *ANGLES,
        *SHIFTS_ANGSTROM,
        *SHIFTS_PIXELS,
        "rlnDefocusU",
        "rlnDefocusV",
        "rlnDefocusAngle",
        "rlnPhaseShift",
        "rlnOpticsGroup",
        "rlnRandomSubset",
    )
    spelling = {name.lower(): name for name in used}
    for name in table.columns:
        if spelling.get(name.lower(), name) != name:
            raise InputError(f"{table.source}: the column {name} must be spelled {spelling[name.lower()]}.")


def _rotations(columns: Columns, options: Options, warnings: list[str]) -> np.ndarray | None:
    if options.ab_initio or all(np.isnan(columns.filled(name)).all() for name in ANGLES):
        return None
    if columns.together(ANGLES[:2]) and columns.together(ANGLES):
        angles = np.stack([columns.get(name) for name in ANGLES], 1)
        if np.ptp(angles[:, :2], axis=0).any():
            if len(angles) > 20 and np.abs(angles).max() <= 2 * np.pi:
                raise InputError(
                    f"{columns.source}: no angle exceeds 6.3, so they look like radians; RELION's are degrees."
                )
            return from_euler(angles)
        if not np.ptp(angles[:, 2]):
            warnings.append("All particles have the same angles, so these were ignored and estimated anew.")
            return None
    if ANGLES[2] in columns:
        warnings.append(
            "The particles have a 2D alignment only. They were treated as having no angles, "
            "and 3D angles were estimated."
        )
    return None


def _places(columns: Columns, pixel_sizes: np.ndarray, box_angstrom: float, shifts: np.ndarray | None) -> Places | None:
    micrographs = _names(columns.table, "rlnMicrographName")
    if micrographs is None or not all(name in columns.table for name in COORDINATES):
        return None
    try:
        sizes = next((columns.filled(name) for name in MICROGRAPH_PIXELS if name in columns), pixel_sizes)
        sizes = np.where(np.isnan(sizes), pixel_sizes, sizes)
        picked = np.stack([columns.filled(name) * sizes / box_angstrom for name in COORDINATES], 1)
    except InputError:  # they are no reason to refuse a table
        return None
    apart = -2.0 * np.arange(1, len(picked) + 1)[:, None] - np.nan_to_num(np.abs(picked)).max()  # from every other pick
    picked = np.where(np.isnan(picked), apart, picked)
    return Places(micrographs, picked, np.zeros_like(picked) if shifts is None else shifts)


def _halves(columns: Columns, image_ids: np.ndarray) -> np.ndarray:
    """Return each row's half set, or -1. Copies take that of the first of them that has one."""
    subsets, of_molecules = columns.filled("rlnRandomSubset"), np.full(image_ids.max() + 1, -1)
    if {1, 2} <= set(np.unique(subsets)) and not np.any(subsets > 2):
        given = np.flatnonzero(np.isin(subsets, (1, 2)))
        molecules, first = np.unique(image_ids[given], return_index=True)
        of_molecules[molecules] = subsets[given[first]] - 1
    return of_molecules[image_ids]


def _image_ids(stacks: Stacks) -> np.ndarray:
    """Images numbered by the stack's name and their place in it, whatever the order of the rows."""
    return np.unique(stacks.rank_of * (stacks.index.max() + 1) + stacks.index, return_inverse=True)[1]
