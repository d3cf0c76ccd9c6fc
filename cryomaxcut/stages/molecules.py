"""The different molecules among images that have no poses: a map for each, in a frame of its own."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import Callable, Iterator

import numpy as np

from ..alignment.ab_initio import FINAL_RADIUS, LEAST_IMAGES, Reference
from ..alignment.centring import Centring, ring_shifts
from ..errors import InputError
from ..imaging.lattice import Lattice
from ..imaging.spectra import Spectra
from ..mixture.e_step import Fit, score
from ..mixture.sample import Sample
from ..mixture.whitening import WHITE_POWER, OpticsGroups
from ..selection.bisection import CutError
from ..selection.decision import Judge, Route
from ..selection.evidence import is_significant
from ..selection.molecules import MapComparison, is_worth_trying, least_usual
from ..selection.null_models import JUNK, MERGED_PAIR, NUISANCE_NULLS, Candidate
from ..selection.proposals import Proposers
from .consensus import fit_consensus
from .job import Job

_MUCH_JUNK = 0.1  # with more, the first map is made again without it
_MOST_EXCHANGES = 3  # of one map for a better one: a bound on the time
# Shares of the images. With fewer particles than the first, the screening takes the empty picks for the usual ones.
_LEAST_SHOWN, _MOST_BLANK = 1 / 3, 0.9
_LEAST_SIGNAL = 0.01  # of the noise's power: a shell whose signal is too faint to measure still counts


def find_molecules(job: Job, comparison: MapComparison) -> list[Reference]:
    """Return at most K maps. The first are those of the references, in their frames, but made from the images alone."""
    images, aligner = comparison.images, comparison.aligner
    if job.references:
        molecules = _from_references(job, comparison)
    else:
        share = min(0.7, 1e4 / len(job.local_rows))  # of the stage's time
        molecules = [aligner.ab_initio(images, lambda done: job.progress.advance(done * share))]
    if len(molecules) > 1:
        return comparison.drop_states(comparison.refine_on_own_images(molecules))
    fit = _consensus(comparison, molecules[0])
    junk = fit.junk
    if np.mean(junk) > _MUCH_JUNK and np.sum(~junk) >= LEAST_IMAGES:
        molecules = [aligner.refine(images.take(~junk), fit.poses[~junk])]
        fit = _consensus(comparison, molecules[0])
    if not job.references:
        comparison.origins[molecules[0]] = ~fit.junk
    tried: list[np.ndarray] = []
    most = 1 if job.options.method == "paper" else job.options.most_classes  # its test needs only one map's poses
    for _ in range(most + _MOST_EXCHANGES):
        more = _add_molecule(job, comparison, fit, molecules, tried) if len(molecules) < most else None
        if more is None:
            break
        fit, molecules = more
    return comparison.drop_states(molecules)


def _add_molecule(
    job: Job, comparison: MapComparison, fit: Fit, molecules: list[Reference], tried: list[np.ndarray]
) -> tuple[Fit, list[Reference]] | None:
    """Give what fits no map so far a map of its own, and return the first molecules that are accepted with it.

    The junk is tried first, and then the images of each map. The pools that give none are added to `tried`.
    """
    judge = Judge(job.decisions, job.progress.note)
    for pool in _pools(fit, comparison.aligner.rng):
        if not is_worth_trying(pool, tried):
            continue
        job.progress.note(f"  seeking another molecule among {pool.mean():.0%} of the images, which fit badly")
        for proposed in comparison.proposals(fit, pool, molecules):
            trial = comparison.classes_of(fit, proposed)
            if judge.accept(Route.MOLECULES, Candidate(trial), (JUNK, MERGED_PAIR, *NUISANCE_NULLS)).accepted:
                return trial, proposed
        tried.append(pool)
    return None


def _pools(fit: Fit, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """Yield booleans for the junk, and for the least usual images of each class that a cut can divide.

    Even at wrong poses, another molecule's images differ from the rest. A cut costs far less than a map.
    """
    yield fit.junk
    for label in np.argsort(-fit.model.shares).tolist():
        pool = least_usual(fit, label)
        if pool.sum() >= LEAST_IMAGES and _is_uneven(fit, label, rng):
            yield pool


def _is_uneven(fit: Fit, label: int, rng: np.random.Generator) -> bool:
    """Return whether a difference volume predicts the images of one class better than its map alone."""
    members = (fit.labels == label) & ~fit.junk
    alone = score(fit.sample.take(members), fit.estimate.keep([label]).take(members))
    with suppress(CutError):
        wider = Proposers(fit.sample.lattice.sphere, rng).by_cut(alone, 1)
        return wider is not None and is_significant(wider.gain)
    return False


def _consensus(comparison: MapComparison, molecule: Reference) -> Fit:
    """Return the screened fit of one map to all the images, at the poses that a `molecule` gives them."""
    lattice, count, aligner = Lattice(molecule.radius), len(comparison.images), comparison.aligner
    spectra, signs = comparison.images.take(slice(None), len(lattice.disc)), aligner.rng.choice([-1.0, 1.0], count)
    (match,) = comparison.match([molecule])
    sample = Sample(spectra, match.poses, np.arange(count), signs, lattice, aligner.executor)
    sample = replace(sample, refine_poses=True, has_found_poses=True)
    return fit_consensus(sample, lattice.sphere, OpticsGroups(np.zeros(count, int), 1))[0]


def _as_references(comparison: MapComparison, maps_on: Callable[[Lattice], np.ndarray]) -> list[Reference]:
    """Return the maps that `maps_on` gives for a lattice, at the scale of the images."""
    images, reach = comparison.images, comparison.aligner.max_shift
    lattice = Lattice(min(FINAL_RADIUS, comparison.aligner.radius))
    centring = Centring.of(images, ring_shifts(images, reach), reach)
    return [
        Reference(one, lattice.radius, centring)
        for one in _scale_to_images(images, lattice, maps_on(lattice), centring)
    ]


def known_molecules(job: Job, comparison: MapComparison, maps_on: Callable[[Lattice], np.ndarray]) -> list[Reference]:
    """Return a result's maps, at the scale of the images. Raises `InputError` if too few images show any of them."""
    maps = _as_references(comparison, maps_on)
    if (share := comparison.shares_shown(maps)[2]) < _LEAST_SHOWN:
        raise InputError(
            f"{job.particles.path}: only about {share:.0%} of the images show the molecule of "
            f"{job.options.applied_result}, and the rest would be aligned to its maps by their noise. Check the picks, "
            "or clean them first."
        )
    if comparison.show_another_molecule(maps):
        raise InputError(
            f"{job.particles.path}: the images show another molecule than the maps of {job.options.applied_result}. "
            "Check the pixel size, or classify them on their own."
        )
    return maps


