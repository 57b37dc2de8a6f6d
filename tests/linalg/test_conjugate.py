"""A solve is judged by its true residual, whatever its recurrence says."""

import jax.numpy as jnp
import numpy as np
import pytest

import gaussjax as gj
from gaussjax._src.linalg.conjugate import ConjugateGradients
from tests.helpers import DIM, field

SIDES = np.random.default_rng(0).normal(size=(DIM, 3)).astype("f4")


def solved(fault):
    """With `fault(iteration)` added to each product of the recurrence."""
    matrix = field().dense()

    def relax(residual, iteration):
        return residual, (matrix @ residual).at[0].add(fault(iteration))

    method = ConjugateGradients(lambda x: matrix @ x, relax, jnp.ones(DIM), 1e-5, 1)
    return np.asarray(matrix) @ np.asarray(method.solve(jnp.asarray(SIDES)))


def test_it_recovers_from_a_wrong_product():
    np.testing.assert_allclose(solved(lambda n: 0.1 * (n == 2)), SIDES, atol=1e-4)


@pytest.mark.parametrize("fault", [1.0, np.nan])
def test_it_warns_if_it_cannot(fault):
    with pytest.warns(gj.ConvergenceWarning, match="relative residual"):
        assert np.isfinite(solved(lambda _: fault)).all()
