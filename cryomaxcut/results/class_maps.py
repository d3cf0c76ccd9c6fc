"""The maps of each class: as they are reconstructed, and then filtered, masked and sharpened."""

from __future__ import annotations

import tempfile
from dataclasses import dataclass
from typing import Any, Callable, Iterable, NamedTuple

import numpy as np

from ..analysis.differences import coarse_map
from ..imaging.lattice import resized
from ..io.map_file import read_map
from ..io.mrc import write_map
from ..reconstruction.bands import interpolated
from ..reconstruction.fsc import last_shell_above, masked_correlation, spectral_correlation
from ..reconstruction.level import surface_level
from ..reconstruction.local_filter import filter_together
from ..reconstruction.local_resolution import local_shells
from ..reconstruction.masks import soft_mask
from ..reconstruction.sharpening import sharpening_for
from ..reconstruction.shells import shell_sums, side_for, to_spectrum, to_volume, weighted
from ..stages.classification import Classification
from ..stages.job import Job, Stream
from .map_maker import MapMaker, shown_side, usable

_SURFACE_VOXELS = 56  # a side: such a surface still turns smoothly without a graphics card
_FILTERED_SHELLS = 2  # times those of the best class: the mean map's densest places have no signal beyond
_WORKING_CUBES = 9  # of the maps' box, which the work on one class holds at once
_SUFFIXES = {
    "filtered_map": "_filtered",
    "sharpened_map": "_sharpened",
    "mask": "_mask",
    "local_resolution_map": "_local_resolution",
}


class Reconstructed(NamedTuple):
    """What is known of a class once its map and half maps are staged."""

    fsc: np.ndarray
    noise: np.ndarray  # (shells from 0) the power of the noise in one coefficient of its map
    particles: np.ndarray  # a count: those in the map


@dataclass(frozen=True)
class FinishedMaps:
    """What the summary and the report need of the maps of all classes, by their numbers."""

    facts: dict[int, dict[str, Any]]  # for the entries of `classes` in summary.json
    pictures: dict[int, dict[str, np.ndarray]]  # for diagnostics.npz
    coarse: dict[int, np.ndarray]  # see `coarse_map`
    difference: np.ndarray  # for difference.mrc, in a cube of any side


def map_names(number: int) -> list[str]:
    """Return the names of a class's unfiltered map and of its two half maps."""
    return [f"class{number:03d}{suffix}.mrc" for suffix in ("", "_half1", "_half2")]


def finished_names(number: int) -> dict[str, str]:
    """Return the names of the maps that are made from those, by their keys in summary.json."""
    return {key: f"class{number:03d}{suffix}.mrc" for key, suffix in _SUFFIXES.items()}


def reconstruct_class(maker: MapMaker, members: np.ndarray, number: int) -> Reconstructed | None:
    """Reconstruct and stage one class, unless an interrupted run already has. Only rank 0 is sure to get a result."""
    job, classification = maker.job, maker.classification
    executor, folder, stage = job.executor, job.folder, f"class{number:03d}"
    saved = executor.from_root(lambda: folder.load(stage, files=map_names(number)))
    if saved:
        return Reconstructed(**saved)
    members = usable(job, classification, members)
    maps = maker.maps(members, number - 1, with_halves=True)
    if maps is None:
        return None

    def write(volumes: list[np.ndarray]) -> None:
        for name, volume in zip(map_names(number), volumes):
            write_map(folder.staging / name, volume, job.map_pixel_angstrom)

    def compare(volumes: list[np.ndarray]) -> Reconstructed:
        first, second = map(to_spectrum, volumes[1:])
        counts = np.bincount(job.halves[classification.rows[members]], minlength=2)
        curve = spectral_correlation(first, second)
        first -= second
        _, unshared, _, _, coefficients = shell_sums(first, first)
        noise = unshared / coefficients * max(counts.prod(), 1) / counts.sum() ** 2
        return Reconstructed(curve, noise, counts.sum())

    works: list[Callable] = [write, compare]
    _, found = executor.map(lambda work: work(maps), works)
    folder.save(stage, found._asdict())
    return found


