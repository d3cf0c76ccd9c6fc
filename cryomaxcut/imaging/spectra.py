"""Cropped particles: the Fourier pixels and CTFs that the default method works on."""

from __future__ import annotations

import tempfile
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import IO, Iterator, Protocol

import numpy as np

from ..kernels.cores import Cores
from ..kernels.visit import Images

BYTES_PER_PIXEL = 12


class Blocks(Protocol):
    """Particles that can be visited a block at a time, again and again."""

    def __len__(self) -> int: ...

    def blocks(self) -> Iterator[tuple[slice, Spectra]]:
        """Each with its rows."""


@dataclass(frozen=True)
class Spectra:
    values: np.ndarray  # (n, P) complex64, not centred
    ctf: np.ndarray  # (n, P) float32

    def __len__(self) -> int:
        return len(self.values)

    @staticmethod
    def joined(parts: list[Spectra], pixels: int) -> Spectra:
        """The rows of any number of `parts`, which have so many `pixels`."""
        parts = parts or [Spectra(np.empty((0, pixels), np.complex64), np.empty((0, pixels), np.float32))]
        return Spectra(np.concatenate([part.values for part in parts]), np.concatenate([part.ctf for part in parts]))

    def take(self, rows: np.ndarray | slice, pixels: int | None = None) -> Spectra:
        """A copy of some rows, cropped to their first `pixels`."""
        values, ctf = self.values[rows, :pixels], self.ctf[rows, :pixels]
        return Spectra(values.copy(), ctf.copy()) if isinstance(rows, slice) else Spectra(values, ctf)

    def merged(self, other: Spectra, mine: np.ndarray) -> Spectra:
        """These rows where the booleans `mine` are true, and elsewhere those of `other`."""
        if not len(other):
            return self
        values, ctf = (np.empty((len(mine), array.shape[1]), array.dtype) for array in (self.values, self.ctf))
        for rows, source in ((mine, self), (~mine, other)):
            values[rows], ctf[rows] = source.values, source.ctf
        return Spectra(values, ctf)

    def scale(self, image_gains: np.ndarray, ctf_gains: np.ndarray, groups: np.ndarray) -> None:
        """Multiply each particle, in place, by its group's row of the (groups, >= P) gains."""
        self.release()
        for array, gains in ((self.values, image_gains), (self.ctf, ctf_gains)):
            gains = gains[:, : array.shape[1]].astype(np.float32)
            for start in range(0, len(self), 512):
                array[start : start + 512] *= gains[0] if len(gains) == 1 else gains[groups[start : start + 512]]

    def blocks(self) -> Iterator[tuple[slice, Spectra]]:
        yield slice(0, len(self)), self

    def held_by(self, processor: Cores) -> Images:
        """Return the images where the `processor` reaches them fastest. They stay there for as long as they exist."""
        if not self._held:
            self._held.extend(map(processor.hold, (self.values, self.ctf)))
        return Images(self._held[0], self._held[1], np.arange(len(self)))

    def release(self) -> None:
        """Drop any copy on a GPU. Whoever changes the images in place must call this."""
        self._held.clear()

    @cached_property
    def _held(self) -> list[np.ndarray]:
        return []


class _Part(Spectra):
    """Some rows and the first pixels of other spectra. A pass reads them in place, and other uses copy them."""

    def __init__(self, whole: Spectra, rows: np.ndarray | slice = slice(None), pixels: int | None = None) -> None:
        self._whole, self._rows, self._pixels = whole, rows, pixels

    def __len__(self) -> int:
        return len(np.arange(len(self._whole))[self._rows])

    @cached_property
    def values(self) -> np.ndarray:  # type: ignore[override]
        return self._whole.values[self._rows, : self._pixels]

    @cached_property
    def ctf(self) -> np.ndarray:  # type: ignore[override]
        return self._whole.ctf[self._rows, : self._pixels]

    def held_by(self, processor: Cores) -> Images:
        images = self._whole.held_by(processor)
        return images._replace(rows=images.rows[self._rows])


@dataclass(frozen=True)
class Selection:
    """Some of the particles of a `source`, without a copy of them all."""

    source: Blocks
    chosen: np.ndarray  # booleans

    def __len__(self) -> int:
        return int(np.count_nonzero(self.chosen))

    def blocks(self) -> Iterator[tuple[slice, Spectra]]:
        """Each with its rows. None is empty."""
        start = 0
        for rows, block in self.source.blocks():
            if (chosen := self.chosen[rows]).any():
                part = block if chosen.all() else _Part(block, chosen)
                yield slice(start, start + len(part)), part
                start += len(part)


@dataclass(frozen=True)
class Cropped:
    """The first `pixels` of the particles of a `source`, without a copy of them all."""

    source: Blocks
    pixels: int

    def __len__(self) -> int:
        return len(self.source)

    def blocks(self) -> Iterator[tuple[slice, Spectra]]:
        """Each with its rows."""
        return ((rows, _Part(block, pixels=self.pixels)) for rows, block in self.source.blocks())


class SpectraStore:
    """Blocks of spectra, in memory up to `budget_bytes` and then in a scratch file.

    The file has no name, so the system removes it however the process ends.
    """

    def __init__(self, budget_bytes: float, scratch: Path) -> None:
        self.room_bytes, self._scratch = budget_bytes, scratch
        self._blocks: list[Spectra | tuple[int, ...]] = []
        self._file: IO[bytes] | None = None
        self._count = 0

    def __len__(self) -> int:
        return self._count

    def append(self, block: Spectra) -> None:
        self._count += len(block)
        self.room_bytes -= block.ctf.size * BYTES_PER_PIXEL
        if self.room_bytes >= 0:
            self._blocks.append(block)
            return
        self._file = self._file or tempfile.TemporaryFile(dir=self._scratch)  # noqa: SIM115
        self._file.write(block.values.data)
        self._file.write(block.ctf.data)
        self._blocks.append(block.ctf.shape)

    def blocks(self) -> Iterator[tuple[slice, Spectra]]:
        start = 0
        if self._file:
            self._file.seek(0)
        for block in self._blocks:
            if not isinstance(block, Spectra):
                block = Spectra(np.empty(block, np.complex64), np.empty(block, np.float32))
                for array in (block.values, block.ctf):
                    self._file.readinto(array.data)  # type: ignore[union-attr]
            yield slice(start, start + len(block)), block
            start += len(block)

    def __enter__(self) -> SpectraStore:
        return self

    def __exit__(self, *_: object) -> None:
        self._blocks.clear()
        if self._file:
            self._file.close()
