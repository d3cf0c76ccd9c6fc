"""Spectra of cubic maps, as scipy's rfftn lays them out, and the operations on them that go by shell.

A spectrum holds the Fourier coefficients of the box, so it can be cut to a smaller cube without changing the density.
"""

from __future__ import annotations

import numpy as np
from scipy import fft

from ..kernels.lanes import kernel

_PHASES = np.exp(2j * np.pi * np.arange(256) / 256).astype(np.complex64)


def to_spectrum(volume: np.ndarray) -> np.ndarray:
    """Return the spectrum of a cube."""
    return fft.rfftn(volume.astype(np.float32, copy=False), norm="forward")


def to_volume(spectrum: np.ndarray) -> np.ndarray:
    """Return the cube that has this spectrum."""
    return fft.irfftn(spectrum, (len(spectrum),) * 3, norm="forward")


def empty_spectrum(side: int) -> np.ndarray:
    """Return the spectrum of a cube of zeros."""
    return np.zeros((side, side, side // 2 + 1), np.complex64)


def side_for(radius: int, box: int) -> int:
    """Return the side of a cube that holds `radius` shells and is quick to transform, or else that of the `box`."""
    return min(2 * fft.next_fast_len(radius + 1, real=True), box)


def weighted(spectrum: np.ndarray, gains: np.ndarray, side: int | None = None) -> np.ndarray:
    """Return the spectrum times the `gains` of shells 0, 1, ..., and 0 beyond them, for a cube of any `side`."""
    out = empty_spectrum(side or len(spectrum))
    add_weighted(spectrum, gains, out)
    return out


def add_weighted(spectrum: np.ndarray, gains: np.ndarray, total: np.ndarray) -> None:
    """Add what `weighted` returns to a `total` spectrum."""
    _add_weighted(np.asarray(spectrum), gains.astype(np.float32), np.asarray(total))


def shell_sums(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return (5, shells from 0) sums: of the cross power, of each power, of the first's amplitude, and of 1.

    Like RELION's, they are over half of Fourier space, and end with the last shell that lies whole in the cube.
    """
    sums = np.zeros((5, (len(first) + 1) // 2))
    _sum_shells(np.asarray(first), np.asarray(second), sums)
    return sums


def with_random_phases(spectrum: np.ndarray, first_shell: int, rng: np.random.Generator) -> np.ndarray:
    """Return the spectrum with random phases from that shell on."""
    phases = _PHASES[np.frombuffer(rng.bytes(spectrum.size), np.uint8)].reshape(spectrum.shape)
    _keep_inner_phases(first_shell, phases)
    mates = -np.arange(len(spectrum))
    phases[:, :, 0] *= phases[:, :, 0][np.ix_(mates, mates)].conj()  # which keeps the map real
    return np.multiply(phases, spectrum, out=phases)


@kernel
def _shell(z: int, y: int, x: int) -> int:
    return int(np.sqrt(np.float32(z * z + y * y + x * x)) + np.float32(0.5))


@kernel
def _add_weighted(source: np.ndarray, gains: np.ndarray, total: np.ndarray) -> None:
    reach = min((min(len(source), len(total)) - 1) // 2, len(gains) - 1)
    for z in range(-reach, reach + 1):
        for y in range(-reach, reach + 1):
            row, out = source[z, y], total[z, y]
            for x in range(reach + 1):
                shell = _shell(z, y, x)
                if shell > reach:
                    break
                out[x] += row[x] * gains[shell]


@kernel
def _sum_shells(first: np.ndarray, second: np.ndarray, sums: np.ndarray) -> None:
    reach = sums.shape[1] - 1
    for z in range(-reach, reach + 1):
        for y in range(-reach, reach + 1):
            for x in range(reach + 1):
                shell = _shell(z, y, x)
                if shell > reach:
                    break
                a, b = np.complex128(first[z, y, x]), np.complex128(second[z, y, x])
                power = a.real * a.real + a.imag * a.imag
                sums[0, shell] += a.real * b.real + a.imag * b.imag
                sums[1, shell] += power
                sums[2, shell] += b.real * b.real + b.imag * b.imag
                sums[3, shell] += np.sqrt(power)
                sums[4, shell] += 1


@kernel
def _keep_inner_phases(first_shell: int, phases: np.ndarray) -> None:
    reach = min(first_shell, (len(phases) - 1) // 2)
    for z in range(-reach, reach + 1):
        for y in range(-reach, reach + 1):
            for x in range(reach + 1):
                if _shell(z, y, x) < first_shell:
                    phases[z, y, x] = 1
