"""Values that a particle has from its own row or from its optics group, and the aberrations among them."""

from __future__ import annotations

import itertools

import numpy as np

from ..errors import InputError
from ..imaging.aberrations import Aberrations, coma_of_tilt
from ..imaging.ctf import wavelength_angstrom
from .star import Table, is_blank, unquoted

ANGLES = ("rlnAngleRot", "rlnAngleTilt", "rlnAnglePsi")
SHIFTS_ANGSTROM, SHIFTS_PIXELS = ("rlnOriginXAngst", "rlnOriginYAngst"), ("rlnOriginX", "rlnOriginY")
COORDINATES = ("rlnCoordinateX", "rlnCoordinateY")
INVERTED, DUPLICATE, SCALE = "cmcInverted", "cmcDuplicate", "rlnCtfScalefactor"
GROUP, GROUP_NAME = "rlnOpticsGroup", "rlnOpticsGroupName"
MICROGRAPH_PIXELS = ("rlnMicrographPixelSize", "rlnMicrographOriginalPixelSize")
PHASE_FLIPPED, PREMULTIPLIED = "rlnCtfDataArePhaseFlipped", "rlnCtfDataAreCtfPremultiplied"
MAGNIFICATION = ("rlnMagMat00", "rlnMagMat01", "rlnMagMat10", "rlnMagMat11")
TILT, ZERNIKE = ("rlnBeamTiltX", "rlnBeamTiltY"), ("rlnOddZernike", "rlnEvenZernike")
_HUGE = 1e9  # no quantity of a table comes near it, and products of such numbers still fit in single precision
_MOST_CS_MM = 100  # a refinement at low resolution can end at tens of millimetres
_MOST_ZERNIKE = 100  # RELION fits 6 odd and 9 even ones
_MOST_STRETCH = 0.3  # a microscope's is a few percent, and a wrong pixel size that RELION has fitted not much more


