"""Reading and copying Scipion's sets a column at a time.

Through Scipion's objects, a particle costs about a millisecond on its way in and out, several times
its classification. Here Scipion creates each table from one real particle, and SQLite moves the rest.
"""

from __future__ import annotations

import re
import sqlite3
from contextlib import closing
from dataclasses import dataclass, replace
from itertools import accumulate
from pathlib import Path
from typing import Any, Callable, Iterable, Sequence

from pwem.objects import Class3D, ParticleFlex, SetOfParticles, SetOfParticlesFlex, Transform
from pyworkflow.object import Float, Integer

from cryomaxcut.io.corrections import PRIOR

MATRIX = "_transform._matrix"
OF_ONE_RUN = re.compile(r"_cmc(Motion|Part|Probability)\d+|_cmcSubunit\w*")  # another run has more or fewer


def _uri(path: str) -> str:
    return f"{Path(path).resolve().as_uri()}?mode=ro"


def _prefix(items: Any) -> str:
    name = (items.getPrefix() or "").strip().rstrip("_")
    return f"{name}_" if name else ""


def _column_names(database: sqlite3.Connection, prefix: str) -> dict[str, str]:
    rows = database.execute(f"SELECT label_property, column_name FROM {prefix}Classes")
    return {label: column for label, column in rows if label != "self"}


def read_columns(items: Any, labels: Iterable[str] = ()) -> dict[str, list]:
    """ "id", and those of the attributes `labels` that the set has, for its enabled items."""
    if items.isEmpty():
        return {"id": []}
    with closing(sqlite3.connect(_uri(items.getFileName()), uri=True, timeout=600)) as database:
        known = _column_names(database, _prefix(items))
        columns = {"id": "id", **{label: known[label] for label in labels if label in known}}
        rows = database.execute(
            f"SELECT {', '.join(columns.values())} FROM {_prefix(items)}Objects WHERE enabled ORDER BY id"
        ).fetchall()
    return {label: [row[index] for row in rows] for index, label in enumerate(columns)}


@dataclass(frozen=True)
class Selection:
    """Some particles of the set stored in `file` under `prefix`, with new values for some attributes."""

    file: str
    prefix: str
    example: Any  # one particle of that set
    ids: Sequence[int]
    changes: dict[str, Sequence]
    new_ids: Sequence[int] | None = None  # if they are not to keep theirs

    @staticmethod
    def of(items: Any, ids: Sequence[int], changes: dict[str, Sequence]) -> Selection:
        return Selection(items.getFileName(), _prefix(items), items.getFirstItem().clone(), ids, changes)


def renumbered(selections: Sequence[Selection]) -> list[Selection]:
    """Return the same particles with ids from 1, so that each can be there several times."""
    ends = accumulate(len(one.ids) for one in selections)
    return [replace(one, new_ids=range(end - len(one.ids) + 1, end + 1)) for one, end in zip(selections, ends)]


def _start(target: SetOfParticles, selections: Sequence[Selection]) -> Callable[[], None]:
    """Let Scipion create the table of `target`. Returns what fills it, to be called once it is written."""
    first = selections[0]
    example = ParticleFlex() if isinstance(target, SetOfParticlesFlex) else type(first.example)()
    stale = [name for name, _ in first.example.getAttributes() if OF_ONE_RUN.fullmatch(name)]  # an earlier run's
    if MATRIX in first.changes:  # RELION would search around the old poses
        stale += [name for name, _ in first.example.getAttributes() if PRIOR.fullmatch(name[1:])]
    example.copy(first.example, ignoreAttrs=stale)
    for label, values in first.changes.items():
        if label == MATRIX:
            example.setTransform(Transform())
        elif not (isinstance(values[0], str) or "." in label):  # a CTF has its numbers, and a `ParticleFlex` its texts
            setattr(example, label, Integer(0) if isinstance(values[0], int) else Float(0))
    target._size.set(1)  # an empty set would open the image, to learn the dimensions that it already has
    target.append(example)
    target._size.set(sum(len(selection.ids) for selection in selections))
    file, prefix = target.getFileName(), _prefix(target)
    return lambda: _fill(file, prefix, selections)


def _fill(file: str, prefix: str, selections: Sequence[Selection]) -> None:
    with closing(sqlite3.connect(Path(file).resolve().as_uri(), uri=True, timeout=600)) as database:
        columns = _column_names(database, prefix)
        example = dict(
            zip(columns, database.execute(f"SELECT {', '.join(columns.values())} FROM {prefix}Objects").fetchone())
        )
        database.execute(f"DELETE FROM {prefix}Objects")
        for selection in selections:
            database.commit()
            database.execute("ATTACH DATABASE ? AS source", (_uri(selection.file),))
            origins = {
                label: f"s.{column}" for label, column in _column_names(database, f"source.{selection.prefix}").items()
            }
            origins.update({label: f"c.v{index}" for index, label in enumerate(selection.changes)})
            database.execute(
                "CREATE TEMP TABLE changes (id INTEGER PRIMARY "
                f"KEY, old INTEGER{''.join(f', v{i}' for i in range(len(selection.changes)))})"
            )
            database.executemany(
                f"INSERT INTO changes VALUES (?, ?{', ?' * len(selection.changes)})",
                zip(selection.new_ids or selection.ids, selection.ids, *selection.changes.values()),
            )
            database.execute(
                f"INSERT INTO main.{prefix}Objects (id, enabled, label, comment, creation, "
                f"{', '.join(columns.values())}) "
                "SELECT c.id, 1, s.label, s.comment, datetime('now'), "
                f"{', '.join(origins.get(label, '?') for label in columns)} "
                f"FROM changes c JOIN source.{selection.prefix}Objects s ON s.id = c.old",
                [example[label] for label in columns if label not in origins],
            )
            database.execute("DROP TABLE changes")
            database.commit()
            database.execute("DETACH DATABASE source")


def fill_particles(target: SetOfParticles, selections: Sequence[Selection]) -> None:
    fill = _start(target, selections)
    target.write()
    fill()


def fill_classes(
    classes: Any, like: SetOfParticles, members: dict[int, list[Selection]], volumes: dict[int, Any]
) -> None:
    """Give the empty SetOfClasses3D a class for each number in `members`, with the properties of `like`."""
    fills = []
    for number, selections in members.items():
        item = Class3D(objId=number)
        item.copyInfo(like)
        item.setDim(like.getDim())
        item.setHasCTF(like.hasCTF())
        item.setAcquisition(like.getAcquisition())
        item.setRepresentative(volumes[number].clone())
        classes.append(item)
        fills.append(_start(item, selections))
        classes.update(item)
    classes.write()
    for fill in fills:
        fill()
