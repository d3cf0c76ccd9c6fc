"""From rlnImageName to pixels."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Iterator

import numpy as np

from ..errors import InputError
from ..options import MAX_BOX, MIN_BOX
from .locating import Locator
from .mrc import MrcFile, Stamp, open_mrc
from .star import Table


@dataclass(frozen=True)
class Stacks:
    files: list[MrcFile]
    file_of: np.ndarray  # (n,) into `files`
    index: np.ndarray  # (n,) from 0
    paths: dict[str, Path]  # of each name in the table

    @property
    def boxes(self) -> np.ndarray:
        return self.boxes_of(slice(None))

    def boxes_of(self, rows: np.ndarray | slice) -> np.ndarray:
        """Return the pixels across the images of some rows."""
        return np.array([file.shape[0] for file in self.files])[self.file_of[rows]]

    @property
    def rank_of(self) -> np.ndarray:
        """(n,) the place of each row's stack among all, by name."""
        return np.argsort(np.argsort([str(file.path) for file in self.files]))[self.file_of]

    def as_seen_here(self) -> Stacks:
        """Return the stacks for another rank, whose machine may have copies of its own with other stamps."""
        return replace(self, files=[replace(file, stamp=Stamp.of(file.path)) for file in self.files])

    def each(self, rows: np.ndarray) -> Iterator[np.ndarray]:
        """Yield the images of `rows` one by one."""
        return (self.read(row[None])[0] for row in rows)

    def read(self, rows: np.ndarray) -> np.ndarray:
        """(rows, box, box) float32 images, for rows of one box size."""
        file_of = self.file_of[rows]
        if (file_of == file_of[0]).all():
            return self.files[file_of[0]].read(self.index[rows])
        images = np.empty((len(rows), *self.files[file_of[0]].shape), np.float32)
        for number in np.unique(file_of):
            images[file_of == number] = self.files[number].read(self.index[rows[file_of == number]])
        return images


def find_stacks(table: Table, locator: Locator) -> Stacks:
    """Find and check every stack that `table` names, before any image is read."""
    star_path = locator.table
    numbers: dict[str, int] = {}
    stack_numbers, positions = [], []
    for row, text in enumerate(table.texts("rlnImageName")):
        position, at, name = text.partition("@")
        if at and position.isdecimal() and 0 < (number := int(position)) < 2**62:
            positions.append(number - 1)
        elif (at and "/" not in position) or not text.strip("/.>"):
            raise InputError(f"{star_path}: rlnImageName '{text}' in row {row + 1} is not N@stack with N from 1.")
        else:
            name = text
            positions.append(-1)
        stack_numbers.append(numbers.setdefault(name, len(numbers)))
    file_of, index = np.array(stack_numbers), np.array(positions)
    found = dict(zip(numbers, locator.paths(numbers)))
    paths = [path.resolve() for path in found.values()]
    distinct = {path: number for number, path in enumerate(dict.fromkeys(paths))}
    files = [open_mrc(path) for path in distinct]
    file_of = np.array([distinct[path] for path in paths], np.int32)[file_of]
    for file in files:
        if file.shape[0] != file.shape[1]:
            raise InputError(f"{file.path}: images are {file.shape[1]} x {file.shape[0]} pixels; they must be square.")
        if file.shape[0] > MAX_BOX:
            raise InputError(f"{file.path}: the box is {file.shape[0]} pixels; it must be from {MIN_BOX} to {MAX_BOX}.")
    counts = np.array([file.count for file in files])[file_of]
    for row in np.flatnonzero((index >= counts) | ((index < 0) & (counts > 1)))[:1]:
        stack = f"{files[file_of[row]].path}, which holds {counts[row]} images"
        if index[row] < 0:
            raise InputError(
                f"{star_path}: row {row + 1} gives no image number (N@) for {stack}. Subtomograms are not supported."
            )
        raise InputError(f"{star_path}: row {row + 1} asks for image {index[row] + 1} of {stack}.")
    return Stacks(files, file_of, np.maximum(index, 0), found)
