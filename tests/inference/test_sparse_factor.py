"""Sparse patterns and their Cholesky factors, against dense algebra in NumPy."""

import jax
import numpy as np
import pytest
from programs import copies_in_innermost_loops
from pytest import approx
from scipy import sparse

from krillfit.compiling.jit import jit
from krillfit.inference.effects import factor
from krillfit.inference.effects.colouring import find_pattern
from krillfit.inference.effects.ordering import elimination_of


def band(size):
    return sparse.diags_array([1.0, 1, 1], offsets=[-1, 0, 1], shape=(size, size))


def with_shared_rows(size):
    return sparse.block_array([[band(size), np.ones((size, 3))], [None, sparse.eye_array(3)]])


PATTERNS = {
    "diagonal": lambda size: sparse.eye_array(size),
    "walk": band,
    "grid": lambda size: sparse.kron(band(12), band(size // 12)),
    "shared rows": with_shared_rows,
    "scattered": lambda size: sparse.random_array((size, size), density=1.5 / size, random_state=1),
    "dense": lambda size: np.ones((size, size)),
}


def positive_matrix(name, size):
    pattern = sparse.csr_array(PATTERNS[name](size)).toarray() != 0
    half = pattern * np.random.default_rng(0).normal(size=pattern.shape)
    matrix = half + half.T
    return matrix + np.diag(1 + 2 * np.abs(matrix).sum(axis=1))


def stored(matrix):
    layout = elimination_of(sparse.csr_array(matrix))
    return layout, np.append(layout.seeds @ matrix, 0)[layout.sources]


def everything(layout, entries, vector):
    def solution(entries):
        return factor.solved(layout, factor.factorised(layout, entries), vector)

    own = factor.factorised(layout, entries)
    return {
        "log determinant": 2 * own.log_determinant,
        "product": factor.times(layout, entries, vector),
        "solution": solution(entries),
        "slope": jax.grad(lambda entries: solution(entries).sum())(entries)[: len(vector)],
        "variances": factor.variances(layout, entries),
        "root": factor.correlated(layout, own, jax.numpy.eye(len(vector))),
    }


@pytest.mark.parametrize("name", PATTERNS)
def test_the_factor_and_its_derivatives(name):
    matrix = positive_matrix(name, 180)
    inverse, vector = np.linalg.inv(matrix), np.sin(np.arange(len(matrix)))
    found = jax.device_get(jit(everything)(*stored(matrix), vector))
    assert found["log determinant"] == approx(np.linalg.slogdet(matrix)[1])
    assert found["product"] == approx(matrix @ vector)
    assert found["solution"] == approx(inverse @ vector)
    assert found["slope"] == approx(-inverse.sum(axis=0) * (inverse @ vector))
    assert found["variances"] == approx(np.diag(inverse))
    assert np.allclose(found["root"] @ found["root"].T, inverse, rtol=0, atol=1e-12)


def test_the_code_to_compile_is_the_same_for_every_pattern():
    def length(name, size):
        code = jit(factor.variances).lower(*stored(positive_matrix(name, size))).as_text()
        return code.count("\n")

    assert length("walk", 100) == length("grid", 900) == length("scattered", 400)


def test_the_factorisation_copies_no_array_at_every_turn():
    assert not copies_in_innermost_loops(factor.variances, *stored(positive_matrix("grid", 180)))


@pytest.mark.parametrize("name", PATTERNS)
def test_a_large_pattern_is_found_exactly(name):
    matrix, products = positive_matrix(name, 1500), []

    def multiply(directions):
        products.append(len(directions))
        return directions @ matrix

    found = find_pattern(multiply, len(matrix))
    assert np.array_equal((found + found.T).toarray(), matrix != 0)
    assert name == "dense" or sum(products) < len(matrix) / 5
