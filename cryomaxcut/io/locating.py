"""Where the stacks are that a table names, after other programs and moved projects have had their way."""

from __future__ import annotations

import difflib
import os
import unicodedata
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath
from typing import Iterable, Iterator

from ..errors import InputError
from .places_of_stacks import Place, digest

_OTHER_SUFFIX = {".mrc": ".mrcs", ".mrcs": ".mrc"}  # RELION wants the second, and cryoSPARC writes the first
_ALIKE = 0.8  # of difflib's ratio: a slip of a letter or two passes
_MOST_LISTED = 50_000  # entries of a folder, in the search for a near match


def plain_name(name: str) -> str:
    """A file name without Scipion's format hint."""
    return name.rpartition(":")[0] if name.endswith((":mrc", ":mrcs")) else name


def _written(name: str) -> PurePosixPath:
    """Also without the mark of cryoSPARC's exports."""
    return PurePosixPath(os.path.expanduser(plain_name(name).lstrip(">")))


def _spellings(name: PurePosixPath) -> list[PurePosixPath]:
    """As it is, and as it was before Windows, macOS or a legacy code page had it."""
    text = os.fsencode(name).decode("cp1252", "replace") if "\ufffd" in _shown(name) else str(name)
    others = (unicodedata.normalize(form, text.replace("\\", "/")) for form in ("NFC", "NFD"))
    return list(dict.fromkeys([name, *map(PurePosixPath, others)]))


def _shown(name: PurePosixPath) -> str:
    return os.fsencode(name).decode(errors="replace")


def _tails(name: PurePosixPath) -> list[PurePosixPath]:
    """Without ever more of its first folders, down to the file's own name."""
    parts = [part for part in name.parts if part not in ("/", "//", "..")]
    return [PurePosixPath(*parts[start:]) for start in range(len(parts))]


def _suffixes(path: Path) -> list[Path]:
    return [path, path.with_suffix(_OTHER_SUFFIX[path.suffix])] if path.suffix in _OTHER_SUFFIX else [path]


def _first_file(paths: Iterable[Path]) -> Path | None:
    return next(filter(os.path.isfile, paths), None)


