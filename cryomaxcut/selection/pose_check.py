"""Whether the given poses belong to the images. Poses that do not leave residuals that look like states."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Callable, NamedTuple

import numpy as np

from ..imaging.disc import Disc, centred, to_images
from ..imaging.groups import Group, Setting
from ..imaging.lattice import Lattice
from ..imaging.poses import Poses, random_rotations
from ..mixture.sample import Sample
from ..reconstruction.working_map import reconstruct
from .evidence import SIGNIFICANT, z_of_mean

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

    poses_fit: bool = True  # if not, there can be no verdict
    shift_factor: float = 1.0  # with which they fit
    problem: str | None = None  # in words


class _Trial(NamedTuple):
    """How a map of half of the particles predicts each of the others."""

    nats: np.ndarray
    overlaps: np.ndarray  # of the parts of image and slice that a turn would change, less those at random angles
    explained: float  # the energy of that part of an image which the slice accounts for


# Takes poses for all of a sample, and the lattice whose symmetry the map is to have.
_Predictor = Callable[[Poses, Lattice], _Trial]


def check_poses(
    sample: Sample, halves: np.ndarray, may_mend: bool, rng: np.random.Generator, may_break: bool = False
) -> PoseCheck:
    """Compare the poses of a `sample` in memory with other readings of them. The booleans `halves` make the maps.

    If a class `may_break` the symmetry, so may a part of the map.
    """
    predict = partial(_predict, sample, halves, random_rotations(int(np.sum(~halves)), rng))
    given = predict(sample.poses, sample.lattice)
    broken = _broken_symmetry(sample, predict, given)
    return broken if broken and not (may_break and broken.poses_fit) else _diagnose(sample, predict, given, may_mend)


def fitting_setting(
    sample: Sample, halves: np.ndarray, given: Setting, others: list[Setting], is_a_guess: bool = False
) -> Setting | None:
    """Return the one of some `others` in which a map predicts the images best, if it beats the `given` setting.

    If the group itself `is_a_guess`, it must beat all the others too: every dihedral group fits a cylinder.
    """

    def nats(setting: Setting) -> np.ndarray:
        lattice, poses = Lattice(sample.lattice.radius, setting.group.rotations), setting.centring.of(sample.poses)
        return _predict(sample, halves, poses.rotations[~halves], poses, lattice).nats

    (best, of_best), *rest = sorted(zip(others, map(nats, others)), key=lambda entry: -entry[1].sum())
    rivals = [nats(given), *(own for _, own in rest if is_a_guess)]
    return best if all(_is_positive(of_best - own) for own in rivals) else None


def _broken_symmetry(sample: Sample, predict: _Predictor, imposed: _Trial) -> PoseCheck | None:
    """A refinement in the group turns each particle by any of its elements, so no map can gain by lacking it."""
    if len(sample.lattice.symmetry) == 1:
        return None
    free = predict(sample.poses, Lattice(sample.lattice.radius))
    if not _is_positive(free.nats - imposed.nats):
        return None
    problem = (
        f"The poses were not refined in {Group(sample.lattice.symmetry).name}: a map without that symmetry fits the "
        "images better, and what breaks it can pass for states. Check the group and its axes, or use C1."
    )
    return PoseCheck(free.explained < _WRONG_SYMMETRY * imposed.explained, problem=problem)


def _diagnose(sample: Sample, predict: _Predictor, given: _Trial, may_mend: bool) -> PoseCheck:
    poses = sample.poses
    factor, trial = _shift_factor(sample, predict, given)
    structure = _structure(sample, poses.shifts * factor)
    fits = _is_positive(trial.overlaps)
    if not fits or trial.explained < _WELL_EXPLAINED * structure.mean():
        mirrored = {
            words: predict(Poses(poses.rotations @ mirror, poses.shifts @ mirror[:2, :2]), sample.lattice)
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
        return PoseCheck(problem=_on_one_view(poses, sample.lattice.symmetry))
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


def _shift_factor(sample: Sample, predict: _Predictor, given: _Trial) -> tuple[float, _Trial]:
    """The mean image proposes a factor, and the map must bear it out: a molecule need not lie at the centre."""
    poses = sample.poses
    if not np.argmax([_ring_energy(sample, poses.shifts * factor) for factor in _QUICK_FACTORS]):
        return 1.0, given
    factor = float(_FACTORS[np.argmax([_ring_energy(sample, poses.shifts * factor) for factor in _FACTORS])])
    if _USUAL_FACTORS[0] < factor < _USUAL_FACTORS[1]:
        return 1.0, given
    scaled = predict(Poses(poses.rotations, poses.shifts * factor), sample.lattice)
    return (factor, scaled) if _is_positive(scaled.nats - given.nats) else (1.0, given)


def _predict(sample: Sample, halves: np.ndarray, random_angles: np.ndarray, poses: Poses, lattice: Lattice) -> _Trial:
    """Return how a map of the booleans `halves` predicts the other images, each of which has one of `random_angles`."""
    volume = reconstruct(lattice, sample.in_memory.take(halves), poses[halves], sample.executor)
    spectra, poses, pixels = sample.in_memory.take(~halves), poses[~halves], lattice.disc
    values = centred(spectra.values, pixels, poses.shifts)
    slices_at = lattice.slicer(volume[None], sample.executor)
    slices, at_random = (slices_at(angles)[0] * spectra.ctf for angles in (poses.rotations, random_angles))
    turning = _turning_part(pixels, slices, spectra.ctf)
    overlaps = _products(turning - _turning_part(pixels, at_random, spectra.ctf), values)
    explained = max(float(overlaps.mean()), 0) ** 2 / (float(_products(turning, turning).mean()) + 1e-30)
    return _Trial(_products(slices, values - slices / 2), overlaps, explained)


def _rings(pixels: Disc, values: np.ndarray, ctf: np.ndarray) -> np.ndarray:
    """Return the (n, shells) means of the centred `values` times `ctf`, which a turn in the plane leaves alone."""
    return pixels.shell_means(values.real * ctf)


def _turning_part(pixels: Disc, values: np.ndarray, ctf: np.ndarray) -> np.ndarray:
    """Return the centred `values`, less their rings."""
    rings = _rings(pixels, values, ctf) / (_rings(pixels, ctf, ctf) + np.float32(1e-9))
    return values - ctf * rings[:, pixels.shell - 1]


def _ring_energy(sample: Sample, shifts: np.ndarray) -> float:
    """Return the energy of the mean image, which is sharpest when the `shifts` centre the images."""
    pixels, spectra = sample.lattice.disc, sample.in_memory
    rings = _rings(pixels, centred(spectra.values, pixels, shifts), spectra.ctf).sum(0)
    weights = _rings(pixels, spectra.ctf, spectra.ctf).sum(0)
    return float(np.bincount(pixels.shell)[1:] @ (rings**2 / (weights + 1e-9)))


def _structure(sample: Sample, shifts: np.ndarray) -> np.ndarray:
    """Return the (n,) energy that the centre of each image has beyond its rings and its noise, whatever its angles."""
    lattice, spectra = sample.lattice, sample.in_memory
    turning = _turning_part(lattice.disc, centred(spectra.values, lattice.disc, shifts), spectra.ctf)
    squares = to_images(turning, lattice.disc, lattice.size) ** 2 / 2
    distance = lattice.distance[lattice.size // 2]
    centre, around = distance < _CENTRE, (distance > _AROUND[0]) & (distance < _AROUND[1])
    return squares[:, centre].sum(1) - centre.sum() * squares[:, around].mean(1)


def _products(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.sum((first.conj() * second).real, 1, dtype=float)


def _is_positive(values: np.ndarray) -> bool:
    return z_of_mean(values) > SIGNIFICANT
