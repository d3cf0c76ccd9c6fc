"""What the classes leave in each image: the features that tell junk, and each particle's level of noise."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import polygamma

from ..imaging.disc import to_images
from ..imaging.molecule import centre_of_mass, image_radius
from ..imaging.noise import soft_circle
from ..imaging.spectra import Spectra
from ..kernels.likelihood import FREE_CONTRAST, Expectations
from .e_step import Fit, stream_residuals

_SOUGHT_STRUCTURE = 0.3  # over the molecule's energy: the filter is matched to the faintest junk that leaves any
_LEAST_SIGNAL = 0.5  # of the mean: junk is no smaller for being nearest to an empty class
_CHUNK = 128  # images that stay in the cache
_LEAST_NOISE = 0.5  # over the usual: an image with even less has probably been filtered, and its signal with it


class OutlierFeatures(NamedTuple):
    """One row for each particle, as it compares with its most probable class."""

    labels: np.ndarray
    contrast: np.ndarray  # without a prior
    power: np.ndarray  # of the class's slice, over the noise: the precision of `contrast`
    residual: np.ndarray  # energy that is left where the molecule is and at its frequencies, over that of unit noise
    signal: np.ndarray  # the slice's energy, measured like `residual`

    def take(self, rows: np.ndarray) -> OutlierFeatures:
        """Return the features of some `rows` of the particles."""
        return OutlierFeatures._make(column[rows] for column in self)


class _Window(NamedTuple):
    """Where, and at which frequencies, the residual is measured."""

    area: float  # in pixels, of the circle that holds the consensus
    gain: np.ndarray  # (P,) with which unit noise has an energy of 1 there
    signal: float  # that energy for a slice of the molecule whose squared norm is 1
    freedom: float  # how many independent numbers it sums


def measure_features(fit: Fit) -> OutlierFeatures:
    """Return the features of this rank's particles. This takes a pass over them."""
    sample, lattice = fit.sample, fit.sample.lattice
    window, (residual, areas) = _window(fit), np.empty((2, len(sample)))
    centres, radii = _circles(fit)

    def keep(rows: slice, _: Spectra, expectations: Expectations) -> None:
        def measure(start: int) -> None:
            few = slice(start, start + _CHUNK)
            x, y = ((lattice.axis - place[:, None]).astype(np.float32) ** 2 for place in centres[rows][few].T)
            area = np.clip((radii[rows][few, None, None] - np.sqrt(y[:, :, None] + x[:, None])) * 10 + 0.5, 0, 1) ** 2
            images = to_images(expectations.residuals[few] * window.gain, lattice.disc, lattice.size)
            residual[rows][few], areas[rows][few] = np.einsum("nyx,nyx,nyx->n", images, images, area), area.sum((1, 2))

        sample.executor.map(measure, range(0, len(expectations.residuals), _CHUNK))

    stream_residuals(sample, fit.estimate, keep, plain=True)
    scales = window.area / areas
    contrast, power = fit.free_contrast
    if sample.subtracted:  # an empty class gives it no meaning
        contrast = np.ones(len(sample))
    signal = (power - FREE_CONTRAST) * fit.state.noise_variance * window.signal * scales
    signal = np.maximum(signal, _LEAST_SIGNAL * fit.mean(signal))
    return OutlierFeatures(fit.labels, contrast, power, residual * scales + 1e-9, signal)


def _circles(fit: Fit) -> tuple[np.ndarray, np.ndarray]:
    """Return the (N, 2) centres and (N,) radii of the circles that hold the image of each particle's class.

    A small molecule's neighbours lie where a larger one has density of its own.
    """
    lattice, labels = fit.sample.lattice, fit.labels
    maps = [fit.model.consensus] * fit.model.classes if fit.sample.subtracted else fit.model.class_maps
    centres = np.array([centre_of_mass(lattice, volume) for volume in maps])
    radii = np.array([image_radius(lattice, *pair) for pair in zip(maps, centres)], np.float32)
    return np.einsum("na,nab->nb", centres[labels, ::-1], fit.poses.rotations[:, :, :2]), radii[labels]


def noise_variances(fit: Fit, residual: np.ndarray) -> np.ndarray:
    """Return each particle's noise, as far as the (N,) `residual` energies differ by more than chance.

    Thick ice would else pass for a class. Their mean is 1, or more if the noise is stronger on the molecule than
    around it, as in images that were masked.
    """
    logs = np.log(residual) - fit.mean(np.log(residual))
    by_chance = polygamma(1, _window(fit).freedom / 2)
    true_share = max(1 - by_chance / max(float(fit.mean(logs**2)), 1e-9), 0)
    noise = np.maximum(np.exp(true_share * logs), _LEAST_NOISE)
    on_molecule, of_whitening = float(fit.mean(residual / noise)), 1 / max(float(fit.mean(noise)), _LEAST_NOISE)
    return noise * max(on_molecule, of_whitening)


def _window(fit: Fit) -> _Window:
    lattice, consensus = fit.sample.lattice, fit.model.consensus
    area = soft_circle(lattice.size, image_radius(lattice, consensus)) ** 2
    numbers = 2 * np.bincount(lattice.disc.shell)[1:]
    energy = np.bincount(lattice.shell.ravel(), fit.sample.energies(consensus).ravel())[1:-1] + 1e-9
    ratio = _SOUGHT_STRUCTURE * energy / (numbers * area.mean())
    weights = ratio / (1 + ratio)
    weights /= (weights @ numbers) * area.mean()
    gain = np.sqrt(weights / 2)[lattice.disc.shell - 1].astype(np.float32)
    return _Window(
        float(area.sum()), gain, weights @ energy / energy.sum(), 1 / (weights**2 @ numbers * np.mean(area**2))
    )
