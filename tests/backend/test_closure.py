"""Users' functions: twins are told apart, and whatever holds one can be copied."""

import copy
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gaussjax as gj
from gaussjax import kernels
from tests.helpers import DIM, KEY, POINTS, field

TIMES = np.arange(1.0, 6)


def on_host(function, like, *arguments):
    def typed(*given):
        return function(*map(np.asarray, given)).astype(like.dtype)

    return jax.pure_callback(typed, like, *arguments, vmap_method="broadcast_all")


def hosted_kernel(rate):
    shape = jax.ShapeDtypeStruct((), np.float32)
    return kernels.Custom(
        lambda a, b: on_host(lambda a, b: rate * np.minimum(a, b)[..., 0], shape, a, b)
    )


def test_a_callback_warns_of_points_that_float32_cannot_hold():
    with pytest.warns(UserWarning, match="must run in float32.*Take a constant off"):
        gj.Gaussian.from_points(2_458_000 + TIMES / 7, hosted_kernel(1))


def test_kernels_that_differ_only_in_a_callback():
    for rate in (1, 3):
        found = gj.Gaussian.from_points(TIMES, hosted_kernel(rate)).dense()
        np.testing.assert_allclose(found, rate * np.minimum.outer(TIMES, TIMES))


def test_test_functions_that_differ_only_in_a_callback():
    def h(rate):
        shape = jax.ShapeDtypeStruct((), np.float32)
        return lambda x: on_host(lambda x: rate * x[..., 0] ** 2, shape, x)

    one, three = (gj.estimate(KEY, field(), h(rate)).value for rate in (1, 3))
    assert three == pytest.approx(3 * one)


def with_jvp(slope):
    f = jax.custom_jvp(lambda x: x * 1)
    f.defjvp(lambda primals, tangents: (f(*primals), slope * tangents[0]))
    return f


def with_vjp(slope):
    f = jax.custom_vjp(lambda x: x * 1)
    f.defvjp(lambda x: (f(x), None), lambda _, cotangent: (slope * cotangent,))
    return f


@pytest.mark.parametrize("identity_with", [with_jvp, with_vjp])
def test_functions_that_differ_only_in_their_derivative(identity_with):
    def variance(rate, identity):
        kernel = kernels.Custom(lambda a, b: identity(rate * jnp.minimum(a[0], b[0])))
        return gj.Gaussian.from_points(TIMES, kernel).dense()[1, 1]

    slopes = [jax.grad(variance)(1.0, identity_with(slope)) for slope in (1.0, 5.0)]
    np.testing.assert_allclose(slopes, [2, 10])


def test_functions_that_differ_only_in_an_inner_array():
    def entry(table):
        return jax.jit(lambda i, j: jnp.where(i == j, jnp.asarray(table)[i], 0))

    for table in (TIMES, TIMES**2):
        np.testing.assert_allclose(gj.Gaussian.from_function(entry(table), 5).variance, table)


def brownian(a, b):
    return jnp.minimum(a[0], b[0])


def walk(i, j):
    return 1.0 + jnp.minimum(i, j)


COPIES = {"pickle": lambda x: pickle.loads(pickle.dumps(x)), "deepcopy": copy.deepcopy}
TARGETS = {
    "points": field,
    "matrix": lambda: gj.Gaussian.from_matrix(0.5 + np.eye(DIM), mean=1),
    "function": lambda: gj.Gaussian.from_function(walk, DIM),
    "custom": lambda: gj.Gaussian.from_points(
        POINTS, kernels.Custom(brownian) + kernels.Matern(1.5, 0.1)
    ),
    "conditioned": lambda: field().condition(POINTS[:3], [1, 2, 3], unknown_mean=True),
}


@pytest.mark.parametrize("build", TARGETS.values(), ids=TARGETS)
def test_copies_of_a_used_target_give_its_draws(build, compilations):
    target = build()
    draws = gj.sample(KEY, target, 64)
    compilations.clear()
    for duplicate in COPIES.values():
        np.testing.assert_array_equal(gj.sample(KEY, duplicate(target), 64), draws)
    assert not compilations
    assert len(pickle.dumps(target)) <= len(pickle.dumps(build())) + 200


@pytest.mark.parametrize("duplicate", COPIES.values(), ids=COPIES)
def test_results_kernels_and_methods_are_copied(duplicate):
    things = [
        gj.sample(KEY, field(), 64),
        gj.estimate(KEY, field(), lambda x: {"top": x.max()}),
        gj.probability(KEY, field(), upper=6, outside=True),
        2 * kernels.Custom(brownian) + kernels.Periodic(3.0).on(0),
        gj.Vecchia(neighbors=8),
        gj.Coordinate(order=[1, 0]),
    ]
    assert [repr(duplicate(thing)) for thing in things] == list(map(repr, things))


@pytest.mark.parametrize("duplicate", COPIES.values(), ids=COPIES)
def test_functionals_are_copied(duplicate):
    assert duplicate(gj.functionals.maximum(scale=2))(TIMES) == 10
    assert duplicate(gj.functionals.exceedance(4.5))(TIMES)
    assert duplicate(gj.functionals.basket_call(0.25, 0))(TIMES) == pytest.approx(0.75)


def test_a_lambda_is_deep_copied_though_it_does_not_pickle():
    target = gj.Gaussian.from_points(TIMES, kernels.Custom(lambda a, b: jnp.minimum(a[0], b[0])))
    np.testing.assert_allclose(copy.deepcopy(target).variance, TIMES)
    with pytest.raises((pickle.PicklingError, AttributeError), match="lambda"):
        pickle.dumps(target)
