"""The contrast transfer function, in RELION's convention."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np


def wavelength_angstrom(voltage_kv: np.ndarray) -> np.ndarray:
    volts = voltage_kv * 1e3
    return 12.2643247 / np.sqrt(volts * (1 + volts * 0.978466e-6))


@dataclass(frozen=True)
class Ctf:
    """The CTF of n particles: sin of `coefficients` (n, 5) times (kx², ky², kx ky, k⁴, 1)."""

    coefficients: np.ndarray
    b_factors: np.ndarray  # Å²
    defocus_angstrom: np.ndarray
    scales: np.ndarray | None = None

    @staticmethod
    def from_parameters(
        defocus_u: np.ndarray,
        defocus_v: np.ndarray,
        angle_degrees: np.ndarray,
        voltage_kv: np.ndarray,
        cs_mm: np.ndarray,
        amplitude_contrast: np.ndarray,
        phase_degrees: np.ndarray,
        b_factors: np.ndarray,
        scales: np.ndarray | None = None,
    ) -> Ctf:
        wavelength, angle = wavelength_angstrom(voltage_kv), 2 * np.radians(angle_degrees)
        mean, half = (defocus_u + defocus_v) / 2, (defocus_u - defocus_v) / 2
        scale = np.pi * wavelength
        terms = np.broadcast_arrays(
            scale * (mean + half * np.cos(angle)),
            scale * (mean - half * np.cos(angle)),
            scale * 2 * half * np.sin(angle),
            -np.pi / 2 * cs_mm * 1e7 * wavelength**3,
            np.radians(phase_degrees) + np.arcsin(amplitude_contrast),
        )
        return Ctf(np.stack(terms, 1).astype(np.float32), b_factors.astype(np.float32), mean, scales)

    def with_defocus_times(self, factors: np.ndarray) -> Ctf:
        """Return the CTFs whose defocus is so many (n,) times as large."""
        coefficients = self.coefficients.copy()
        coefficients[:, :3] *= factors[:, None]
        return replace(self, coefficients=coefficients, defocus_angstrom=self.defocus_angstrom * factors)

    def evaluate(
        self, rows: np.ndarray | slice, frequencies: np.ndarray, phases: np.ndarray | None = None
    ) -> np.ndarray:
        """(rows, P) values at (2, P) `frequencies` in 1/Å, with (P,) further `phases` in radians."""
        kx, ky = frequencies.astype(np.float32)
        basis = np.array([kx * kx, ky * ky, kx * ky, (kx * kx + ky * ky) ** 2, np.ones_like(kx)], np.float32)
        phase = self.coefficients[rows] @ basis
        if phases is not None:
            phase += phases.astype(np.float32)
        values = np.sin(phase, out=phase)
        if self.scales is not None:
            values *= self.scales[rows, None].astype(np.float32)
        if self.b_factors[rows].any():
            values *= np.exp(np.outer(self.b_factors[rows], (basis[0] + basis[1]) / -4))
        return values
