"""Tables whose rows are not single particles. Such rows would vouch for each other, and make states of nothing."""

from __future__ import annotations

from collections import Counter
from typing import Iterator

import numpy as np

from ..errors import InputError
from .optics import Columns
from .star import Table, is_blank

HELICAL = (
    "holds helical segments (rlnHelicalTubeID). They overlap, and would vouch for each other; only single particles "
    "are supported."
)
_TOMOGRAPHY = ("rlnTomo", "wrpTilt", "rlnTiltName")  # how the names of such columns start
_TWO_DIMENSIONAL = "rlnTomoSubTomosAre2DStacks"  # RELION 5 writes it, as 0, for single particles too
_PARTICLE_NAMES = ("rlnGroupName", "rlnGroupNumber", "rlnOriginalParticleName", "rlnParticleName")
_DOSES = ("rlnCtfBfactor", "rlnMicrographPreExposure", "rlnCtfScalefactor")
_LEAST_TILTS, _MOST_TILTS = 5, 200
_MOST_ROWS = 20_000  # that are looked at
_FLAT, _WIDE = 1e-4, 0.01  # mean squared sines: views within 0.6 degrees of a plane, and spread over 20 in it
_ONE_AXIS = 0.9  # the share of the axes' scatter along one direction, above which they are a filament's or a ring's


def refuse_tomography_and_helices(tables: list[Table], columns: Columns) -> None:
    marks = [
        name
        for table in tables
        for name in table.columns
        if name.startswith(_TOMOGRAPHY)
        and (table.numbers(name, 0).any() if name == _TWO_DIMENSIONAL else not is_blank(table.columns[name]).all())
    ]
    if marks or (columns.optional("rlnImageDimensionality", 2) != 2).any():
        raise InputError(_tomography(columns, marks[0] if marks else "rlnImageDimensionality"))
    if "rlnHelicalTubeID" in columns.table and (columns.table.numbers("rlnHelicalTubeID", 0) > 0).any():
        raise InputError(f"{columns.source}: {HELICAL}")


def refuse_tilt_series(columns: Columns, rotations: np.ndarray | None) -> None:
    """Warp and cryoDRGN write a row for each tilt of a particle, and no column says so."""
    table = columns.table.take(slice(_MOST_ROWS))
    doses = {name: table.columns[name] for name in _DOSES if name in table}
    for name, groups in _groupings(table, doses):
        if any(_share_doses(groups, tokens) for tokens in doses.values()):
            raise InputError(_tomography(columns, f"a tilt series: each {name} has the same series of doses"))
        if rotations is not None and _turn_about_axes(groups, rotations):
            raise InputError(_tomography(columns, f"a tilt series: the views of each {name} turn about one axis"))


def _tomography(columns: Columns, mark: str) -> str:
    return f"{columns.source}: holds tomography data ({mark}), and only single-particle images are supported."


def _groupings(table: Table, doses: dict[str, np.ndarray]) -> Iterator[tuple[str, list[np.ndarray]]]:
    """Each way in which rows may belong to one particle, if it gives series of a likely length."""
    ways = {name: table.columns[name] for name in _PARTICLE_NAMES if name in table}
    ways["stack"] = np.array([name.partition(b"@")[2] for name in table.columns["rlnImageName"].tolist()])
    runs = [("run of rows", np.cumsum(tokens == tokens[0])) for tokens in doses.values()]
    for name, values in (*ways.items(), *runs):
        numbers = np.unique(values, return_inverse=True)[1]
        sizes = np.bincount(numbers)
        if len(sizes) > 2 and _LEAST_TILTS <= np.median(sizes) <= _MOST_TILTS:
            groups = np.split(np.argsort(numbers, kind="stable"), np.cumsum(sizes)[:-1])
            yield name, [rows for rows in groups if len(rows) >= _LEAST_TILTS]


def _share_doses(groups: list[np.ndarray], doses: np.ndarray) -> bool:
    """Whether most groups run through a series of values that another has too. A cosine gives each value twice."""
    series = [tuple(sorted(doses[rows].tolist())) for rows in groups]
    counts = Counter(one for one in series if len(set(one)) >= max(_LEAST_TILTS, len(one) // 2))
    return sum(count for count in counts.values() if count > 1) > len(groups) / 2


def _turn_about_axes(groups: list[np.ndarray], rotations: np.ndarray) -> bool:
    """Whether the views of most groups lie on a great circle, which is another for each group."""
    views = [rotations[rows, :, 2] for rows in groups]
    values, axes = np.linalg.eigh([some.T @ some / len(some) for some in views])
    is_varied = [len(np.unique(some.round(3), axis=0)) >= _LEAST_TILTS for some in views]
    normals = axes[(values[:, 0] < _FLAT) & (values[:, 1] > _WIDE) & is_varied, :, 0]
    return len(normals) > len(groups) / 2 and np.linalg.eigvalsh(normals.T @ normals)[-1] < _ONE_AXIS * len(normals)