def _from_references(job: Job, comparison: MapComparison) -> list[Reference]:
    """Return a map for each of the user's references that shows another molecule than those before it."""
    given = _as_references(comparison, lambda lattice: np.array([one.on(lattice) for one in job.references]))
    if (share := comparison.shares_shown(given)[0]) > _MOST_BLANK:
        raise InputError(
            f"{job.particles.path}: about {share:.0%} of the images show nothing but noise, which would be aligned "
            "into a copy of the reference. Check the picks."
        )
    first, *others = comparison.refine_on_own_images(given)
    molecules = [first]
    for other in others:
        if comparison.is_unlike(other, molecules):
            molecules.append(other)
    return comparison.refine_on_own_images(molecules) if others and len(molecules) == 1 else molecules


def _scale_to_images(images: Spectra, lattice: Lattice, volumes: np.ndarray, centring: Centring) -> np.ndarray:
    """Return `volumes` with the sign of the `images` and their power in each shell, whatever their own sharpening."""
    pixels, rings = lattice.disc, len(centring.rings)
    part = images.take(slice(None), len(pixels))
    power, ctf_power = pixels.shell_means(np.array([np.abs(part.values) ** 2, part.ctf**2]).mean(1))
    wanted = np.r_[0, np.maximum(power - WHITE_POWER, WHITE_POWER * _LEAST_SIGNAL) / ctf_power, 0]
    gains = []
    for spectrum in lattice.fft(np.fft.ifftshift(volumes, (1, 2, 3))):
        gain = np.sqrt(wanted / (lattice.shell_means(np.abs(spectrum) ** 2) + 1e-30))[lattice.shell]
        agreement = lattice.shell_means(spectrum.real * gain)[1 : rings + 1] @ (centring.rings * ctf_power[:rings])
        gains.append(-gain if agreement < 0 else gain)
    return lattice.filtered(volumes, np.array(gains)) * lattice.sphere
