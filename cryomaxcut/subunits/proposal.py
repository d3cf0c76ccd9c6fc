"""The cut that proposes a change. Its vertices are the subunits of all particles, each turned to the same place."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from ..cut import lowest_eigenpairs
from ..cut.spectrum import Eigenpairs
from ..graphs.residual import ResidualGraph
from ..imaging.groups import Group
from ..imaging.lattice import Lattice
from ..imaging.poses import from_euler
from ..kernels.slices import LANES
from ..mixture.e_step import Fit
from ..mixture.graph import MixtureGraph
from .focusing import focused_graph

_PRODUCTS = 5
_ABOVE_NOISE = 1.05  # times the graph's noise level, which varies by a few percent between draws
_CELL_EDGE = 0.05  # of the box: the width over which one subunit's place passes into the next one's
# Of the first eigenvalue. A difference that is seen from single views echoes with up to a quarter of it.
_STRONG = 0.5
_SHARED = 0.85  # of an eigenvector, what the subunits that change together must have in common
_FIRST_LOOK = 20_000  # vertices, which show any difference that is strong


class Proposal(NamedTuple):
    """The start of a change."""

    amounts: np.ndarray  # (N, order) at each subunit, with a variance of 1
    stabiliser: np.ndarray  # see `Change`
    cell: np.ndarray  # (n, n, n) from 0 to 1: the place of its first site


@dataclass(frozen=True)
class _SubunitGraph:
    """The graph of the subunits, less what those of one particle share."""

    whole: MixtureGraph
    folds: np.ndarray  # (N,) which keep the subunits of a particle from meeting each other

    def eigenpairs(self, rng: np.random.Generator, chosen: np.ndarray | slice = slice(None)) -> Eigenpairs:
        """Return the lowest few of some particles. Their vectors have a row for each subunit of each in turn."""
        whole, group, executor = self.whole, self.whole.lattice.symmetry, self.whole.sample.executor
        images, folds = (np.repeat(array[chosen], len(group), 0) for array in (whole.images, self.folds))
        rotations, lattice = (group @ whole.rotations[chosen, None]).reshape(-1, 3, 3), whole.lattice.without_symmetry
        graph = ResidualGraph(lattice, images, rotations, whole.gain, whole.mask, executor, folds)

        def centred(vectors: np.ndarray) -> np.ndarray:
            by_particle = vectors.reshape(-1, len(group), vectors.shape[1])
            return (by_particle - by_particle.mean(1, keepdims=True)).reshape(vectors.shape)

        start = rng.standard_normal((graph.size, LANES))
        return lowest_eigenpairs(lambda vectors: centred(graph.multiply(centred(vectors))), start, _PRODUCTS)

    def noise_level(self, rng: np.random.Generator) -> float:
        """Return the lowest eigenvalue when each residual is turned in its plane."""
        sample = self.whole.sample
        turns = np.c_[np.zeros((sample.total, 2)), rng.uniform(0, 360, sample.total)][sample.local]
        scrambled = replace(self.whole, rotations=self.whole.rotations @ from_euler(turns))
        return float(replace(self, whole=scrambled).eigenpairs(rng).values[0])


def propose_change(consensus: Fit, group: Group, folds: np.ndarray, rng: np.random.Generator) -> Proposal | None:
    """Return what the graph shows, if anything.

    It is sought at the place of one subunit, which has the least noise, unless several plainly change together.
    """
    sample, whole = consensus.sample, focused_graph(consensus, rng)
    first_look = _SubunitGraph(whole, folds).eigenpairs(rng, sample.thinned_to(_FIRST_LOOK // len(group)))
    stabiliser = _changing_together(first_look, group)
    weights = whole.mask * (1 + whole.lattice.distance)  # of places that weigh alike, the outer are further apart
    place = _points(whole.lattice).reshape(-1, 3)[weights.argmax()]
    graph = _SubunitGraph(replace(whole, mask=whole.mask * _cell_around(whole.lattice, place, stabiliser)), folds)
    pairs = graph.eigenpairs(rng)
    is_plain = stabiliser.sum() > 1 or _STRONG * pairs.values[0] < pairs.values[-1]  # they are negative
    if not is_plain and pairs.values[0] > _ABOVE_NOISE * graph.noise_level(rng):
        return None
    amounts = pairs.vectors[:, 0].reshape(sample.total, -1)
    return Proposal(amounts[sample.local] / amounts.std(), stabiliser, _cell_around(sample.lattice, place, stabiliser))


def _changing_together(pairs: Eigenpairs, group: Group) -> np.ndarray:
    """Return the largest subgroup that leaves all strong eigenvectors as they are; the least, if none stands out."""
    is_strong = pairs.values < _STRONG * pairs.values[0]
    vectors = pairs.vectors[:, is_strong].T.reshape(is_strong.sum(), -1, len(group))
    for subgroup in [] if is_strong.all() else group.subgroups[1:]:
        members = np.eye(len(group))[group.cosets(subgroup)]
        if np.all(np.sum((vectors @ members) ** 2, (1, 2)) > _SHARED * subgroup.sum()):
            return subgroup
    return np.arange(len(group)) == 0


def _cell_around(lattice: Lattice, place: np.ndarray, stabiliser: np.ndarray) -> np.ndarray:
    """Return a soft mask of the points that are nearer to a `place`, or its mates in a `stabiliser`, than to others."""
    nearness = _points(lattice) @ (lattice.symmetry @ place).T / (_CELL_EDGE * np.linalg.norm(place) + 1e-9)
    cell = softmax(nearness, -1) @ stabiliser
    return (cell / cell.max()).astype(np.float32)


def _points(lattice: Lattice) -> np.ndarray:
    """Return the (n, n, n, 3) x, y and z of the voxels."""
    return np.stack(np.meshgrid(*[lattice.axis] * 3, indexing="ij")[::-1], -1)
