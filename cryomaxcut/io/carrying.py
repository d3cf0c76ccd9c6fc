"""Carrying a selection, with its classes and poses, from a result's table to another table of the same particles."""

from __future__ import annotations

import re
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from ..errors import InputError
from ..imaging.poses import angles_between, from_euler
from .conditions import CONDITION
from .copies import numbered
from .corrections import OF_MENDED, mark_inverted, put_poses
from .listing import ORIGINAL, Listing, first_rows
from .matching import Match, Matcher
from .microscope import put_pixel_sizes
from .optics import ANGLES, INVERTED, PHASE_FLIPPED, PREMULTIPLIED, Columns

OF_AN_EARLIER_RUN = re.compile(r"cmc(Motion|Part|Probability|Coordinate)\d+|cmcSubunit\w*|cmcDuplicate")
_CARRIED = ("rlnRandomSubset", "rlnClassNumber", "rlnMaxValueProbDistribution", "cmcJunk", CONDITION)
_LEAST_MATCHED = 0.5  # with less, a table is of other particles
_SAME_COPY_DEGREES = 20  # a refinement turns a pose by less, and a symmetry mostly by more
_APART = 10  # between molecules, among the entries of rotations
_SAME_SHIFTS, _LEAST_PIXELS = 0.5, 0.25  # of the usual shift, and of a pixel: what a refinement changes
_ROUNDED_PIXELS = 0.6  # rounding leaves a median shift of 0.4


class Carried(NamedTuple):
    """The chosen particles as the other table has them."""

    rows: np.ndarray  # of that table, in its order
    columns: Columns  # those rows with the result's values, and their optics
    has_new_poses: bool
    same_images: np.ndarray | None  # the result's row for each, if both tables name the very same images
    notes: list[str]


def carry(own: Listing, chosen: np.ndarray, other: Listing, summary: dict[str, Any]) -> Carried:
    """Carry the booleans `chosen` of a result's table to the `other`. Raises `InputError` if it lacks them."""
    matcher = Matcher(own, other, summary["box"] * summary["pixel_size_angstrom"])
    match = matcher.match()
    sources = _sources(own, chosen, other, match)
    rows = np.flatnonzero(sources >= 0)
    sources, notes = sources[rows], [f"They were matched by {', and by '.join(match.keys)}."]
    wanted, found = (len(np.unique(match.own[some])) for some in (chosen, sources))
    if not _holds_enough(own, chosen, sources, match):
        raise InputError(f"{other.columns.source}: holds only {found:,} of the {wanted:,} chosen particles.")
    notes += [f"{wanted - found:,} are not in {other.columns.source}."] * (found < wanted)

    table, values = other.columns.table.take(rows), own.columns.table.take(sources).columns
    table.columns = {name: tokens for name, tokens in table.columns.items() if not OF_AN_EARLIER_RUN.fullmatch(name)}
    table.columns.update(
        {name: values[name] for name in values if name in _CARRIED or OF_AN_EARLIER_RUN.fullmatch(name)}
    )
    columns, are_same = Columns(table, other.columns.optics), bool(matcher.have_one_image(sources, rows).all())
    if are_same:
        _carry_corrections(own, sources, columns, summary["mended"])
    shifts = own.shifts[sources] + (0 if are_same else matcher.places.steps(sources, rows))
    poses = (
        _poses(own, sources, shifts, other, rows, match)
        if are_same or _fit(shifts, own, sources, other, rows)
        else None
    )
    if poses:
        put_poses(columns, *poses, Listing(columns, other.usual_pixel_angstrom).pixel_sizes)
    else:
        notes.append("They keep that table's poses, since its images or its map are centred or turned otherwise.")
    return Carried(rows, columns, bool(poses), sources if are_same else None, notes)


def _holds_enough(own: Listing, chosen: np.ndarray, sources: np.ndarray, match: Match) -> bool:
    """Return whether the other table has most chosen particles of some condition, or mostly the result's particles."""
    conditions = numbered(own.columns.table.columns.get(CONDITION, np.zeros(len(own))))[chosen]
    shares = np.bincount(conditions, np.isin(match.own[chosen], match.own[sources])) / np.bincount(conditions).clip(1)
    return len(sources) > 0 and max(shares.max(), np.isin(match.other, match.own).mean()) >= _LEAST_MATCHED


def _sources(own: Listing, chosen: np.ndarray, other: Listing, match: Match) -> np.ndarray:
    """Return for each row of the `other` table the chosen row that it takes its values from, or -1.

    An expanded table gets every copy of a chosen particle, and a plain one gets once each particle with a chosen copy.
    """
    if own.is_expanded and other.is_expanded:
        sources = _same_copies(own, other, match)
        return np.where(chosen[sources], sources, -1)
    count, rows = max(match.own.max(), match.other.max()) + 1, np.flatnonzero(chosen)
    rows = rows[np.argsort(-own.columns.filled("rlnMaxValueProbDistribution")[rows], kind="stable")]
    best = np.r_[rows, -1][first_rows(match.own[rows], count)]  # of each molecule
    if other.is_expanded:
        return best[match.other]
    best, sources = best[best >= 0], np.full(len(other) + 1, -1)
    sources[np.where(match.twins[best] >= 0, match.twins[best], first_rows(match.other, count)[match.own[best]])] = best
    return sources[:-1]


