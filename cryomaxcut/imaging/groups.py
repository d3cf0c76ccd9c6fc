"""A point group as a table: its subgroups, their names, and the frames in which other programs put it.

A subgroup is given as booleans, one for each element.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, permutations
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree
from scipy.spatial.transform import Rotation

from .poses import angles_between, even_directions, from_rotation_vectors, nearest_rotation
from .similarity import Similarity
from .symmetry import operators

_POLYHEDRA = {12: ["T"], 24: ["O"], 60: ["I2", "I1", "I3", "I4"]}  # RELION's names, by the order of the group
_MOST_VIEWS, _AT_THE_EDGES = 1000, 0.35  # the share of the turned views that may lie among the given ones
_SAME = 3 - 1e-6  # the inner product of a rotation with itself is 3


@dataclass(frozen=True, eq=False)
class Group:
    """Some rotations that are closed under multiplication."""

    rotations: np.ndarray  # (order, 3, 3), the identity first

    def __len__(self) -> int:
        return len(self.rotations)

    @cached_property
    def products(self) -> np.ndarray:
        """The (order, order) number of each product g h."""
        flat = self.rotations.reshape(len(self), 9)
        return np.array([np.argmax((one @ self.rotations).reshape(-1, 9) @ flat.T, 1) for one in self.rotations])

    @cached_property
    def subgroups(self) -> list[np.ndarray]:
        """All subgroups, largest first. Two elements generate any point group."""
        cyclic = np.unique([self.generated_by([element]) for element in range(len(self))], axis=0)
        joined = [self.generated_by(np.flatnonzero(first | second)) for first, second in combinations(cyclic, 2)]
        return sorted(np.unique([*cyclic, *joined], axis=0), key=lambda members: -members.sum())

    def generated_by(self, elements: np.ndarray | list[int]) -> np.ndarray:
        """Return the smallest subgroup that holds these `elements`."""
        members, count = np.unique(np.r_[0, elements]).astype(int), 0
        while len(members) > count:
            count, members = len(members), np.unique(self.products[np.ix_(members, members)])
        return np.isin(np.arange(len(self)), members)

    def generators_of(self, subgroup: np.ndarray | bool = True) -> list[int]:
        """Return the smallest turns whose products give a `subgroup`, or the whole group."""
        generators: list[int] = []
        for element in np.argsort(self.degrees, kind="stable").tolist():
            if (subgroup & ~self.generated_by(generators))[element]:
                generators.append(element)
        return generators

    def cosets(self, subgroup: np.ndarray) -> np.ndarray:
        """Return for each element g the number of its coset H g, from 0 for the `subgroup` H itself."""
        return np.unique(self.products[subgroup].min(0), return_inverse=True)[1]

    def representatives(self, subgroup: np.ndarray) -> np.ndarray:
        """Return the first element of each of the `cosets` of a `subgroup`."""
        return np.unique(self.cosets(subgroup), return_index=True)[1]

    def largest_within(self, elements: np.ndarray) -> np.ndarray:
        """Return the largest subgroup among the booleans `elements`."""
        return elements if elements.all() else next(one for one in self.subgroups if not np.any(one & ~elements))

    def part(self, subgroup: np.ndarray) -> Group:
        """Return a `subgroup` as a group of its own."""
        return Group(self.rotations[subgroup])

    def equals(self, rotations: np.ndarray) -> bool:
        """Return whether the group consists of just these `rotations`."""
        overlaps = self.rotations.reshape(-1, 9) @ rotations.reshape(-1, 9).T
        return len(rotations) == len(self) and bool(np.all(overlaps.max(1) > _SAME))

    @cached_property
    def name(self) -> str:
        """RELION's name for such a group, which means this one only if it `is_standard`."""
        highest = int(self._folds.max())
        if len(self) in (highest, 2 * highest):
            return f"{'C' if len(self) == highest else 'D'}{highest}"
        names = _POLYHEDRA[len(self)]
        return next((name for name in names if self.equals(operators(name))), names[0])

    @property
    def is_standard(self) -> bool:
        """Whether its axes lie where RELION has those of its `name`."""
        return self.equals(operators(self.name))

    @cached_property
    def generators(self) -> np.ndarray:
        """The (1 to 3, 3, 3) smallest turns whose products give the whole group."""
        return self.rotations[self.generators_of()]

    @cached_property
    def axes(self) -> dict[int, np.ndarray]:
        """The (axes, 3) unit vectors of each fold. An axis counts once, with its highest fold."""
        axes: dict[int, np.ndarray] = {}
        for element in np.argsort(-self._folds, kind="stable")[:-1]:
            direction, fold = self._directions[element], int(self._folds[element])
            if all(np.abs(known @ direction).max() < _SAME / 3 for known in axes.values()):
                axes[fold] = np.r_[axes.get(fold, np.zeros((0, 3))), direction[None]]
        return axes

    @property
    def standard_frame(self) -> np.ndarray:
        """A rotation F for which its elements are F g Fᵀ, with those that RELION has under its `name`."""
        standard = Group(operators(self.name))
        if len(self) == 1:
            return np.eye(3)
        own, wanted = (np.concatenate(list(group.axes.values())) for group in (self, standard))
        pairs = permutations(np.r_[own, -own], len(wanted[:2]))
        turns = (nearest_rotation(np.transpose(pair) @ wanted[:2]) for pair in pairs)
        return next(turn for turn in turns if self.equals(turn @ standard.rotations @ turn.T))

    def has_views_of_one_unit(self, rotations: np.ndarray) -> bool:
        """Return whether the views of some poses fill one asymmetric unit, as RELION leaves them.

        Their turned copies then lie where there are none, and all together come near most directions.
        """
        views = rotations[:: len(rotations) // _MOST_VIEWS + 1, :, 2]
        tree, turned = cKDTree(views), views @ self.rotations.transpose(0, 2, 1)
        spacing = np.quantile(tree.query(views, 2)[0][:, 1], 0.95)
        if len(self) == 1 or np.mean(tree.query(turned[1:, :: len(self)])[0] < spacing) > _AT_THE_EDGES:
            return False
        return bool(np.mean(cKDTree(turned.reshape(-1, 3)).query(even_directions(200))[0] < 2 * spacing) > 0.5)

    def relion_definition(self) -> str:
        """Return the text of a symmetry file, which RELION's `--sym` takes in the place of a name."""
        axes, line = np.round(self._directions, 12) + 0.0, "rot_axis {} {:.12f} {:.12f} {:.12f}\n"
        return "".join(line.format(self._folds[g], *axes[g]) for g in self.generators_of())

    @cached_property
    def _directions(self) -> np.ndarray:
        vectors = Rotation.from_matrix(np.array(self.rotations)).as_rotvec()
        return vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-9)

    @cached_property
    def degrees(self) -> np.ndarray:
        """The angle of each element."""
        return angles_between(self.rotations, np.broadcast_to(np.eye(3), self.rotations.shape))

    @cached_property
    def _folds(self) -> np.ndarray:
        """The order of each element."""
        return np.array([self.generated_by([element]).sum() for element in range(len(self))])


