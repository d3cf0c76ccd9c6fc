"""Whole columns of numbers as text, several times faster than one at a time."""

from __future__ import annotations

import re

import numpy as np

_FORM = re.compile(r"%d|%\.([1-9])f")
_LARGEST = 2**31 - 1  # in units of the last digit
_DOUBT = 1e-6  # of the last digit: scaling rounds too, so a number this near to a tie is left to Python


def decimal_tokens(values: np.ndarray, form: str) -> np.ndarray | None:
    """Bytes equal to `form` % value, for "%d" or the like of "%.6f"; None for other forms and for large values."""
    match = _FORM.fullmatch(form)
    if not match or values.dtype.kind not in ("fiub" if match[1] else "iub") or not len(values):
        return None
    places, numbers = int(match[1] or 0), values.astype(float)
    if not np.abs(numbers).max() < _LARGEST / 10**places - 1:
        return None
    scaled = np.abs(numbers) * 10**places
    units = np.rint(scaled).astype(np.uint32)
    for row in np.flatnonzero(np.abs(np.abs(scaled - units) - 0.5) < _DOUBT):
        units[row] = int((form % abs(numbers[row])).replace(".", ""))
    count = max(len(str(units.max())), places + 1)
    text, lengths = np.zeros((count + 1 + bool(places), len(units)), np.uint8), np.signbit(numbers) + np.sign(places)
    for digit in range(count):
        lengths += (units > 0) | (digit <= places)
        units, text[-1 - digit - (0 < places <= digit)] = np.divmod(units, np.uint32(10))
    text += ord("0")
    text[-1 - places] = ord(".") if places else text[-1]
    text[(len(text) - lengths)[np.signbit(numbers)], np.signbit(numbers)] = ord("-")
    return _aligned_left(text.T, lengths)


def _aligned_left(text: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Tokens from the last `lengths` characters of each row."""
    out = np.zeros((len(text), lengths.max()), np.uint8)
    for length in range(lengths.min(), lengths.max() + 1):
        out[lengths == length, :length] = text[lengths == length, -length:]
    return out.view(f"S{out.shape[1]}")[:, 0]
