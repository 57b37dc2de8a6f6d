"""Products, and the products that JAX derives from them, are right and are cut into slices."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from gaussjax._src.backend.products import DEEPEST, matmul

RNG = np.random.default_rng(0)
A, B = (RNG.normal(size=shape).astype("f4") for shape in ((3, 700, 1301), (3, 1301, 5)))


def slopes(matmul):
    return jax.grad(lambda a, b: jnp.sum(matmul(a, b) ** 2), (0, 1))


USES = {
    "plain": lambda matmul: matmul,
    "grad": slopes,
    "vmap": lambda matmul: lambda a, b: jax.vmap(matmul, (0, None))(a, b[0]),
    "grad of vmap": lambda matmul: slopes(lambda a, b: jax.vmap(matmul, (0, None))(a, b[0])),
    "second order": lambda matmul: lambda a, b: jax.jvp(slopes(matmul), (a, b), (a, b))[1],
}


@pytest.mark.parametrize("use", USES.values(), ids=USES)
def test_a_product_on_a_cpu_is_never_deep(use):
    ours = jax.jit(use(matmul))
    expected = jax.tree.leaves(jax.jit(use(jnp.matmul))(A, B))
    for found, true in zip(jax.tree.leaves(ours(A, B)), expected, strict=True):
        np.testing.assert_allclose(found, true, atol=1e-4 * np.abs(true).max())
    pattern = r"dot_general.*contracting_dims = \[(.*?)\].*: \(tensor<(\S+)xf32>"
    depths = [
        np.prod(np.array(shape.split("x"), int)[np.array(axes.split(","), int)])
        for axes, shape in re.findall(pattern, ours.lower(A, B).as_text())
    ]
    assert 0 < max(depths) <= DEEPEST