class Columns:
    """Values for each particle, from its own row or from its optics group."""

    def __init__(self, table: Table, optics: Table | None) -> None:
        self.table, self.optics, self.source = table, optics, table.source
        self.optics_rows = np.zeros(len(table), int)
        self.defaults_used: dict[str, float] = {}  # for the blank cells of these columns
        self.mended: set[str] = set()  # the quantities, in words
        if optics and "rlnOpticsGroup" in table and "rlnOpticsGroup" in optics:
            known = optics.numbers("rlnOpticsGroup")
            wanted = table.numbers("rlnOpticsGroup", known[0] if len(known) == 1 else None)
            if len(np.unique(known)) < len(known):
                raise InputError(f"{self.source}: data_optics lists an rlnOpticsGroup twice.")
            for row in np.flatnonzero(~np.isin(wanted, known))[:1]:
                raise InputError(
                    f"{self.source}: row {row + 1} is in optics group {wanted[row]:g}, which data_optics does not list."
                )
            self.optics_rows = np.argsort(known)[np.searchsorted(np.sort(known), wanted)]
        elif optics and len(optics) > 1:
            raise InputError(f"{self.source}: has {len(optics)} optics groups, but no rlnOpticsGroup to choose by.")

    def __contains__(self, name: str) -> bool:
        return name in self.table or bool(self.optics and name in self.optics)

    def get(self, name: str) -> np.ndarray:
        """A column that every particle needs."""
        values = self.filled(name)
        if np.isnan(values).any():
            (self.table if name in self.table or not self.optics else self.optics).numbers(name)  # which names the cell
        return values

    def filled(self, name: str) -> np.ndarray:
        """From the particle's row, or else its group's; NaN where neither has a value."""
        values = self.table.numbers(name, np.nan) if name in self.table else np.full(len(self.table), np.nan)
        if self.optics and name in self.optics:
            values = np.where(np.isnan(values), self.optics.numbers(name, np.nan)[self.optics_rows], values)
        self.within(name, np.nan_to_num(values), -_HUGE, _HUGE)
        return values

    def optional(self, name: str, default: float) -> np.ndarray:
        """A column that may be missing, or have blank cells."""
        values = self.filled(name)
        if name in self and np.isnan(values).any():
            self.defaults_used[name] = default
        return np.where(np.isnan(values), default, values)

    def ctf_scales(self) -> np.ndarray:
        """Return the factors on the CTFs, without the sign that marks an inverted image. All 0 stands for none."""
        scales = self.optional(SCALE, 1)
        return np.where(self.optional(INVERTED, 0) != 0, np.abs(scales), scales) if scales.any() else scales + 1

    def mend(self, quantity: str, name: str, values: np.ndarray) -> None:
        """Put right the column `name`, and note that the `quantity` was mended."""
        self.mended.add(quantity)
        self.put(name, values)

    def put(self, name: str, values: np.ndarray, form: str = "%.6f") -> None:
        """Give each particle its value: in the optics table if that can hold them, and else row by row."""
        if self.optics and name not in self.table:
            is_listed = name in self.optics
            by_group = self.optics.numbers(name, values[0]) if is_listed else np.full(len(self.optics), values[0])
            by_group[self.optics_rows] = values
            if np.array_equal(by_group[self.optics_rows], values):
                self.optics.set(name, by_group, form)
                return
        self.table.set(name, values, form)

    def put_in_groups(self, name: str, values: np.ndarray, form: str = "%d") -> None:
        """Give each particle a value that RELION and Scipion read from the optics groups, which divide if they must."""
        if np.array_equal(self.optional(name, 0), values):
            return
        if self.optics is None:
            return self.table.set(name, values, form)
        each = self.optics.take(self.optics_rows)
        each.set(name, values, form)
        self.table.columns.pop(name, None)
        self.optics.columns = as_groups(each, np.arange(len(each)), self.table).columns
        self.optics_rows = np.searchsorted(self.optics.numbers(GROUP), self.table.numbers(GROUP))

    def tokens(self, name: str) -> np.ndarray:
        """As the file has them, for a column that is there."""
        if name in self.table or not self.optics:
            return self.table.columns[name]
        return self.optics.columns[name][self.optics_rows]

    def instrument(self, voltage_kv: float | None, cs_mm: float | None) -> tuple[np.ndarray, np.ndarray]:
        """The voltage and Cs, with these in place of any that is missing."""
        voltage = self.required("rlnVoltage", voltage_kv, "--voltage", 10, 3000)
        return voltage, self.required("rlnSphericalAberration", cs_mm, "--cs", -_MOST_CS_MM, _MOST_CS_MM)

    def required(self, name: str, fallback: float | None, flag: str, low: float, high: float) -> np.ndarray:
        """Return a column that the option `flag` can fill in. Its `fallback` goes into the tables too."""
        if name not in self and fallback is None:
            raise InputError(f"{self.source}: has defocus values or a beam tilt but no {name}. Give it with {flag}.")
        if fallback is not None and np.isnan(self.filled(name)).any():
            self.put(name, self.within(name, self.optional(name, fallback), low, high))
        return self.within(name, self.get(name), low, high)

    def within(self, name: str, values: np.ndarray, low: float, high: float) -> np.ndarray:
        for row in np.flatnonzero(~((values >= low) & (values <= high)))[:1]:
            raise InputError(
                f"{self.source}: {name} is {values[row]:g} for row {row + 1}; it must lie between {low:g} and {high:g}."
            )
        return values

    def together(self, names: tuple[str, ...]) -> bool:
        """Whether all of `names` are there. Only some of them is an error."""
        missing = [name for name in names if name not in self]
        if 0 < len(missing) < len(names):
            raise InputError(f"{self.source}: has {next(name for name in names if name in self)} but no {missing[0]}.")
        return not missing


def optics_of(tables: list[Table]) -> Table | None:
    """Return the table of optics groups among a file's `tables`, if its dialect has one."""
    others = (table for table in tables if "rlnImageName" not in table and len(table))
    return next((table for table in others if table.name == "optics" or "rlnOpticsGroup" in table), None)