def finish_maps(job: Job, classification: Classification, classes: dict[int, Reconstructed]) -> FinishedMaps:
    """Stage the filtered and sharpened maps, the masks and the local resolutions of these `classes`, on rank 0."""
    if not classes:
        return FinishedMaps({}, {}, {}, classification.difference)
    box, numbers = job.plan.map_box, list(classes)
    radius = min(_FILTERED_SHELLS * max(last_shell_above(one.fsc) for one in classes.values()), (box - 1) // 2)
    spectra, each = _room_for(job, len(classes), side_for(radius, box))

    def load(index: int) -> np.ndarray:
        volume = _staged(job, map_names(numbers[index])[0])
        spectra[index] = weighted(to_spectrum(volume), np.ones(radius + 1), len(spectra[index]))
        return coarse_map(volume, job.particles.box_angstrom)

    coarse = each(load, range(len(classes)))
    _filter(spectra, classification, list(classes.values()), radius, each)
    counts = np.array([one.particles for one in classes.values()])
    has_states = classification.findings.search.states > 1
    difference = (
        _deviation(spectra, counts / counts.sum(), shown_side(job)) if has_states else classification.difference
    )
    peak = _peak(difference)
    finished = each(
        lambda index: _finish_class(job, numbers[index], classes[numbers[index]], spectra[index], peak),
        range(len(classes)),
    )
    facts, pictures = zip(*finished)
    return FinishedMaps(dict(zip(numbers, facts)), dict(zip(numbers, pictures)), dict(zip(numbers, coarse)), difference)


def _room_for(job: Job, count: int, side: int) -> tuple[np.ndarray, Callable[[Callable, Iterable], list]]:
    """Return an array for so many spectra, and a `map` on as many threads as the reconstruction's memory allows."""
    shape, working = (count, side, side, side // 2 + 1), _WORKING_CUBES * 4 * job.plan.map_box**3
    spectra_bytes = 8 * int(np.prod(shape))
    if spectra_bytes + working <= job.plan.map_bytes:
        spectra = np.empty(shape, np.complex64)
    else:
        with tempfile.TemporaryFile(dir=job.scratch_folder) as file:
            spectra = np.memmap(file, np.complex64, "w+", shape=shape)
    together = max(int((job.plan.map_bytes - spectra_bytes) // working), 1)

    def each(function: Callable, items: Iterable) -> list:
        return job.executor.map(function, items, most_threads=together)

    return spectra, each


def _staged(job: Job, name: str) -> np.ndarray:
    return read_map(job.folder.staging / name)[0]


def _filter(
    spectra: np.ndarray, classification: Classification, classes: list[Reconstructed], radius: int, each: Callable
) -> None:
    """Filter the `spectra` in place: together, unless they show different molecules in frames of their own."""
    counts = np.array([one.particles for one in classes], float)
    noise = np.array([one.noise[: radius + 1] for one in classes])
    # A small class leaves voxels empty in both half maps, which then agree, so its noise is at least the usual.
    noise = np.maximum(noise, np.average(noise.T * counts, 1, counts) / counts[:, None])
    are_apart = classification.findings.poses.molecules > 1
    for group in [slice(index, index + 1) for index in range(len(classes))] if are_apart else [slice(None)]:
        filter_together(spectra[group], noise[group], counts[group], each)


def _cube(spectrum: np.ndarray, side: int) -> np.ndarray:
    """Return the map of a spectrum with `side` voxels across the same box."""
    return to_volume(weighted(spectrum, np.ones(len(spectrum)), side))


def _deviation(spectra: np.ndarray, shares: np.ndarray, side: int) -> np.ndarray:
    """Return the standard deviation between the maps, in percent of the peak of their mean."""
    mean = sum(np.float32(share) * _cube(spectrum, side) for share, spectrum in zip(shares, spectra))
    scale = np.float32(100 / (np.abs(mean).max() + 1e-30))
    squares = (((_cube(spectrum, side) - mean) * scale) ** 2 for spectrum in spectra)
    return np.sqrt(sum(np.float32(share) * square for share, square in zip(shares, squares)))


def _peak(difference: np.ndarray) -> np.ndarray:
    """Return where the classes differ most, or the centre, as fractions of the box (z, y, x)."""
    index = np.array(np.unravel_index(difference.argmax(), difference.shape))
    return index / len(difference) if difference.any() else np.full(3, 0.5)


def _finish_class(
    job: Job, number: int, known: Reconstructed, filtered_spectrum: np.ndarray, peak: np.ndarray
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Stage the further maps of one class. Returns its keys of summary.json, and its pictures."""
    box, box_angstrom, names = job.plan.map_box, job.particles.box_angstrom, finished_names(number)

    def write(key: str, volume: np.ndarray) -> None:
        write_map(job.folder.staging / names[key], volume, job.map_pixel_angstrom)

    filtered = _cube(filtered_spectrum, box)
    write("filtered_map", filtered)
    mask = soft_mask(filtered, box_angstrom, box_angstrom / last_shell_above(known.fsc))
    write("mask", mask)
    shown = filtered if box == shown_side(job) else _cube(filtered_spectrum, shown_side(job))
    del filtered

    halves = [to_spectrum(_staged(job, name)) for name in map_names(number)[1:]]
    rng = job.rng(Stream.RANDOM_PHASES, number)
    curves = masked_correlation(halves, known.fsc, mask, rng)
    shell = last_shell_above(curves.corrected)
    local = box_angstrom / local_shells(halves, shell, box_angstrom)
    sharpening = sharpening_for(halves[0] + halves[1], curves.corrected, box_angstrom, job.options.b_factor)
    del halves, mask
    write("local_resolution_map", interpolated(local, box))

    spectrum = to_spectrum(_staged(job, map_names(number)[0]))
    write("sharpened_map", to_volume(weighted(spectrum, sharpening.gains)))

    level = surface_level(shown)
    local = np.where(shown * np.sign(level) >= abs(level), interpolated(local, len(shown)), np.nan)
    facts = {
        **names,
        "masked_resolution_angstrom": round(box_angstrom / shell, 2),
        "masked_fsc": curves.corrected.round(4).tolist(),
        "randomised_fsc": curves.randomised.round(4).tolist(),
        "b_factor": round(sharpening.b_factor, 1),
        "b_factor_range_angstrom": sharpening.fitted_angstrom and np.round(sharpening.fitted_angstrom, 2).tolist(),
        "local_resolution_angstrom": np.nanpercentile(local, (5, 50, 95)).astype(float).round(2).tolist(),
    }
    return facts, _pictures(shown, local, peak)


def _pictures(shown: np.ndarray, local_resolution: np.ndarray, peak: np.ndarray) -> dict[str, np.ndarray]:
    at = np.minimum((peak * len(shown)).round().astype(int), len(shown) - 1)
    return {
        "slices": np.array([shown.take(at[axis], axis) for axis in range(3)]),
        "projections": np.array([shown.sum(axis) for axis in range(3)]),
        "volumes": resized(shown, _SURFACE_VOXELS) if len(shown) > _SURFACE_VOXELS else shown,
        "local_resolution": np.array([local_resolution.take(len(shown) // 2, axis) for axis in range(3)], np.float32),
    }
