"""Point groups, named and oriented as in RELION."""

from __future__ import annotations

import re
from functools import lru_cache

import numpy as np

from ..errors import InputError
from .poses import from_rotation_vectors

_GOLD = (1 + 5**0.5) / 2
# Generators: (fold, axis).
_POLYHEDRA: dict[str, list] = {
    "T": [(3, (0, 0, 1)), (2, (0, 2**0.5, 1))],
    "O": [(3, (1, 1, 1)), (4, (0, 0, 1))],
    "I1": [(2, (1, 0, 0)), (5, (_GOLD, 0, -1)), (3, (_GOLD**2, 1, 0))],
    "I2": [(2, (0, 0, 1)), (5, (1, 0, _GOLD)), (3, (0, 1, _GOLD**2))],
    "I3": [(2, (-1, 0, _GOLD)), (5, (0, 0, 1)), (5, (-2, 0, 1))],
    "I4": [(2, (1, 0, _GOLD)), (5, (0, 0, 1)), (5, (2, 0, 1))],
}
MAX_FOLD = 100


def _generators(name: str) -> list:
    cyclic = re.fullmatch(r"([CD])([1-9]\d{0,8})", name)
    if cyclic and int(cyclic[2]) <= MAX_FOLD:
        return [(int(cyclic[2]), (0, 0, 1))] + [(2, (1, 0, 0))] * (cyclic[1] == "D")
    if name == "I" or name in _POLYHEDRA:
        return _POLYHEDRA["I2" if name == "I" else name]
    raise InputError(f"Unknown symmetry '{name}'. Use auto, Cn or Dn (n up to {MAX_FOLD}), T, O, I or I1 to I4.")


@lru_cache(maxsize=None)
def operators(name: str) -> np.ndarray:
    """The (order, 3, 3) rotations of a point group, the identity first."""
    generators = from_rotation_vectors(
        np.array(
            [
                2 * np.pi / fold * np.array(axis) / np.linalg.norm(axis)
                for fold, axis in _generators(name.strip().upper())
            ]
        )
    )
    group = [np.eye(3)]
    for element in group:  # the list grows until it is closed
        for product in generators @ element:
            if np.abs(np.array(group) - product).max((1, 2)).min() > 1e-6:
                group.append(product)
    return np.array(group)
