"""The joint law of `Circulant` and `Kronecker` draws, against dense algebra in NumPy."""

import numpy as np
import pytest

import gaussjax as gj
from gaussjax import Circulant, Gaussian, Grid, Kronecker, kernels
from gaussjax._src.targets import assembly
from tests.helpers import KEY, has_law
from tests.structured import distances, grid, law_of_draws, matern32, spherical, true_errors

RNG = np.random.default_rng(0)
PLANE = grid(12, 9)
# In any order, masked, far from the origin, and with a repeated row.
MASKED = (PLANE.points() * [0.3, 0.7] + [5e6, -3e5])[np.r_[RNG.permutation(108)[:70], 3, 3]]
STATIONS = RNG.random((7, 2))
DAYS = np.array([0, 1, 2, 3.5, 7, 7.25, 9])
PANEL = np.c_[np.repeat(STATIONS, 7, axis=0), np.tile(DAYS, 7)][RNG.permutation(49)[:40]]
MATRIX = np.array([[1.0, -4.0], [-4.0, 100.0]])
slow = pytest.mark.slow


def mixed(a, b):
    return MATRIX[np.ix_(a.astype(int), b.astype(int))]


def brownian(a, b):
    return np.minimum.outer(a, b)


# Sites, a kernel, the same in NumPy, and the method.
CASES = {
    "rotated": (
        PLANE,
        kernels.Matern(1.5, [6.0, 1.5], 2.0, rotation=0.6),
        lambda a, b: 2 * matern32(distances(a, b, [6, 1.5], 0.6)),
        Circulant(),
    ),
    "masked": (
        MASKED,
        kernels.Spherical(2.0) + kernels.Nugget(0.2) + 0.5,
        lambda a, b: spherical(distances(a, b, 2)) + 0.2 * (distances(a, b) == 0) + 0.5,
        Circulant(),
    ),
    "panel": (
        PANEL,
        kernels.Exponential(0.5).on(0, 1) * kernels.Brownian().on(2) + kernels.Nugget().on(0, 1),
        lambda a, b: (
            np.exp(-distances(a[:, :2], b[:, :2], 0.5)) * brownian(a[:, 2], b[:, 2])
            + (distances(a[:, :2], b[:, :2]) == 0)
        ),
        Kronecker(),
    ),
    "long": (
        PLANE,
        kernels.Exponential(500.0),
        lambda a, b: np.exp(-distances(a, b, 500)),
        Circulant(),
    ),
    "unsorted line": (
        Grid(t=[9.0, 3, 4, 4, 0, 15, 1, 7]),
        kernels.Matern(1.5, 3.0),
        lambda a, b: matern32(distances(a, b, 3)),
        Circulant(tol=1e-4),
    ),
    "four axes": (
        grid(4, 3, 5, 3),
        kernels.Exponential([1.0, 2, 1.5, 0.7]),
        lambda a, b: np.exp(-distances(a, b, [1, 2, 1.5, 0.7])),
        Circulant(),
    ),
    "flat cells": (
        grid(7, 6, 5),
        kernels.Spherical([20.0, 20, 4]),
        lambda a, b: spherical(distances(a, b, [20, 20, 4])),
        Circulant(),
    ),
    "slice": (
        Grid(x=np.arange(8)[::-1], y=[2.5], z=np.arange(7) / 10),
        kernels.Spherical([9.0, 4, 0.4]),
        lambda a, b: spherical(distances(a, b, [9, 4, 0.4])),
        Circulant(),
    ),
    "variables": (
        Grid(variable=[1, 0], x=np.arange(7), y=np.arange(6)),
        kernels.Coregional(MATRIX).on(0)
        * (kernels.Exponential(3.0) + kernels.Nugget(0.1)).on(1, 2),
        lambda a, b: (
            mixed(a[:, 0], b[:, 0])
            * (np.exp(-(r := distances(a[:, 1:], b[:, 1:], 3))) + 0.1 * (r == 0))
        ),
        Circulant(),
    ),
    "uneven times": (
        Grid(x=np.arange(5), t=DAYS, y=np.arange(4)),
        kernels.Exponential(2.0).on(2, 0) * kernels.SquaredExponential(9.0).on(1),
        lambda a, b: np.exp(
            -distances(a[:, ::2], b[:, ::2], 2) - distances(a[:, 1], b[:, 1], 9) ** 2 / 2
        ),
        Circulant(),
    ),
    "crossed, with a smooth drift": (
        PLANE,
        kernels.Exponential([5.0, 1]) + kernels.Exponential([1, 5.0]) + kernels.Matern(1.5, 400.0),
        lambda a, b: (
            np.exp(-distances(a, b, [5, 1]))
            + np.exp(-distances(a, b, [1, 5]))
            + matern32(distances(a, b, 400))
        ),
        Circulant(),
    ),
}
QUICK = ("rotated", "masked", "panel")
NAMES = [name if name in QUICK else pytest.param(name, marks=slow) for name in CASES]


