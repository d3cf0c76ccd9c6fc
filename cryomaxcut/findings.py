"""What a result means, in words: the verdict, and warnings about splits that should not be trusted."""

from __future__ import annotations

from itertools import combinations_with_replacement
from pathlib import Path
from typing import Any

import numpy as np

from .continuum.judging import FAINT
from .io.particles import ParticleSet
from .methods.job import Outcome, equal_steps

_FOLLOWS = 0.15  # share of the variance of the classes that something other than structure explains
_SAME_SHAPE = 0.8
_THIN = 0.5  # of class 1's density. Junk that the noise hid has up to 0.44, and assembly intermediates 0.75 or more
_RESEMBLES = 0.6  # another state of the molecule correlates by 0.8 or more, and a turned map by up to 0.4
_STRONG_Z = 10
_MOTION_STEPS = 4  # as which a motion is checked, when there are no classes
_MOST_CHECKED = 20_000
_IN_DOUBT = "the stacks whose pixel size is in doubt"
_INVERTED = -0.3  # of class 1's density: no state has so much of its negative
_NO_VERDICT = {
    "poses": "the poses do not fit the images",
    "pixel size": "the split follows the defocus or the stacks, and the pixel size is in doubt",
    "sign": "one class is the negative of another, so some images have the other sign of contrast",
}
_CUT_SHORT = {
    "memory": "another class would not fit in memory. Allow more, or give a coarser resolution.",
    "failure": "the division of a class failed. Try another seed, or classify each class again.",
    "continuum": "each division only met more motion or disorder. Try a focus mask.",
}


def explained_share(features: np.ndarray, labels: np.ndarray) -> float:
    """How much of the classes a linear fit to `features` explains, beyond three standard errors of chance."""
    classes = np.eye(labels.max() + 1)[labels]
    classes, features = classes - classes.mean(0), features - features.mean(0)
    values, axes = np.linalg.eigh(features.T @ features)
    basis = features @ (axes / np.sqrt(np.maximum(values, 1e-300)))[:, values > max(1e-10 * values[-1], 1e-12)]
    chance = (basis.shape[1] + 3 * np.sqrt(2 * basis.shape[1])) / len(labels)
    return max(0.0, float(np.sum((basis.T @ classes) ** 2) / max(np.sum(classes**2), 1e-30) - chance))


