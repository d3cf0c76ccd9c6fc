"""Kernels that shift images by turning the phases of their Fourier pixels."""

from __future__ import annotations

import numpy as np

from .lanes import kernel

F = np.float32


@kernel
def unit_circle(turns: np.float32) -> tuple[np.float32, np.float32]:
    """Cosine and sine of `turns` within ±1/2, by polynomials of the half angle, which vectorise."""
    h = turns * F(np.pi)
    q = h * h
    sine = h * (F(1) + q * (F(-0.16666657) + q * (F(0.00833302) + q * (F(-0.00019807) + q * F(2.60e-6)))))
    cosine = F(1) + q * (F(-0.49999905) + q * (F(0.04166358) + q * (F(-0.00138537) + q * F(2.315e-5))))
    return cosine * cosine - sine * sine, F(2) * sine * cosine


@kernel
def centre_row(row: np.ndarray, points: np.ndarray, shift: np.ndarray, signs: np.ndarray, out: np.ndarray) -> None:
    """out = row * exp(-2πi k·shift), which undoes RELION's origin offset; conjugated where `signs` is -1.

    `row` and `out` are complex numbers seen as pairs of floats.
    """
    sx, sy = F(shift[0]), F(shift[1])
    for p in range(points.shape[1]):
        turns = F(points[0, p]) * sx + F(points[1, p]) * sy
        cosine, sine = unit_circle(turns - np.floor(turns + F(0.5)))
        real, imaginary = row[2 * p], row[2 * p + 1]
        out[2 * p], out[2 * p + 1] = real * cosine + imaginary * sine, (imaginary * cosine - real * sine) * signs[p]


@kernel
def centre_rows(values: np.ndarray, points: np.ndarray, shifts: np.ndarray, out: np.ndarray) -> None:
    ones = np.ones(points.shape[1], np.float32)
    for i in range(len(out)):
        centre_row(values[i], points, shifts[i], ones, out[i])