@pytest.mark.parametrize("name", NAMES)
def test_a_prior_has_its_law_and_its_true_error(name):
    sites, kernel, formula, method = CASES[name]
    points = np.asarray(sites)
    nugget = np.linspace(0, 0.1, len(points)) * (name == "masked")
    target = Gaussian.from_points(sites, kernel, mean=points[:, -1] % 3, nugget=nugget)
    true, draws = (
        formula(points, points) + np.diag(nugget),
        gj.sample(KEY, target, 4000, method=method),
    )
    assert has_law(draws.values, points[:, -1] % 3, true)
    worst, local = true_errors(law_of_draws(target, method)[1], true, points)
    assert max(worst, local) <= method.tol
    assert worst <= 1.02 * draws.error.max + 1e-5 <= 1.5 * worst + 3e-5
    assert local <= 1.02 * draws.error.local + 3e-4


def posterior(formula, points, seen, values, noise, trend=None):
    """Ordinary or universal kriging, by the bordered system."""
    among, cross = formula(seen, seen) + noise * np.eye(len(seen)), formula(seen, points)
    if trend is not None:
        known, wanted = trend(seen), trend(points)
        among = np.block([[among, known], [known.T, np.zeros((known.shape[1],) * 2)]])
        cross, values = np.vstack([cross, wanted.T]), np.r_[values, np.zeros(known.shape[1])]
    weights = np.linalg.solve(among, cross)
    return weights.T @ values, formula(points, points) - cross.T @ weights


def observations(name, points):
    rng = np.random.default_rng(1)
    seen = points[rng.choice(len(points), 6, replace=False)]
    moved = seen + rng.normal(size=seen.shape) * np.ptp(points, axis=0) / 3  # some land outside
    if name in ("panel", "variables"):
        moved = np.abs(moved) if name == "panel" else np.c_[seen[:, 0], moved[:, 1:]]
    close = moved[:1] + np.ptp(points, axis=0) / 200 * (np.arange(points.shape[1]) > 0)
    seen = np.unique(np.vstack([seen[:3], moved, close]), axis=0)
    return seen[seen[:, -1] != 0] if name == "panel" else seen


OBSERVED = ("masked", "panel", "long", "flat cells", "variables")


@pytest.mark.parametrize("name", [NAMES[0], *(pytest.param(x, marks=slow) for x in OBSERVED)])
def test_a_posterior_has_its_law_and_its_true_error(name):
    sites, kernel, formula, method = CASES[name]
    points = np.asarray(sites)
    seen, method = observations(name, points), type(method)()
    centre, noise = points[:, -1].mean(), 0.01 * (name != "rotated")
    values = np.sin(seen[:, -1] - centre)

    def trend(x):
        return np.c_[np.ones(len(x)), x[:, -1] - centre]

    mean, true = posterior(formula, points, seen, values, noise, trend)
    target = Gaussian.from_points(sites, kernel).condition(
        seen,
        values,
        noise=noise,
        unknown_mean=True,
        covariates=seen[:, -1],
        target_covariates=points[:, -1],
    )
    draws = gj.sample(KEY, target, 4000, method=method)
    is_open = np.diag(true) > 1e-9
    values, open_pairs = np.asarray(draws.values), np.ix_(is_open, is_open)
    np.testing.assert_allclose(values[:, ~is_open] - mean[~is_open], 0, atol=1e-5)
    assert has_law(values[:, is_open], mean[is_open], true[open_pairs])
    found = law_of_draws(target, method)[1]
    worst, _ = true_errors(found[open_pairs], true[open_pairs], points[is_open])
    assert worst <= method.tol
    assert worst <= 2 * draws.error.max + 1e-4 <= 4 * worst + 5e-4


