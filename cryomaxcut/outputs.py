"""From a classification to the files of the result folder. docs/formats.md describes them."""

from __future__ import annotations

import json
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from . import __version__, findings
from .imaging.disc import centred, disc, to_images
from .imaging.fsc import HALF_MAP_THRESHOLD, resolution_angstrom, shell_correlation
from .imaging.lattice import resized
from .io.folder import SUMMARY, write_arrays
from .io.mrc import write_map
from .methods.class_maps import MapMaker, shown, shown_side, usable
from .methods.job import Job, Outcome
from .output_tables import advice_on_tables
from .report.results import FORMAT_VERSION
from .resources import top_radius

_SHOWN_PARTICLES = 20_000
_THUMBNAILS, _THUMBNAIL_PIXELS, _THUMBNAIL_SHELLS = 30, 48, 12
_SURFACE_VOXELS = 56  # a side: such a surface still turns smoothly without a graphics card
RUN_OPTIONS = ("threads", "memory_gb", "scratch", "overwrite", "datadir")


def largest_first(outcome: Outcome, classes: int, sure: np.ndarray) -> Outcome:
    """With so many `classes`, in the order of their sizes, unless they are steps along a motion."""
    probabilities = np.pad(outcome.probabilities, ((0, 0), (0, classes - outcome.probabilities.shape[1])))
    if outcome.facts["classes_are_steps"]:
        return outcome
    rank = np.argsort(np.argsort(-np.bincount(outcome.labels[sure], minlength=classes), kind="stable"))
    order = np.argsort(rank[outcome.block_labels], kind="stable")
    pairs = sorted(sorted(int(rank[number - 1]) + 1 for number in pair) for pair in outcome.facts["unresolved_pairs"])
    references = [
        {**one, "class": one["class"] and int(rank[one["class"] - 1]) + 1} for one in outcome.facts["references"]
    ]
    return replace(
        outcome,
        facts={**outcome.facts, "unresolved_pairs": pairs, "references": references},
        labels=rank[outcome.labels],
        probabilities=probabilities[:, np.argsort(rank)],
        block_labels=rank[outcome.block_labels][order],
        weight_blocks=outcome.weight_blocks[np.ix_(order, order)],
    )


def map_names(number: int) -> list[str]:
    return [f"class{number:03d}{suffix}.mrc" for suffix in ("", "_half1", "_half2")]


def expected_names(job: Job) -> list[str]:
    """Return the files that a run is known to write before it has classified anything."""
    tables = ["particles.star", *["particles.cs", "particles.csg"] * (job.particles.dataset is not None)]
    return [*tables, *map_names(1), "difference.mrc", "diagnostics.npz", "report.html", SUMMARY]


def write_class(maker: MapMaker, members: np.ndarray, number: int) -> dict[str, np.ndarray] | None:
    """Reconstruct and stage one class, unless an interrupted run already has. Returns its FSC and pictures."""
    job, outcome = maker.job, maker.outcome
    team, folder, stage = job.team, job.folder, f"class{number:03d}"
    saved = team.from_root(lambda: folder.load(stage, files=map_names(number)))
    if saved:
        return saved
    maps = maker.maps(usable(job, outcome, members), with_halves=True)
    if maps is None:
        return None

    def written(maps: list[np.ndarray]) -> np.ndarray:
        for name, volume in zip(map_names(number), maps):
            write_map(folder.staging / name, volume, job.map_pixel_angstrom)
        return shown(job, outcome, maps[0])

    volume, fsc = team.map(lambda work: work(maps), (written, lambda maps: shell_correlation(*maps[1:])))
    at = np.minimum((_peak(outcome) * len(volume)).round().astype(int), len(volume) - 1)
    details = {
        "fsc": fsc,
        "slices": np.array([volume.take(at[axis], axis) for axis in range(3)]),
        "projections": np.array([volume.sum(axis) for axis in range(3)]),
        "volumes": resized(volume, _SURFACE_VOXELS) if len(volume) > _SURFACE_VOXELS else volume,
    }
    folder.save(stage, details)
    return details


