"""LAPACK on corners of larger arrays, against NumPy."""

import numpy as np
import pytest

from gaussjax._src.backend import in_place


@pytest.mark.parametrize("kind", ["float32", "float64"])
@pytest.mark.parametrize(("rows", "sides"), [(1, 1), (7, 1), (40, 9)])
def test_a_corner_is_factorised_and_solved_with_and_the_rest_is_left(kind, rows, sides):
    whole = np.random.default_rng(0).normal(size=(3, rows + 2, rows + sides + 1)).astype(kind)
    square, right = whole[:, :rows, :rows], whole[:, :rows, rows:-1]
    square[...] = square @ square.mT / rows + np.eye(rows)
    before, tolerance = whole.copy(), 1e3 * np.finfo(kind).eps
    in_place.factorise(square)
    in_place.substitute(square, right, is_lower=False)
    upper = np.linalg.cholesky(before[:, :rows, :rows]).mT
    np.testing.assert_allclose(np.triu(square), upper, atol=tolerance)
    np.testing.assert_allclose(upper @ right, before[:, :rows, rows:-1], atol=tolerance)
    np.testing.assert_array_equal(whole[:, rows:], before[:, rows:])
    np.testing.assert_array_equal(whole[..., -1], before[..., -1])


def test_only_a_matrix_with_no_factor_becomes_nan():
    matrices = np.array([[[1, 2], [2, 1]], [[4, 0], [0, 9]]], float)
    in_place.factorise(matrices)
    assert np.isnan(matrices[0]).all() and (matrices[1] == np.diag([2, 3])).all()
