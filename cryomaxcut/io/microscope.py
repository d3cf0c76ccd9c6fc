"""The CTF and the pixel size of each particle, with the faults that conversions leave in them mended or named."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Callable

import numpy as np

from ..errors import InputError
from ..imaging.ctf import Ctf
from ..imaging.thon_rings import MOST_IMAGES, preference
from ..options import PIXEL_SIZES, Options
from .optics import SCALE, Columns
from .stacks import Stacks

_DEFOCUS = ("rlnDefocusU", "rlnDefocusV")
_MOST_MICROMETRES = 20
_NEAR_FOCUS_ANGSTROM = 1000  # where a phase plate is used, and a defocus may be negative
_LOW_ANGSTROM = 4000  # a median defocus below this is more often in nanometres than true
_MOST_GAIN = 1e6  # of a CTF: its square must stay a number in single precision, also in sums
_MOST_GAIN_AT_NYQUIST = 1e15  # by a B factor, at a fine pixel; the classification stops far short of that frequency
_NO_PIXEL_SIZE = (0, 1)  # 1 is what programs write when they do not know
_SAME_SIZE = 0.01  # pixel sizes are rounded
_CALIBRATED = 0.05  # and corrected by up to so much, which the model's own stretch would also take up


@dataclass(frozen=True)
class Microscope:
    """Arrays have one entry for each particle."""

    ctf: Ctf | None
    pixel_sizes: np.ndarray
    in_doubt: np.ndarray  # booleans: the table and the stack differ much on the pixel size, and the images cannot tell


def read_microscope(columns: Columns, stacks: Stacks, options: Options, warnings: list[str]) -> Microscope:
    """What is mended is changed in the `columns` too, so that the outputs have it."""
    has_ctf = _mend_defocus(columns, warnings)
    ctf = _ctf(columns, options, warnings) if has_ctf else None
    headers = np.array([file.pixel_size_angstrom for file in stacks.files])[stacks.file_of]
    listed, given = _listed_pixel_sizes(columns), options.pixel_size_angstrom
    sure = np.zeros(len(headers), bool)
    if listed is None:
        sizes = np.full(len(headers), given) if given else _from_headers(columns, headers, has_ctf, warnings)
        found = Microscope(ctf, columns.within("the pixel size", sizes, *PIXEL_SIZES), sure)
        if given:
            _declare_pixel_sizes(columns, sizes)
    elif given:
        found = Microscope(ctf, _chosen(columns, listed, headers, given), sure)
    else:
        found = _reconciled(columns, stacks, ctf, listed, headers, warnings)
    if ctf:  # a negative B factor raises the finest detail
        least = -16 * np.log(_MOST_GAIN_AT_NYQUIST) * found.pixel_sizes.min() ** 2
        columns.within("rlnCtfBfactor", ctf.b_factors, least, np.inf)
    if ctf and _is_in_nanometres(stacks, ctf, found.pixel_sizes, lambda: _ctf(columns, options, [], 10)):
        scale_defocus(columns, np.full(len(headers), 10))
        warnings.append("The defocus is in nanometres, as the images' Thon rings show. It was converted to Å.")
        return Microscope(_ctf(columns, options, []), found.pixel_sizes, found.in_doubt)
    return found


def _defocus(columns: Columns) -> np.ndarray:
    """(2, n)."""
    return np.array([columns.get(name if name in columns else _DEFOCUS[0]) for name in _DEFOCUS])


def scale_defocus(columns: Columns, factors: np.ndarray) -> None:
    """Multiply each particle's defocus in the tables."""
    for name in _DEFOCUS:
        if name in columns:
            columns.mend("defocus", name, columns.get(name) * factors)


