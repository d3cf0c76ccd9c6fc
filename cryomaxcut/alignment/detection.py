"""Finding the common line of every pair of images, and each image's shift from those lines.

Shifts follow Singer and Shkolnisky, "Center of mass operators for cryo-EM" (2012): a line's 1D
offset is the difference of the two images' 2D shifts along it.
"""

from __future__ import annotations

from typing import Callable

import numpy as np

from ..imaging.disc import Disc, centred
from ..imaging.noise import background_power
from ..imaging.spectra import Spectra
from ..kernels.gpu import processor_of
from ..kernels.lanes import kernel
from ..runtime.executor import Executor
from .centring import ring_shifts
from .lines import TURN, CommonLines
from .lud import lud
from .rays import Rays, learn_rays

_PARTNERS = 192  # images that every other is compared with to find its shift
_TRIAL_IMAGES = 500
_SHIFT_STEP = 1 / 64  # of the box
_LINE_REACH = 0.05  # of the box. Images that are further off are first centred by their rings
_CLEARLY_MORE = 1.05  # times the share of consistent lines
# The same, without centring over with it. A state that is drawn off centre loses about half of the lines. Where hardly
# more agree than by chance, the share says little, and centred images give the better classes.
_CENTRING_MISLEADS = 1.25


@kernel
def _score(own: np.ndarray, others: np.ndarray, i: int, j: int, a: int, b: int) -> float:
    """The score of ray a of own[i] and ray b of others[j]. Rays run around the whole circle, and a step beyond."""
    rays, odd = own.shape[1], own.shape[2] // 2
    a, b, sign = a + 2 * rays, b + 2 * rays, 1
    while a >= rays:
        a, sign = a - rays, -sign
    while b >= rays:
        b, sign = b - rays, -sign
    even_sum, odd_sum = own[i, a, 2 * odd] + others[j, b, 2 * odd], np.float32(0)
    for d in range(odd):
        even_sum += own[i, a, d] * others[j, b, d]
        odd_sum += own[i, a, odd + d] * others[j, b, odd + d]
    return even_sum + sign * odd_sum


@kernel
def _peak(before: float, at: float, after: float) -> float:
    return min(0.5, max(-0.5, 0.5 * (after - before) / max(2 * at - before - after, 1e-9)))