@dataclass
class Locator:
    """For the stacks of one table."""

    table: Path
    datadir: Path | None
    places: dict[str, Place]  # where an earlier run, which wrote the table, found them
    known: dict[str, Path] = field(default_factory=dict)  # those that were found for the tables that this one joins
    _guessed: dict[str, Path] = field(default_factory=dict)
    _folders_of: dict[str, Path | None] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.datadir and not os.path.isdir(self.datadir):
            raise InputError(f"{self.datadir}: is not a folder, as --datadir must be.")
        self._folders = list(dict.fromkeys([*self.table.absolute().parents, *self.table.resolve().parents]))

    def paths(self, names: Iterable[str]) -> list[Path]:
        """Absolute, but with their links."""
        found = {name: self._find(name).absolute() for name in names}
        name_of: dict[Path, PurePosixPath] = {}
        for name, path in found.items():
            other = name_of.setdefault(path, _written(name))
            if other != _written(name) and name not in self.known and not _may_be_one(other, _written(name), path):
                raise InputError(
                    f"{self.table}: the stacks '{_shown(other)}' and '{_shown(_written(name))}' would both be {path}. "
                    "Give the folder that holds both paths with --datadir."
                )
        return list(found.values())

    def warnings(self) -> list[str]:
        """Of the stacks that were not where the table says."""
        return [
            f"The stack '{_shown(_written(name))}' is not there, so {path} was used"
            + f", and likewise for {len(self._guessed) - 1:,} more" * (len(self._guessed) > 1)
            + ". If that is another file, give the right folder with --datadir."
            for name, path in list(self._guessed.items())[:1]
        ]

    def _find(self, name: str) -> Path:
        if name in self.known:
            return self.known[name]
        spellings = _spellings(_written(name))
        tails = [tail for spelling in spellings for tail in _tails(spelling)]
        if self.datadir and (given := _first_file(one for tail in tails for one in _suffixes(self.datadir / tail))):
            return given
        if (
            place := self.places.get(name)
            or self.places.get(plain_name(name))
            or self.places.get(name.rpartition("/")[0] + "/")
        ):
            return self._recorded(name, place, spellings)
        for spelling in spellings:
            if exact := self._exact(spelling):
                return exact
        self._refuse_dead_link(name, self._as_written(spellings))
        guess = _first_file(one for path in self._moved(spellings) for one in _suffixes(path))
        if guess is None:
            raise self._missing(name, list(self._moved(spellings)), self._where())
        self._guessed[name] = guess.absolute()
        return guess

    def _exact(self, name: PurePosixPath) -> Path | None:
        here, near = _first_file([Path(name)]), _first_file(folder / name for folder in self._folders)
        if here and near and not here.samefile(near) and digest(here) != digest(near):
            raise InputError(
                f"{self.table}: the stack '{_shown(name)}' is ambiguous: {here.absolute()} and {near} differ. "
                "Name the folder that holds the right one with --datadir."
            )
        return here or near

    def _as_written(self, spellings: list[PurePosixPath]) -> list[Path]:
        return [folder / name for name in spellings for folder in (Path.cwd(), *self._folders)]

    def _moved(self, spellings: list[PurePosixPath]) -> Iterator[Path]:
        """The likeliest first. A file's name alone is too weak a sign anywhere but beside the table."""
        yield from self._as_written(spellings)
        for tail in (tail for spelling in spellings for tail in _tails(spelling)):
            folders = [*self._folders[:-1], Path.cwd()] if len(tail.parts) > 1 else self._folders[:1]
            yield from (folder / tail for folder in folders)

    def _recorded(self, name: str, place: Place, spellings: list[PurePosixPath]) -> Path:
        """In the folder that has the very stack which the earlier run read, wherever that is now."""
        if place.name not in self._folders_of:
            moved = (path.parent for path in self._moved([*spellings, PurePosixPath(place.folder) / place.witness]))
            folders = (*place.folders(self.table), *moved)
            self._folders_of[place.name] = next(filter(place.is_in, folders), None)
        folder = self._folders_of[place.name]
        candidates = [(folder or Path(place.folder)) / spelling.name for spelling in spellings]
        if folder and (found := _first_file(one for path in candidates for one in _suffixes(path))):
            return found
        self._refuse_dead_link(name, candidates)
        if folder is None and os.path.isfile(witness := Path(place.folder, place.witness)):
            raise InputError(
                f"{self.table}: {witness} is no longer the stack that was classified. Give the folder that holds that "
                "one, or this one if it is meant, with --datadir."
            )
        where = f"{folder or place.folder}, where it was when this table was written"
        raise self._missing(name, candidates, where + "; a file of its name elsewhere counts only if it is the same")

    def _refuse_dead_link(self, name: str, paths: list[Path]) -> None:
        for link in (part for path in paths for part in (path, *path.parents)):
            if os.path.islink(link) and not os.path.exists(link):
                raise InputError(
                    f"{self.table}: the stack '{_shown(_written(name))}' is missing: {link} is a dead link to "
                    f"'{os.readlink(link)}'. No file is at {os.path.realpath(link)}."
                )

    def _where(self) -> str:
        given = f"{self.datadir.absolute()}, " if self.datadir else ""
        return (
            f"{given}the working directory {Path.cwd()}, the table's folder {self._folders[0]} and its parents, also "
            "without its first folders"
        )

    def _missing(self, name: str, looked: list[Path], where: str) -> InputError:
        if self.datadir:
            looked = [*(self.datadir / tail for tail in _tails(_written(name))), *looked]
            self._refuse_dead_link(name, looked)
        near = _near_match(looked)
        return InputError(
            f"{self.table}: the stack '{_shown(_written(name))}' is missing. It was looked for in {where}. "
            + f"A near match is {near}. " * bool(near)
            + "Give the folder of the stacks with --datadir."
        )


def _may_be_one(first: PurePosixPath, second: PurePosixPath, path: Path) -> bool:
    """Whether two names can mean one `path`: it ends with both, or they differ only in their suffix."""
    *ends, whole = (_tails(name.with_suffix(""))[0].parts for name in (first, second, PurePosixPath(path)))
    return ends[0] == ends[1] or all(whole[-len(end) :] == end for end in ends)


def _near_match(looked: list[Path]) -> Path | None:
    """A file of a like name in one of the folders that were `looked` in, or of the same name just below one."""
    name = looked[0].name
    entries: dict[str, Path] = {}
    for folder in dict.fromkeys(path.parent for path in looked):
        with suppress(OSError), os.scandir(folder) as listing:
            for _, entry in zip(range(_MOST_LISTED), listing):
                if entry.is_file():
                    entries.setdefault(entry.name.lower(), Path(entry.path))
                elif os.path.isfile(below := Path(entry.path, name)):
                    return below
    endings = [other for other in entries if other.endswith(f"_{name.lower()}") or name.lower().endswith(f"_{other}")]
    stacks = [other for other in entries if not other.endswith((".star", ".cs"))]
    return next(
        (entries[other] for other in endings or difflib.get_close_matches(name.lower(), stacks, 1, _ALIKE)), None
    )