def _mend_defocus(columns: Columns, warnings: list[str]) -> bool:
    """Row by row, since tables are merged. Returns whether there is a CTF."""
    if _DEFOCUS[0] not in columns:
        columns.together(_DEFOCUS)
        return False
    defocus, has_plate = _defocus(columns), columns.optional("rlnPhaseShift", 0) != 0
    if not (defocus.any() or has_plate.any()):
        warnings.append("Every defocus is 0, so no CTF was applied.")
        return False
    small = defocus.all(0) & (np.abs(defocus).max(0) < _MOST_MICROMETRES)
    if np.sum(small & has_plate) < has_plate.sum() / 2:
        small &= ~has_plate  # these few are in focus
    factors = np.where(small, 1e4, 1)
    negative = defocus.max(0) * factors < -_NEAR_FOCUS_ANGSTROM * has_plate
    if small.any():
        warnings.append(f"The defocus of {small.sum():,} particles is in micrometres. It was converted to Å.")
    if negative.any():
        warnings.append(
            f"The defocus of {negative.sum():,} particles is negative. Its sign was changed, since underfocus is "
            "positive in RELION's convention."
        )
    if small.any() or negative.any():
        scale_defocus(columns, np.where(negative, -factors, factors))
    return True


def _ctf(columns: Columns, options: Options, warnings: list[str], defocus_factor: float = 1) -> Ctf:
    scales = columns.within(SCALE, columns.ctf_scales(), -_MOST_GAIN, _MOST_GAIN)
    defocus_u, defocus_v = _defocus(columns) * defocus_factor
    if not columns.optional(SCALE, 1).any():
        warnings.append("Every rlnCtfScalefactor is 0, so it was not applied.")
        columns.mend("CTF scale", SCALE, scales)
    return Ctf.from_parameters(
        defocus_u,
        defocus_v,
        columns.optional("rlnDefocusAngle", 0),
        *columns.instrument(options.voltage_kv, options.cs_mm),
        columns.required("rlnAmplitudeContrast", options.amplitude_contrast, "--amplitude-contrast", 0, 1),
        columns.optional("rlnPhaseShift", 0),
        columns.optional("rlnCtfBfactor", 0),
        scales if np.any(scales != 1) else None,
    )


