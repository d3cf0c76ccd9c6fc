"""Where the residual images vary more than noise does: a 3D map of their squares, and its peaks."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter

from ..imaging.disc import disc, squared
from ..imaging.lattice import Lattice, separable
from ..imaging.molecule import without_spherical_mean
from ..imaging.spectra import Spectra
from ..kernels.gpu import processor_of
from ..kernels.likelihood import Expectations
from ..kernels.slices import LANES
from .e_step import refined_poses, stream_residuals
from .estimate import Estimate
from .sample import Sample

_RADIUS = 9  # shells of the map: two places must lie about a tenth of the box apart to give two peaks
_WIDTHS = (3.5, 7.0)  # shells: the Gaussian spectra of a domain and of a ligand
_REACH = 2  # in widths: beyond lies 2% of the power
_CHUNK = 128  # images that stay in the cache
_NOISE_BLUR = 0.12  # of the box: over this the squared noise is averaged
_FIRST_STRENGTH = 0.3  # of a new volume's slice, over the noise: near the faintest that single particles show
_BLOB = 1.2  # times the width that shows a peak best


class Peak(NamedTuple):
    """A local maximum of the variance."""

    z: float  # standard deviations of the noise
    place: np.ndarray  # (3,) z, y, x in fractions of the box, from its centre
    width: float  # of the Gaussian that shows it best, as a fraction of the box


def variance_peaks(sample: Sample, estimate: Estimate, near: np.ndarray, rng: np.random.Generator) -> list[Peak]:
    """Return the peaks of what an `estimate` leaves of the images, the highest first. This takes one pass.

    Of the peaks that the sample's symmetry relates, one is returned.
    """
    coarse, executor = Lattice(min(_RADIUS, sample.lattice.radius), sample.lattice.symmetry), sample.executor
    sums = executor.sum(_summed_squares(sample, estimate, coarse, rng))
    sums = np.array([coarse.symmetrised(own, executor) for own in sums])
    ramp = coarse.frequency * np.exp(-2 * (coarse.frequency / coarse.radius) ** 2) * coarse.passband
    fine = Lattice(2 * coarse.radius)
    volumes = fine.resampled(coarse.filtered(sums, ramp))
    volumes[:, 0] = without_spherical_mean(fine, volumes[:, 0])  # which neighbours raise, and the fitted poses lower
    noise = np.sqrt(separable(np.mean(volumes[:, 1:] ** 2, 1), fine.blur(_NOISE_BLUR)))
    scores = volumes[:, 0] / (noise + 1e-20)
    best = scores.max(0) * (fine.distance < 0.45)
    indices = np.argwhere((best == maximum_filter(best, 5)) & (best > 0))
    widths = 1 / (2 * np.pi * np.array(_WIDTHS))[scores.argmax(0)]
    peaks = [Peak(float(best[tuple(at)]), fine.axis[at], float(widths[tuple(at)])) for at in indices]
    voxels = (tuple(np.rint(peak.place * len(near)).astype(int) + len(near) // 2) for peak in peaks)
    kept: list[Peak] = []
    for peak in sorted((peak for peak, voxel in zip(peaks, voxels) if near[voxel] > 0.5), key=lambda peak: -peak.z):
        copies = (coarse.symmetry @ peak.place[::-1])[:, ::-1]
        if all(np.linalg.norm(copies - other.place, axis=1).min() > 2 / fine.size for other in kept):
            kept.append(peak)
    return kept


def gaussians_at(lattice: Lattice, peaks: list[Peak]) -> np.ndarray:
    """Return a Gaussian volume of height 1 at each peak."""
    axes = np.ix_(*[lattice.axis] * 3)
    squares = [sum((axis - at) ** 2 for axis, at in zip(axes, one.place)) / (_BLOB * one.width) ** 2 for one in peaks]
    return np.exp(-0.5 * np.minimum(squares, 50), dtype=np.float32)


def blobs_at(sample: Sample, peaks: list[Peak]) -> np.ndarray:
    """Return the volumes with which the `peaks` start in a linear model. They have the sample's symmetry."""
    blobs = sample.lattice.symmetrised(gaussians_at(sample.lattice, peaks), sample.executor)
    return blobs * np.sqrt(_FIRST_STRENGTH / sample.energies(blobs).sum((1, 2, 3), keepdims=True)).astype(np.float32)


def _summed_squares(sample: Sample, estimate: Estimate, coarse: Lattice, rng: np.random.Generator) -> np.ndarray:
    """Return (widths, 4, n, n, n): the back-projection of the squared images, and three sums with random signs."""
    executor, rotations = sample.executor, refined_poses(sample, estimate.state).rotations.astype(np.float32)
    signs = rng.choice([-1.0, 1.0], (sample.total, LANES - 1))[sample.local]
    coefficients = np.c_[np.ones(len(sample)), signs].astype(np.float32)
    discs = [disc(min(round(_REACH * width), sample.lattice.radius)) for width in _WIDTHS]
    gains = [np.exp(-0.5 * (pixels.shell / width) ** 2, dtype=np.float32) for pixels, width in zip(discs, _WIDTHS)]
    shape, processor = coarse.shape_for(LANES), processor_of(executor)
    grids = np.zeros((len(_WIDTHS), *shape), np.float32)

    def add_block(rows: slice, block: Spectra, expectations: Expectations) -> None:
        squares = np.empty((len(_WIDTHS), len(block), len(coarse.disc)), np.complex64)

        def square(few: slice) -> None:
            for pixels, gain, out in zip(discs, gains, squares):
                images = expectations.residuals[few, : len(gain)] * (block.ctf[few, : len(gain)] * gain)
                out[few] = squared(images, pixels, coarse.disc)

        executor.over_rows(square, len(block), _CHUNK)
        order = sample.view_order(rows)
        for grid, images in zip(grids, squares):
            grid += processor.back_project(shape, coarse.points, images, rotations[rows], order, coefficients[rows])

    stream_residuals(sample, estimate, add_block)
    return np.array([coarse.drain(grid, LANES, executor) for grid in grids])
