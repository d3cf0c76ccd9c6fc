import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cryomaxcut.cut import DenseGraph, cut_weight, lowest_eigenpairs, max_cut
from cryomaxcut.cut.flips import flip
from cryomaxcut.cut.relaxation import feasible

seeds = st.integers(0, 10**6)


class Operator:
    """Hides the matrix, as the residual graph does."""

    def __init__(self, weights):
        self.size, self.multiply = len(weights), weights.__matmul__


def random_weights(rng, size, signed):
    upper = np.triu(rng.normal(size=(size, size)) if signed else rng.random((size, size)), 1)
    return upper + upper.T


def brute_force(weights, classes):
    labels = np.array(list(itertools.product(range(classes), repeat=len(weights))))
    return ((labels[:, :, None] != labels[:, None]) * weights).sum((1, 2)).max() / 2


@given(seeds, st.integers(2, 3), st.integers(3, 8), st.booleans())
def test_cut_and_bound_enclose_the_best_cut(seed, classes, size, signed):
    rng = np.random.default_rng(seed)
    weights = random_weights(rng, size, signed)
    cut, best = max_cut(Operator(weights), classes, rng), brute_force(weights, classes)
    assert cut.weight == pytest.approx(cut_weight(DenseGraph(weights), cut.labels))
    assert 0.95 * best - 1e-9 <= cut.weight <= best + 1e-9 <= cut.bound + 2e-9


@pytest.mark.parametrize("classes", [2, 3, 4])
def test_exact_solver_against_brute_force(classes):
    rng = np.random.default_rng(classes)
    weights = random_weights(rng, 8, signed=True)
    cut, best = max_cut(DenseGraph(weights), classes, rng, exact=True), brute_force(weights, classes)
    assert cut.weight == pytest.approx(best)
    assert best - 1e-6 <= cut.bound <= 1.25 * best


@pytest.mark.parametrize("signed", [False, True])
@pytest.mark.parametrize("classes", [2, 3])
def test_low_rank_solver_against_cvxpy(classes, signed):
    rng = np.random.default_rng(1)
    weights = random_weights(rng, 70, signed)
    ours, exact = max_cut(Operator(weights), classes, rng), max_cut(DenseGraph(weights), classes, rng, exact=True)
    assert ours.weight >= (0.93 if signed else 0.99) * exact.weight
    assert ours.bound >= exact.bound * (1 - 1e-3)
    if classes == 2:
        assert ours.bound == pytest.approx(exact.bound, rel=5e-3)


@given(seeds, st.integers(2, 4), st.booleans())
def test_k_partite_graphs_are_cut_exactly(seed, classes, as_operator):
    rng = np.random.default_rng(seed)
    labels = rng.integers(classes, size=90)
    weights = random_weights(rng, 90, signed=False) * (labels[:, None] != labels)
    cut = max_cut((Operator if as_operator else DenseGraph)(weights), classes, rng)
    assert cut.weight == pytest.approx(weights.sum() / 2)


@given(seeds, st.integers(2, 5), st.booleans())
def test_flips_end_where_no_single_move_helps(seed, classes, as_operator):
    rng = np.random.default_rng(seed)
    weights, start = random_weights(rng, 30, signed=True), rng.integers(classes, size=30)
    labels, weight = flip((Operator if as_operator else DenseGraph)(weights), start, classes, 1000)
    sums = weights @ np.eye(classes)[labels]
    assert weight >= cut_weight(DenseGraph(weights), start)
    assert np.all(sums[np.arange(30), labels] <= sums.min(1) + 1e-4)


@given(seeds, st.integers(2, 6))
def test_factors_meet_the_frieze_jerrum_constraints(seed, classes):
    vectors = feasible(np.random.default_rng(seed).normal(size=(40, 3 * (classes - 1))), classes)
    gram = vectors @ vectors.T
    assert np.allclose(np.diag(gram), 1)
    assert gram.min() >= -1 / (classes - 1) - 1e-9


def test_lanczos_against_numpy():
    rng = np.random.default_rng(0)
    weights = random_weights(rng, 400, signed=True)
    pairs = lowest_eigenpairs(weights.__matmul__, rng.normal(size=(400, 8)), 30)
    assert pairs.values[:3] == pytest.approx(np.linalg.eigvalsh(weights)[:3], rel=1e-3)