def _some(rows: np.ndarray, stacks: Stacks) -> np.ndarray:
    """Enough of the `rows` for their Thon rings, of one box, and the same whatever their order in the table."""
    rows = rows[np.lexsort((stacks.index[rows], stacks.rank_of[rows]))]
    rows = rows[stacks.boxes[rows] == stacks.boxes[rows[0]]]
    return rows[:: -(-len(rows) // MOST_IMAGES)]


def _is_in_nanometres(stacks: Stacks, ctf: Ctf, sizes: np.ndarray, tenfold: Callable[[], Ctf]) -> bool:
    if np.median(ctf.defocus_angstrom) > _LOW_ANGSTROM:
        return False
    rows = _some(np.flatnonzero(sizes == sizes[0]), stacks)
    return preference(stacks.each(rows), rows, (ctf, sizes[0]), (tenfold(), sizes[0])) > 0


def fits_without_new_defocus(stacks: Stacks, ctf: Ctf, rows: np.ndarray, pixel_size: float, scale: float) -> bool:
    """Return whether the Thon rings of some `rows` show that their defocus suits `scale` times the `pixel_size`."""
    rows = _some(rows, stacks)
    return preference(stacks.each(rows), rows, (ctf, pixel_size), (ctf, scale * pixel_size)) > 0


def put_pixel_sizes(columns: Columns, sizes: np.ndarray) -> None:
    """Give each particle its pixel size. An optics group divides if it must, since RELION reads the size from there."""
    if columns.optics:
        columns.put_in_groups("rlnImagePixelSize", sizes, "%.6f")
    elif _listed_pixel_sizes(columns) is None:
        _declare_pixel_sizes(columns, sizes)
    _with_pixel_sizes(columns, sizes)


def _listed_pixel_sizes(columns: Columns) -> np.ndarray | None:
    """From the first column that has one for the row, since merged tables have several."""
    sizes = columns.filled("rlnImagePixelSize")
    if np.isnan(sizes).any() and "rlnDetectorPixelSize" in columns and "rlnMagnification" in columns:
        magnification = columns.filled("rlnMagnification")
        columns.within("rlnMagnification", np.nan_to_num(magnification, nan=1), 1, 1e8)
        sizes = np.where(np.isnan(sizes), columns.filled("rlnDetectorPixelSize") * 1e4 / magnification, sizes)
    if np.isnan(sizes).any():
        sizes = np.where(np.isnan(sizes), columns.filled("rlnPixelSize"), sizes)
    if np.isnan(sizes).all():
        return None
    for row in np.flatnonzero(np.isnan(sizes))[:1]:
        raise InputError(f"{columns.source}: row {row + 1} has no pixel size, although others have.")
    return columns.within("the pixel size", sizes, *PIXEL_SIZES)


def _from_headers(columns: Columns, headers: np.ndarray, has_ctf: bool, warnings: list[str]) -> np.ndarray:
    if np.isin(headers, _NO_PIXEL_SIZE).any():
        if has_ctf or "rlnOriginXAngst" in columns:
            raise InputError(f"{columns.source}: gives no pixel size, nor do its stacks. Give it with --pixel-size.")
        headers = np.ones(len(headers))
    warnings.append(
        f"The table gives no pixel size; {headers[0]:.4g} Å was taken from the stack's header or assumed. Use "
        "--pixel-size to change it."
    )
    return headers


def _chosen(columns: Columns, listed: np.ndarray, headers: np.ndarray, given: float) -> np.ndarray:
    """The `given` pixel size must be the table's, or the stacks'."""
    as_listed, as_headers = (np.isclose(sizes, given, rtol=1e-3) for sizes in (listed, headers))
    for row in np.flatnonzero(~as_listed & ~as_headers)[:1]:
        raise InputError(
            f"{columns.source}: gives a pixel size of {listed[row]:.5g} Å, and --pixel-size gives {given:g}. The "
            "option only fills in a missing value, or sides with the stack's header: correct the file, or drop it."
        )
    return listed if as_listed.all() else _with_pixel_sizes(columns, np.where(as_listed, listed, given))


def _declare_pixel_sizes(columns: Columns, sizes: np.ndarray) -> None:
    """Add the `sizes` to tables that have none, as RELION reads them in that dialect."""
    if columns.optics:
        columns.put("rlnImagePixelSize", sizes)
    else:
        columns.put("rlnMagnification", np.full(len(sizes), 1e4))
        columns.put("rlnDetectorPixelSize", sizes)


def _with_pixel_sizes(columns: Columns, sizes: np.ndarray) -> np.ndarray:
    for name in ("rlnImagePixelSize", "rlnPixelSize"):
        if name in columns:
            columns.mend("pixel size", name, sizes)
    if "rlnDetectorPixelSize" in columns and "rlnMagnification" in columns:
        columns.mend("pixel size", "rlnDetectorPixelSize", sizes * columns.filled("rlnMagnification") / 1e4)
    return sizes


def _reconciled(
    columns: Columns, stacks: Stacks, ctf: Ctf | None, listed: np.ndarray, headers: np.ndarray, warnings: list[str]
) -> Microscope:
    """Where the table and a stack's header differ, either may be stale. The images' Thon rings say which."""
    sizes, in_doubt, pairs = listed.copy(), np.zeros(len(listed), bool), listed + 1j * headers.round(4)
    ratios = np.abs(np.log(np.where(np.isin(headers, _NO_PIXEL_SIZE), 1, headers / listed)))
    for pair in np.unique(pairs[ratios > _SAME_SIZE]):
        rows, in_table, in_header = np.flatnonzero(pairs == pair), pair.real, pair.imag
        is_far, some = ratios[rows[0]] > _CALIBRATED, _some(rows, stacks)
        choice = preference(stacks.each(some), some, (ctf, in_table), (ctf, in_header)) if ctf and is_far else 0
        if choice > 0 or (is_far and not choice and in_table == 1):
            sizes[rows] = in_header
        in_doubt[rows] = is_far and not choice
        reason = "which the images' Thon rings bear out" if choice else "and --pixel-size can choose the other"
        warnings.append(
            f"The table gives a pixel size of {in_table:.4g} Å for {len(rows):,} particles, and the header of "
            f"{stacks.files[stacks.file_of[rows[0]]].path.name} gives {in_header:.4g} Å. {sizes[rows[0]]:.4g} Å was "
            f"used, {reason}."
        )
    return Microscope(ctf, sizes if np.array_equal(sizes, listed) else _with_pixel_sizes(columns, sizes), in_doubt)
