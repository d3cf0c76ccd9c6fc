"""Sets junk apart: looks at what the classes leave in each image, and gives `Model.real` and `Model.noise` anew."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import polygamma

from ..imaging.disc import to_images
from ..imaging.molecule import image_radius
from ..imaging.noise import soft_circle
from ..imaging.spectra import Spectra
from ..kernels.likelihood import FREE_CONTRAST, Findings
from .assessment import Pass, Passing, glance, send_residuals
from .junk import Looks, Sieve, learn_sieve
from .model import Model

_SOUGHT_STRUCTURE = 0.3  # over the molecule's energy: the filter is matched to the faintest junk that leaves any
_LEAST_SIGNAL = 0.5  # of the mean: junk is no smaller for being nearest to an empty class
_MOST_LEARNED_FROM = 10_000  # particles
_CHUNK = 128  # images that stay in the cache
_UNCHANGED = (0.002, 0.02)  # mean changes in `real` and in the logarithm of `noise` that are not worth a new pass
_LEAST_NOISE = 0.5  # over the usual: an image with even less has probably been filtered, and its signal with it


class _Window(NamedTuple):
    """Where, and at which frequencies, the residual is measured."""

    area: np.ndarray  # (n, n) weights of the squared image
    gain: np.ndarray  # (P,) with which unit noise has an energy of 1 there
    signal: float  # that energy for a slice of the molecule whose squared norm is 1
    freedom: float  # how many independent numbers it sums


def _window(found: Pass) -> _Window:
    lattice, consensus = found.sample.lattice, found.model.consensus
    area, numbers = (
        soft_circle(lattice.size, image_radius(lattice, consensus)) ** 2,
        2 * np.bincount(lattice.disc.shell)[1:],
    )
    energy = np.bincount(lattice.shell.ravel(), found.sample.energies(consensus).ravel())[1:-1] + 1e-9
    ratio = _SOUGHT_STRUCTURE * energy / (numbers * area.mean())
    weights = ratio / (1 + ratio)
    weights /= (weights @ numbers) * area.mean()
    gain = np.sqrt(weights / 2)[lattice.disc.shell - 1].astype(np.float32)
    return _Window(area, gain, weights @ energy / energy.sum(), 1 / (weights**2 @ numbers * np.mean(area**2)))


def looks_of(found: Pass) -> Looks:
    """For this rank's particles."""
    sample, model, lattice = found.sample, found.model, found.sample.lattice
    window, residual = _window(found), np.empty(len(sample))

    def energy_of(residuals: np.ndarray) -> np.ndarray:
        rows = to_images(residuals * window.gain, lattice.disc, lattice.size).transpose(1, 0, 2)
        return np.sum(np.square(rows, out=rows) @ window.area[:, :, None], (0, 2))

    def keep(rows: slice, _: Spectra, findings: Findings) -> None:
        chunks = np.array_split(findings.residuals, len(findings.residuals) // _CHUNK + 1)
        residual[rows] = np.concatenate(sample.executor.map(energy_of, chunks))

    send_residuals(sample, model, keep, plain=True)
    contrast, power = found.free_contrast
    contrast = np.ones(len(sample)) if sample.subtracted else contrast  # an empty class gives it no meaning
    signal = (power - FREE_CONTRAST) * model.noise * window.signal
    signal = np.maximum(signal, _LEAST_SIGNAL * found.mean(signal))
    return Looks(found.probabilities.argmax(1), contrast, power, residual + 1e-9, signal)


def sieve_for(found: Pass, looks: Looks) -> Sieve:
    """Learned from the `looks` of all ranks."""
    sample = found.sample
    some = np.arange(sample.total)[sample.own] % (sample.total // _MOST_LEARNED_FROM + 1) == 0
    gathered = Looks._make(sample.executor.gather(column[some]) for column in looks)
    return learn_sieve(gathered, found.model.classes, not sample.subtracted, sample.executor)


def screening_of(found: Pass, known: tuple[Looks, Sieve] | None = None) -> Model:
    """The pass's model, with `real` and `noise` as the pass shows them. Its looks and their sieve may be `known`."""
    looks, sieve = known or (seen := looks_of(found), sieve_for(found, seen))
    found = replace(found, model=replace(found.model, real=sieve.real(looks) * found.model.most_real))
    return replace(found.model, noise=_noise(found, looks.residual))


def _noise(found: Pass, residual: np.ndarray) -> np.ndarray:
    """Each particle's noise, as far as the residuals differ by more than chance: thick ice would else pass for a class.

    Their mean is 1, or more if the noise is stronger on the molecule than around it, as in images that were masked.
    """
    logs = np.log(residual) - found.mean(np.log(residual))
    true_share = max(1 - polygamma(1, _window(found).freedom / 2) / max(float(found.mean(logs**2)), 1e-9), 0)
    noise = np.maximum(np.exp(true_share * logs), _LEAST_NOISE)
    return noise * max(float(found.mean(residual / noise)), 1 / max(float(found.mean(noise)), _LEAST_NOISE))


def screened(found: Pass, known: tuple[Looks, Sieve] | None = None, passing: Passing = glance) -> Pass:
    """The pass of `screening_of`: the same object, if that changes next to nothing."""
    if found.sample.is_cut_out:
        return found
    old, new = found.model, screening_of(found, known)
    changes = found.sample.mean(np.abs(np.c_[new.real - old.real, new.real * np.log(new.noise / old.noise)]))
    return found if np.all(changes < _UNCHANGED) else passing(found.sample, new)