def _peak(outcome: Outcome) -> np.ndarray:
    """Where the classes differ most, or the centre, as fractions of the box (z, y, x)."""
    volume = outcome.difference
    return np.array(np.unravel_index(volume.argmax(), volume.shape)) / len(volume) if volume.any() else np.full(3, 0.5)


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
    job: Job, outcome: Outcome, details: dict[int, dict[str, np.ndarray]], series: list[dict[str, np.ndarray]]
) -> list[str]:
    """difference.mrc, disorder.mrc if there is any, and diagnostics.npz with the classes' and motions' pictures."""
    maps = {"difference.mrc": outcome.difference}
    maps.update({"disorder.mrc": outcome.disorder} if outcome.facts["disorder"] else {})
    for name, volume in maps.items():
        write_map(job.folder.staging / name, resized(volume, job.plan.map_box), job.map_pixel_angstrom)
    some = np.sort(job.rng(10).permutation(len(outcome.rows))[:_SHOWN_PARTICLES])
    pictures = {
        name: np.array([entry[name] for entry in details.values()]) for name in ("slices", "projections", "volumes")
    }
    arrays = {
        "numbers": np.array(list(details), int),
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


def result_options(job_options: Any) -> dict[str, Any]:
    """The options that decide the result, as JSON values."""
    values = {name: value for name, value in asdict(job_options).items() if name not in RUN_OPTIONS}
    return json.loads(json.dumps(values, default=lambda value: str(value) if isinstance(value, Path) else value.item()))


def _density(pictures: np.ndarray, first: np.ndarray) -> float:
    """How much of the `first` class's pictures is in these."""
    return round(float(np.vdot(pictures, first) / (np.vdot(first, first) + 1e-30)), 3)


def _on_coarse_maps(job: Job, classes: list[dict[str, Any]]) -> list[str]:
    if job.plan.map_box == job.particles.box:
        return []
    at_limit = any(entry["fsc"] and min(entry["fsc"][2:]) >= HALF_MAP_THRESHOLD for entry in classes)
    return [f"The maps' pixel of {job.map_pixel_angstrom:.3g} Å limits the resolution that is reported."] * at_limit


def summarise(
    job: Job, outcome: Outcome, sure: np.ndarray, classes: int, details: dict[int, dict[str, np.ndarray]]
) -> dict[str, Any]:
    particles, entries = job.particles, []
    for number in range(1, classes + 1):
        members, curve = sure & (outcome.labels == number - 1), details.get(number, {}).get("fsc")
        entry: dict[str, Any] = {
            "number": number,
            "particles": int(members.sum()),
            "share": round(members.sum() / len(sure), 4),
            "junk": int((members & outcome.junk).sum()),
            "map": None,
            "half_maps": [],
            "resolution_angstrom": None,
            "mean_probability": None,
            "density": None,
            "fsc": [],
        }
        if curve is not None:
            entry.update(
                map=map_names(number)[0],
                half_maps=map_names(number)[1:],
                fsc=curve.round(4).tolist(),
                resolution_angstrom=round(resolution_angstrom(curve, particles.box_angstrom), 2),
                mean_probability=round(float(outcome.probability[members].mean()), 4),
                density=_density(details[number]["projections"], details[min(details)]["projections"]),
            )
        entries.append(entry)
    real = outcome.probability[~outcome.junk]
    summary = {
        "format_version": FORMAT_VERSION,
        "version": __version__,
        "input": str(particles.path),
        "method": job.options.method,
        "options": result_options(job.options),
        "box": particles.box,
        "pixel_size_angstrom": particles.pixel_size_angstrom,
        "map_pixel_angstrom": job.map_pixel_angstrom,
        "ab_initio": particles.rotations is None,
        "particles": {
            "input": len(particles),
            "classified": int(sure.sum()),
            "unsure": int((~sure).sum()),
            "set_aside": len(particles) - len(sure),
            "junk": int((outcome.junk & sure).sum()),
            "unsure_junk": int((outcome.junk & ~sure).sum()),
            "inverted": int(particles.inverted.sum()),
        },
        "mended": particles.mended,
        "phase_flipped": bool(particles.phase_flipped.all()),
        "classes": entries,
        **outcome.facts,
        "expected_accuracy": round(float(real.mean()), 4) if len(real) else 0.0,
        "follows": {**outcome.facts["follows"], **findings.confounders(particles, outcome)},
    }
    summary.update(findings.withheld(particles, summary))
    summary["verdict"] = findings.verdict(summary)
    summary["warnings"] = findings.warnings_about(summary) + findings.on_inverted(particles) + particles.warnings
    summary["warnings"] += [warning for one in (job.mask, *job.references) if one for warning in one.warnings]
    summary["warnings"] += _on_coarse_maps(job, entries) + advice_on_tables(particles, summary["poses_changed"])
    finest = round(particles.box_angstrom / job.plan.radius, 2)
    capped = job.plan.radius < top_radius(particles.box, particles.box_angstrom, job.options)
    if capped and summary["working_resolution_angstrom"] == finest:
        summary["warnings"].append(f"Memory held the classification to {finest:.1f} Å. More may give better classes.")
    return summary