def _same_copies(own: Listing, other: Listing, match: Match) -> np.ndarray:
    """Return for each row of one expanded table the same copy in another, or -1.

    That is its twin, or else the copy at its pose. The rest of a molecule that is whole in both go by their order.
    """
    assert own.rotations is not None and other.rotations is not None
    sources, has_twin = np.full(len(other), -1), match.twins >= 0
    sources[match.twins[has_twin]] = np.flatnonzero(has_twin)

    def unpaired() -> tuple[np.ndarray, np.ndarray]:
        return np.setdiff1d(np.arange(len(own)), sources), np.flatnonzero(sources < 0)

    left, right = unpaired()
    if len(left) and len(right):
        first = np.c_[_APART * match.own[left], own.rotations[left].reshape(-1, 9)]
        second = np.c_[_APART * match.other[right], other.rotations[right].reshape(-1, 9)]
        (distances, nearest), back = cKDTree(first).query(second), cKDTree(second).query(first)[1]
        is_near = distances < np.sqrt(8) * np.sin(np.radians(_SAME_COPY_DEGREES) / 2)
        is_paired = is_near & (back[nearest] == np.arange(len(right)))
        sources[right[is_paired]] = left[nearest[is_paired]]
    left, right = unpaired()
    sizes = [np.bincount(one, minlength=len(own) + len(other)) for one in (match.own, match.other)]
    is_whole = (sizes[0] == sizes[0].max()) & (sizes[1] == sizes[0])
    left, right = left[is_whole[match.own[left]]], right[is_whole[match.other[right]]]
    sources[right[np.argsort(match.other[right], kind="stable")]] = left[np.argsort(match.own[left], kind="stable")]
    return sources


def _fit(shifts: np.ndarray, own: Listing, sources: np.ndarray, other: Listing, rows: np.ndarray) -> bool:
    """Return whether `shifts` fit other images of the particles, by the poses that their table has, if any.

    Signal subtraction can recentre each image by a step that no column records.
    """
    errors, *sizes = (
        np.median(np.hypot(*one.T)) for one in (shifts - other.shifts[rows], own.shifts[sources], other.shifts[rows])
    )
    pixel = np.median(own.pixel_sizes)
    if other.rotations is None:  # then the only sign of that is that no shift is left but the rounding
        return ORIGINAL not in own.names or sizes[0] > _ROUNDED_PIXELS * pixel
    return errors < max(_SAME_SHIFTS * max(sizes), _LEAST_PIXELS * pixel)


def _poses(
    own: Listing, sources: np.ndarray, shifts: np.ndarray, other: Listing, rows: np.ndarray, match: Match
) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the rotations and the `shifts` for some `rows` of the `other` table, or None if it must keep its own.

    The copies of a particle that was classified once turn together, so that the nearest comes to the result's pose.
    """
    found = from_euler(np.stack([own.columns.get(name)[sources] for name in ANGLES], 1))
    if own.is_expanded or not other.is_expanded or other.rotations is None:
        return found, shifts
    given, molecules = other.rotations[rows], numbered(match.other[rows])
    degrees = angles_between(given, found)
    order = np.argsort(degrees, kind="stable")
    nearest = order[first_rows(molecules[order])][molecules]
    # Where copies are missing, the nearest need not be the one that was classified, so they stay as they are.
    is_whole = np.bincount(molecules)[molecules] == np.bincount(other.molecules).max()
    if not is_whole.any() or np.median(degrees[nearest[is_whole]]) > _SAME_COPY_DEGREES:
        return None  # its symmetry's axes are those of another frame
    turned = given @ given[nearest].transpose(0, 2, 1) @ found
    return np.where(is_whole[:, None, None], turned, given), np.where(is_whole[:, None], shifts, other.shifts[rows])


def _carry_corrections(own: Listing, sources: np.ndarray, columns: Columns, mended: list[str]) -> None:
    """Give rows that name the very same images what the run found out about those."""
    if "pixel size" in mended:
        put_pixel_sizes(columns, own.pixel_sizes[sources])
    for name in (name for quantity in mended for name in OF_MENDED.get(quantity, ())):
        if name in own.columns and name in columns:
            columns.put(name, own.columns.filled(name)[sources])
    for name in (PHASE_FLIPPED, PREMULTIPLIED):
        if name in own.columns:
            columns.put_in_groups(name, own.columns.optional(name, 0)[sources])
    if INVERTED in own.columns:
        mark_inverted(columns, own.columns.optional(INVERTED, 0)[sources] != 0)
