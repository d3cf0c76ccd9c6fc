"""difference.mrc, disorder.mrc and diagnostics.npz, which holds the arrays behind the figures."""

from __future__ import annotations

import numpy as np

from ..imaging.disc import centred, disc, to_images
from ..imaging.lattice import resized
from ..io.folder import write_arrays
from ..io.mrc import write_map
from ..stages.classification import Classification
from ..stages.job import Job, Stream
from .class_maps import FinishedMaps
from .map_maker import shown, shown_side

_SHOWN_PARTICLES = 20_000
_THUMBNAILS, _THUMBNAIL_PIXELS, _THUMBNAIL_SHELLS = 30, 48, 12


def _thumbnails(job: Job, classification: Classification, among: np.ndarray) -> np.ndarray:
    """A random few of the particles `among`: centred, phase-flipped, and blurred until the eye can judge them."""
    chosen = np.sort(job.rng(Stream.THUMBNAILS).permutation(np.flatnonzero(among))[:_THUMBNAILS])
    pixels = disc(min(_THUMBNAIL_SHELLS, job.plan.radius))
    spectra = job.reader.load(classification.rows[chosen], pixels.radius).spectra
    values = (
        spectra.values
        * np.sign(spectra.ctf)
        * np.exp(-1.5 * (np.hypot(*pixels.points) / pixels.radius) ** 2, dtype=np.float32)
    )
    return to_images(centred(values, pixels, classification.shifts[chosen]), pixels, _THUMBNAIL_PIXELS)


def write_diagnostics(
    job: Job,
    classification: Classification,
    finished: FinishedMaps,
    series: list[dict[str, np.ndarray]],
    pairs: list[dict[str, np.ndarray]],
) -> list[str]:
    """Stage these files, and return their names."""
    maps = {"difference.mrc": finished.difference}
    maps.update(
        {"disorder.mrc": classification.disorder} if classification.findings.disorder_strength is not None else {}
    )
    for name, volume in maps.items():
        write_map(job.folder.staging / name, resized(volume, job.plan.map_box), job.map_pixel_angstrom)
    some = np.sort(job.rng(Stream.SHOWN_PARTICLES).permutation(len(classification.rows))[:_SHOWN_PARTICLES])
    kinds = ("slices", "projections", "volumes", "local_resolution")
    pictures = {kind: np.array([entry[kind] for entry in finished.pictures.values()]) for kind in kinds}
    arrays = {
        "numbers": np.array(list(finished.pictures), int),
        **pictures,
        "kept_images": _thumbnails(job, classification, ~classification.junk),
        "junk_images": _thumbnails(job, classification, classification.junk),
        "labels": classification.labels[some] + 1,
        "probability": classification.probability[some],
        "junk": classification.junk[some],
        "coordinates": classification.coordinates[some],
        "views": classification.rotations[some, :, 2].astype(np.float32),
        "weight_blocks": classification.weight_blocks,
        "block_labels": classification.block_labels + 1,
        **{f"motion{number}_frames": entry["frames"] for number, entry in enumerate(series, 1)},
        **{f"motion{number}": values[some] for number, values in enumerate(classification.motions.T, 1)},
    }
    if pairs:
        arrays["part_frames"] = np.array([pair["frames"] for pair in pairs])
    if classification.landscape.size:
        names = ("landscape", "landscape_limits", "landscape_classes")
        arrays.update({name: getattr(classification, name) for name in names})
    if job.mask:
        side = shown_side(job)
        volume = job.mask.on([(np.arange(side) - side // 2) / side] * 3)
        arrays["mask"] = np.array([volume.max(axis) for axis in range(3)])
    if classification.findings.disorder_strength is not None:
        volume = shown(job, classification, classification.disorder)
        arrays["disorder"] = np.array([volume.max(axis) for axis in range(3)])
    write_arrays(job.folder.staging / "diagnostics.npz", arrays)
    return [*maps, "diagnostics.npz"]
