"""Poses to start from, when nothing is known: by common lines, or by maps of so few images that errors do not last."""

from __future__ import annotations

import numpy as np

from ..imaging.disc import centred, disc
from ..imaging.lattice import Lattice
from ..imaging.poses import Poses, random_rotations
from ..imaging.spectra import Spectra
from ..reconstruction.working_map import reconstruct
from ..runtime.executor import Executor
from .detection import detect_lines
from .lud import lud
from .rays import learn_rays
from .search import Grid, PoseSearch, near_offsets

# (shells, degrees between rotations, batches)
_SCHEDULE = ((6, 20, 70), (8, 18, 30))
# Images in a batch, and batches in a map. With 40 images a map is noise, and with 500 it keeps its first mistakes.
_BATCH, _MEMORY = 50, 3
_LEAST_DEVIATION = 0.025  # of the shifts, over the box
# A map can fit all images in one view, and then never gains a third dimension. So when the mean squared cosine of the
# views with some axis passes the first number (even views have 1/3), views within the second cosine are barred.
_CROWDED, _NEAR_THE_AXIS = 0.55, 0.75


def by_common_lines(spectra: Spectra, shifts: np.ndarray, radius: int, executor: Executor) -> tuple[Poses, float]:
    """Return poses for whitened images of `radius` shells, and the share of their lines that agrees with them."""
    flipped = centred(spectra.values * np.sign(spectra.ctf), disc(radius), shifts)
    lines = detect_lines(learn_rays(flipped, disc(radius)), executor)
    rotations = lud(lines)
    return Poses(rotations, shifts), lines.share_within(rotations)


def by_small_batches(
    spectra: Spectra, shifts: np.ndarray, radius: int, max_shift: float, rng: np.random.Generator
) -> tuple[Poses, np.ndarray]:
    """Return poses from a random start, on one thread, and booleans that mark the last batches, which are best."""
    count, executor, ctf_power = len(spectra), Executor(), np.mean(spectra.ctf**2, 0)
    poses, size = Poses(random_rotations(count, rng), shifts), max(min(_BATCH, count // (_MEMORY + 1)), 1)
    recent = rng.permutation(count)[: size * _MEMORY]
    for shells, degrees, batches in _SCHEDULE:
        lattice = Lattice(min(shells, radius))
        deviation = max(float(np.sqrt(np.mean(poses.shifts**2))), _LEAST_DEVIATION)
        search: PoseSearch | None = None
        for number in range(batches):
            volume = reconstruct(lattice, spectra.take(recent), poses[recent], executor)
            normals = poses.rotations[recent, :, 2]
            spreads, axes = np.linalg.eigh(normals.T @ normals / len(recent))
            barred = axes[:, -1] / _NEAR_THE_AXIS if spreads[-1] > _CROWDED else None
            grid = Grid(lattice, degrees, random_rotations(1, rng)[0], barred)
            basis = search.basis if search and number % _MEMORY else None
            search = PoseSearch(grid, volume[None], ctf_power, executor, basis=basis)
            batch = rng.choice(np.setdiff1d(np.arange(count), recent), size, replace=False)
            offsets = near_offsets(lattice, max_shift)
            match = search.run(spectra.take(batch), poses.shifts[batch], offsets, deviation, rng)
            poses, recent = poses.with_rows(batch, match.poses), np.r_[recent[size:], batch]
    return poses, np.isin(np.arange(count), recent)