@slow
@pytest.mark.parametrize("is_many", [False, True])
def test_weights_spread_by_the_root_give_the_same_posterior(monkeypatch, is_many):
    monkeypatch.setattr(assembly, "_FEW_ENTRIES", 0)
    monkeypatch.setattr(assembly, "_FEW_ENTRIES_A_NORMAL", 0)
    monkeypatch.setattr("gaussjax._src.targets.model.Model.is_factorised", not is_many)
    rng, sites = np.random.default_rng(2), grid(24, 20)
    points = sites.points()
    seen = np.vstack([points[::61], rng.random((300 if is_many else 30, 2)) * [23, 19]])

    def formula(a, b):
        return np.exp(-distances(a, b, 4))

    noise = 0.01 * is_many
    values = 7 + np.linalg.cholesky(formula(seen, seen)) @ rng.standard_normal(len(seen))
    mean, true = posterior(formula, points, seen, values, noise, lambda x: np.ones((len(x), 1)))
    prior = Gaussian.from_points(sites, kernels.Exponential(4.0))
    target = prior.condition(seen, values, noise=noise, unknown_mean=True)
    draws, (centre, found) = (
        gj.sample(KEY, target, 500, method=Circulant()),
        law_of_draws(target, Circulant()),
    )
    is_open, sd = np.diag(true) > 1e-9, np.sqrt(np.abs(np.diag(true)))
    open_pairs = np.ix_(is_open, is_open)
    assert np.all(np.abs(centre - mean) <= 0.02 * sd + 1e-5)
    assert max(true_errors(found[open_pairs], true[open_pairs], points[is_open])) <= 0.01
    assert has_law(np.asarray(draws.values)[:, is_open], mean[is_open], true[open_pairs])
    np.testing.assert_allclose(np.asarray(draws.values)[:, ~is_open] - mean[~is_open], 0, atol=1e-5)


def test_moving_rounded_sites_onto_the_lattice_counts_in_the_error():
    points = np.round(PLANE.points() / 30 + 47, 4)
    target = Gaussian.from_points(points, kernels.Matern(1.5, [0.2, 0.05], 2.0, rotation=0.6))
    error = gj.sample(KEY, target, 4000, method=Circulant()).error
    true = 2 * matern32(distances(points, points, [0.2, 0.05], 0.6))
    turn = np.array([[np.cos(0.6), -np.sin(0.6)], [np.sin(0.6), np.cos(0.6)]])
    scaled = points @ turn / [0.2, 0.05]  # a site's nearest is so in the kernel's own metric
    worst, local = true_errors(law_of_draws(target, Circulant())[1], true, scaled)
    assert local > 1e-3
    np.testing.assert_allclose([error.max, error.local], [worst, local], rtol=0.3)


@slow
def test_a_smooth_kernel_of_long_range_warns_with_its_true_error(monkeypatch):
    monkeypatch.setattr("gaussjax._src.targets.factor_roots._ANY_NODES", 0)
    target, points = Gaussian.from_points(PLANE, kernels.Matern(1.5, 60.0)), PLANE.points()
    with pytest.warns(gj.ConvergenceWarning, match="too long for a torus.*Vecchia"):
        error = gj.sample(KEY, target, method=Circulant()).error
    true = matern32(distances(points, points, 60))
    worst, local = true_errors(law_of_draws(target, Circulant())[1], true, points)
    assert max(worst, local) > 0.01
    np.testing.assert_allclose([error.max, error.local], [worst, local], rtol=0.05)


@pytest.mark.parametrize(
    ("method", "points", "kernel", "lack"),
    [
        (Circulant(), RNG.random((50, 2)), kernels.Exponential(), "evenly spaced lattice"),
        (Circulant(), Grid(x=[0, 1, np.pi, 7.7], y=[0, 1]), kernels.Exponential(), "evenly spaced"),
        (Circulant(), PLANE, kernels.Brownian(), "stationary kernel"),
        (Circulant(), grid(2, 2, 2, 2, 2), kernels.Exponential(), "at most 4 axes"),
        (Kronecker(), PLANE, kernels.Exponential(), "not separable"),
        (
            Kronecker(),
            RNG.random((50, 2)),
            kernels.Exponential().on(0) * kernels.Exponential().on(1),
            "product of smaller sets",
        ),
    ],
)
def test_a_method_that_does_not_apply_says_what_is_lacking(method, points, kernel, lack):
    with pytest.raises(ValueError, match=f"method: {type(method).__name__} .*{lack}"):
        gj.sample(KEY, Gaussian.from_points(points, kernel), method=method)


def test_a_matrix_has_no_structure():
    with pytest.raises(ValueError, match="Circulant needs points"):
        gj.sample(KEY, Gaussian.from_matrix(np.eye(3)), method=Circulant())