class Setting(NamedTuple):
    """A point group as it lies in a map."""

    group: Group = Group(operators("C1"))
    centre: np.ndarray = np.zeros(3)  # x, y, z in fractions of the box, from its centre
    words: str | None = None  # for axes that are not RELION's, but those of another program

    @property
    def centring(self) -> Similarity:
        """The translation that brings its centre to that of the box."""
        return Similarity(translation=-self.centre)

    def part(self, subgroup: np.ndarray) -> Setting:
        """Return a `subgroup`, about that one of its fixed points which is nearest to the centre of the box."""
        if subgroup.all():
            return self
        group = self.group.part(subgroup)
        return Setting(group, (self.centre - group.rotations.mean(0) @ self.centre).round(12))

    def is_at(self, other: Setting) -> bool:
        """Return whether the `other` has the same axes and centre."""
        return self.group.equals(other.group.rotations) and np.array_equal(self.centre, other.centre)


def named_settings(group: Group) -> list[Setting]:
    """Return a `group` that has RELION's axes, and then the same in the other frames that programs use."""
    name, settings = group.name, {}
    if name[0] == "D":
        fold = len(group) // 2
        words = "a two-fold axis along Y, as in cryoSPARC" if fold % 2 else "X halfway between two two-fold axes"
        settings[f"{name} with {words}"] = _turned(group.rotations, 90 / fold)
    elif name == "T":
        settings = {f"T turned by {turn}° about Z": _turned(group.rotations, turn) for turn in (30, 60, 90)}
        cube = Group(operators("O"))
        settings["T with its two-fold axes along X, Y and Z"] = cube.part(cube.subgroups[1])
    elif name == "O":
        settings["O turned by 45° about Z"] = _turned(group.rotations, 45)
    elif name[0] == "I":
        settings = {other: Group(operators(other)) for other in _POLYHEDRA[60]}
        settings.update({f"{other} turned by 90° about Z": _turned(operators(other), 90) for other in ("I3", "I4")})
    others = (Setting(other, words=words) for words, other in settings.items() if not group.equals(other.rotations))
    return [Setting(group), *others]


def _turned(rotations: np.ndarray, degrees: float) -> Group:
    (turn,) = from_rotation_vectors(np.array([[0, 0, np.radians(degrees)]]))
    return Group(turn @ rotations @ turn.T)