def as_groups(optics: Table, rows: np.ndarray, table: Table) -> Table:
    """Return the distinct rows of `optics`, and give each particle of the `table` the group of one of those `rows`.

    A group keeps its number and its name, unless an earlier one with other values has them. RELION joins by name.
    """
    codes = np.stack([np.unique(tokens, return_inverse=True)[1] for tokens in optics.columns.values()], 1)
    _, first, group_of = np.unique(codes, return_index=True, return_inverse=True, axis=0)
    groups = optics.take(first)
    numbers = groups.numbers(GROUP, 0).astype(int) if GROUP in groups else np.zeros(len(groups), int)
    wanted, taken = set(numbers.tolist()), {0}
    free = (number for number in itertools.count(1) if number not in wanted)
    for group in np.argsort(first):
        numbers[group] = next(free) if numbers[group] in taken else numbers[group]
        taken.add(numbers[group])
    groups.set(GROUP, numbers, "%d")
    if GROUP_NAME not in groups:
        groups.set(GROUP_NAME, numbers, "opticsGroup%d")
    names = groups.texts(GROUP_NAME)
    earliest = {names[group]: group for group in np.argsort(first)[::-1]}
    names = [name + f"_{numbers[group]}" * bool(earliest[name] != group) for group, name in enumerate(names)]
    groups.set(GROUP_NAME, names, "%s")
    table.set(GROUP, numbers[group_of.ravel()[rows]], "%d")
    return groups.take(np.argsort(numbers))


def read_aberrations(
    columns: Columns, voltage_kv: float | None, cs_mm: float | None
) -> tuple[list[Aberrations], np.ndarray]:
    """The distinct aberrations, and which each particle has. The list is empty if there are none at all."""
    count = len(columns.table)
    if not any(name in columns for name in (*MAGNIFICATION, *TILT, *ZERNIKE)):
        return [], np.zeros(count, int)
    numbers = [
        columns.within(name, columns.optional(name, plain), plain - _MOST_STRETCH, plain + _MOST_STRETCH)
        for name, plain in zip(MAGNIFICATION, np.eye(2).ravel())
    ]
    tilts = [columns.optional(name, 0) for name in TILT]
    voltage, cs = columns.instrument(voltage_kv, cs_mm) if np.any(tilts) else (np.ones(count), np.zeros(count))
    (odd, odd_of), (even, even_of) = (_lists(columns, name) for name in ZERNIKE)
    rows, kinds = np.unique(np.stack([*numbers, *tilts, voltage, cs, odd_of, even_of], 1), return_inverse=True, axis=0)
    found = [
        Aberrations(
            row[:4].reshape(2, 2),
            odd[int(row[8])],
            even[int(row[9])],
            coma_of_tilt(row[4:6], row[7], wavelength_angstrom(row[6])),
        )
        for row in rows
    ]
    return found, kinds.ravel()


def _lists(columns: Columns, name: str) -> tuple[list[np.ndarray], np.ndarray]:
    """The distinct values of a column of lists such as [0.1,-2], and which each particle has."""
    if name not in columns:
        return [np.zeros(0)], np.zeros(len(columns.table), int)
    tokens, which = np.unique(columns.tokens(name), return_inverse=True)
    texts = ["" if blank else unquoted(token) for token, blank in zip(tokens, is_blank(tokens))]
    return [_list(text, name, columns.source) for text in texts], which


def _list(text: str, name: str, source: str) -> np.ndarray:
    try:
        values = np.array(text.strip("[]").replace(",", " ").split(), float)
    except ValueError:
        values = np.array([np.nan])
    if len(values) > _MOST_ZERNIKE:
        raise InputError(f"{source}: {name} has {len(values)} coefficients, and the limit is {_MOST_ZERNIKE}.")
    if not np.all(np.abs(values) < _HUGE):
        raise InputError(f"{source}: {name} is '{text}', where a list of numbers such as [0.1,-2] is needed.")
    return values
