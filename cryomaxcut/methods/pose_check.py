"""Whether the given poses belong to the images. Poses that do not leave residuals that look like states."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..imaging.disc import centred, to_images
from ..imaging.lattice import Lattice
from ..imaging.poses import Poses, random_rotations
from ..imaging.spectra import Spectra
from ..reconstruction.working_map import reconstruct
from ..runtime.executor import Executor
from ..states.consensus import total_whitening
from ..states.evidence import SIGNIFICANT
from .job import Job
from .sampling import Subset

_RADIUS = 14  # shells
_LEAST_PARTICLES, _MOST_PARTICLES = 200, 2000  # half of fewer make no map that would show it
_QUICK_FACTORS = (1, 0.7, 1.4, 0)  # on the shifts. Only if another beats the first are all tried:
_FACTORS = np.r_[0, np.outer((1, -1), 2 ** np.linspace(-4, 4, 49)).ravel()]
_USUAL_FACTORS = (0.75, 1.33)  # errors in the shifts give as much
_CENTRE, _AROUND = 0.22, (0.3, 0.45)  # of the box: where every molecule is, and where little of it is
_WELL_EXPLAINED = 0.25  # of the structure in the images: with so much, mirrors are not tried
# What a map without the symmetry explains, over one with it. Less than this is only a part that breaks the symmetry.
_WRONG_SYMMETRY = 1.5
_ONE_VIEW_DEGREES = 15  # RMS; even views have 55, and a strong preference 25
_MIRRORS = {  # only the shifts tell the first two apart
    "mirrored, probably top to bottom": np.diag([1.0, -1, -1]),
    "mirrored, probably left to right": np.diag([-1.0, 1, -1]),
    "transposed": np.array([[0.0, 1, 0], [1, 0, 0], [0, 0, -1]]),
}


@dataclass(frozen=True)
class PoseCheck:
    """What was found of the poses."""

    fit: bool = True  # if not, there can be no verdict
    shift_factor: float = 1.0  # with which they fit
    problem: str | None = None  # in words


class _Trial(NamedTuple):
    """How a map of half of the particles predicts each of the others."""

    nats: np.ndarray
    overlaps: np.ndarray  # of the parts of image and slice that a turn would change, less those at random angles
    explained: float  # the energy of that part of an image which the slice accounts for


@dataclass(frozen=True)
class _Images:
    """Some whitened particles, which every rank has."""

    spectra: Spectra
    halves: np.ndarray  # booleans
    random_angles: np.ndarray  # a rotation for each particle outside `halves`
    lattice: Lattice
    executor: Executor

    def rings(self, values: np.ndarray, ctf: np.ndarray) -> np.ndarray:
        """(n, shells) of the centred `values` times `ctf`: what a turn in the plane leaves alone."""
        return self.lattice.disc.shell_means(values.real * ctf)

    def turning_part(self, values: np.ndarray, ctf: np.ndarray) -> np.ndarray:
        """`values`, less their rings."""
        rings = self.rings(values, ctf) / (self.rings(ctf, ctf) + np.float32(1e-9))
        return values - ctf * rings[:, self.lattice.disc.shell - 1]

    def ring_energy(self, shifts: np.ndarray) -> float:
        """Of the mean image, which is sharpest when the images are centred."""
        pixels, ctf = self.lattice.disc, self.spectra.ctf
        rings = self.rings(centred(self.spectra.values, pixels, shifts), ctf).sum(0)
        return float(np.bincount(pixels.shell)[1:] @ (rings**2 / (self.rings(ctf, ctf).sum(0) + 1e-9)))

    def trial(self, poses: Poses) -> _Trial:
        """With these `poses`."""
        volume = reconstruct(self.lattice, self.spectra.take(self.halves), poses[self.halves], self.executor)
        spectra, poses = self.spectra.take(~self.halves), poses[~self.halves]
        values = centred(spectra.values, self.lattice.disc, poses.shifts)
        slicer = self.lattice.slicer(volume[None], self.executor)
        slices, at_random = (slicer(angles)[0] * spectra.ctf for angles in (poses.rotations, self.random_angles))
        turning = self.turning_part(slices, spectra.ctf)
        overlaps = _products(turning - self.turning_part(at_random, spectra.ctf), values)
        explained = max(float(overlaps.mean()), 0) ** 2 / (float(_products(turning, turning).mean()) + 1e-30)
        return _Trial(_products(slices, values - slices / 2), overlaps, explained)

    def structure(self, shifts: np.ndarray) -> np.ndarray:
        """(n,) the energy that the centre of each image has beyond its rings and its noise, whatever its angles."""
        lattice, values = self.lattice, centred(self.spectra.values, self.lattice.disc, shifts)
        squares = to_images(self.turning_part(values, self.spectra.ctf), lattice.disc, lattice.size) ** 2 / 2
        distance = lattice.distance[lattice.size // 2]
        centre, around = distance < _CENTRE, (distance > _AROUND[0]) & (distance < _AROUND[1])
        return squares[:, centre].sum(1) - centre.sum() * squares[:, around].mean(1)


def check_poses(job: Job, subset: Subset, poses: Poses, may_mend: bool) -> PoseCheck:
    """For the `poses` of the subset's rows. Poses that we found ourselves are not checked."""
    if job.particles.rotations is None:
        return PoseCheck()
    chosen, gather = (
        np.flatnonzero(subset.for_resolution)[: -(-_MOST_PARTICLES // job.executor.size)],
        job.executor.gather,
    )
    lattice, executor = Lattice(min(_RADIUS, subset.radius), job.symmetry), job.executor.alone()
    own, rows = subset.loaded.spectra.take(chosen, len(lattice.disc)), gather(subset.loaded.rows[chosen])
    if len(np.unique(job.particles.image_ids[rows])) < _LEAST_PARTICLES:
        return PoseCheck()
    spectra, poses = (
        Spectra(gather(own.values), gather(own.ctf)),
        Poses(*map(gather, (poses.rotations[chosen], poses.shifts[chosen]))),
    )
    groups = job.particles.groups[rows]
    total_whitening(spectra, lattice.disc, groups, groups.max() + 1, executor).apply(spectra, groups, poses, executor)
    halves = job.for_each_image(9, 2)[rows] == 0
    images = _Images(spectra, halves, random_rotations(int(np.sum(~halves)), job.rng(16)), lattice, executor)
    given = images.trial(poses)
    return _broken_symmetry(images, poses, given, job.options.symmetry) or _diagnosis(images, poses, given, may_mend)


def _broken_symmetry(images: _Images, poses: Poses, imposed: _Trial, name: str) -> PoseCheck | None:
    """A refinement in the group turns each particle by any of its elements, so no map can gain by lacking it."""
    if len(images.lattice.symmetry) == 1:
        return None
    free = replace(images, lattice=Lattice(images.lattice.radius)).trial(poses)
    if not _is_positive(free.nats - imposed.nats):
        return None
    problem = (
        f"The poses were not refined in {name}: a map without that symmetry fits the images better, and what breaks it "
        "can pass for states. Check the group and its axes (I1 to I4 differ in theirs), or use C1."
    )
    return PoseCheck(free.explained < _WRONG_SYMMETRY * imposed.explained, problem=problem)


def _diagnosis(images: _Images, poses: Poses, given: _Trial, may_mend: bool) -> PoseCheck:
    factor, trial = _shift_factor(images, poses, given)
    structure = images.structure(poses.shifts * factor)
    fits = _is_positive(trial.overlaps)
    if not fits or trial.explained < _WELL_EXPLAINED * structure.mean():
        mirrored = {
            words: images.trial(Poses(poses.rotations @ mirror, poses.shifts @ mirror[:2, :2]))
            for words, mirror in _MIRRORS.items()
        }
        words, other = max(mirrored.items(), key=lambda entry: entry[1].explained)
        if _is_positive(other.overlaps) and other.explained > 2 * trial.explained:
            return PoseCheck(False, problem=f"The poses do not fit the images: they are those of the images {words}.")
    if not fits and _is_positive(structure):
        return PoseCheck(
            False,
            problem="The poses do not fit the images: they give no better map than random angles would. The rows may "
            "be in another order than the images, or the angles in another convention than RELION's.",
        )
    if not fits:
        return PoseCheck(
            problem="The poses give no better map than random angles would. Either they do not belong to these images, "
            "or the molecule is too faint or too round to show it."
        )
    if factor == 1:
        return PoseCheck(problem=_on_one_view(poses, images.lattice.symmetry))
    fate = "They were corrected." if may_mend else "Correct them, or let the default method refine the poses."
    if factor:
        cause = f"the images fit best with {factor:.2g} times them. Are they of another binning?"
    else:
        cause = "the images fit best without them. Were they centred when they were extracted again?"
    return PoseCheck(may_mend, factor if may_mend else 1, f"The shifts are far off: {cause} {fate}")


def _on_one_view(poses: Poses, symmetry: np.ndarray) -> str | None:
    """Return a warning if all particles are seen along one axis of the molecule."""
    views = poses.rotations[:, :, 2]
    scatter = np.mean(symmetry @ (views.T @ views / len(views)) @ symmetry.transpose(0, 2, 1), 0)
    degrees = np.degrees(np.arccos(np.sqrt(min(np.linalg.eigvalsh(scatter)[-1], 1))))
    if degrees > _ONE_VIEW_DEGREES:
        return None
    return (
        f"All particles show nearly one view: their directions spread by {degrees:.1f}°. The maps are smeared along "
        "it, and states that differ only in depth cannot be seen."
    )


def _shift_factor(images: _Images, poses: Poses, given: _Trial) -> tuple[float, _Trial]:
    """The mean image proposes a factor, and the map must bear it out: a molecule need not lie at the centre."""
    if not np.argmax([images.ring_energy(poses.shifts * factor) for factor in _QUICK_FACTORS]):
        return 1.0, given
    factor = float(_FACTORS[np.argmax([images.ring_energy(poses.shifts * factor) for factor in _FACTORS])])
    if _USUAL_FACTORS[0] < factor < _USUAL_FACTORS[1]:
        return 1.0, given
    scaled = images.trial(Poses(poses.rotations, poses.shifts * factor))
    return (factor, scaled) if _is_positive(scaled.nats - given.nats) else (1.0, given)


def _products(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.sum((first.conj() * second).real, 1, dtype=float)


def _is_positive(values: np.ndarray) -> bool:
    return bool(values.mean() > SIGNIFICANT * values.std() / np.sqrt(len(values)))
