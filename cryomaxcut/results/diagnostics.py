"""difference.mrc, disorder.mrc and diagnostics.npz, which holds the arrays behind the figures."""

from __future__ import annotations

import numpy as np

from ..imaging.disc import centred, disc, to_images
from ..imaging.lattice import resized
from ..io.folder import write_arrays
from ..io.mrc import write_map
from ..methods.class_maps import shown, shown_side
from ..methods.job import Job, Outcome
from .class_maps import FinishedMaps

_SHOWN_PARTICLES = 20_000
_THUMBNAILS, _THUMBNAIL_PIXELS, _THUMBNAIL_SHELLS = 30, 48, 12


def _thumbnails(job: Job, outcome: Outcome, among: np.ndarray) -> np.ndarray:
    """A random few of the particles `among`: centred, phase-flipped, and blurred until the eye can judge them."""
    chosen = np.sort(job.rng(11).permutation(np.flatnonzero(among))[:_THUMBNAILS])
    pixels = disc(min(_THUMBNAIL_SHELLS, job.plan.radius))
    spectra = job.reader.load(outcome.rows[chosen], pixels.radius).spectra
    values = (
        spectra.values
        * np.sign(spectra.ctf)
        * np.exp(-1.5 * (np.hypot(*pixels.points) / pixels.radius) ** 2, dtype=np.float32)
    )
    return to_images(centred(values, pixels, outcome.shifts[chosen]), pixels, _THUMBNAIL_PIXELS)


def write_diagnostics(
    job: Job, outcome: Outcome, finished: FinishedMaps, series: list[dict[str, np.ndarray]]
) -> list[str]:
    """Stage these files, and return their names."""
    maps = {"difference.mrc": finished.difference}
    maps.update({"disorder.mrc": outcome.disorder} if outcome.facts["disorder"] else {})
    for name, volume in maps.items():
        write_map(job.folder.staging / name, resized(volume, job.plan.map_box), job.map_pixel_angstrom)
    some = np.sort(job.rng(10).permutation(len(outcome.rows))[:_SHOWN_PARTICLES])
    kinds = ("slices", "projections", "volumes", "local_resolution")
    pictures = {kind: np.array([entry[kind] for entry in finished.pictures.values()]) for kind in kinds}
    arrays = {
        "numbers": np.array(list(finished.pictures), int),
        **pictures,
        "kept_images": _thumbnails(job, outcome, ~outcome.junk),
        "junk_images": _thumbnails(job, outcome, outcome.junk),
        "labels": outcome.labels[some] + 1,
        "probability": outcome.probability[some],
        "junk": outcome.junk[some],
        "coordinates": outcome.coordinates[some],
        "views": outcome.rotations[some, :, 2].astype(np.float32),
        "weight_blocks": outcome.weight_blocks,
        "block_labels": outcome.block_labels + 1,
        **{f"motion{number}_frames": entry["frames"] for number, entry in enumerate(series, 1)},
        **{f"motion{number}": values[some] for number, values in enumerate(outcome.motions.T, 1)},
    }
    if job.mask:
        side = shown_side(job)
        volume = job.mask.on([(np.arange(side) - side // 2) / side] * 3)
        arrays["mask"] = np.array([volume.max(axis) for axis in range(3)])
    if outcome.facts["disorder"]:
        volume = shown(job, outcome, outcome.disorder)
        arrays["disorder"] = np.array([volume.max(axis) for axis in range(3)])
    write_arrays(job.folder.staging / "diagnostics.npz", arrays)
    return [*maps, "diagnostics.npz"]