@kernel
def _refined(
    own: np.ndarray, others: np.ndarray, offset: int, scores: np.ndarray, codes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the angles of the best rays in own[i] and in others[j], for all j > i + offset, to a fraction of a ray."""
    rays = own.shape[1]
    here, there = np.zeros((2, len(own), len(others)), np.int16)
    for j in range(len(others)):
        for i in range(min(len(own), j - offset)):
            a, b, top = int(codes[i, j]) % rays, int(codes[i, j]) // rays, scores[i, j]
            if _score(own, others, i, j, a, b + rays) > _score(own, others, i, j, a, b):
                b += rays
            fine_a = a + _peak(_score(own, others, i, j, a - 1, b), top, _score(own, others, i, j, a + 1, b))
            fine_b = b + _peak(_score(own, others, i, j, a, b - 1), top, _score(own, others, i, j, a, b + 1))
            here[i, j], there[i, j] = round(fine_a * TURN / (2 * rays)), round(fine_b * TURN / (2 * rays))
    return here, there


def _comparison(others: np.ndarray, executor: Executor) -> Callable[[np.ndarray, int], tuple[np.ndarray, ...]]:
    """Return a function of some images and an offset, which gives their scores and `_refined` angles with `others`."""
    best_rays = processor_of(executor).ray_search(others)

    def compare(own: np.ndarray, offset: int) -> tuple[np.ndarray, ...]:
        scores, codes = best_rays(own, offset)
        return scores[:, : len(others)], *_refined(own, others, offset, scores, codes)

    return compare


def detect_lines(rays: Rays, executor: Executor, report: Callable[[float], None] = lambda _: None) -> CommonLines:
    features = rays.features()
    count, compare, step = len(features), _comparison(features, executor), 32
    angles = np.zeros((count, count), np.int16)

    def work(start: int) -> None:
        _, here, there = compare(features[start : start + step], start)
        stop = start + len(here)
        angles[start:stop, stop:], angles[stop:, start:stop] = here[:, stop:], there[:, stop:].T
        angles[start:stop, start:stop] = here[:, start:stop] + there[:, start:stop].T
        report(1 - (1 - start / count) ** 2)

    executor.map(work, range(0, count, step))
    return CommonLines(angles, executor)


def estimate_shifts(values: np.ndarray, pixels: Disc, max_shift: float, executor: Executor) -> np.ndarray:
    """(n, 2) origin offsets of up to about `max_shift` (a fraction of the box), for phase-flipped images.

    Estimates are noisy, and absorb part of what tells classes apart. So they are tried on a few images
    first, and all are 0 unless they make those images' lines clearly more consistent.
    """
    few, reach = slice(None, None, max(1, len(values) // _TRIAL_IMAGES)), min(max_shift, _LINE_REACH)
    starts = [np.zeros((len(values), 2))]
    if max_shift > _LINE_REACH:
        gains = np.sqrt(2 / background_power(values, pixels))[pixels.shell - 1].astype(np.float32)
        rough = ring_shifts(Spectra(values * gains, np.tile(gains, (len(values), 1))), max_shift)
        # Rings also move centred images, onto any dense part that only one state has. So both starts are tried.
        starts += [rough] if np.sqrt(np.mean(rough**2)) > _LINE_REACH / 2 else []
    trials = [_searched_shifts(values[few], pixels, start[few], reach, executor) for start in starts]
    shares = [_consistency(centred(values[few], pixels, shifts), pixels, executor) for shifts in trials]
    best = 0 if shares[0] > _CENTRING_MISLEADS * shares[-1] else -1
    if shares[best] < _CLEARLY_MORE * _consistency(values[few], pixels, executor):
        return np.zeros((len(values), 2))
    is_complete = len(trials[best]) == len(values)
    return trials[best] if is_complete else _searched_shifts(values, pixels, starts[best], reach, executor)


def _consistency(values: np.ndarray, pixels: Disc, executor: Executor) -> float:
    lines = detect_lines(learn_rays(values, pixels), executor)
    return lines.share_within(lud(lines))


def _searched_shifts(
    values: np.ndarray, pixels: Disc, start: np.ndarray, max_shift: float, executor: Executor
) -> np.ndarray:
    shifts = start.copy()
    for reach in (2 * max_shift, _SHIFT_STEP):
        steps = int(np.ceil(reach / _SHIFT_STEP - 0.5)) or 1
        rays = learn_rays(centred(values, pixels, shifts), pixels)
        shifts += _solve_shifts(*_line_offsets(rays, np.arange(-steps, steps + 1) * _SHIFT_STEP, executor))
    return shifts


def _line_offsets(
    rays: Rays, offsets: np.ndarray, executor: Executor
) -> tuple[np.ndarray, np.ndarray, np.ndarray, slice]:
    """For every image and partner: the 1D offset along their line, and the line's direction in each."""
    count, stride = len(rays.denoised), 2
    partners = slice(0, None, max(1, count // _PARTNERS))
    compare = _comparison(rays.features(rows=partners, stride=stride), executor)

    def work(start: int) -> tuple[np.ndarray, ...]:
        trials = [compare(rays.features(offset, slice(start, start + 64), stride), -count) for offset in offsets]
        scores, here, there = (np.array(part) for part in zip(*trials))
        best = scores.argmax(0)[None]
        inner = np.clip(best, 1, len(offsets) - 2)
        before, at, after = (np.take_along_axis(scores, inner + step, 0)[0] for step in (-1, 0, 1))
        fine = np.clip(0.5 * (after - before) / np.maximum(2 * at - before - after, 1e-9), -1, 1)
        return offsets[inner[0]] + fine * _SHIFT_STEP, *(np.take_along_axis(x, best, 0)[0] for x in (here, there))

    found, here, there = (np.concatenate(part) for part in zip(*executor.map(work, range(0, count, 64))))
    own, other = (np.exp(2j * np.pi / TURN * angles).astype(np.complex64) for angles in (here, there))
    return found.astype(np.float32), own, other, partners


def _solve_shifts(offsets: np.ndarray, own: np.ndarray, other: np.ndarray, partners: slice) -> np.ndarray:
    """Robust least squares for offset = shift_i·own - shift_j·other, with plane vectors as complex numbers."""
    shifts, scale = np.zeros(len(offsets), np.complex64), 4 * _SHIFT_STEP
    for _ in range(12):
        error = offsets - (shifts[:, None] * own.conj()).real + (shifts[partners] * other.conj()).real
        weight = 1 / (1 + (error / np.float32(scale)) ** 2)
        shifts += 1.5 * (weight * error * own).sum(1) / (weight.sum(1) + 1)
        scale = max(0.7 * scale, _SHIFT_STEP)
    return np.c_[shifts.real, shifts.imag]
