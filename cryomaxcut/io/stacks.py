"""From rlnImageName to pixels."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..errors import InputError
from .mrc import MrcFile, open_mrc
from .star import Table


@dataclass(frozen=True)
class Stacks:
    files: list[MrcFile]
    file_of: np.ndarray  # (n,) into `files`
    index: np.ndarray  # (n,) from 0

    @property
    def boxes(self) -> np.ndarray:
        return np.array([file.shape[0] for file in self.files])[self.file_of]

    def read(self, rows: np.ndarray) -> np.ndarray:
        """(rows, box, box) float32 images, for rows of one box size."""
        file_of = self.file_of[rows]
        if (file_of == file_of[0]).all():
            return self.files[file_of[0]].read(self.index[rows])
        images = np.empty((len(rows), *self.files[file_of[0]].shape), np.float32)
        for number in np.unique(file_of):
            images[file_of == number] = self.files[number].read(self.index[rows[file_of == number]])
        return images


def find_stacks(table: Table, star_path: Path) -> Stacks:
    """Find and check every stack that `table` names, before any image is read."""
    numbers: dict[str, int] = {}
    stack_numbers, positions = [], []
    for row, text in enumerate(table.texts("rlnImageName")):
        position, at, name = text.partition("@")
        if at and position.isdecimal() and 0 < (number := int(position)) < 2**62:
            positions.append(number - 1)
        elif at and "/" not in position:
            raise InputError(f"{star_path}: rlnImageName '{text}' in row {row + 1} is not N@stack with N from 1.")
        else:
            name = text
            positions.append(-1)
        stack_numbers.append(numbers.setdefault(name, len(numbers)))
    file_of, index = np.array(stack_numbers), np.array(positions)
    folders = [star_path.absolute().parent, *star_path.absolute().parent.parents, *star_path.resolve().parents]
    paths = [_resolve(name, folders, star_path) for name in numbers]
    distinct = {path: number for number, path in enumerate(dict.fromkeys(paths))}
    files = [open_mrc(path) for path in distinct]
    file_of = np.array([distinct[path] for path in paths], np.int32)[file_of]
    for file in files:
        if file.shape[0] != file.shape[1]:
            raise InputError(f"{file.path}: images are {file.shape[1]} x {file.shape[0]} pixels; they must be square.")
    counts = np.array([file.count for file in files])[file_of]
    for row in np.flatnonzero((index >= counts) | ((index < 0) & (counts > 1)))[:1]:
        stack = f"{files[file_of[row]].path}, which holds {counts[row]} images"
        if index[row] < 0:
            raise InputError(
                f"{star_path}: row {row + 1} gives no image number (N@) for {stack}. Subtomograms are not supported."
            )
        raise InputError(f"{star_path}: row {row + 1} asks for image {index[row] + 1} of {stack}.")
    return Stacks(files, file_of, np.maximum(index, 0))


def plain_name(name: str) -> str:
    """A file name without Scipion's format hint."""
    return name.rpartition(":")[0] if name.endswith((":mrc", ":mrcs")) else name


def _resolve(name: str, folders: list[Path], star_path: Path) -> Path:
    name = plain_name(name)
    here = Path(name) if _is_file(Path(name)) else None
    near = next((folder / name for folder in folders if _is_file(folder / name)), None)
    if here and near and not here.samefile(near) and _start(here) != _start(near):
        raise InputError(
            f"{star_path}: the stack '{name}' is ambiguous: {here.absolute()} and {near} differ. "
            "Run from the folder that holds the right one, or give full paths."
        )
    found = here or near
    if found is None:
        raise InputError(
            f"{star_path}: the stack '{name}' is missing. It was looked for in the working directory, "
            "the STAR file's folder and its parents."
        )
    return found.resolve()


def _is_file(path: Path) -> bool:
    try:
        return path.is_file()
    except OSError:
        return False


def _start(path: Path) -> bytes:
    with open(path, "rb") as file:
        return file.read(1 << 16)