def confounders(particles: ParticleSet, outcome: Outcome) -> dict[str, float]:
    """The share of the split that view, defocus and optics group each explain."""
    some = slice(None, None, max(1, len(outcome.rows) // _MOST_CHECKED))
    rows, normal = outcome.rows[some], outcome.rotations[some, :, 2]
    powers = [list(axes) for degree in (3, 4) for axes in combinations_with_replacement(range(3), degree)]
    features = {"view": np.stack([normal[:, axes].prod(1) for axes in powers], 1)}
    if outcome.facts["molecules"] > 1:  # each has a frame of its own
        del features["view"]
    if particles.ctf:
        rank = np.unique(particles.ctf.defocus_angstrom[rows], return_inverse=True)[1]
        features["defocus"] = np.vander(rank / max(rank.max(), 1), 5)
    if particles.groups.any():
        largest = np.argsort(-np.bincount(particles.groups))[:200]
        features["optics group"] = (particles.groups[rows, None] == largest).astype(float)
    if np.ptp(in_doubt := particles.pixel_size_in_doubt[rows].astype(float)):
        features[_IN_DOUBT] = in_doubt[:, None]
    labels = outcome.labels
    if outcome.motions.size and not labels.any():
        labels = equal_steps(outcome.motions[:, 0], ~outcome.junk, _MOTION_STEPS)
    return {name: round(explained_share(values, labels[some]), 3) for name, values in features.items()}


def withheld(particles: ParticleSet, summary: dict[str, Any]) -> dict[str, Any]:
    """The keys of `summary` that change if what was found is better put down to a fault in the input."""
    follows = max(summary["follows"].get(name, 0) for name in (_IN_DOUBT, "defocus"))
    if particles.pixel_size_in_doubt.any() and follows > _FOLLOWS:
        cause = "pixel size"
    elif not summary["subtracted"] and any(
        entry["map"] and entry["density"] < _INVERTED for entry in summary["classes"]
    ):
        cause = "sign"
    else:
        return {}
    changes = {"heterogeneous": False, "evidence": {**summary["evidence"], "supported_classes": 1}}
    return {**changes, "search_ended_by": cause} if summary["heterogeneous"] else {}


def on_inverted(particles: ParticleSet) -> list[str]:
    """The warning about images of the other sign, if there are any."""
    rows, stacks = np.flatnonzero(particles.inverted), particles.stacks
    if not len(rows):
        return []
    files = np.bincount(stacks.file_of[rows])
    where = stacks.files[files.argmax()].path.name + f" and {np.sum(files > 0) - 1:,} more" * int(np.sum(files > 0) > 1)
    return [
        f"{len(rows):,} images, in {where}, have the other sign of contrast than the rest. They were inverted as they "
        "were read, and are marked (cmcInverted). Invert them on disk before a refinement in RELION."
    ]


def verdict(summary: dict[str, Any]) -> str:
    """How many states and motions there are, and what the data leave open."""
    if summary["search_ended_by"] in _NO_VERDICT:
        return f"No verdict on states: {_NO_VERDICT[summary['search_ended_by']]}."
    sentences = [_on_states(summary), _on_thin_classes(summary), _on_motions(summary)]
    if summary["classes_are_steps"]:
        sentences.append(f"The {len(summary['classes'])} classes are steps along motion 1, in order, and not states.")
    if summary["unresolved_pairs"]:
        pairs = "; ".join(f"{first} and {second}" for first, second in summary["unresolved_pairs"])
        sentences.append(
            f"Between classes {pairs}, the data cannot tell a gap from a continuum; they are kept as states."
        )
    if summary["disorder"]:
        sentences.append("Some of the density is disordered, and had less weight; disorder.mrc shows where.")
    return " ".join(filter(None, sentences))


def _on_states(summary: dict[str, Any]) -> str:
    evidence = summary["evidence"]
    if evidence["supported_classes"] == 1 and summary["motions"]:
        return "One state, which moves."
    if evidence["supported_classes"] == 1:
        return "No evidence of more than one state: classes predict unseen particles no better than a single map does."
    strength = "Strong" if evidence["z"] > _STRONG_Z else "Moderate"
    states = "states" if summary["unresolved_pairs"] else "distinct states"
    return (
        f"{strength} evidence of {evidence['supported_classes']} {states}: they predict unseen particles better "
        f"than a single map does, by {evidence['z']:.0f} standard errors. About {summary['expected_accuracy']:.0%} "
        "of the particles are expected to be in the right class."
    )


def _on_thin_classes(summary: dict[str, Any]) -> str:
    thin = [str(entry["number"]) for entry in summary["classes"] if entry["map"] and entry["density"] < _THIN]
    if not thin or summary["evidence"]["supported_classes"] == 1 or summary["subtracted"]:
        return ""
    subject = f"classes {', '.join(thin)} have" if len(thin) > 1 else f"class {thin[0]} has"
    return f"But {subject} less than half the density of class 1, and may be junk: look at the maps."


def _on_motions(summary: dict[str, Any]) -> str:
    motions = summary["motions"]
    if not motions:
        return "" if summary["method"] == "paper" or summary["unresolved_pairs"] else "No motion was found."
    errors = " and ".join(f"{motion['z']:.0f}" for motion in motions)
    some = f"are {len(motions)} continuous motions, which predict"
    one = "is 1 continuous motion, which predicts"
    return f"There {some if len(motions) > 1 else one} unseen particles better by {errors} standard errors."


def _on_junk(listed: int, unsure: int) -> str:
    if not listed:
        return f"{unsure} of the particles in unsure.star look like junk or blank images, and are flagged (cmcJunk)."
    return (
        f"{listed} particles look like junk or blank images. They are flagged (cmcJunk), listed in junk.star, and left "
        "out of the maps and of each class's STAR file."
    ) + f" {unsure} more are in unsure.star, and are flagged there." * bool(unsure)


def warnings_about(summary: dict[str, Any]) -> list[str]:
    counts, classes, supported = summary["particles"], summary["classes"], summary["evidence"]["supported_classes"]
    found, empty = [], sum(not entry["particles"] for entry in classes)
    ended_by = summary["search_ended_by"]
    if summary.get("pose_problem"):
        found.append(summary["pose_problem"])
    if len(classes) > 1 and ended_by in _NO_VERDICT:
        fault = "such poses" if ended_by == "poses" else "that fault"
        found.append(f"With {fault}, the {len(classes)} classes should not be read as states.")
    elif len(classes) > 1 and not summary["heterogeneous"]:
        found.append(
            f"There is no evidence that the particles are heterogeneous. The {len(classes)} classes are a split "
            "of noise, and should not be read as states."
        )
    elif ended_by in _CUT_SHORT:
        found.append(f"The search stopped at {supported} states, and there may be more: {_CUT_SHORT[ended_by]}")
    elif supported < len(classes) and counts["classified"] and not summary["classes_are_steps"]:
        fate = (
            f"{empty} of the {len(classes)} classes stayed empty"
            if empty
            else "some of these classes show the same state"
        )
        found.append(f"There is evidence for only {supported} distinct states, so {fate}.")
    found += [
        f"Motion {motion['number']} is fainter than the noise of one image, so its coordinate is rough, and a gap in "
        "it would not show."
        for motion in summary["motions"]
        if motion["strength"] < FAINT
    ]
    for name, share in summary["follows"].items():
        if name == "contrast" and share > _SAME_SHAPE and summary.get("subtracted"):
            found.append(
                "One class is nearly empty. It counts as a state because the images look signal-subtracted; if they "
                "are not, it holds empty picks."
            )
        elif name == "contrast" and share > _SAME_SHAPE:
            found.append(
                "The class maps differ mostly in contrast, not in shape. The split may follow ice thickness or junk."
            )
        elif name != "contrast" and share > _FOLLOWS:
            found.append(f"The split follows {name}, which explains {share:.0%} of it. It may not reflect structure.")
    found += [
        f"No class resembles the reference {Path(one['file']).name} (correlation {one['correlation']:.2f}). Either the "
        "particles lack it, or it is not in the frame of their angles, or its pixel size or hand is wrong."
        for one in summary["references"]
        if one["correlation"] < _RESEMBLES
    ]
    if counts["set_aside"]:
        found.append(
            f"{counts['set_aside']} images are NaN, infinite or constant, and were set aside (set_aside.star)."
        )
    if counts["junk"] + counts["unsure_junk"] > 0.02 * counts["input"]:
        found.append(_on_junk(counts["junk"], counts["unsure_junk"]))
    if not counts["classified"]:
        found.append(
            f"No particle reaches the probability of {summary['options']['min_probability']:g} that was asked for, so "
            "all are in unsure.star, and there are no classes or maps. Run with a lower --min-probability."
        )
    if summary["ab_initio"]:
        source = (
            "images, starting from the references, and"
            if summary["references"]
            else "images alone. The frame and the hand of the maps are arbitrary, and"
        )
        found.append(
            f"Poses were found from the {source} errors in the poses can pass for states: refine the classes before "
            "trusting them."
        )
    if summary["molecules"] > 1:
        found.append(f"The images show {summary['molecules']} different molecules, whose maps are not aligned.")
    return found
