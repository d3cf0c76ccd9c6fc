"""Polar Fourier rays of images, denoised and compressed so that comparing two is a short dot product."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import fft

from ..imaging.disc import Disc, to_images
from ..imaging.noise import background_power, soft_circle

RAYS = 96  # around the whole circle; the second half are the first's conjugates
_DIMENSIONS = 10  # kept of the real part of a ray, and of the imaginary part
# The exact ratio has exponent 1, and lets an image's one most unusual ray win against every partner.
# Nearer 0 it becomes a plain distance: slightly fewer lines are right, but the wrong ones scatter.
_TEMPER = 0.55
_MOST_CERTAIN = 0.98  # rays a few degrees apart never agree perfectly, however clean


def polar_transform(values: np.ndarray, pixels: Disc) -> np.ndarray:
    """(n, RAYS / 2, radius) complex rays of the masked images whose `pixels` are `values`."""
    import finufft

    box, radius = 2 * pixels.radius + 2, pixels.radius
    angles, radii = np.arange(RAYS // 2) * 2 * np.pi / RAYS, np.arange(1, radius + 1) * 2 * np.pi / box
    y, x = (np.outer(axis(angles), radii).astype(np.float32).ravel() for axis in (np.sin, np.cos))
    mask, rays = soft_circle(box, 0.44), np.empty((len(values), len(x)), np.complex64)
    for start in range(0, len(values), 1024):
        images = to_images(values[start : start + 1024], pixels, box)
        images -= (images * (1 - mask)).sum((1, 2), keepdims=True) / (1 - mask).sum()
        rays[start : start + 1024] = finufft.nufft2d2(
            y, x, np.ascontiguousarray(images * mask, np.complex64), eps=1e-3, isign=-1, nthreads=1
        )
    return rays.reshape(len(values), RAYS // 2, radius) / np.float32(box)


@dataclass(frozen=True)
class Rays:
    """Under a Gaussian prior learned from the images, the log-likelihood ratio that two rays are one
    line is  even·even ± odd·odd + bias + bias,  with the minus for opposite directions."""

    denoised: np.ndarray  # (n, RAYS / 2, radius) complex
    mean: np.ndarray  # (radius,) of the real parts
    bases: np.ndarray  # (2, radius, D), for the real and the imaginary part
    certainty: np.ndarray  # (2, D): the share of each coefficient's variance that is signal

    def features(self, shift: float = 0.0, rows: slice = slice(None), stride: int = 1) -> np.ndarray:
        """(n, rays, 2 D + 1): even and odd coefficients, then the bias, with `shift` along the ray undone."""
        rays = self.denoised[rows, ::stride]
        if shift:
            rays = rays * np.exp(-2j * np.pi * shift * np.arange(1, rays.shape[2] + 1)).astype(np.complex64)
        flat, certainty = rays.reshape(-1, rays.shape[2]), self.certainty.ravel()
        scaled = np.c_[(flat.real - self.mean) @ self.bases[0], np.ascontiguousarray(flat.imag) @ self.bases[1]]
        scaled *= np.sqrt(certainty / (1 - certainty**2))
        return (
            np.c_[scaled, -0.5 * scaled**2 @ certainty**_TEMPER]
            .reshape(*rays.shape[:2], -1)
            .astype(np.float32, copy=False)
        )


def learn_rays(values: np.ndarray, pixels: Disc) -> Rays:
    """Wiener-filter each angular harmonic (steerable PCA), which lets a ray borrow from its neighbours."""
    radius = pixels.radius
    values = values / np.sqrt(background_power(values, pixels))[pixels.shell - 1].astype(np.float32)
    harmonics = _harmonics(polar_transform(values, pixels))
    mean = harmonics[0].mean(0)
    harmonics[0] -= mean
    signal, explained = np.zeros((2, 2, radius, radius))
    for m, (data, noise) in enumerate(zip(harmonics, _noise_covariances(pixels))):
        count = 2 if m else 1  # real numbers in a coefficient, and harmonics that it stands for
        gain, prior = _wiener(_covariance(data), noise, 1 / (count * len(data)))
        data[:] = data @ gain.T.astype(np.complex64)
        signal[m % 2] += count * prior
        explained[m % 2] += count * gain @ prior
    harmonics[0] += mean
    hartley = fft.irfft(harmonics, RAYS, axis=0, norm="forward").transpose(1, 0, 2)
    front, back = hartley[:, : RAYS // 2], hartley[:, RAYS // 2 :]
    bases, certainty = zip(*map(_canonical_basis, signal, explained))
    return Rays(
        ((front + back) / 2 + 0.5j * (front - back)).astype(np.complex64),
        mean.real,
        np.array(bases, np.float32),
        np.array(certainty, np.float32),
    )


@lru_cache(maxsize=2)
def _noise_covariances(pixels: Disc) -> list[np.ndarray]:
    """Of each harmonic of white noise, exactly: from every Fourier pixel on its own."""
    basis = np.eye(2 * len(pixels), dtype=np.float32).view(np.complex64) * np.float32(len(pixels) ** 0.5)
    return [_covariance(data) for data in _harmonics(polar_transform(basis, pixels))]


def _harmonics(rays: np.ndarray) -> np.ndarray:
    """(m, n, radius). Even harmonics make up the rays' real parts, odd ones their imaginary parts."""
    hartley = np.concatenate([rays.real + rays.imag, rays.real - rays.imag], 1)
    return np.ascontiguousarray(fft.rfft(hartley, axis=1, norm="forward").transpose(1, 0, 2))


def _covariance(data: np.ndarray) -> np.ndarray:
    return (data.conj().T @ data).real.astype(float) / len(data)


def _whitener(covariance: np.ndarray, cutoff: float) -> tuple[np.ndarray, np.ndarray]:
    values, vectors = np.linalg.eigh(covariance)
    kept = values > max(cutoff * values[-1], 1e-30)
    return vectors[:, kept] / np.sqrt(values[kept]), vectors[:, kept] * np.sqrt(values[kept])


def _wiener(covariance: np.ndarray, noise: np.ndarray, per_sample: float) -> tuple[np.ndarray, np.ndarray]:
    """The filter and the signal's covariance. Eigenvalues within the Marchenko-Pastur edge are noise."""
    whiten, colour = _whitener(noise, 0.02)
    values, vectors = np.linalg.eigh(whiten.T @ covariance @ whiten)
    ratio = len(values) * per_sample
    centre = values - 1 - ratio
    spikes = np.where(values > (1 + ratio**0.5) ** 2, (centre + np.sqrt(np.maximum(centre**2 - 4 * ratio, 0))) / 2, 0)
    shapes = colour @ vectors
    return (shapes * (spikes / (1 + spikes))) @ (whiten @ vectors).T, (shapes * spikes) @ shapes.T


def _canonical_basis(signal: np.ndarray, explained: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    whiten, _ = _whitener(signal, 1e-4)
    shares, vectors = np.linalg.eigh(whiten.T @ explained @ whiten)
    shares, vectors = np.maximum(shares[::-1][:_DIMENSIONS], 1e-6), vectors[:, ::-1][:, :_DIMENSIONS]
    missing = _DIMENSIONS - len(shares)
    return np.pad(whiten @ vectors / np.sqrt(shares), ((0, 0), (0, missing))), np.pad(
        np.minimum(shares, _MOST_CERTAIN), (0, missing)
    )
